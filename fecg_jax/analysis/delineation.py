"""`delineate`: gather a recording's beats minute by minute, and measure their waves."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..chain.detection import Detection
from ..chain.host import call, filled
from ..chain.waves import TIME, Delineation, gather, measure
from .result import Analysis

_MINUTE = 60.0
_MOST_BEATS = 320  # in a minute and its margins


def delineate(analysis: Analysis | Detection) -> Delineation:
    """The limits of the P, QRS and T waves of the averaged fetal beat, and the intervals between them.

    Given a `Detection` it is pure, and works under ``jit`` and ``vmap``.

    >>> import fecg_jax as fj
    >>> made = fj.simulate.abdominal(0, snr_db=10, qt_ms=260)
    >>> bool(abs(delineate(fj.analyze(made.signals, made.fs)).qt_ms - 260) < 15)
    True
    """
    if isinstance(analysis, Detection):
        return _of_detection(analysis.fetal_ecg, analysis.fetal_slots, analysis.fs)
    if not isinstance(analysis, Analysis):
        raise ValueError(f"delineate takes the result of analyze or detect, not {type(analysis).__name__}")
    fs, beats = analysis.fs, analysis.fetal_beats
    step, margin = round(_MINUTE * fs), round((TIME[-1] + 0.1) * fs)
    units = np.nan_to_num(np.abs(analysis.average_beat).max()) or 1.0  # so that float32 can hold any amplitude
    minutes, total = [], None
    for start in range(0, len(analysis.source), step):
        first, stop = max(start - margin, 0), start + step + margin
        ecg = filled(analysis.fetal_ecg[:, first:stop] / units, step + 2 * margin)
        slots = filled(beats[slice(*np.searchsorted(beats, [first, stop]))] - first, _MOST_BEATS, -1, np.int32)
        sums = call(gather, ecg, slots, np.float32(fs))
        minutes.append(call(measure, sums))
        total = sums if total is None else jax.tree.map(np.add, total, sums)
    whole = jax.tree.map(lambda leaf: leaf if leaf.ndim else leaf.item(), call(measure, total))
    trend = jax.tree.map(lambda *leaves: np.stack(leaves), *minutes)
    return replace(whole, beat=whole.beat * units, trend=replace(trend, beat=trend.beat * units))


@jax.jit
def _of_detection(ecg: Any, slots: Any, fs: float) -> Delineation:
    return measure(gather(ecg, slots, fs))
