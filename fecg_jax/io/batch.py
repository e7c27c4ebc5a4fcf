"""Analyse many recordings into one folder, so that a bad file stops nothing and a killed run resumes."""

import csv
import dataclasses
import hashlib
import io
import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from .. import __version__
from ..core.files import atomic_write
from ..pipeline import Settings, analyze
from ..pipeline.settings import DEFAULTS
from ..report import html_index
from .discovery import BATCH_LOCK, OWNER, TABLE, files_of, find_recordings
from .leads import Channels
from .reader import FilePath, read_quietly, reading
from .results import REPORT, read_summary, save
from .writer import as_cell

INDEX = "index.html"
_COLUMNS = (
    "name",
    "status",
    "found",
    "beats",
    "fetal_bpm",
    "maternal_bpm",
    "coverage",
    "quality",
    "duration_s",
    "leads",
    "note",
    "input",
)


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
) -> Iterator[Outcome]:
    """Analyse each recording of `find_recordings` into its own folder under ``output``, and yield as each is done.

    A recording is passed over, unless ``force`` is set, when its results are whole and neither it nor the settings
    have changed. ``summary.csv`` and ``index.html`` cover the batch. The options are those of `read`, `analyze`
    and `save`.
    """
    recordings, output = find_recordings(paths), Path(output)
    if not recordings:
        raise ValueError("no recordings were found; the formats are WFDB, EDF, BDF, text tables, MAT, NPY and NPZ")
    inputs = {Path(os.path.realpath(file)) for recording in recordings for file in files_of(recording)}
    _require_own_tables(output, inputs)
    output.mkdir(parents=True, exist_ok=True)
    reader = {"fs": fs, "channels": channels, "variable": variable, "decimal": decimal}
    chosen = reader | {"edf": edf, "report": report, "pipeline": dataclasses.asdict(settings)}
    chosen = json.loads(json.dumps(chosen, default=str))
    rows = []

    def process(recording: Path, folder: Path) -> Outcome:
        if any(folder.resolve() in file.parents for file in inputs):
            raise ValueError(f"its results would go to {folder}, which holds an input; choose another output folder")
        provenance = {"name": folder.name, "input": _identify(recording), "settings": chosen}
        if not force and (summary := _finished(folder, provenance)):
            return Outcome(recording, folder, "up to date", summary)
        leads = read_quietly(recording, fs, channels, variable, decimal)
        analysis = analyze(leads.signals, leads.fs, settings=settings)
        folder.mkdir(exist_ok=True)
        with atomic_write(folder / OWNER) as file:
            file.write(os.fsencode(os.path.realpath(recording)))
        return Outcome(
            recording, folder, "analysed", save(folder, analysis, leads, edf=edf, report=report, provenance=provenance)
        )

    try:
        lock = FileLock(output / f"{BATCH_LOCK}.lock", timeout=0).acquire()
    except Timeout:
        raise ValueError(f"another run is writing to {output}; wait for it, or choose another output folder") from None
    with lock:
        (output / BATCH_LOCK).touch()
        for recording, folder in zip(recordings, _folders(recordings, output), strict=True):
            try:
                outcome = process(recording, folder)
            except Exception as error:  # whatever went wrong with one file, the others go on
                cause = " ".join(str(error).split()).removeprefix(f"{recording.name}: ").removeprefix(f"{recording}: ")
                expected = isinstance(error, ValueError | OSError)
                outcome = Outcome(
                    recording, folder, "failed", {}, cause if expected else f"{type(error).__name__}: {cause}"
                )
            rows.append(_row(outcome))
            yield outcome
        _write_tables(output, rows)


def _require_own_tables(output: Path, inputs: set[Path]) -> None:
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output} is a file, but the output must be a folder")
    for table in (output / TABLE, output / INDEX):
        if table.exists() and (table.resolve() in inputs or not (output / BATCH_LOCK).exists()):
            raise ValueError(
                f"{table} would be overwritten, and is not a table of an earlier run; choose another output folder"
            )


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


def _row(outcome: Outcome) -> dict[str, Any]:
    summary = outcome.summary
    return {name: summary.get(name) for name in _COLUMNS} | {
        "name": outcome.folder.name,
        "status": "failed" if outcome.error else "done",
        "beats": len(summary["fetal_beats"]) if summary else None,
        "leads": " ".join(summary.get("leads", ())),
        "note": "; ".join(filter(None, [outcome.error, summary.get("reason"), *summary.get("warnings", ())])),
        "input": str(outcome.input),
        "report": f"{outcome.folder.name}/{REPORT}" if REPORT in summary.get("files", ()) else None,
    }


def _write_tables(output: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    table = csv.DictWriter(text, _COLUMNS, extrasaction="ignore")
    table.writeheader()
    table.writerows(
        {name: as_cell(value) if isinstance(value, str) else value for name, value in row.items()} for row in rows
    )
    for name, content in ((TABLE, text.getvalue()), (INDEX, html_index(rows))):
        with atomic_write(output / name) as file:
            file.write(content.encode(errors="replace"))
