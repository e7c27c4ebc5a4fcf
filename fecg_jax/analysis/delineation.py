"""`delineate`: average a recording's fetal beats minute by minute, and measure their waves."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..chain.detection import Detection
from ..chain.host import call, filled
from ..physiology.signal_averaging import TIME, sum_beats
from ..physiology.waves import Delineation, measure_waves
from .result import Analysis

_MINUTE = 60.0
_MOST_BEATS = 320  # the largest number of beats in one minute and its margins


def delineate(analysis: Analysis | Detection) -> Delineation:
    """Measure the PR, QRS and QT intervals on the averaged fetal beat.

    Args:
        analysis: the result of `analyze` or of `detect`. With the result of `detect`, this function is pure, and works
            under `jit` and `vmap`.

    Returns:
        The intervals in milliseconds, their uncertainties, the boundaries of the P, QRS and T waves, and the averaged
        beat. A value that cannot be measured reliably is NaN, and `reasons` says why. For the result of `analyze`,
        `trend` holds the same for each minute.

    Raises:
        ValueError: if `analysis` is neither an `Analysis` nor a `Detection`.

    Examples:
        >>> import fecg_jax as fj
        >>> recording = fj.simulate.abdominal(0)  # its true QT interval is 240 ms
        >>> waves = fj.delineate(fj.analyze(recording))
        >>> bool(abs(waves.qt_ms - 240) < 15)
        True
    """
    if not isinstance(analysis, Analysis | Detection):
        raise ValueError(f"delineate takes the result of analyze or detect, not {type(analysis).__name__}")
    with jax.debug_nans(False):  # NaN is the documented result for a wave that cannot be measured
        if isinstance(analysis, Detection):
            return _of_detection(analysis.fetal_ecg, analysis.fetal_slots, analysis.fs)
        return _of_analysis(analysis)


def _of_analysis(analysis: Analysis) -> Delineation:
    fs, beats = analysis.fs, analysis.fetal_beats
    step, margin = round(_MINUTE * fs), round((TIME[-1] + 0.1) * fs)
    units = np.nan_to_num(np.abs(analysis.average_beat).max()) or 1.0  # rescale, so that any amplitude fits float32
    minutes, total = [], None
    for start in range(0, len(analysis.source), step):
        first, stop = max(start - margin, 0), start + step + margin
        ecg = filled(analysis.fetal_ecg[:, first:stop] / units, step + 2 * margin)
        slots = filled(beats[slice(*np.searchsorted(beats, [first, stop]))] - first, _MOST_BEATS, -1, np.int32)
        sums = call(sum_beats, ecg, slots, np.float32(fs))
        minutes.append(call(measure_waves, sums))
        total = sums if total is None else jax.tree.map(np.add, total, sums)
    whole = jax.tree.map(lambda leaf: leaf if leaf.ndim else leaf.item(), call(measure_waves, total))
    trend = jax.tree.map(lambda *leaves: np.stack(leaves), *minutes)
    return replace(whole, beat=whole.beat * units, trend=replace(trend, beat=trend.beat * units))


@jax.jit
def _of_detection(ecg: Any, slots: Any, fs: float) -> Delineation:
    return measure_waves(sum_beats(ecg, slots, fs))
