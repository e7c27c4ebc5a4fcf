"""The figures of a cardiotocogram, from beat times in seconds and the rate in bpm of the interval that ends at each.

A rate is NaN where the interval is not known.
"""

import numpy as np

TRACE_RATE = 4.0  # hertz
_EPOCHS = 16  # in a minute, as in the Dawes-Redman system
_BASELINE_REACH = 15.0  # bpm; beyond it a rate belongs to an acceleration or a deceleration


def trace(times: np.ndarray, rates: np.ndarray, duration: float) -> np.ndarray:
    """At `TRACE_RATE`, the rate of the interval that each moment falls in. ``rates`` are those of ``times[1:]``."""
    moments = np.arange(np.ceil(duration * TRACE_RATE)) / TRACE_RATE
    return np.concatenate([[np.nan], rates, [np.nan]])[np.searchsorted(times, moments, side="right")]


def baseline(rate: np.ndarray) -> float:
    """The mean of a `trace` within 15 bpm of its median."""
    known = rate[np.isfinite(rate)]
    if not known.size:
        return float("nan")
    return float(known[np.abs(known - np.quantile(known, 0.5, method="lower")) <= _BASELINE_REACH].mean())


def variation(rate: np.ndarray) -> tuple[float, float]:
    """The short- and the long-term variation of a `trace`, in milliseconds.

    The interval is averaged over epochs of 3.75 s. The first figure is the mean change from one epoch to the next, and
    the second the mean range of the epochs in a minute. An epoch or a minute counts if at least half of it is known.
    """
    size = round(60 * TRACE_RATE / _EPOCHS)
    padded = np.pad(60_000 / rate, (0, -len(rate) % (size * _EPOCHS)), constant_values=np.nan)
    samples = np.ma.masked_invalid(padded.reshape(-1, _EPOCHS, size))
    epochs = np.ma.masked_where(2 * samples.count(axis=2) < size, samples.mean(axis=2))
    minutes = epochs[2 * epochs.count(axis=1) >= _EPOCHS]
    if not len(minutes):
        return float("nan"), float("nan")
    changes = np.ma.abs(np.ma.diff(minutes, axis=1)).mean(axis=1)
    return float(np.ma.filled(changes.mean(), np.nan)), float(minutes.ptp(axis=1).mean())
