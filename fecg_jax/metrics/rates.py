"""Raw heart rates, computed from beat times in seconds. `heart_rate` gives the cleaned figures.

Here a rate is in bpm, and belongs to the interval that ends at a beat. It is NaN if that interval is not known.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

TRACE_RATE = 4.0  # hertz
_NEAR_INTERVALS = 13  # the number of intervals from which the typical interval is computed
# Fractions of the typical interval. An early beat's interval must also be below that fraction of the previous interval.
_EARLY, _PAUSE = 0.87, 1.6


def trace(times: np.ndarray, rates: np.ndarray, duration: float) -> np.ndarray:
    """Sample the heart rate at `TRACE_RATE`. `rates[i]` is the rate between `times[i]` and `times[i + 1]`."""
    moments = np.arange(np.ceil(duration * TRACE_RATE)) / TRACE_RATE
    return np.concatenate([[np.nan], rates, [np.nan]])[np.searchsorted(times, moments, side="right")]


def irregular_beats(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two masks: the intervals that end in an early beat, and the pauses. A NaN rate counts as neither.

    Each interval is compared with the typical interval, which is the interquartile mean of those nearby. In bigeminy,
    that mean lies between the short and the long intervals.
    """
    intervals, reach = 60 / rates, _NEAR_INTERVALS // 2
    if len(intervals) < _NEAR_INTERVALS // 2:
        return np.zeros(len(intervals), bool), np.zeros(len(intervals), bool)
    near = np.sort(sliding_window_view(np.pad(intervals, reach, mode="reflect"), _NEAR_INTERVALS), axis=1)
    place = (np.arange(_NEAR_INTERVALS) + 0.5) / np.maximum(np.isfinite(near).sum(axis=1, keepdims=True), 1)
    middle = (place >= 0.25) & (place <= 0.75)
    usual = np.sum(near, axis=1, where=middle) / np.maximum(middle.sum(axis=1), 1)
    return intervals < _EARLY * np.fmin(usual, np.append(np.nan, intervals[:-1])), intervals > _PAUSE * usual
