"""Write the results folder of one recording. `loading.py` defines its format and reads it back."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._runtime.files import atomic_write
from ..analysis.delineation import delineate
from ..analysis.denoising import clean_pieces
from ..analysis.heart_rate import heart_rate
from ..analysis.result import Analysis, marks_of
from ..io.annotations import write_beats
from ..io.formats.edf import Mark
from ..io.formats.edf_writing import write_edf
from ..io.outputs import OWNER, is_own_output
from ..io.reader import FilePath
from ..io.recordings.recording import Recording
from ..physiology.rate.figures import note_of
from ..physiology.waves import Delineation
from ..report.pages import cautions, page_of
from .exports import TWIN_BEATS, tables_of
from .loading import EDF, FORMAT, REPORT, SIGNALS, SUMMARY, VERSION, numbered, read_summary, write_signals
from .spool import Spool

_DECIMALS = dict.fromkeys(("baseline_bpm", "stv_ms", "ltv_ms", "rmssd_ms", "sdnn_ms"), 2)
WAVES = {"pr_ms": 1, "qrs_ms": 1, "qt_ms": 1, "qtc_ms": 1, "t_qrs": 4}  # with their decimals
_TWIN_ANNOTATIONS = "twin_beats.fqrs"
_OCCASIONAL = {EDF, REPORT, TWIN_BEATS, _TWIN_ANNOTATIONS}  # the files that a result may lack
_UNFINISHED = ".fecg-unfinished"  # marks a folder while its summary, which lists its files, is not there


def save(
    folder: FilePath,
    analysis: Analysis,
    recording: Recording | None = None,
    *,
    edf: bool = False,
    report: bool = True,
    provenance: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Write an analysis to a folder: its beats, heart-rate tables, signals and summary. `load` reads it back.

    Args:
        folder: where to write. It is created if needed, and earlier results in it are replaced.
        analysis: the result of `analyze`.
        recording: what was analysed. It gives the leads their names and units, and is needed for the report.
        edf: whether to write the extracted signals and the clean fetal ECG of `denoise` as EDF+ too, with the beats
            and lost stretches as annotations.
        report: whether to write ``report.html``, if there is a ``recording``.
        provenance: more entries for the summary, which JSON must be able to hold.

    Returns:
        The contents of ``summary.json``.

    Raises:
        ValueError: if a file would be replaced that is not from an earlier result, or the folder is of a later
            version of the format.
    """
    folder, leads, twin = Path(folder), len(analysis.fetal_ecg), analysis.twin
    analysis = dataclasses.replace(analysis, lead_names=tuple(recording.names)) if recording else analysis
    names = analysis.lead_names or numbered(leads)
    units = tuple(recording.units) if recording else ("",) * leads
    fetuses = [(one, delineate(one)) for one in (analysis, twin) if one and one.found]
    summary = _summarise(analysis, [waves for _, waves in fetuses], recording, names, units) | (provenance or {})
    title = str(summary.get("name", folder.name))
    texts = tables_of(analysis, title)
    if report and recording:
        texts[REPORT] = page_of(analysis, fetuses, recording, title)

    beats = {"beats.fqrs": analysis.fetal_beats}
    beats |= dict.fromkeys(("maternal_beats.csv", "beats.mqrs"), analysis.maternal_beats)
    beats |= {_TWIN_ANNOTATIONS: twin.fetal_beats} if twin else {}
    written = [*beats, *texts, SIGNALS, *[EDF] * edf]
    _make_room(folder, written)
    for name, indices in beats.items():
        write_beats(folder / name, indices, analysis.fs)
    for name, text in texts.items():
        with atomic_write(folder / name) as file:
            file.write(text.encode(errors="replace"))
    write_signals(folder, analysis, names, units)
    if edf:
        _write_signals_as_edf(folder, analysis, names, units)
    summary["files"] = {name: (folder / name).stat().st_size for name in written}
    with atomic_write(folder / SUMMARY) as file:
        file.write(json.dumps(summary, allow_nan=False).encode() + b"\n")
    (folder / _UNFINISHED).unlink()
    return summary


def _write_signals_as_edf(folder: Path, analysis: Analysis, names: tuple[str, ...], units: tuple[str, ...]) -> None:
    """Write the source, the fetal ECG and each fetus's clean ECG. The last waits on disk, because it is read twice."""
    labels, signals = ["source", *names], [analysis.fetal_ecg]
    for ending, fetus in (("clean", analysis), ("twin", analysis.twin)):
        if fetus and fetus.found:
            clean: Any = Spool(folder)
            for piece in clean_pieces(fetus):
                clean.append(piece.signals)
            labels += [f"{name} {ending}" for name in names]
            signals.append(clean)

    def cut(start: int, stop: int) -> np.ndarray:
        return np.vstack([analysis.source[start:stop], *(leads[:, start:stop] for leads in signals)])

    marks = map(Mark._make, marks_of(analysis))
    with atomic_write(folder / EDF) as file:
        write_edf(file, cut, len(analysis.source), analysis.fs, labels, ("", *units * len(signals)), marks)


def _make_room(folder: Path, names: list[str]) -> None:
    """Check that only earlier results would be replaced, and remove those that would not be written again.

    The summary goes first. Without it the folder counts as unfinished, so old and new files never look like one result.
    """
    summary, earlier = folder / SUMMARY, set[str]()
    if _is_whole(summary):
        earlier = {SUMMARY, *read_summary(folder).get("files", ())}
    elif (folder / _UNFINISHED).exists() or (folder / OWNER).exists() or is_own_output(summary):
        earlier = {SUMMARY, *names, *(name for name in _OCCASIONAL if is_own_output(folder / name))}
    for name in (name for name in (SUMMARY, *names) if name not in earlier and (folder / name).exists()):
        raise ValueError(f"{folder / name} would be replaced, and is not an earlier result; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _UNFINISHED).touch()
    for name in (SUMMARY, *(_OCCASIONAL & earlier)):
        (folder / name).unlink(missing_ok=True)


def _is_whole(summary: Path) -> bool:
    """False for a summary that is absent or damaged."""
    try:
        json.loads(summary.read_bytes())
    except (FileNotFoundError, ValueError):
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
    known, rate = np.isfinite(analysis.confidence).all(), heart_rate(analysis)
    return {
        "fetal_bpm": _rounded(analysis.fetal_bpm, 2),
        **{name: _rounded(value, _DECIMALS.get(name, 4)) for name, value in rate.figures.items()},
        "rate_note": note_of(rate.reasons),
        **{name: waves and _rounded(getattr(waves, name), digits) for name, digits in WAVES.items()},
        "coverage": _rounded(analysis.coverage, 4),
        "quality": _rounded(analysis.quality.mean(), 3),
        "mean_confidence": _rounded(analysis.confidence.mean(), 4) if len(analysis.confidence) else None,
        "lost": analysis.lost.tolist(),
        "lost_reasons": list(analysis.lost_reasons),
        "fetal_beats": analysis.fetal_beats.tolist(),
        "confidence": analysis.confidence.astype(float).round(3).tolist() if known else None,
    }


def _rounded(value: float, digits: int) -> float | None:
    if isinstance(value, int):
        return value
    return round(float(value), digits) if math.isfinite(value) else None
