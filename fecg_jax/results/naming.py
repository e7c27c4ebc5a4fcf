"""Give each recording of a batch its folder of results. A recording keeps its folder, even after it is moved."""

import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from .._runtime.files import atomic_write, is_partial
from ..io.outputs import OWNER, is_own_output
from .loading import SUMMARY, read_summary
from .provenance import describe_input

BATCH_LOCK = ".fecg-batch"  # marks the folder of a batch
FAILURE = "failed.txt"  # the latest analysis failed, and any results beside it are from an earlier one
TABLE, INDEX, SKIPPED = "summary.csv", "index.html", "skipped.csv"
_LONGEST_NAME = 60  # characters in the name of a folder


def absolute(path: Path) -> Path:
    """Return an absolute path that still goes through the user's links, whose names say whose recording it is."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def common_folder(folders: Sequence[Path]) -> Path:
    """Return the deepest folder that holds all of these absolute ones."""
    levels = zip(*(folder.parts for folder in folders), strict=False)
    return Path(*(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)))


def common_ending(one: Sequence[str], other: Sequence[str]) -> int:
    """Count the last parts that two paths share."""
    return len(list(takewhile(lambda pair: pair[0] == pair[1], zip(one[::-1], other[::-1], strict=False))))


def holds_results(folder: Path) -> bool:
    """Return whether a folder is one recording's, from a batch or from `save`. It may be unfinished."""
    return owner_of(folder) is not None or is_own_output(folder / SUMMARY)


def result_folders(output: Path) -> Iterator[Path]:
    """Yield the folders of a batch's recordings, without those of another batch inside it."""
    for parent, folders, files in os.walk(output):
        is_another_batch = BATCH_LOCK in files and Path(parent) != output
        folders[:] = [] if is_another_batch else sorted(name for name in folders if not name.startswith("."))
        if Path(parent) != output and not is_another_batch and holds_results(Path(parent)):
            yield Path(parent)


def owner_of(folder: Path) -> Path | None:
    """Return the recording that a batch gave a folder to, or None."""
    with suppress(OSError):
        return Path(os.fsdecode((folder / OWNER).read_bytes()))
    return None


def claim(folder: Path, recording: Path) -> None:
    """Create a recording's folder, and note where the recording is."""
    if owner_of(folder) != absolute(recording):
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(folder / OWNER) as file:
            file.write(os.fsencode(absolute(recording)))


def forget_failures(output: Path) -> None:
    """Remove the folders that hold no results, if their recordings are gone."""
    for folder in list(result_folders(output)):
        with suppress(OSError):
            owner, names = owner_of(folder), {file.name for file in folder.iterdir()}
            if owner and names <= {OWNER, FAILURE} and not owner.is_file():
                for name in (FAILURE, OWNER):
                    (folder / name).unlink(missing_ok=True)
                folder.rmdir()


def folders_for(recordings: list[Path], root: Path, output: Path) -> dict[Path, Path]:
    """Map each recording to the folder that it has already, or to a new one.

    A new folder is named after the recording's stem. If other recordings share that stem, it is named after the path
    from `root`, or from a folder above it that holds them all.
    """
    owners = {folder: owner for folder in result_folders(output) if (owner := owner_of(folder))}
    by_path = {os.path.realpath(owner): folder for folder, owner in owners.items()}
    folders = {one: folder for one in recordings if (folder := by_path.get(os.path.realpath(one)))}
    for folder in folders.values():
        del owners[folder]
    for recording, folder in _moved([one for one in recordings if one not in folders], owners):
        if recording not in folders and folder in owners:
            folders[recording] = folder
            del owners[folder]

    namesakes = defaultdict(list)
    for path in (*map(absolute, recordings), *owners.values()):
        namesakes[_safe(path.stem).lower()].append(path)
    taken = {str(path).lower() for path in (*folders.values(), *(output / name for name in (TABLE, INDEX, SKIPPED)))}
    for recording in (one for one in recordings if one not in folders):
        names = _names(absolute(recording), namesakes[_safe(recording.stem).lower()], root)
        options = [output / name for name in names]
        folders[recording] = next(
            (one for one in options if str(one).lower() not in taken and _is_free(one)), options[-1]
        )
        taken.add(str(folders[recording]).lower())
    return folders


def _moved(recordings: list[Path], owners: dict[Path, Path]) -> list[tuple[Path, Path]]:
    """Pair recordings with the folders of inputs that had the same contents, the most alike in path first.

    A file with the same contents and another name is a second recording, as long as the first is still there.
    """
    folders_of, pairs = defaultdict(list), []
    for folder, owner in owners.items() if recordings else ():
        try:
            folders_of[read_summary(folder)["input"]["sha256"]].append(folder)
        except (OSError, ValueError, KeyError):  # it is unfinished, so only the name of its input is known
            folders_of[None if owner.exists() else owner.name].append(folder)
    for recording in recordings if folders_of else ():
        with suppress(OSError, ValueError):
            for folder in folders_of[describe_input(recording)["sha256"]] + folders_of[recording.name]:
                likeness = common_ending(absolute(recording).parts, owners[folder].parts)
                pairs += [(likeness, recording, folder)] if likeness or not owners[folder].exists() else []
    return [(recording, folder) for _, recording, folder in sorted(pairs, key=lambda pair: -pair[0])]


def _names(recording: Path, namesakes: list[Path], root: Path) -> list[Path]:
    """Return the names that a recording's folder may have, the best first."""
    top = common_folder([root, *(path.parent for path in namesakes)]) if len(namesakes) > 1 else recording.parent
    parent, stem = Path(*map(_safe, recording.parent.parts[len(top.parts) :])), _safe(recording.stem)
    needs_suffix = sum(path.parent == recording.parent for path in namesakes) > 1
    digest = hashlib.sha256(os.fsencode(recording)).hexdigest()
    plain = [parent / stem, parent / _safe(recording.name)][needs_suffix:]
    return [*plain, Path(f"{stem}-{digest[:6]}"), Path(f"{stem}-{digest}")]


def _safe(name: str) -> str:
    return re.sub(r"[^\w.-]+", "_", name)[:_LONGEST_NAME].strip(".-") or "recording"


def _is_free(folder: Path) -> bool:
    """Whether a folder can be made, or holds only what a run left when it was killed while claiming the folder."""
    if folder.is_dir():
        return all(map(is_partial, folder.iterdir()))
    return not os.path.lexists(folder) and not any(parent.is_file() for parent in folder.parents)
