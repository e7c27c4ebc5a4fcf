"""Pair the recordings of a folder of results with those of a folder of reference beats."""

import csv
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from ..io.discovery import walk
from ..io.pairing import by_recording
from .loading import SUMMARY, read_summary
from .naming import BATCH_LOCK, FAILURE, TABLE, absolute, common_ending, holds_results, owner_of


class Entry(NamedTuple):
    """The beats of one recording.

    Attributes:
        name: its path within the folder that was searched.
        path: the parts of the recording's absolute path, which end with its stem.
        depth: how many of those last parts lie within the folder that it was found in.
        files: the files that may hold its beats. There are none if its latest analysis failed.
    """

    name: str
    path: tuple[str, ...]
    depth: int
    files: tuple[Path, ...]


class Pairs(NamedTuple):
    """The result and the reference of each recording by its name, and the names that lack one of them."""

    paired: dict[str, tuple[Entry, Entry]]
    without_reference: tuple[str, ...]
    without_result: tuple[str, ...]


def pair_folders(results: Path, references: Path) -> Pairs:
    """Pair recordings that have the same stem, and whose folders do not contradict each other.

    Raises:
        ValueError: if either is not a folder, or two recordings fit a third equally well.
    """
    analysed, plain = _entries(results, absolute(references))
    found = _preferring(analysed, plain)
    scored = {file.resolve() for entry in analysed for file in entry.files}
    analysed, plain = _entries(references, absolute(references))
    others = [entry for entry in analysed if entry.files and entry.files[0].resolve() not in scored]
    truth = _preferring(plain, others)

    by_stem, paired = defaultdict(list), dict[Entry, Entry]()
    for entry in truth:
        by_stem[entry.path[-1]].append(entry)
    fits = {
        (one, other): shared
        for one in found
        for other in by_stem[one.path[-1]]
        if (shared := common_ending(one.path, other.path)) >= min(one.depth, other.depth)
    }
    for likeness in sorted(set(fits.values()), reverse=True):
        used = set(paired.values())
        best = [pair for pair, own in fits.items() if own == likeness and pair[0] not in paired and pair[1] not in used]
        _require_unambiguous(best)
        paired.update(best)

    stems, used = Counter(entry.path[-1] for entry in found), set(paired.values())
    names = {one: one.path[-1] if stems[one.path[-1]] == 1 else one.name for one in paired}
    return Pairs(
        {names[one]: (one, paired[one]) for one in sorted(paired, key=names.__getitem__)},
        tuple(sorted(entry.name for entry in found if entry not in paired)),
        tuple(sorted(entry.name for entry in truth if entry not in used)),
    )


def _require_unambiguous(pairs: list[tuple[Entry, Entry]]) -> None:
    for side in (pairs, [pair[::-1] for pair in pairs]):
        partners: dict[Entry, Entry] = {}
        for one, other in side:
            if (first := partners.setdefault(one, other)) != other:
                raise ValueError(
                    f"both {first.name} and {other.name} may go with {one.name}; "
                    "give the references the same subfolders as the recordings, or score the folders one by one"
                )


def _preferring(first: list[Entry], second: list[Entry]) -> list[Entry]:
    stems = {entry.path[-1] for entry in first}
    return first + [entry for entry in second if entry.path[-1] not in stems]


def _entries(top: Path, references: Path) -> tuple[list[Entry], list[Entry]]:
    """Return the analysed recordings at any depth, and the recordings that have other files of beats."""
    if not top.is_dir():
        raise ValueError(f"{top} is not a folder; to score a whole folder, give a folder of each")

    analysed, plain = [], []
    for folder, files in walk(top, lambda path, cause: warnings.warn(f"{path} is left out, as {cause}", stacklevel=2)):
        within = folder.relative_to(top)
        if holds_results(folder):
            summary = read_summary(folder) if folder / SUMMARY in files else {}
            analysed.append(_of_results(folder, within, summary, references))
            files = [file for file in files if summary and file.name not in summary.get("files", ())]
        for row in (row for row in _failed_rows(folder) if not holds_results(folder / row["name"])):
            analysed.append(Entry((within / row["name"]).as_posix(), Path(row["input"]).with_suffix("").parts, 1, ()))
        for stem, own in by_recording(files).items():
            plain.append(Entry((within / stem).as_posix(), (*absolute(folder).parts, stem), len(within.parts) + 1, own))
    return analysed, plain


def _of_results(folder: Path, within: Path, summary: dict[str, Any], references: Path) -> Entry:
    """Describe a folder of results by the path of its recording, or by its own if `save` wrote it."""
    files = (folder / "beats.csv",) if summary and not latest_analysis_failed(folder) else ()
    name = within.as_posix() if within.parts else absolute(folder).name
    if (recording := owner_of(folder)) is None:
        return Entry(name, absolute(folder).parts, len(Path(name).parts), files)
    file = Path(summary.get("input", {}).get("file", recording.name))
    is_among_references = recording.is_relative_to(references)
    relative = recording.relative_to(references) if is_among_references else Path(summary.get("relative_path", file))
    return Entry(name, (*recording.parent.parts, file.stem), len(relative.parts), files)


def latest_analysis_failed(folder: Path) -> bool:
    """Whether the latest analysis of a batch's recording failed. Any results in its folder are from an earlier one."""
    if owner_of(folder) is None:
        return False
    if (folder / FAILURE).is_file():
        return True
    if not (folder / SUMMARY).is_file() or "tag" in read_summary(folder):
        return False
    # In stored results with no `tag`, a failure is noted only in the batch's table.
    return any(row["name"] == folder.name for row in _failed_rows(folder.parent))


def _failed_rows(batch: Path) -> list[dict[str, str]]:
    if not ((batch / BATCH_LOCK).exists() and (batch / TABLE).is_file()):
        return []
    with (batch / TABLE).open(encoding="utf-8", errors="replace", newline="") as file:
        return [row for row in csv.DictReader(file) if row.get("status") == "failed"]
