"""The baseline of a heart-rate trace: the level that it keeps between accelerations and decelerations.

It is an iterated weighted median, after Boudet et al. 2019. The first pass takes a wide window and favours
the stable parts of the trace. Each later pass takes a narrower window, and favours the parts that are near the previous
pass's result. Prolonged events are left out first.
"""

import numpy as np
import scipy  # It loads each submodule on first use, so `analyze` starts without them.
from numpy.lib.stride_tricks import sliding_window_view

from ...metrics.rates import TRACE_RATE
from .traces import BRADYCARDIA_BPM, TACHYCARDIA_BPM, normality, runs, runs_longer_than, smoothed

# FIGO's definitions (Ayres-de-Campos et al. 2015). An event departs from the baseline by over 15 bpm. One of over 3
# minutes is prolonged, and a change of over 10 minutes is a change of the baseline.
FIGO_BPM, PROLONGED, LONGEST_EVENT = 15.0, 180.0, 600.0

_STEP = 6.0  # seconds between the points that the medians are taken over
_STRIDE = 5  # points between one median and the next
_REACH = 200  # points on each side of a median
_FIRST_WIDTH = 480.0  # seconds; every width is the standard deviation of a Gaussian window
_PASSES = ((280.0, 22.0), (160.0, 13.0), (90.0, 8.0), (50.0, 5.0))  # width, and the bpm from the baseline that is near
_SOFTNESS_BPM = 4.0  # over which a point's weight falls from near to far
_INERTIA = 0.07  # the weight of the previous pass, which decides where no point is near it
_STABLE_SLOPE = 0.25  # bpm per second, at which a point has half the weight
_SHIFT_BPM = 10.0  # from the baseline, beyond which a level that lasts becomes the new baseline
_NEGLIGIBLE = 1e-6  # a weight that counts only where there is no other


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


def spells(rates: np.ndarray, baseline: np.ndarray) -> list[np.ndarray]:
    """For each sample, whether it is in a bradycardia, and whether in a tachycardia.

    A spell goes on while the baseline or the smoothed rate is beyond the limit. So an event does not end it, and it
    begins on time although the baseline turns slowly.
    """
    beyond = np.minimum(rates, baseline) < BRADYCARDIA_BPM, np.maximum(rates, baseline) > TACHYCARDIA_BPM
    return [runs_longer_than(mask, LONGEST_EVENT * TRACE_RATE) for mask in beyond]


def _estimate(trace: np.ndarray) -> np.ndarray:
    step = round(_STEP * TRACE_RATE)
    rates, reliability = smoothed(trace, _STEP / 2)[::step], _reliability(trace)[::step]
    median = _RunningMedian(rates)
    inertia = _INERTIA * scipy.ndimage.gaussian_filter1d(reliability, _FIRST_WIDTH / _STEP)
    reliability = np.where(_in_prolonged_event(rates, reliability, median), _NEGLIGIBLE, 1) * reliability
    baseline = median(reliability, _FIRST_WIDTH)
    for width, near in _PASSES:
        weights = reliability * scipy.special.expit((near - np.abs(rates - baseline)) / _SOFTNESS_BPM)
        support = scipy.ndimage.gaussian_filter1d(weights, width / _STEP)
        update = scipy.ndimage.gaussian_filter1d(median(weights, width), _STRIDE)
        baseline += (update - baseline) * support / (support + inertia)
    return np.interp(np.arange(len(trace)), step * np.arange(len(baseline)), baseline)


def _in_prolonged_event(rates: np.ndarray, reliability: np.ndarray, median: "_RunningMedian") -> np.ndarray:
    """The points at a level that is held for 3 to 10 minutes. That is too short for a baseline, but can fill a window.

    The level is compared with a wide median whose window stays inside the trace, and which gives way to a bradycardic
    rate only if there is hardly any other.
    """
    longest = round(LONGEST_EVENT / _STEP)
    wide = median(reliability * np.where(rates < BRADYCARDIA_BPM, normality(rates) ** 2, 1), _FIRST_WIDTH)
    margin = min(longest, (len(rates) - 1) // 2)
    distance = rates - wide[np.clip(np.arange(len(rates)), margin, len(rates) - 1 - margin)]
    prolonged = np.zeros(len(rates), bool)
    for beyond in (distance > FIGO_BPM, distance < -FIGO_BPM):
        prolonged |= runs_longer_than(beyond, PROLONGED / _STEP) & ~runs_longer_than(beyond, longest)
    return prolonged


def _reliability(trace: np.ndarray) -> np.ndarray:
    """How much each sample says about the baseline: most where the rate is measured, stable and normal."""
    rates = smoothed(trace, _STEP)
    slope = np.diff(rates, prepend=rates[0]) * TRACE_RATE
    mean_square_slope = scipy.ndimage.gaussian_filter1d(slope**2, _STEP * TRACE_RATE)
    measured = scipy.ndimage.uniform_filter1d(np.isfinite(trace).astype(float), round(_STEP * TRACE_RATE))
    stable = 1 / (1 + mean_square_slope / _STABLE_SLOPE**2)
    return np.maximum(measured, _NEGLIGIBLE) * stable * normality(rates)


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
