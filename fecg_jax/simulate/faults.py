"""Recording faults: artefacts, bursts of noise and failing leads."""

import jax
import jax.numpy as jnp
from jax import Array

from ..bse.core.arrays import standardise
from .waves import Waves, band_noise, from_decibels, wave_trains

_SPIKE = Waves((-0.004, 0.004), (0.003, 0.003), (1.03, -1.03))
_POP_DECAY = 0.15  # seconds: the time constant with which an electrode pop decays
_CONTRACTION_CYCLE = 180.0  # seconds from one contraction to the next
_CONTRACTION_WIDTH = 15.0  # seconds: the standard deviation of a contraction's Gaussian envelope


def with_faults(
    key: Array, signals: Array, time: Array, fs: float, heights: Array, level: Array, options: dict[str, Array]
) -> Array:
    """Add the faults that are named in `options`.

    `heights` is the height of the maternal QRS in each lead, and `level` is the amplitude of the background noise.
    """
    keys, shape, duration = jax.random.split(key, 8), signals.shape, len(time) / fs
    if "spikes" in options:
        signals = signals + options["spikes"] * heights[:, None] * _spike_train(keys[0], shape, time, duration, options)
    if "pops" in options:
        signals = signals + heights[:, None] * _pops(keys[1], shape, fs, options["pops"])
    if "bursts" in options:
        envelope = jnp.clip(band_noise(keys[2], shape, fs, 0, 0.5) - 1, 0, 1)
        signals = signals + options["bursts"] * level * envelope * band_noise(keys[3], shape, fs, 10, 120)
    if "contractions" in options:
        first = duration * jax.random.uniform(keys[4], minval=0.2, maxval=0.8)
        since = (time - first + _CONTRACTION_CYCLE / 2) % _CONTRACTION_CYCLE - _CONTRACTION_CYCLE / 2
        muscle, womb = jax.random.split(keys[5])
        noise = band_noise(muscle, shape, fs, 10, 120) + 5 * band_noise(womb, shape, fs, 0.2, 1.5)
        signals = (
            signals + options["contractions"] * level * jnp.exp(-0.5 * (since / _CONTRACTION_WIDTH) ** 2)[None] * noise
        )
    if "noise" in options:
        signals = signals + level * from_decibels(options["noise_db"]) * _stretches(keys[6], options["noise"], shape)
    if "fading" in options:
        gone = jnp.clip((time - duration / 2) / (0.1 * duration), 0, 1)[None] * _one_lead(keys[7], shape)
        signals = signals * (1 - options["fading"] * gone)
    return signals


def _one_lead(key: Array, shape: tuple[int, ...]) -> Array:
    """A mask of shape `(leads, 1)` that selects one lead at random."""
    return jax.nn.one_hot(jax.random.randint(key, (), 0, shape[0]), shape[0], dtype=float)[:, None]


def _spike_train(key: Array, shape: tuple[int, ...], time: Array, duration: float, options: dict[str, Array]) -> Array:
    lead, when, jitter = jax.random.split(key, 3)
    steps = (
        jnp.exp(options["spike_jitter"] * jax.random.normal(jitter, (int(5 * duration) + 16,)))
        * 60
        / options["spike_bpm"]
    )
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
    """Cut a piece of the user's noise for each lead. The leads take the rows in turn, at evenly spaced offsets."""
    leads, length = shape[0], noise.shape[1]
    starts = jax.random.randint(key, (), 0, length) + jnp.arange(leads) * (length // leads)
    rows = noise[jnp.arange(leads) % len(noise)]
    mirrored = jnp.concatenate([rows, rows[:, ::-1]], axis=1)  # a piece that passes the end then has no jump
    cut = jax.vmap(lambda row, start: jax.lax.dynamic_slice_in_dim(row, start % length, shape[1]))
    return standardise(cut(mirrored, starts))
