"""What goes wrong between the skin and the file: artefacts, bursts of noise, and failing leads."""

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import standardise
from .waves import Waves, band_noise, from_decibels, wave_trains

_SPIKE = Waves((-0.004, 0.004), (0.003, 0.003), (1.03, -1.03))
_POP_DECAY = 0.15  # seconds
_CONTRACTION_CYCLE, _CONTRACTION_WIDTH = 180.0, 15.0  # seconds: from one to the next, and the standard deviation


def with_faults(
    key: Array, signals: Array, time: Array, fs: float, heights: Array, level: Array, p: dict[str, Array]
) -> Array:
    """Add the faults that ``p`` names, given the height of the mother's QRS on each lead and the usual noise level."""
    keys, shape, duration = jax.random.split(key, 8), signals.shape, len(time) / fs
    if "spikes" in p:
        signals = signals + p["spikes"] * heights[:, None] * _spike_train(keys[0], shape, time, duration, p)
    if "pops" in p:
        signals = signals + heights[:, None] * _pops(keys[1], shape, fs, p["pops"])
    if "bursts" in p:
        envelope = jnp.clip(band_noise(keys[2], shape, fs, 0, 0.5) - 1, 0, 1)
        signals = signals + p["bursts"] * level * envelope * band_noise(keys[3], shape, fs, 10, 120)
    if "contractions" in p:
        first = duration * jax.random.uniform(keys[4], minval=0.2, maxval=0.8)
        since = (time - first + _CONTRACTION_CYCLE / 2) % _CONTRACTION_CYCLE - _CONTRACTION_CYCLE / 2
        muscle, womb = jax.random.split(keys[5])
        noise = band_noise(muscle, shape, fs, 10, 120) + 5 * band_noise(womb, shape, fs, 0.2, 1.5)
        signals = signals + p["contractions"] * level * jnp.exp(-0.5 * (since / _CONTRACTION_WIDTH) ** 2)[None] * noise
    if "noise" in p:
        signals = signals + level * from_decibels(p["noise_db"]) * _stretches(keys[6], p["noise"], shape)
    if "fading" in p:
        gone = jnp.clip((time - duration / 2) / (0.1 * duration), 0, 1)[None] * _one_lead(keys[7], shape)
        signals = signals * (1 - p["fading"] * gone)
    return signals


def _one_lead(key: Array, shape: tuple[int, ...]) -> Array:
    return jax.nn.one_hot(jax.random.randint(key, (), 0, shape[0]), shape[0], dtype=float)[:, None]


def _spike_train(key: Array, shape: tuple[int, ...], time: Array, duration: float, p: dict[str, Array]) -> Array:
    lead, when, jitter = jax.random.split(key, 3)
    steps = jnp.exp(p["spike_jitter"] * jax.random.normal(jitter, (int(5 * duration) + 16,))) * 60 / p["spike_bpm"]
    start = jax.random.uniform(when, maxval=duration / 2)
    beats = jnp.cumsum(steps) - 3
    during = ((beats > start) & (beats < start + duration / 2)).astype(float)
    return wave_trains(beats, time, _SPIKE, during).sum(axis=0, keepdims=True) * _one_lead(lead, shape)


def _pops(key: Array, shape: tuple[int, ...], fs: float, per_minute: Array) -> Array:
    when, size = jax.random.split(key)
    jumps = jax.random.uniform(when, shape) < per_minute / (60 * fs * shape[0])
    steps = jnp.where(jumps, 3 * jax.random.normal(size, shape), 0.0)

    def settle(level: Array, step: Array) -> tuple[Array, Array]:
        level = level * (1 - 1 / (_POP_DECAY * fs)) + step
        return level, level

    return jax.lax.scan(settle, steps[:, 0] * 0, steps.T)[1].T


def _stretches(key: Array, noise: Array, shape: tuple[int, ...]) -> Array:
    """A stretch for each lead, from the rows in turn, spread evenly round the recording of noise."""
    leads, length = shape[0], noise.shape[1]
    starts = jax.random.randint(key, (), 0, length) + jnp.arange(leads) * (length // leads)
    rows = noise[jnp.arange(leads) % len(noise)]
    there_and_back = jnp.concatenate([rows, rows[:, ::-1]], axis=1)  # so that no stretch has a step in it
    cut = jax.vmap(lambda row, start: jax.lax.dynamic_slice_in_dim(row, start % length, shape[1]))
    return standardise(cut(there_and_back, starts))
