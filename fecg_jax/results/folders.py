"""Analyse many recordings into one folder. A bad file does not stop the batch, and a killed run resumes."""

import hashlib
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from .._runtime.files import atomic_write, is_partial, remove_partials
from ..chain.chain import Chain
from ..chain.inputs import job_of
from ..chain.settings import DEFAULTS, Settings
from ..io.discovery import BATCH_LOCK, INDEX, OWNER, TABLE, files_of, survey
from ..io.formats import FORMATS, unread_format
from ..io.pairing import FAILURE
from ..io.reader import FilePath, Source
from ..io.recordings.leads import Channels
from ..io.recordings.recording import Options
from .provenance import describe_input, describe_job, retraced, valid_summary
from .saving import save
from .streaming import Task, as_recording, streamed
from .tables import require_own_tables, row_of, write_tables


class Outcome(NamedTuple):
    """The outcome for one recording of a batch.

    Attributes:
        input: the recording's file.
        folder: where its results are.
        status: "analysed", "up to date" or "failed".
        summary: the contents of its `summary.json`; empty if it failed.
        error: the cause, if it failed.
    """

    input: Path
    folder: Path
    status: str
    summary: dict[str, Any]
    error: str = ""


def analyze_files(
    paths: Iterable[FilePath],
    output: FilePath,
    *,
    fs: float | None = None,
    channels: Channels = None,
    variable: str | None = None,
    decimal: str | None = None,
    settings: Settings = DEFAULTS,
    edf: bool = False,
    report: bool = True,
    force: bool = False,
    fetuses: int = 1,
    chain: Chain | None = None,
    tag: str | None = None,
    progress: Callable[[Path, float, float], None] = lambda *_: None,
) -> Iterator[Outcome]:
    """Analyse each recording into its own folder under `output`.

    A recording is skipped if its results are complete, and its contents, the options, the steps, their weights, the tag
    and this package are all unchanged. `summary.csv` and `index.html` cover the whole batch. A warning names each file
    of an unknown kind.

    Args:
        paths: files and folders, which are searched as by `find_recordings`.
        output: the folder for the results.
        fs, channels, variable, decimal: how to read each file; see `read`.
        settings, fetuses, chain: how to analyse it; see `analyze`.
        edf, report: whether to write the signals as EDF, and an HTML report; see `save`.
        force: analyse every recording, even if its results are up to date.
        tag: your name for the current version of your own steps. The package cannot tell whether your code has
            changed, so a batch with such a step is always recomputed unless it has a tag. Change the tag whenever you
            change the code, or any value that is not a leaf of the chain's pytree.
        progress: it is called with a recording, the seconds of it that are done, and its approximate duration.

    Yields:
        An `Outcome` for each recording, as soon as it is finished. Nothing runs until you iterate.

    Raises:
        ValueError: if there are no recordings, or `output` holds other files of the same names or is in use.
    """
    (recordings, strangers), output, job = survey(paths), Path(output), job_of(chain, None, settings, fetuses)
    for file in strangers:
        warnings.warn(
            f"{file} was passed over, as {unread_format(file) or 'it is of no kind that can be read'}", stacklevel=2
        )
    if not recordings:
        raise ValueError(f"no recordings were found; the formats are {', '.join(kind.name for kind in FORMATS)}")
    inputs = {Path(os.path.realpath(file)) for recording in recordings for file in files_of(recording)}
    require_own_tables(output, inputs)
    output.mkdir(parents=True, exist_ok=True)
    chosen = {"fs": fs, "channels": channels, "variable": variable, "decimal": decimal, "edf": edf, "report": report}
    made_by, job = describe_job(job, chosen | {"fetuses": fetuses}, tag), retraced(job)
    notes: dict[Path, dict[str, Any]] = {}  # a recording's provenance, or its whole summary if that is up to date

    def begin(recording: Path) -> Task:
        folder = folders[recording]
        try:
            if any(folder.resolve() in file.parents for file in inputs):
                raise ValueError(
                    f"its results would go to {folder}, which holds an input; choose another output folder"
                )
            remove_partials(folder)
            notes[recording] = {"name": folder.name, "input": describe_input(recording), **made_by}
            if not force and (summary := valid_summary(folder, notes[recording])):
                notes[recording] = summary
                return Task(recording)
            return Task(recording, Source(recording, fs, channels, Options(variable, decimal)))
        except Exception as error:  # an error in one file must not stop the others
            return Task(recording, error=error)

    def conclude(task: Task) -> Outcome:
        folder, note = folders[task.path], notes.pop(task.path, {})
        try:
            if task.error:
                raise task.error
            if not (task.source and task.assembly):
                return Outcome(task.path, folder, "up to date", note)
            analysis, recording = task.assembly.analysis(), as_recording(task.source, uterine=report)
            folder.mkdir(exist_ok=True)
            with atomic_write(folder / OWNER) as file:
                file.write(os.fsencode(os.path.realpath(task.path)))
            return Outcome(
                task.path,
                folder,
                "analysed",
                save(folder, analysis, recording, edf=edf, report=report, provenance=note),
            )
        except Exception as error:
            cause = " ".join(str(error).split()).removeprefix(f"{task.path.name}: ").removeprefix(f"{task.path}: ")
            expected = isinstance(error, ValueError | OSError)
            return Outcome(task.path, folder, "failed", {}, cause if expected else f"{type(error).__name__}: {cause}")

    try:
        lock = FileLock(output / f"{BATCH_LOCK}.lock", timeout=0).acquire()
    except Timeout:
        raise ValueError(f"another run is writing to {output}; wait for it, or choose another output folder") from None
    with lock:
        (output / BATCH_LOCK).touch()
        remove_partials(output)
        folders, rows = dict(zip(recordings, _folders(recordings, output), strict=True)), []
        for outcome in map(conclude, streamed(map(begin, recordings), job, fetuses, output, progress)):
            _mark_failure(outcome)
            rows.append(row_of(outcome.input, outcome.folder, outcome.summary, outcome.error))
            yield outcome
        write_tables(output, rows)


def _mark_failure(outcome: Outcome) -> None:
    """Earlier results survive an analysis that fails, but are marked so that they are not scored as its results."""
    with suppress(OSError):  # a folder that cannot be written to must not stop the batch
        if not outcome.error:
            (outcome.folder / FAILURE).unlink(missing_ok=True)
        elif _is_owned_by(outcome.folder, outcome.input):
            with atomic_write(outcome.folder / FAILURE) as file:
                text = f"The latest analysis failed: {outcome.error}\nAny results here are from an earlier run.\n"
                file.write(text.encode(errors="replace"))


def _folders(recordings: list[Path], output: Path) -> Iterator[Path]:
    """Name each folder by the recording's stem, with a hash of the path if that is taken. Existing folders are kept."""
    taken = {TABLE, INDEX}
    for recording in recordings:
        identity = os.fsencode(os.path.realpath(recording))
        stem = re.sub(r"[^\w.-]+", "_", recording.stem, flags=re.UNICODE).strip("._-")[:60] or "recording"
        digest = hashlib.sha256(identity).hexdigest()
        options = [
            output / name for name in (stem, f"{stem}-{digest[:6]}", f"{stem}-{digest}") if name.lower() not in taken
        ]
        own = [folder for folder in options if _is_owned_by(folder, recording)]
        folder = (own + list(filter(_is_free, options)) + options[-1:])[0]
        taken.add(folder.name.lower())
        yield folder


def _is_owned_by(folder: Path, recording: Path) -> bool:
    return (folder / OWNER).is_file() and (folder / OWNER).read_bytes() == os.fsencode(os.path.realpath(recording))


def _is_free(folder: Path) -> bool:
    """Whether a folder is absent, or holds only what a run left when it was killed while claiming the folder."""
    return not folder.exists() or (folder.is_dir() and all(map(is_partial, folder.iterdir())))
