"""`heart_rate`: check its input, and hand it to the steps in ``physiology/rate``."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..io.recordings.leads import is_heart_rate, uterine_channel
from ..io.recordings.recording import Recording
from ..io.recordings.units import is_time, time_unit
from ..metrics.rates import TRACE_RATE
from ..physiology.rate.false_signal import clean_trace
from ..physiology.rate.figures import Series
from ..physiology.rate.intervals import TimedBeats
from ..physiology.rate.result import HeartRate
from ..physiology.rate.traces import FASTEST_BPM, SLOWEST_BPM
from .result import Analysis

_LONGEST_DAYS = 100
_RANGE = f"a heart rate is from {SLOWEST_BPM:g} to {FASTEST_BPM:g} bpm"
_MATERNAL_NAME = re.compile(r"mhr|matern|mother", re.IGNORECASE)
_TOCOGRAM = "a tocogram, which measures contractions; pass the fetal heart rate"
# A tocogram rests below the first value and peaks below the second. A heart that is as slow does not rise so much.
_TOCOGRAM_REST, _TOCOGRAM_PEAK, _TOCOGRAM_RISE = 50.0, 110.0, 1.5


def heart_rate(
    beats: Analysis | Recording | ArrayLike | None = None,
    fs: float | None = None,
    *,
    trace: Recording | ArrayLike | None = None,
) -> HeartRate:
    """Clean a fetal heart rate, and find its baseline, accelerations, decelerations and variability.

    Missed, false and ectopic beats, lost stretches, and stretches at half or twice the rate or at the mother's are left
    out of every figure. This runs on the host, in NumPy, so it cannot be traced by JAX.

    Args:
        beats: an `Analysis` (``analysis.twin`` for a twin), a cardiotocogram from `io.read`, or ``(beats,)`` sample
            indices from any source. Those are sorted, and repeats and the padding of slots (−1) are dropped.
        fs: the sampling rate in hertz of the indices (1 for times in seconds), or of the trace (4 by default).
        trace: in place of beats, a cardiotocograph's ``(samples,)`` rate in bpm, where 0 or NaN is a loss. A pandas
            Series with a time index needs no ``fs``. A trace has no single beats, so RMSSD, SDNN and the band powers
            are NaN.

    Returns:
        The clean trace, the baseline, the events and the figures.

    Raises:
        ValueError: if there is not exactly one input, or it is not in the units of a heart rate, or is a tocogram.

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
    if fs is not None and not (math.isfinite(fs) and fs > 0):
        raise ValueError(f"fs = {fs} must be a positive sampling rate in hertz")
    given = trace if beats is None else beats
    if isinstance(given, Analysis | Recording) and fs not in (None, given.fs):
        raise ValueError(f"fs = {fs} was given, but the {type(given).__name__} is at {given.fs:g} Hz; leave out fs")
    if isinstance(given, Analysis):
        return given._heart_rate
    if isinstance(given, Recording):
        return _of_trace(_fetal_channel(given), given.fs)
    return _of_beats(beats, fs) if trace is None else _of_trace(trace, fs)


def _as_vector(values: object, name: str, expected: str) -> np.ndarray:
    try:
        array = np.ma.filled(np.ma.asarray(values).astype(float, casting="unsafe"), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is a {type(values).__name__}, but must be {expected}") from None
    if array.ndim == 0 or array.size not in (0, max(array.shape)):
        raise ValueError(f"{name} has shape {array.shape}, but must be {expected}; pass one recording at a time")
    return np.asarray(array).ravel()


def _of_beats(beats: object, fs: float | None) -> HeartRate:
    samples = _as_vector(beats, "beats", "an Analysis or a list of sample indices")
    if fs is None:
        raise ValueError("beats need their sampling rate: pass fs, or fs=1 for seconds; for a trace pass trace=bpm")
    if not np.isfinite(samples).all():
        raise ValueError("beats has NaN or infinite values; remove them, since a gap between beats is found by itself")
    samples = samples[samples != -1]
    if (samples < 0).any():
        raise ValueError("beats has negative values; count the samples from the start of the recording")
    if np.sum(np.diff(samples) <= 0) > 0.25 * len(samples) > len(np.unique(samples)) / 2:
        raise ValueError(
            "beats repeats the same values; for intervals pass their cumulative sum, and for bpm trace=bpm"
        )
    timed = TimedBeats.from_samples(np.unique(samples), np.empty((0, 2)), fs)
    if len(timed.times) > 2 and not SLOWEST_BPM <= (bpm := 60 / np.median(np.diff(timed.times))) <= FASTEST_BPM:
        raise ValueError(
            f"at fs = {fs:g} the beats come at {bpm:.3g} bpm, but {_RANGE}; pass sample indices with their sampling "
            "rate, seconds with fs=1, or the cumulative sum of intervals"
        )
    if (duration := float(timed.times.max(initial=0))) > _LONGEST_DAYS * 86_400:
        raise ValueError(f"the last beat is over {_LONGEST_DAYS} days in; count from the start of the recording")
    return HeartRate(Series(timed, duration))


def _fetal_channel(recording: Recording) -> np.ndarray:
    """The one channel of a cardiotocogram that holds the fetal heart rate."""
    names, listed = recording.names, ", ".join(recording.names)
    rates = [i for i, name in enumerate(names) if is_heart_rate(name, recording.units[i])]
    fetal = [i for i in rates if not _MATERNAL_NAME.search(names[i])]
    if len(fetal) == 1:
        return recording.signals[fetal[0]]
    if fetal:
        raise ValueError(f"the recording has several heart rates ({listed}); choose one with io.read(path, channels=)")
    if len(names) == 1 and uterine_channel(names) is not None:
        raise ValueError(f"the channel {listed} is {_TOCOGRAM}")
    raise ValueError(
        f"none of the channels ({listed}) is a fetal heart rate by its name or unit; for ECG leads pass "
        "analyze(recording), and for a rate in bpm trace=recording.signals[i], fs=recording.fs"
    )


def _of_trace(trace: object, fs: float | None) -> HeartRate:
    bpm = _as_vector(trace, "trace", "a list of heart rates in bpm")
    if uterine_channel([name := str(getattr(trace, "name", ""))]) is not None:
        raise ValueError(f"the trace {name} is {_TOCOGRAM}")
    _require_heart_rates(bpm[np.isfinite(bpm) & (bpm != 0)])
    times, step = _clock(getattr(trace, "index", None), len(bpm), fs)
    if (duration := float(times.max(initial=-step) + step)) > _LONGEST_DAYS * 86_400:
        raise ValueError(f"the trace lasts over {_LONGEST_DAYS} days; check fs, or the unit of its index")
    return HeartRate(Series(clean_trace(times, bpm, step), duration))


def _require_heart_rates(values: np.ndarray) -> None:
    if not len(values):
        return
    if not SLOWEST_BPM <= (median := np.median(values)) <= FASTEST_BPM:
        raise ValueError(
            f"the trace's median is {median:.3g}, but {_RANGE}; convert it to bpm, with 0 or NaN for a loss, "
            "and check that it is not a tocogram"
        )
    low, high = np.quantile(values[values > 0], [0.1, 0.9])
    if low < SLOWEST_BPM or (low < _TOCOGRAM_REST and _TOCOGRAM_RISE * low < high < _TOCOGRAM_PEAK):
        raise ValueError(f"the trace rests at {low:.0f} and rises to {high:.0f}, so it seems to be {_TOCOGRAM} in bpm")


def _clock(index: Any, samples: int, fs: float | None) -> tuple[np.ndarray, float]:
    """The seconds from the first sample to each, and the usual step: from a pandas index of times, or else ``fs``."""
    kind, name = getattr(getattr(index, "dtype", None), "kind", "none"), str(getattr(index, "name", ""))
    if samples > 1 and kind in "mM":
        times = (index - index[0]).total_seconds().to_numpy()
    elif samples > 1 and kind in "iuf" and (is_time(name) or (kind == "f" and fs is None)):
        times = (index.to_numpy(float) - index[0]) * (time_unit(name) or 1.0)
    else:
        return np.arange(samples) / (fs or TRACE_RATE), 1 / (fs or TRACE_RATE)
    if not np.all(np.diff(times) > 0):
        raise ValueError("the times in the trace's index do not rise; sort it, or pass trace.to_numpy() with its fs")
    step = float(np.median(np.diff(times)))
    if fs is not None and not math.isclose(fs * step, 1, rel_tol=0.01):
        raise ValueError(f"fs = {fs:g} was given, but the trace's index is at {1 / step:g} Hz; leave out fs")
    return times, step
