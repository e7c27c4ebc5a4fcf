"""The sources of the papers' experiments. Each is ``(samples,)`` with zero mean and unit variance.

The papers did not publish their sources; these follow their descriptions, 10 s at 250 Hz by default.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.layout import by_platform
from ..bse.core.arrays import standardise
from ..bse.core.checks import as_count, as_key, as_scalar
from .waves import FETAL, MATERNAL, Waves, band_noise, wave_trains

_SHORTEST_BEAT = 0.2  # seconds
_JUMP_DECAY = 0.1  # seconds


def fetal_ecg(
    key: Array, samples: int = 2500, fs: float = 250.0, period: float = 112.0, variation: float = 0.0
) -> Array:
    """Simulate one lead of a fetal ECG, starting at a random point of the cardiac cycle.

    Args:
        key: a random key or a seed.
        samples: the length.
        fs: the sampling rate in hertz.
        period: the mean interval between beats, in samples. It may be fractional.
        variation: the standard deviation of the intervals, as a fraction of `period`.

    Returns:
        `(samples,)`, with zero mean and unit variance.
    """
    return _ecg(key, samples, fs, period, variation, FETAL)


def maternal_ecg(
    key: Array, samples: int = 2500, fs: float = 250.0, period: float = 185.0, variation: float = 0.0
) -> Array:
    """Simulate one lead of an adult ECG, starting at a random point of the cardiac cycle.

    Args:
        key: a random key or a seed.
        samples: the length.
        fs: the sampling rate in hertz.
        period: the mean interval between beats, in samples. It may be fractional.
        variation: the standard deviation of the intervals, as a fraction of `period`.

    Returns:
        `(samples,)`, with zero mean and unit variance.
    """
    return _ecg(key, samples, fs, period, variation, MATERNAL)


def _ecg(key: Array, samples: int, fs: float, period: Any, variation: Any, waves: Waves) -> Array:
    time = _time(samples, fs)
    period = as_scalar(period, "period", least=_SHORTEST_BEAT * fs) / fs
    phase, jitter = jax.random.split(as_key(key))
    count = int(samples / fs / _SHORTEST_BEAT) + 4
    drift = jnp.cumsum(
        jnp.maximum(as_scalar(variation, "variation", least=0) * jax.random.normal(jitter, (count,)), -0.5)
    )
    beats = period * (jnp.arange(count, dtype=float) + drift - drift[0] - jax.random.uniform(phase))
    return standardise(wave_trains(beats, time, waves).sum(axis=0))


def breathing(key: Array, samples: int = 2500, fs: float = 250.0, rate: float = 0.3) -> Array:
    """Simulate the baseline movement from breathing, as a sinusoid with a random phase.

    Args:
        key: a random key or a seed.
        samples: the length.
        fs: the sampling rate in hertz.
        rate: the breathing rate in hertz.

    Returns:
        `(samples,)`, with zero mean and unit variance.
    """
    return standardise(jnp.sin(2 * jnp.pi * (rate * _time(samples, fs) + jax.random.uniform(as_key(key)))))


def electrode_artefact(key: Array, samples: int = 2500, fs: float = 250.0) -> Array:
    """Simulate electrode motion: two jumps a second at random times, each decaying with a time constant of 0.1 s.

    Args:
        key: a random key or a seed.
        samples: the length.
        fs: the sampling rate in hertz.

    Returns:
        `(samples,)`, with zero mean and unit variance.
    """
    time, (when, size) = _time(samples, fs), jax.random.split(as_key(key))
    count = max(2, round(2 * samples / fs))
    at, heights = jax.random.randint(when, (count,), 0, samples), jax.random.normal(size, (count,))

    def by_fft() -> Array:
        spectrum = jnp.fft.rfft(jnp.zeros(samples).at[at].add(heights)) * jnp.fft.rfft(jnp.exp(-time / _JUMP_DECAY))
        return jnp.fft.irfft(spectrum, samples)

    def directly() -> Array:
        """The same circular convolution. It adds in a fixed order, and a TPU compiles it far faster than an FFT."""
        since = (jnp.arange(samples, dtype=at.dtype)[None] - at[:, None]) % samples
        return jnp.sum(heights[:, None] * jnp.exp(-since.astype(time.dtype) * (time[1] / _JUMP_DECAY)), axis=0)

    return standardise(by_platform(by_fft, directly))


def muscle_artefact(key: Array, samples: int = 2500, fs: float = 250.0) -> Array:
    """Simulate muscle noise from 20 to 150 Hz, in bursts of about a second.

    Args:
        key: a random key or a seed.
        samples: the length.
        fs: the sampling rate in hertz.

    Returns:
        `(samples,)`, with zero mean and unit variance.
    """
    shape, (carrier, bursts) = _time(samples, fs).shape, jax.random.split(as_key(key))
    return standardise(band_noise(carrier, shape, fs, 20, 150) * jnp.exp(0.4 * band_noise(bursts, shape, fs, 0, 0.5)))


def gaussian_noise(key: Array, samples: int = 2500, fs: float = 250.0) -> Array:
    """Draw white Gaussian noise.

    Args:
        key: a random key or a seed.
        samples: the length.
        fs: the sampling rate in hertz, which does not change the result.

    Returns:
        `(samples,)`, with zero mean and unit variance.
    """
    return standardise(jax.random.normal(as_key(key), _time(samples, fs).shape))


def correlated_sources(
    key: Array, periods: Sequence[float] | Array = (110.0, 165.0), samples: int = 2500, width: float = 3.0
) -> Array:
    """Simulate trains of Gaussian pulses that coincide at a random time.

    Trains whose periods are in a ratio of small whole numbers coincide again and again, so they share harmonics and
    are correlated.

    Args:
        key: a random key or a seed.
        periods: the period of each train, in samples.
        samples: the length.
        width: the standard deviation of a pulse, in samples.

    Returns:
        `(len(periods), samples)`. Each row has zero mean and unit variance.
    """
    cycle = jnp.asarray(periods, dtype=float)[:, None]
    since = (_time(samples, 1.0)[None] - jax.random.uniform(as_key(key)) * cycle.max()) % cycle
    return standardise(jnp.exp(-0.5 * (since / width) ** 2) + jnp.exp(-0.5 * ((since - cycle) / width) ** 2))


def _time(samples: int, fs: float) -> Array:
    return jnp.arange(as_count(samples, "samples", least=2), dtype=float) / as_scalar(fs, "fs", least=1)
