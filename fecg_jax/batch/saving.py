"""Write the results folder of one recording. `io.results` defines its format and reads it back."""

import json
import math
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from .. import __version__
from ..analysis.delineation import delineate
from ..analysis.result import Analysis
from ..chain.waves import Delineation
from ..io.annotations import write_beats
from ..io.reader import FilePath
from ..io.results import EDF, FORMAT, RATES, REPORT, SIGNALS, SUMMARY, VERSION, read_summary, write_signals
from ..io.writer import write_edf
from ..metrics.rates import TRACE_RATE
from ..recordings.recording import Recording
from ..report.pages import cautions, page_of
from ..runtime.files import atomic_write

_WAVES = {"pr_ms": 1, "qrs_ms": 1, "qt_ms": 1, "qtc_ms": 1, "t_qrs": 4}  # with their decimals
FIGURES = ("baseline_bpm", "stv_ms", "ltv_ms", *_WAVES, "mean_confidence")
_TWIN_BEATS = ("twin_beats.csv", "twin_beats.fqrs")


def save(
    folder: FilePath,
    analysis: Analysis,
    recording: Recording | None = None,
    *,
    edf: bool = False,
    report: bool = True,
    provenance: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Write the beats, the rates, the signals and a summary, which is also returned.

    With the ``recording``, the leads are named and there is an HTML ``report``. ``edf`` adds the signals as EDF.
    ``provenance`` is added to the summary.
    """
    folder, leads, twin = Path(folder), len(analysis.fetal_ecg), analysis.twin
    names = recording.names if recording else tuple(str(lead + 1) for lead in range(leads))
    units = recording.units if recording else ("",) * leads
    fetuses = [(one, delineate(one)) for one in (analysis, twin) if one and one.found]
    summary = _summarise(analysis, [waves for _, waves in fetuses], recording, names, units) | (provenance or {})
    page = page_of(analysis, fetuses, recording, summary.get("name", folder.name)) if report and recording else None

    folder.mkdir(parents=True, exist_ok=True)
    if (folder / SUMMARY).exists():
        # From here until the new summary lands the folder is unfinished, and never a mix that looks whole.
        earlier = read_summary(folder).get("files", {}) if _is_ours(folder / SUMMARY) else {}
        for name in (SUMMARY, *({EDF, REPORT, *_TWIN_BEATS} & set(earlier))):
            (folder / name).unlink(missing_ok=True)
    beats = dict.fromkeys(("beats.csv", "beats.fqrs"), analysis.fetal_beats)
    beats |= dict.fromkeys(("maternal_beats.csv", "beats.mqrs"), analysis.maternal_beats)
    beats |= dict.fromkeys(_TWIN_BEATS, twin.fetal_beats) if twin else {}
    for name, indices in beats.items():
        write_beats(folder / name, indices, analysis.fs)
    with atomic_write(folder / RATES) as file:
        _write_rates(file, analysis)
    write_signals(folder, analysis, names, units)
    if edf:

        def cut(start: int, stop: int) -> np.ndarray:
            return np.vstack([analysis.source[start:stop], analysis.fetal_ecg[:, start:stop]])

        with atomic_write(folder / EDF) as file:
            write_edf(file, cut, len(analysis.source), analysis.fs, ("source", *names), ("", *units))
    if page is not None:
        with atomic_write(folder / REPORT) as file:
            file.write(page.encode(errors="replace"))
    written = [*beats, RATES, SIGNALS, *[EDF] * edf, *[REPORT] * (page is not None)]
    summary["files"] = {name: (folder / name).stat().st_size for name in written}
    with atomic_write(folder / SUMMARY) as file:
        file.write(json.dumps(summary, allow_nan=False).encode() + b"\n")
    return summary


def _write_rates(file: IO[bytes], analysis: Analysis) -> None:
    rates = {"fetal_bpm": analysis.fetal_trace, "maternal_bpm": analysis.maternal_trace}
    rates |= {"twin_bpm": analysis.twin.fetal_trace} if analysis.twin else {}
    table = pd.DataFrame({"time_s": np.arange(len(rates["fetal_bpm"])) / TRACE_RATE} | rates)
    table.round(2).to_csv(file, index=False)


def _is_ours(summary: Path) -> bool:
    """False for a damaged summary, which may be replaced. One that is whole is checked by `read_summary` first."""
    try:
        json.loads(summary.read_bytes())
    except ValueError:
        return False
    return True


def _summarise(
    analysis: Analysis,
    waves: list[Delineation],
    recording: Recording | None,
    names: tuple[str, ...],
    units: tuple[str, ...],
) -> dict[str, Any]:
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
        "maternal_bpm": _rounded(analysis.maternal_bpm, 2),
        **_of_fetus(analysis, waves[0] if waves else None),
        "maternal_beats": analysis.maternal_beats.tolist(),
        "twin": analysis.twin and _of_fetus(analysis.twin, waves[-1]),
    }


def _of_fetus(analysis: Analysis, waves: Delineation | None) -> dict[str, Any]:
    known = np.isfinite(analysis.confidence).all()
    return {
        **{name: _rounded(getattr(analysis, name), 2) for name in ("fetal_bpm", "baseline_bpm", "stv_ms", "ltv_ms")},
        **{name: waves and _rounded(getattr(waves, name), digits) for name, digits in _WAVES.items()},
        "early_beats": len(analysis.early_beats),
        "pauses": len(analysis.pauses),
        "coverage": _rounded(analysis.coverage, 4),
        "quality": _rounded(analysis.quality.mean(), 3),
        "mean_confidence": _rounded(analysis.confidence.mean(), 4) if len(analysis.confidence) else None,
        "lost": analysis.lost.tolist(),
        "lost_reasons": list(analysis.lost_reasons),
        "fetal_beats": analysis.fetal_beats.tolist(),
        "confidence": analysis.confidence.astype(float).round(3).tolist() if known else None,
    }


def _rounded(value: float, digits: int) -> float | None:
    return round(float(value), digits) if math.isfinite(value) else None
