"""The format of a stored `Analysis`, and how it is read back. `saving.py` writes the whole folder.

In version 1, ``summary.json`` holds the version, the verdict, the beats and the settings, and is written last.
``signals.npz`` holds the version and every array of the analysis; the names of a twin's arrays begin with ``twin_``.
The other files are derived from those two. A reader ignores unknown names, and accepts that optional ones are missing.
"""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._runtime.files import atomic_write
from ..analysis.result import Analysis
from ..io.formats.numpy import read_npz
from ..io.reader import FilePath, reading
from .spool import Spool

FORMAT = "fecg-jax analysis"
VERSION = 1
SUMMARY, SIGNALS, REPORT, EDF = "summary.json", "signals.npz", "report.html", "signals.edf"
_SHARED = ("maternal_beats", "fetal_ecg", "average_time", "dead_leads")
_OWN = ("fetal_beats", "lost", "source", "average_beat", "quality")  # of each fetus
_OPTIONAL = ("confidence", "lost_reasons", "warnings", "lead_names")


def numbered(leads: int) -> tuple[str, ...]:
    """The names that are stored for leads that have none."""
    return tuple(str(lead + 1) for lead in range(leads))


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
    """Load an analysis that `save` or ``fecg analyze`` wrote, in this release or an earlier one.

    Args:
        path: the folder of one recording's results, or its ``summary.json``.

    Returns:
        The analysis. If the folder lacks the confidence, the reasons or the warnings, they are NaN or empty.

    Raises:
        ValueError: if the folder is damaged or unfinished, or was written in a later version of the format.
    """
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
        names = tuple(arrays["names"].tolist())
        first = Analysis(**shared, **own(""))
        names = first.lead_names or (() if names == numbered(len(names)) else names)
        twin = Analysis(**shared, **own("twin_")) if "twin_source" in arrays else None
        twin = twin and dataclasses.replace(twin, lead_names=names)
        return dataclasses.replace(first, lead_names=names, twin=twin)


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary in a folder of results. A version that this release cannot read is refused."""
    with reading(folder / SUMMARY):
        summary: dict[str, Any] = json.loads((folder / SUMMARY).read_bytes())
        if not isinstance(summary, dict) or summary.get("format") != FORMAT:
            raise ValueError("it is not the summary of an analysis")
        if summary.get("version") != VERSION:
            raise ValueError(
                f"it has format version {summary.get('version')}, and this release reads {VERSION}; upgrade fecg-jax"
            )
    return summary
