"""The time axis of one beat, and an orthonormal basis of Meyer wavelets on it.

A QRS complex, a P wave and a T wave each need only a few of these coefficients, while noise is spread over all of them.
"""

import numpy as np

from ...chain.settings import RATE

TIME = (np.arange(192) - 72) / RATE  # seconds from the beat
_COUNTS = 6, 6, 12, 24, 48, 96  # The wavelets in each band. The bands end at 4, 8, 16, 31, 62 and 125 Hz.
# The seconds on each side of the beat in which each band is kept. The P and T waves have no high frequencies.
_REACHES = np.inf, np.inf, np.inf, np.inf, 0.175, 0.1
_POOLED_STEPS, _POOLED_BAND = 0.7, 0.3  # See `POOLING`.


def _low_pass(count: int) -> np.ndarray:
    """The spectrum of the scaling function that `count` coefficients per beat can represent."""
    cycles = np.abs(np.fft.fftfreq(len(TIME), 1 / len(TIME)))
    return np.cos(np.pi / 2 * np.clip(3 * cycles / count - 1, 0, count < len(TIME)))


def _band(number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The wavelets of one band as rows, the time at which each is centred, and the band's number for each."""
    count, length = _COUNTS[number], len(TIME)
    power = _low_pass(2 * count) ** 2 - _low_pass(count) ** 2 if number else _low_pass(count) ** 2
    centres = (np.arange(count) + (0.5 if number else 0)) * length / count
    delays = np.exp(-2j * np.pi * np.fft.fftfreq(length) * centres[:, None])
    wavelets, times = np.fft.ifft(np.sqrt(np.abs(power) * length / count) * delays).real, TIME[0] + centres / RATE
    kept = np.abs(times) < _REACHES[number]
    wavelets = wavelets.round(7)  # Smaller values would give subnormal products, which are slow.
    return wavelets[kept], times[kept], np.full(kept.sum(), number)


WAVELETS, CENTRES, BANDS = map(np.concatenate, zip(*map(_band, range(len(_COUNTS))), strict=True))
IN_BAND = np.arange(len(_COUNTS)) == BANDS[:, None]  # (coefficients, bands)


def _pooling() -> np.ndarray:
    step = len(TIME) / RATE / np.take(_COUNTS, BANDS)
    distance = (CENTRES[:, None] - CENTRES) / (_POOLED_STEPS * np.maximum(step[:, None], step))
    weights = np.exp(-0.5 * distance**2) * _POOLED_BAND ** np.abs(BANDS[:, None] - BANDS)
    return np.round(weights / weights.sum(axis=0), 7)


# Each column averages a coefficient with its neighbours in time and frequency: a Gaussian with a standard deviation of
# `_POOLED_STEPS` coefficients, times `_POOLED_BAND` for each band of distance.
POOLING = _pooling()
