"""What the judge is told of each beat: how it stands out, how it is timed, and what it looks like.

Every feature is a ratio or a time, scaled to about one. None depends on the units or on the order of the leads.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..settings import RATE, WIDE_RATE
from .beats import around, bracket, breadth, even_weights, intervals, mean_beat, to_samples, used
from .rhythm import Rhythm, phases
from .signals import local_mean, padded, pooled

_SHAPE_REACH = round(0.1 * RATE)
_WAVES_REACH = round(0.2 * WIDE_RATE)
_NEAR_BEATS = 41


def describe(
    wide: Array, band: Array, valid: Array, maternal: Array, likeness: Array, rhythm: Rhythm, locked: Array
) -> Array:
    """``(slots, features)``, zero in the empty slots."""
    real, at = used(rhythm.beats), to_samples(rhythm.beats, len(valid))
    # Rows of one array cost one kernel to compile; a logarithm for each feature would cost one each.
    sizes = [
        *_heights(rhythm, at),
        *_timing(rhythm.beats, maternal),
        *((1.003 - likeness[slot]) * 20 for slot in bracket(maternal, rhythm.beats)),
        *_shape(band, at, rhythm.trust),
        *(jnp.full(len(at), value) for value in _waves(wide, rhythm.beats)),
    ]
    since, until = phases(rhythm.beats, maternal)
    turn = 2 * jnp.pi * since / (jnp.abs(since + until) + 1e-3) * jnp.arange(1, 4)[:, None]
    pulls = local_mean(jnp.stack([jnp.cos(turn), jnp.sin(turn)]), rhythm.trust, _NEAR_BEATS)
    plain = [jnp.clip(rhythm.snr, -2, 8) / 3, valid[at], 2 * locked, jnp.full(len(at), band.any(axis=1).sum() > 1)]
    rows = jnp.vstack([jnp.clip(jnp.log(jnp.maximum(jnp.stack(sizes), 1e-9)), -4, 4), *plain, 2 * jnp.hypot(*pulls)])
    return jnp.where(real, rows, 0).T


def _heights(rhythm: Rhythm, at: Array) -> list[Array]:
    height, noise, offsets = rhythm.height[at], rhythm.noise[at], np.abs(np.arange(-40, 41)) / RATE
    rivals = jnp.max(jnp.abs(around(rhythm.source, at, 40, 40)) * (offsets > 0.04), axis=-1)
    own = jnp.maximum(rhythm.source[at], 0.05 * height)
    return [own / noise / 4, own / height, height / noise / 4, height, rivals / noise / 2]


def _timing(beats: Array, maternal: Array) -> list[Array]:
    last = intervals(beats)
    wide = padded(last, 1, 1)
    coming, earlier = wide[2:], wide[:-2]
    hers = intervals(maternal)
    after = bracket(maternal, beats)[1]
    since, until = phases(beats, maternal)
    return [
        last / 0.43,
        coming / 0.43,
        (jnp.abs(coming - last) + 0.001) / 0.01,
        (jnp.abs(coming - earlier) + 0.001) / 0.01,
        (jnp.abs(since) + 0.01) / 0.2,
        (jnp.abs(until) + 0.01) / 0.2,
        hers[after] / 0.75,
        (jnp.abs(hers[after] - hers[after - 1]) + 0.002) / 0.03,
    ]


def _shape(band: Array, at: Array, trust: Array) -> list[Array]:
    """Of the mean of the beats near each, and of the beat itself beside that mean."""
    shapes, offsets = (
        around(band, at, _SHAPE_REACH, _SHAPE_REACH),
        np.abs(np.arange(2 * _SHAPE_REACH + 1) - _SHAPE_REACH),
    )
    weights = (trust * even_weights(jnp.sum(shapes**2, axis=(0, 2)) * trust))[:, None]
    mean = (pooled(shapes * weights, _NEAR_BEATS) - shapes * weights) / (pooled(weights, _NEAR_BEATS) - weights + 1e-2)
    qrs = offsets <= 0.03 * RATE
    on_leads = jnp.sum(mean**2 * qrs, axis=-1)
    energy, profile = on_leads.sum(axis=0) + 1e-6, jnp.sum(mean**2, axis=0)
    return [
        energy / 50,
        jnp.sum(profile * (offsets <= 0.012 * RATE), axis=-1) / energy,
        jnp.sum(profile * ~qrs, axis=-1) / energy * 5,
        jnp.sum(jnp.diff(mean) ** 2 * qrs[1:], axis=(0, 2)) / energy,
        (1.002 - on_leads.max(axis=0) / energy) * 5,
        jnp.sum(shapes**2 * qrs, axis=(0, 2)) / energy,
        jnp.sum((shapes - mean) ** 2 * qrs, axis=(0, 2)) / energy + 0.01,
    ]


def _waves(wide: Array, beats: Array) -> list[Array]:
    """Of the whole mean beat in the wide band: its size beside the mother's, its breadth, and its slow waves."""
    mean = mean_beat(wide, beats, _WAVES_REACH, WIDE_RATE)
    qrs = mean[:, _WAVES_REACH - 20 : _WAVES_REACH + 21]
    qrs = qrs - (qrs[:, :1] + qrs[:, -1:]) / 2
    energy = jnp.sum(qrs**2) + 1e-9
    return [
        jnp.abs(qrs).max() * 5,
        (breadth(qrs, WIDE_RATE) / 0.025) ** 3,
        jnp.sum(jnp.diff(qrs) ** 2) / energy * 10,
        jnp.sum(mean**2) / energy / 2,
    ]
