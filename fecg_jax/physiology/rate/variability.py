"""Figures of heart-rate variability, from clean intervals. Intervals are in milliseconds, and times in seconds."""

import numpy as np
import scipy  # It loads each submodule on first use, so `analyze` starts without them.

from ...metrics.rates import TRACE_RATE
from .traces import bridged

# Low, movement and high frequency, in hertz (Signorini et al. 2003, IEEE Trans. Biomed. Eng. 50:365).
BANDS = {"lf_ms2": (0.03, 0.15), "mf_ms2": (0.15, 0.5), "hf_ms2": (0.5, 1.0)}
EPOCHS = 16  # in a minute, so that each lasts 3.75 s
_OUTLYING_MS = 75.0  # an epoch further from the baseline is left out, with its neighbours (Wolf et al. 2019)
_KNOWN_SHARES = 0.8, 0.9  # of the surrounding minute, between which a moment's weight in the powers rises from 0 to 1


def time_integral(edges: np.ndarray, values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Between each two ``limits``, the integral of a series that holds each value from one edge to the next.

    NaN, and the time outside the edges, count as zero.
    """
    if not len(values):
        return np.zeros(len(limits) - 1)
    running = np.append(0, np.cumsum(np.nan_to_num(values) * np.diff(edges)))
    return np.diff(np.interp(limits, edges, running))


def dawes_redman(
    edges: np.ndarray, lengths: np.ndarray, start: float, baseline: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The short- and long-term variation of each minute from ``start``; NaN where over half of it is lost.

    Args:
        edges: the times between which each of ``lengths`` holds.
        lengths: the intervals; NaN where unknown.
        start: the time at which the first minute begins.
        baseline: ``(minutes, EPOCHS)``, the baseline's interval in each epoch.
    """
    epoch = 60 / EPOCHS
    limits = start + epoch * np.arange(baseline.size + 1)
    known = time_integral(edges, np.isfinite(lengths), limits).reshape(-1, EPOCHS)
    totals = time_integral(edges, lengths, limits).reshape(-1, EPOCHS)
    epochs = totals / np.where(known >= epoch / 2, known, np.nan)

    def without(outlying: np.ndarray) -> np.ndarray:
        return np.where(scipy.ndimage.binary_dilation(outlying.ravel()).reshape(epochs.shape), np.nan, epochs)

    changes = np.abs(np.diff(without(np.abs(epochs - baseline) > _OUTLYING_MS), axis=1))
    pairs = np.isfinite(changes).sum(axis=1)
    short_term = np.nansum(changes, axis=1) / np.where(pairs, pairs, np.nan)
    # Accelerations are part of the long-term variation, however high they are.
    levels = np.column_stack([without(epochs - baseline > _OUTLYING_MS), baseline[:, EPOCHS // 2]])
    long_term = np.fmax.reduce(levels, axis=1) - np.fmin.reduce(levels, axis=1)
    valid = known.sum(axis=1) >= 30
    return np.where(valid, short_term, np.nan), np.where(valid, long_term, np.nan)


def error_powers(error: float, interval: float) -> dict[str, float]:
    """What independent errors of the beat times add to the squares of RMSSD and SDNN, and to the power in each band.

    Args:
        error: the standard deviation of the errors.
        interval: the usual interval.
    """
    powers = {"rmssd_ms": 6 * error**2, "sdnn_ms": 2 * error**2}
    for name, band in BANDS.items():
        angles = np.minimum(2 * np.pi * np.array(band) * interval / 1000, np.pi)
        powers[name] = 2 * error**2 * np.diff(angles - np.sin(angles))[0] / np.pi  # white noise, differenced once
    return powers


def band_powers(times: np.ndarray, lengths: np.ndarray, clean_times: np.ndarray) -> dict[str, float] | None:
    """The power in each band in ms²; None if no part is clean enough.

    The intervals are resampled and filtered to the band, and the power is their mean square over the clean parts. A
    periodogram of short segments would let the much larger power below 0.03 Hz leak into the lowest band.

    Args:
        times: the beats, including an estimate of those that were not detected.
        lengths: the intervals between them; NaN where unknown.
        clean_times: the beats that end a clean interval.
    """
    moments = np.arange(times[0], times[-1], 1 / TRACE_RATE)
    clean = np.interp(moments, times, np.isin(times, clean_times))
    known = np.interp(moments, times[1:], np.isfinite(lengths))
    # A brief gap does not lower the weight of its minute, and one more bad beat never changes the weight abruptly.
    weights = known * np.interp(scipy.ndimage.uniform_filter1d(known, round(60 * TRACE_RATE)), _KNOWN_SHARES, (0, 1))
    if not (weights * clean).any():
        return None
    spectrum = scipy.fft.dct(scipy.interpolate.CubicSpline(times, bridged(np.append(np.nan, lengths)))(moments))
    frequencies = np.arange(len(moments)) * TRACE_RATE / (2 * len(moments))
    powers = {}
    for name, (low, high) in BANDS.items():
        filtered = scipy.fft.idct(spectrum * ((frequencies >= low) & (frequencies < high)))
        # An estimated beat follows the slow bands well, but lacks the fastest.
        powers[name] = float(np.average(filtered**2, weights=weights * clean if name == "hf_ms2" else weights))
    return powers
