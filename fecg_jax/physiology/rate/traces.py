"""Tools for heart-rate traces: bpm at 4 Hz, with NaN where the rate is unknown."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...metrics.rates import TRACE_RATE

SLOWEST_BPM, FASTEST_BPM = 20.0, 350.0  # a rate outside this range is not a heart's
_JUMP_BPM = 25.0  # between consecutive samples; a heart does not change its rate so fast
_LONGEST_SPIKE = 10.0  # seconds


def runs(mask: np.ndarray) -> np.ndarray:
    """``(runs, 2)``: the first index of each run of True, and the index after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def runs_longer_than(mask: np.ndarray, length: float) -> np.ndarray:
    """The mask without its runs of at most ``length`` elements."""
    lengths = np.diff(runs(mask)).ravel()
    kept = mask.copy()
    kept[mask] = np.repeat(lengths > length, lengths)
    return kept


def bridged(values: np.ndarray) -> np.ndarray:
    """The values with a straight line across each run of NaN. At least one must be known."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])


def smoothed(trace: np.ndarray, seconds: float) -> np.ndarray:
    """The `bridged` trace after a Gaussian filter with that standard deviation."""
    return gaussian_filter1d(bridged(trace), seconds * TRACE_RATE, mode="nearest")


def without_artefacts(trace: np.ndarray) -> np.ndarray:
    """A cardiotocograph's trace, with NaN for losses, impossible rates and spikes.

    A spike jumps away and jumps back within 10 s. A Doppler monitor makes one when it halves or doubles the rate, or
    picks up the mother's.
    """
    possible = np.flatnonzero((trace >= SLOWEST_BPM) & (trace <= FASTEST_BPM))
    values = trace[possible]
    changes = np.diff(values)
    jumps = np.flatnonzero(np.abs(changes) > _JUMP_BPM)
    for away, back in pairwise(jumps):
        follows_spike = np.isnan(values[away])  # the return from one spike does not begin another
        if back - away < _LONGEST_SPIKE * TRACE_RATE and changes[away] * changes[back] < 0 and not follows_spike:
            values[away + 1 : back + 1] = np.nan
    cleaned = np.full(len(trace), np.nan)
    cleaned[possible] = values
    return cleaned
