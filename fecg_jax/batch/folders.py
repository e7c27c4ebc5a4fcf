"""Analyse many recordings into one folder, so that a bad file stops nothing and a killed run resumes."""

import dataclasses
import hashlib
import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from .. import __version__
from ..chain.chain import Chain
from ..chain.inputs import job_of
from ..chain.settings import DEFAULTS, Settings
from ..io.discovery import BATCH_LOCK, INDEX, OWNER, TABLE, files_of, survey
from ..io.formats import FORMATS, unread_format
from ..io.reader import FilePath, Source, reading
from ..io.results import read_summary
from ..recordings.leads import Channels
from ..recordings.recording import Options
from ..runtime.files import atomic_write
from ..runtime.fingerprints import fingerprint, release
from .saving import save
from .streaming import Task, as_recording, streamed
from .tables import require_own_tables, row_of, write_tables


class Outcome(NamedTuple):
    """What became of one recording.

    Attributes:
        input: its file.
        folder: where its results are.
        status: "analysed", "up to date" or "failed".
        summary: the contents of its ``summary.json``; empty if it failed.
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
    progress: Callable[[Path, float, float], None] = lambda *_: None,
) -> Iterator[Outcome]:
    """Analyse each recording of `find_recordings` into its own folder under ``output``, and yield as each is done.

    A recording is passed over, unless ``force`` is set, when its results are whole and neither it, the settings,
    the chain nor the package's code and weights have changed. ``summary.csv`` and ``index.html`` cover the batch, and
    a warning names each file of no known kind.
    ``progress`` is told a recording, the seconds of it that are done, and about how many it has. The other options are
    those of `read`, `analyze` and `save`.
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
    constants = dataclasses.asdict(dataclasses.replace(settings, canceller=None))
    constants["canceller"] = settings.canceller and fingerprint(settings.canceller)
    chosen = json.loads(json.dumps(chosen | {"fetuses": fetuses, "pipeline": constants}, default=_as_json))
    made_by = {"settings": chosen, "code": release(), "chain": fingerprint(job.chain)}
    notes: dict[Path, dict[str, Any]] = {}  # a recording's provenance, or its whole summary if that is up to date

    def begin(recording: Path) -> Task:
        folder = folders[recording]
        try:
            if any(folder.resolve() in file.parents for file in inputs):
                raise ValueError(
                    f"its results would go to {folder}, which holds an input; choose another output folder"
                )
            notes[recording] = {"name": folder.name, "input": _identify(recording), **made_by}
            if not force and (summary := _finished(folder, notes[recording])):
                notes[recording] = summary
                return Task(recording)
            return Task(recording, Source(recording, fs, channels, Options(variable, decimal)))
        except Exception as error:  # whatever went wrong with one file, the others go on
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
        folders, rows = dict(zip(recordings, _folders(recordings, output), strict=True)), []
        for outcome in map(conclude, streamed(map(begin, recordings), job, fetuses, output, progress)):
            rows.append(row_of(outcome.input, outcome.folder, outcome.summary, outcome.error))
            yield outcome
        write_tables(output, rows)


def _as_json(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _folders(recordings: list[Path], output: Path) -> Iterator[Path]:
    """The stem, or if that is taken, the stem and a hash of the path. A recording keeps the folder that it has."""
    taken = {TABLE, INDEX}
    for recording in recordings:
        identity = os.fsencode(os.path.realpath(recording))
        stem = re.sub(r"[^\w.-]+", "_", recording.stem, flags=re.UNICODE).strip("._-")[:60] or "recording"
        digest = hashlib.sha256(identity).hexdigest()
        options = [
            output / name for name in (stem, f"{stem}-{digest[:6]}", f"{stem}-{digest}") if name.lower() not in taken
        ]
        own = [folder for folder in options if (folder / OWNER).is_file() and (folder / OWNER).read_bytes() == identity]
        folder = (own + list(filter(_is_free, options)) + options[-1:])[0]
        taken.add(folder.name.lower())
        yield folder


def _is_free(folder: Path) -> bool:
    """Absent, or empty but for what a run left that was killed as it claimed the folder."""
    return not folder.exists() or (folder.is_dir() and all(f.name == f".{OWNER}.partial" for f in folder.iterdir()))


def _identify(recording: Path) -> dict[str, str]:
    digest = hashlib.sha256()
    with reading(recording):
        for path in files_of(recording):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return {"file": recording.name, "sha256": digest.hexdigest()}


def _finished(folder: Path, provenance: dict[str, Any]) -> dict[str, Any] | None:
    try:
        summary = read_summary(folder)
        whole = all((folder / name).stat().st_size == size for name, size in summary["files"].items())
    except (OSError, ValueError, KeyError):
        return None
    same = all(summary.get(name) == value for name, value in (provenance | {"fecg_jax": __version__}).items())
    return summary if whole and same else None
