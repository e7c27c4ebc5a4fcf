"""An `Analysis` in a folder.

Format 1: ``summary.json`` holds the version, the verdict, the beats and the settings, and is written last.
``signals.npz`` holds the version and every array of the analysis, and a twin's with ``twin_`` before their names. The
other files repeat parts of those two. A reader ignores the names that it does not know, and does without the optional.
"""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..analysis.result import Analysis
from ..runtime.files import atomic_write
from .formats.numpy import read_npz
from .reader import FilePath, reading
from .spool import Spool

FORMAT = "fecg-jax analysis"
VERSION = 1
SUMMARY, SIGNALS, REPORT, RATES, EDF = "summary.json", "signals.npz", "report.html", "rates.csv", "signals.edf"
_SHARED = ("maternal_beats", "fetal_ecg", "average_time", "dead_leads")
_OWN = ("fetal_beats", "lost", "source", "average_beat", "quality")  # of each fetus
_OPTIONAL = ("confidence", "lost_reasons", "warnings", "lead_names")


def write_signals(folder: Path, analysis: Analysis, names: tuple[str, ...], units: tuple[str, ...]) -> None:
    """Write ``signals.npz``, with every array that `load` needs."""
    arrays = {name: getattr(analysis, name) for name in _SHARED + _OWN + _OPTIONAL}
    arrays |= {f"twin_{name}": getattr(analysis.twin, name) for name in _OWN + _OPTIONAL if analysis.twin}
    with atomic_write(folder / SIGNALS) as file:
        _write_arrays(file, {"version": VERSION, "fs": analysis.fs, "names": names, "units": units} | arrays)


def _write_arrays(file: IO[bytes], arrays: dict[str, Any]) -> None:
    """As ``numpy.savez``, but a signal that is on disk is copied without being loaded."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(array, Spool):
                    array.write_npy(member)
                else:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def load(path: FilePath) -> Analysis:
    """Load what `save` or ``fecg analyze`` wrote, given the recording's folder or its ``summary.json``."""
    folder = Path(path).parent if Path(path).is_file() else Path(path)
    summary = read_summary(folder)
    with reading(folder / SIGNALS):
        arrays = read_npz(folder / SIGNALS, limited=False)

        def own(prefix: str) -> dict[str, Any]:
            fields: dict[str, Any] = {name: arrays[prefix + name] for name in _OWN}
            extra = {name: arrays[prefix + name] for name in _OPTIONAL if prefix + name in arrays}
            return fields | {
                name: array if name == "confidence" else tuple(array.tolist()) for name, array in extra.items()
            }

        shared: dict[str, Any] = {name: summary[name] for name in ("found", "reason", "fs")} | {
            name: arrays[name] for name in _SHARED
        }
        first = Analysis(**shared, **own(""))
        return dataclasses.replace(first, twin=Analysis(**shared, **own("twin_")) if "twin_source" in arrays else None)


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
