"""Tools for heart-rate traces: bpm at 4 Hz, with NaN where the rate is unknown."""

import numpy as np
import scipy  # It loads each submodule on first use, so `analyze` starts without them.

from ...metrics.rates import TRACE_RATE

SLOWEST_BPM, FASTEST_BPM = 20.0, 350.0  # a rate outside this range is not a heart's
SHORT_LOSS = 30.0  # seconds; the rate is followed through a loss of up to this length
BRADYCARDIA_BPM, TACHYCARDIA_BPM = 110.0, 160.0  # the limits of a normal fetal baseline
_NORMAL_BPM, _NORMAL_SPREAD = 140.0, 40.0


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
    return scipy.ndimage.gaussian_filter1d(bridged(trace), seconds * TRACE_RATE, mode="nearest")


def normality(bpm: np.ndarray) -> np.ndarray:
    """A weight that is 1 at a normal fetal rate. Of two levels, the more normal one is more likely the fetus's own."""
    return 1 / (1 + ((bpm - _NORMAL_BPM) / _NORMAL_SPREAD) ** 2)
