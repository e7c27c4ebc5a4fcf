"""The baseline of a heart-rate trace: the level that it keeps between accelerations and decelerations.

It is an iterated weighted median, after Boudet et al. 2019. The first pass takes a wide window and favours
the stable parts of the trace. Each later pass takes a narrower window, and favours the parts that are near the previous
pass's result.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.special import expit

from ...metrics.rates import TRACE_RATE
from .traces import runs, runs_longer_than, smoothed

LONGEST_EVENT = 600.0  # seconds; by FIGO's definition, a longer change is a change of the baseline
_STEP = 6.0  # seconds between the points that the medians are taken over
_STRIDE = 5  # points between one median and the next
_REACH = 200  # points on each side of a median
_FIRST_WIDTH = 480.0  # seconds; every width is the standard deviation of a Gaussian window
_PASSES = ((280.0, 22.0), (160.0, 13.0), (90.0, 8.0), (50.0, 5.0))  # width, and the bpm from the baseline that is near
_SOFTNESS_BPM = 4.0  # over which a point's weight falls from near to far
_INERTIA = 0.07  # the weight of the previous pass, which decides where no point is near it
_STABLE_SLOPE = 0.25  # bpm per second, at which a point has half the weight
_NORMAL_BPM, _NORMAL_SPREAD = 140.0, 40.0  # of two levels, the one nearer a normal rate is more likely the baseline
_SHIFT_BPM = 10.0


def baseline_of(trace: np.ndarray) -> np.ndarray:
    """The baseline at each sample. It continues through losses of up to 10 minutes, and is NaN in longer ones."""
    baseline = np.full(len(trace), np.nan)
    longest = LONGEST_EVENT * TRACE_RATE
    if np.isnan(trace).all():
        return baseline
    for start, stop in runs(~runs_longer_than(np.isnan(trace), longest)):
        baseline[start:stop] = _estimate(trace[start:stop])
    # The wide window can pass over a level that is held for little more than 10 minutes.
    distance = smoothed(trace, _STEP) - baseline
    for shifted in (distance > _SHIFT_BPM, distance < -_SHIFT_BPM):
        for start, stop in runs(runs_longer_than(shifted, longest)):
            baseline[start:stop] = _estimate(trace[start:stop])
    return baseline


def _estimate(trace: np.ndarray) -> np.ndarray:
    step = round(_STEP * TRACE_RATE)
    rates, trust = smoothed(trace, _STEP / 2)[::step], _trust(trace)[::step]
    median = _RunningMedian(rates)
    baseline = median(trust, _FIRST_WIDTH)
    inertia = _INERTIA * gaussian_filter1d(trust, _FIRST_WIDTH / _STEP)
    for width, near in _PASSES:
        weights = trust * expit((near - np.abs(rates - baseline)) / _SOFTNESS_BPM)
        support = gaussian_filter1d(weights, width / _STEP)
        update = gaussian_filter1d(median(weights, width), _STRIDE)
        baseline += (update - baseline) * support / (support + inertia)
    return np.interp(np.arange(len(trace)), step * np.arange(len(baseline)), baseline)


def _trust(trace: np.ndarray) -> np.ndarray:
    """How much each sample says about the baseline: most where the rate is measured, stable and normal."""
    rates = smoothed(trace, _STEP)
    slope = np.diff(rates, prepend=rates[0]) * TRACE_RATE
    mean_square_slope = gaussian_filter1d(slope**2, _STEP * TRACE_RATE)
    measured = uniform_filter1d(np.isfinite(trace).astype(float), round(_STEP * TRACE_RATE))
    stable = 1 / (1 + mean_square_slope / _STABLE_SLOPE**2)
    normal = 1 / (1 + ((rates - _NORMAL_BPM) / _NORMAL_SPREAD) ** 2)
    return np.maximum(measured, 1e-6) * stable * normal


class _RunningMedian:
    """Weighted medians of one series in Gaussian windows. Each window is sorted once, for all passes."""

    def __init__(self, values: np.ndarray) -> None:
        windows = self._windows(values)
        self.order = np.argsort(windows, axis=1)
        self.ranked = np.take_along_axis(windows, self.order, axis=1)

    def __call__(self, weights: np.ndarray, width: float) -> np.ndarray:
        bell = np.exp(-0.5 * (np.arange(-_REACH, _REACH + 1) * _STEP / width) ** 2)
        totals = np.take_along_axis(self._windows(weights) * bell, self.order, axis=1).cumsum(axis=1)
        middle = np.sum(totals < totals[:, -1:] / 2, axis=1)
        rows = np.arange(len(middle))
        return np.interp(np.arange(len(weights)), _STRIDE * rows, self.ranked[rows, middle])

    @staticmethod
    def _windows(values: np.ndarray) -> np.ndarray:
        return sliding_window_view(np.pad(values, _REACH), 2 * _REACH + 1)[::_STRIDE]
