"""Whether a source repeats after a delay. It runs on the host, for the warnings of `fecg sweep`."""

import numpy as np
from scipy import ndimage, signal

_SMOOTHING = 0.1  # of the delay: the width of the envelope's smoothing, which allows for a varying heart rate


def periodicity(source: np.ndarray, tau: int) -> float:
    """How much more a source resembles itself after `tau` samples than after any clearly shorter delay.

    Baseline wander is highly correlated at every delay, and mains hum at many, so the correlation alone says little.

    Args:
        source: `(samples,)`.
        tau: the delay in samples.

    Returns:
        A difference of autocorrelations, of the source or of its envelope, whichever is larger. It is near one for a
        heartbeat of that period, and near or below zero for wander, hum and noise.
    """
    envelope = ndimage.uniform_filter1d(np.abs(source - np.median(source)), max(round(_SMOOTHING * tau), 1))
    return max(_prominence(source, tau), _prominence(envelope, tau))


def _prominence(x: np.ndarray, tau: int) -> float:
    x = x - x.mean()
    correlation = signal.correlate(x, x)[len(x) - 1 :]
    shorter = correlation[max(tau // 4, 1) : 3 * tau // 4 + 1].max(initial=0)
    return float((correlation[tau] - shorter) / correlation[0]) if correlation[0] > 0 else 0.0
