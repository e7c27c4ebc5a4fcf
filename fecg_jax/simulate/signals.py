"""The sources of the papers' experiments. Each is ``(samples,)`` with zero mean and unit variance.

The papers did not publish their sources; these follow their descriptions, 10 s at 250 Hz by default.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import standardise
from ..core.checks import as_count, as_key, as_scalar
from .waves import FETAL, MATERNAL, Waves, band_noise, wave_trains

_SHORTEST_BEAT = 0.2  # seconds


def fetal_ecg(
    key: Array, samples: int = 2500, fs: float = 250.0, period: float = 112.0, variation: float = 0.0
) -> Array:
    """A fetal ECG with a random phase. ``period`` is in samples; ``variation`` is its relative standard deviation."""
    return _ecg(key, samples, fs, period, variation, FETAL)


def maternal_ecg(
    key: Array, samples: int = 2500, fs: float = 250.0, period: float = 185.0, variation: float = 0.0
) -> Array:
    """An adult ECG, with the arguments of `fetal_ecg`."""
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
    """Baseline movement from breathing: a sinusoid of ``rate`` hertz with a random phase."""
    return standardise(jnp.sin(2 * jnp.pi * (rate * _time(samples, fs) + jax.random.uniform(as_key(key)))))


def electrode_artefact(key: Array, samples: int = 2500, fs: float = 250.0) -> Array:
    """Electrode motion: about two jumps a second, at random times, that each decay in 0.1 s."""
    time, (when, size) = _time(samples, fs), jax.random.split(as_key(key))
    count = max(2, round(2 * samples / fs))
    jumps = jnp.zeros(samples).at[jax.random.randint(when, (count,), 0, samples)].add(jax.random.normal(size, (count,)))
    spectrum = jnp.fft.rfft(jumps) * jnp.fft.rfft(jnp.exp(-time / 0.1))
    return standardise(jnp.fft.irfft(spectrum, samples))


def muscle_artefact(key: Array, samples: int = 2500, fs: float = 250.0) -> Array:
    """Muscle noise: 20 to 150 Hz, in bursts of about a second."""
    shape, (carrier, bursts) = _time(samples, fs).shape, jax.random.split(as_key(key))
    return standardise(band_noise(carrier, shape, fs, 20, 150) * jnp.exp(0.4 * band_noise(bursts, shape, fs, 0, 0.5)))


def gaussian_noise(key: Array, samples: int = 2500, fs: float = 250.0) -> Array:
    """White Gaussian noise."""
    return standardise(jax.random.normal(as_key(key), _time(samples, fs).shape))


def correlated_sources(
    key: Array, periods: Sequence[float] | Array = (110.0, 165.0), samples: int = 2500, width: float = 3.0
) -> Array:
    """Trains of Gaussian pulses, ``(len(periods), samples)``, that fire together at a random time.

    Periods in a ratio of small whole numbers go on coinciding, so they share harmonics and are correlated. The periods
    and the pulses' standard deviation ``width`` are in samples.
    """
    cycle = jnp.asarray(periods, dtype=float)[:, None]
    since = (_time(samples, 1.0)[None] - jax.random.uniform(as_key(key)) * cycle.max()) % cycle
    return standardise(jnp.exp(-0.5 * (since / width) ** 2) + jnp.exp(-0.5 * ((since - cycle) / width) ** 2))


def _time(samples: int, fs: float) -> Array:
    return jnp.arange(as_count(samples, "samples", least=2), dtype=float) / as_scalar(fs, "fs", least=1)
