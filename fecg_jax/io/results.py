"""An `Analysis` in a folder.

Format 1: ``summary.json`` holds the version, the verdict, the beats and the settings, and is written last.
``signals.npz`` holds the version and every array of the analysis. The other files repeat parts of those two.
"""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..core.files import atomic_write
from ..pipeline import Analysis
from ..report.pages import cautions, html_report
from .annotations import write_beats
from .arrays import read_npz
from .reader import FilePath, reading
from .recording import Recording
from .writer import write

FORMAT = "fecg-jax analysis"
VERSION = 1
SUMMARY, SIGNALS, REPORT = "summary.json", "signals.npz", "report.html"
_SCALARS = ("found", "reason", "fs")
_ARRAYS = tuple(field.name for field in dataclasses.fields(Analysis) if field.name not in _SCALARS)


def save(
    folder: FilePath,
    analysis: Analysis,
    recording: Recording | None = None,
    *,
    edf: bool = False,
    report: bool = True,
    provenance: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Write the beats, the signals and a summary, which is also returned.

    With the ``recording``, the leads are named and there is an HTML ``report``. ``edf`` adds the signals as EDF.
    ``provenance`` is added to the summary.
    """
    folder, leads = Path(folder), len(analysis.fetal_ecg)
    names = recording.names if recording else tuple(str(lead + 1) for lead in range(leads))
    units = recording.units if recording else ("",) * leads
    summary = _summarise(analysis, recording, names, units) | (provenance or {})
    page = html_report(analysis, recording, summary.get("name", folder.name)) if report and recording else None

    folder.mkdir(parents=True, exist_ok=True)
    if (folder / SUMMARY).exists():
        # From here until the new summary lands the folder is unfinished, and never a mix that looks whole.
        earlier = read_summary(folder).get("files", {}) if _is_ours(folder / SUMMARY) else {}
        for name in (SUMMARY, *({"signals.edf", REPORT} & set(earlier))):
            (folder / name).unlink(missing_ok=True)
    beats = {"beats.csv": analysis.fetal_beats, "beats.fqrs": analysis.fetal_beats}
    beats |= {"maternal_beats.csv": analysis.maternal_beats, "beats.mqrs": analysis.maternal_beats}
    for name, indices in beats.items():
        write_beats(folder / name, indices, analysis.fs)
    arrays = {name: getattr(analysis, name) for name in _ARRAYS}
    with atomic_write(folder / SIGNALS) as file:
        np.savez(file, version=VERSION, fs=analysis.fs, names=names, units=units, **arrays)
    if edf:
        signals = np.vstack([analysis.source, analysis.fetal_ecg])
        write(folder / "signals.edf", Recording(signals, analysis.fs, ("source", *names), ("", *units)))
    if page is not None:
        with atomic_write(folder / REPORT) as file:
            file.write(page.encode(errors="replace"))
    written = [*beats, SIGNALS, *["signals.edf"] * edf, *[REPORT] * (page is not None)]
    summary["files"] = {name: (folder / name).stat().st_size for name in written}
    with atomic_write(folder / SUMMARY) as file:
        file.write(json.dumps(summary, allow_nan=False).encode() + b"\n")
    return summary


def load(path: FilePath) -> Analysis:
    """Load what `save` or ``fecg analyze`` wrote, given the recording's folder or its ``summary.json``."""
    folder = Path(path).parent if Path(path).is_file() else Path(path)
    summary = read_summary(folder)
    with reading(folder / SIGNALS):
        arrays = read_npz(folder / SIGNALS)
        fields: dict[str, Any] = {name: summary[name] for name in _SCALARS} | {name: arrays[name] for name in _ARRAYS}
        return Analysis(**fields)


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of a folder of results, if it is of a version that can be read."""
    with reading(folder / SUMMARY):
        summary: dict[str, Any] = json.loads((folder / SUMMARY).read_bytes())
        if not isinstance(summary, dict) or summary.get("format") != FORMAT:
            raise ValueError("it is not the summary of an analysis")
        if summary.get("version") != VERSION:
            raise ValueError(
                f"it has format version {summary.get('version')}, and this release reads {VERSION}; upgrade fecg-jax"
            )
    return summary


def _is_ours(summary: Path) -> bool:
    """False for a damaged summary, which may be replaced. One that is whole is checked by `read_summary` first."""
    try:
        json.loads(summary.read_bytes())
    except ValueError:
        return False
    return True


def _summarise(
    analysis: Analysis, recording: Recording | None, names: tuple[str, ...], units: tuple[str, ...]
) -> dict[str, Any]:
    def rounded(value: float, digits: int) -> float | None:
        return round(value, digits) if math.isfinite(value) else None

    return {
        "format": FORMAT,
        "version": VERSION,
        "fecg_jax": __version__,
        "found": analysis.found,
        "reason": analysis.reason,
        "fs": analysis.fs,
        "duration_s": len(analysis.source) / analysis.fs,
        "leads": list(names),
        "units": list(units),
        "left_out": list(recording.left_out if recording else ()),
        "warnings": cautions(analysis, names, recording.warnings if recording else ()),
        "fetal_bpm": rounded(analysis.fetal_bpm, 2),
        "maternal_bpm": rounded(analysis.maternal_bpm, 2),
        "coverage": rounded(analysis.coverage, 4),
        "quality": rounded(float(analysis.quality.mean()), 3),
        "lost": analysis.lost.tolist(),
        "fetal_beats": analysis.fetal_beats.tolist(),
        "maternal_beats": analysis.maternal_beats.tolist(),
    }
