"""`heart_rate`: check its input, and hand it to the steps in ``rate/``."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..metrics.rates import TRACE_RATE
from ..physiology.rate.figures import Series, TimedBeats
from ..physiology.rate.result import HeartRate
from ..physiology.rate.traces import FASTEST_BPM, SLOWEST_BPM, without_artefacts
from .result import Analysis

_LONGEST_DAYS = 100
_RANGE = f"a heart rate is from {SLOWEST_BPM:g} to {FASTEST_BPM:g} bpm"


def heart_rate(
    beats: Analysis | ArrayLike | None = None, fs: float | None = None, *, trace: ArrayLike | None = None
) -> HeartRate:
    """Clean a fetal heart rate, and find its baseline, accelerations, decelerations and variability.

    Missed, false and ectopic beats and lost stretches are left out of every figure. This runs on the host, in NumPy,
    so it cannot be traced by JAX.

    Args:
        beats: an `Analysis` (``analysis.twin`` for a twin), or ``(beats,)`` sample indices from any source. They are
            sorted, and repeats and the padding of slots (−1) are dropped.
        fs: the sampling rate of the indices in hertz. For times in seconds, pass 1.
        trace: in place of beats, a cardiotocograph's ``(samples,)`` rate in bpm at 4 Hz, where 0 or NaN is a loss. It
            has no single beats, so RMSSD, SDNN and the band powers are NaN.

    Returns:
        The clean trace, the baseline, the events and the figures.

    Raises:
        ValueError: if the input is not exactly one of those three, or is not in the units of a heart rate.

    Examples:
        >>> intervals = np.tile([420, 430], 140)  # milliseconds
        >>> beats = np.delete(np.cumsum(intervals), 100)  # one beat is missed
        >>> rate = heart_rate(beats, 1000)
        >>> round(rate.baseline_bpm), round(rate.rmssd_ms, 1)
        (141, 10.0)
        >>> rate.intervals.left_out[100]
        'missed beat or pause'
    """
    if (beats is None) == (trace is None):
        raise ValueError("pass exactly one of an Analysis, beats with their fs, or trace=bpm")
    if trace is not None:
        if fs not in (None, TRACE_RATE):
            raise ValueError(f"fs = {fs} was given with a trace, which must be at 4 Hz; resample it, and leave out fs")
        bpm = _checked_trace(trace)
        return HeartRate(Series(without_artefacts(bpm), len(bpm) / TRACE_RATE))
    if isinstance(beats, Analysis):
        if fs not in (None, beats.fs):
            raise ValueError(f"fs = {fs} was given with an Analysis at {beats.fs:g} Hz; leave out fs")
        return beats._heart_rate
    times = _checked_times(beats, fs)
    return HeartRate(Series(TimedBeats(times, np.empty((0, 2))), float(times.max(initial=0))))


def _as_vector(values: object, name: str, expected: str) -> np.ndarray:
    try:
        array = np.ma.filled(np.ma.asarray(values).astype(float, casting="unsafe"), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is a {type(values).__name__}, but must be {expected}") from None
    if array.ndim == 0 or array.size not in (0, max(array.shape)):
        raise ValueError(f"{name} has shape {array.shape}, but must be {expected}; pass one recording at a time")
    return np.asarray(array).ravel()


def _checked_times(beats: object, fs: float | None) -> np.ndarray:
    samples = _as_vector(beats, "beats", "an Analysis or a list of sample indices")
    if fs is None:
        raise ValueError(
            "beats need their sampling rate: pass fs, or fs=1 for seconds; for a 4 Hz trace pass trace=bpm"
        )
    if not (math.isfinite(fs) and fs > 0):
        raise ValueError(f"fs = {fs} must be a positive sampling rate in hertz")
    if not np.isfinite(samples).all():
        raise ValueError("beats has NaN or infinite values; remove them, since a gap between beats is found by itself")
    samples = samples[samples != -1]
    if (samples < 0).any():
        raise ValueError("beats has negative values; count the samples from the start of the recording")
    if np.sum(np.diff(samples) <= 0) > 0.25 * len(samples) > len(np.unique(samples)) / 2:
        raise ValueError(
            "beats repeats the same values; for intervals pass their cumulative sum, and for bpm trace=bpm"
        )
    times = np.unique(samples) / fs
    if len(times) > 2 and not SLOWEST_BPM <= (bpm := 60 / np.median(np.diff(times))) <= FASTEST_BPM:
        raise ValueError(
            f"at fs = {fs:g} the beats come at {bpm:.3g} bpm, but {_RANGE}; pass sample indices with their sampling "
            "rate, seconds with fs=1, or the cumulative sum of intervals"
        )
    if times.max(initial=0) > _LONGEST_DAYS * 86_400:
        raise ValueError(f"the last beat is over {_LONGEST_DAYS} days in; count from the start of the recording")
    return times


def _checked_trace(trace: object) -> np.ndarray:
    bpm = _as_vector(trace, "trace", "a list of heart rates in bpm at 4 Hz")
    measured = bpm[np.isfinite(bpm) & (bpm != 0)]
    if len(measured) and not SLOWEST_BPM <= (median := np.median(measured)) <= FASTEST_BPM:
        raise ValueError(
            f"the trace's median is {median:.3g}, but {_RANGE}; convert it to bpm, with 0 or NaN for a loss"
        )
    return bpm
