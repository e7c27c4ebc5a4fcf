"""Uncleaned heart rates, from beat times in seconds and the rate in bpm of the interval that ends at each beat.

A rate is NaN where the interval is not known. `heart_rate` has the cleaned figures.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

TRACE_RATE = 4.0  # hertz
_NEAR_INTERVALS = 13
_EARLY, _PAUSE = 0.87, 1.6  # of the usual interval; an early beat must be that much earlier than the previous one too


def trace(times: np.ndarray, rates: np.ndarray, duration: float) -> np.ndarray:
    """At `TRACE_RATE`, the rate of the interval that each moment falls in. ``rates`` are those of ``times[1:]``."""
    moments = np.arange(np.ceil(duration * TRACE_RATE)) / TRACE_RATE
    return np.concatenate([[np.nan], rates, [np.nan]])[np.searchsorted(times, moments, side="right")]


def irregular_beats(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which intervals end in an early beat, and which are pauses, from their rates. NaN is neither.

    The usual interval is the mean of the middle half of those nearby, which in bigeminy lies between the two kinds.
    """
    intervals, reach = 60 / rates, _NEAR_INTERVALS // 2
    if len(intervals) < _NEAR_INTERVALS // 2:
        return np.zeros(len(intervals), bool), np.zeros(len(intervals), bool)
    near = np.sort(sliding_window_view(np.pad(intervals, reach, mode="reflect"), _NEAR_INTERVALS), axis=1)
    place = (np.arange(_NEAR_INTERVALS) + 0.5) / np.maximum(np.isfinite(near).sum(axis=1, keepdims=True), 1)
    middle = (place >= 0.25) & (place <= 0.75)
    usual = np.sum(near, axis=1, where=middle) / np.maximum(middle.sum(axis=1), 1)
    return intervals < _EARLY * np.fmin(usual, np.append(np.nan, intervals[:-1])), intervals > _PAUSE * usual


def in_windows(times: np.ndarray, seconds: float, count: int) -> np.ndarray:
    """The median rate in bpm in each of ``count`` windows; NaN where there are fewer than three intervals."""
    intervals = np.split(np.diff(times), np.searchsorted(times[1:], seconds * np.arange(1, count + 1)))[:count]
    return np.array([60 / np.median(some) if len(some) >= 3 else np.nan for some in intervals])
