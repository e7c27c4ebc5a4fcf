"""Analyse many recordings into one folder. A bad file does not stop the batch, and a killed run resumes."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from .._runtime.files import atomic_write, remove_partials
from ..chain.chain import Chain
from ..chain.inputs import job_of
from ..chain.settings import DEFAULTS, Settings
from ..io.discovery import as_paths, files_of, survey, warn_of
from ..io.formats import FORMATS
from ..io.reader import FilePath, Source
from ..io.recordings.leads import Channels
from ..io.recordings.recording import Options
from .naming import BATCH_LOCK, FAILURE, absolute, claim, common_folder, folders_for, forget_failures, owner_of
from .provenance import describe_input, describe_job, retraced, valid_summary
from .saving import save
from .streaming import Task, as_recording, streamed
from .tables import FAILED, require_own_tables, row_of, write_tables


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
    and this package are all unchanged. `summary.csv` and `index.html` cover all the results in `output`, and
    `skipped.csv` gives the reason for each file that is not a recording. A warning names any that may be one.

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
    paths, output, job = as_paths(paths), Path(output), job_of(chain, None, settings, fetuses)
    recordings, skipped, unreachable = survey(paths)
    warn_of(skipped)
    if not (recordings or unreachable):
        raise ValueError(f"no recordings were found; the formats are {', '.join(kind.name for kind in FORMATS)}")
    root = common_folder([absolute(path if path.is_dir() else path.parent) for path in paths])
    with_inputs = {folder for one in recordings for file in files_of(one) for folder in file.resolve().parents}
    require_own_tables(output)
    output.mkdir(parents=True, exist_ok=True)
    chosen = {"fs": fs, "channels": channels, "variable": variable, "decimal": decimal, "edf": edf, "report": report}
    made_by, job = describe_job(job, chosen | {"fetuses": fetuses}, tag), retraced(job)
    notes: dict[Path, dict[str, Any]] = {}  # a recording's provenance, or its whole summary if that is up to date

    def name_of(recording: Path) -> str:
        return folders[recording].relative_to(output).as_posix()

    def begin(recording: Path) -> Task:
        folder = folders[recording]
        try:
            if folder.resolve() in with_inputs:
                raise ValueError(
                    f"its results would go to {folder}, which holds an input; choose another output folder"
                )
            remove_partials(folder)
            claim(folder, recording)
            if recording in unreachable:
                raise ValueError(unreachable[recording])
            notes[recording] = {"name": name_of(recording), "input": describe_input(recording), **made_by}
            if not force and (summary := valid_summary(folder, notes[recording])):
                notes[recording] = summary
                return Task(recording)
            notes[recording]["relative_path"] = Path(*absolute(recording).parts[len(root.parts) :]).as_posix()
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
            summary = save(folder, analysis, recording, edf=edf, report=report, provenance=note)
            return Outcome(task.path, folder, "analysed", summary)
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
        forget_failures(output)
        inputs, rows = [*recordings, *unreachable], []
        folders = folders_for(inputs, root, output)
        try:
            for outcome in map(conclude, streamed(map(begin, inputs), job, fetuses, output, progress)):
                _mark_failure(outcome)
                rows.append(row_of(name_of(outcome.input), outcome.input, outcome.summary, outcome.error))
                yield outcome
        finally:
            write_tables(output, rows, skipped)


def _mark_failure(outcome: Outcome) -> None:
    """Earlier results survive an analysis that fails, but are marked so that they are not scored as its results."""
    with suppress(OSError):  # a folder that cannot be written to must not stop the batch
        if not outcome.error:
            (outcome.folder / FAILURE).unlink(missing_ok=True)
        elif owner_of(outcome.folder):
            with atomic_write(outcome.folder / FAILURE) as file:
                text = f"{FAILED}{outcome.error}\nAny results here are from an earlier run.\n"
                file.write(text.encode(errors="replace"))
