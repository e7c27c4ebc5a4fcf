"""Series of beats in a fixed number of slots, and the stretches of signal round them."""

import jax
import jax.numpy as jnp
from jax import Array

from ..settings import RATE
from .signals import local_mean, padded, typical

NONE = 1e6  # the time of an empty slot; infinity would make NaN of gradients
_MOST_COMPARED = 2**20  # pairs, beyond which a bisection wins
_POOLED_BEATS = 31


def used(beats: Array) -> Array:
    """Which slots hold a beat."""
    return beats < NONE / 2


def to_samples(beats: Array, length: int, rate: float = RATE) -> Array:
    """The nearest sample to each time."""
    return jnp.round(jnp.clip(beats * rate, 0, length - 1)).astype(jnp.int32)


def packed(values: Array, keep: Array, fill: float = NONE, size: int | None = None) -> Array:
    """The values to keep, moved to the front of ``size`` slots."""
    size = size or len(values)
    return jnp.full(size, fill, values.dtype).at[jnp.where(keep, jnp.cumsum(keep) - 1, size)].set(values, mode="drop")


def intervals(beats: Array) -> Array:
    """The time since the beat before; zero in the first slot and in the empty ones."""
    return jnp.where(used(beats), jnp.diff(beats, prepend=beats[:1]), 0)


def bracket(beats: Array, times: Array) -> tuple[Array, Array]:
    """The slots of the beats on either side of each time; beyond the ends, both are the nearest beat's."""
    after = jnp.searchsorted(beats, times, method="compare_all" if beats.size * times.size < _MOST_COMPARED else "scan")
    last = jnp.maximum(used(beats).sum() - 1, 0)
    return jnp.clip(after - 1, 0, last), jnp.minimum(after, last)


def closest(beats: Array, times: Array) -> Array:
    """The slot of the beat nearest to each time."""
    before, after = bracket(beats, times)
    return jnp.where(times - beats[before] <= beats[after] - times, before, after)


def around(x: Array, at: Array, before: int, after: int) -> Array:
    """The stretch of ``x`` round each sample, ``(..., len(at), before + after + 1)``, with zeros outside ``x``."""
    wide = padded(x, before, after)
    return jax.vmap(lambda i: jax.lax.dynamic_slice_in_dim(wide, i, before + after + 1, -1), out_axes=-2)(at)


def laid_out(stretches: Array, at: Array, before: int, length: int) -> Array:
    """The reverse of `around`: the sum of the stretches, each in its place."""
    blank = jax.ShapeDtypeStruct((*stretches.shape[:-2], length), stretches.dtype)
    return jax.linear_transpose(lambda x: around(x, at, before, stretches.shape[-1] - before - 1), blank)(stretches)[0]


def delayed(stretches: Array, by: Array) -> Array:
    """Delay each beat's stretch by its fraction of a sample, with a five-point Taylor series."""
    wide = padded(stretches, 2, 2)
    a, b, c, d, e = (wide[..., k : k + stretches.shape[-1]] for k in range(5))
    return c - by[:, None] * (8 * (d - b) - (e - a)) / 12 + by[:, None] ** 2 * (b + d - 2 * c) / 2


def aligned(x: Array, beats: Array, before: int, after: int, rate: float = RATE) -> Array:
    """`around` the beats, to a fraction of a sample. Empty slots give zeros."""
    at = to_samples(beats, x.shape[-1], rate)
    return delayed(around(x, at, before, after), jnp.clip(at - beats * rate, -1, 1)) * used(beats)[:, None]


def even_weights(energy: Array) -> Array:
    """Weights that cap each beat's ``energy`` at the usual, so that an artefact cannot take a mean over."""
    usual = typical(energy)[..., None]
    return jnp.where(energy > 0, usual / jnp.maximum(energy, usual), 0)


def mean_beat(x: Array, beats: Array, reach: int, rate: float = RATE) -> Array:
    """The robust mean of ``(leads, samples)`` within ``reach`` samples of the beats."""
    shapes = around(x, to_samples(beats, x.shape[-1], rate), reach, reach) * used(beats)[:, None]
    weights = even_weights(jnp.sum(shapes**2, axis=(0, 2)))
    return jnp.sum(shapes * weights[:, None], axis=1) / (weights.sum() + 1e-9)


def breadth(shape: Array, rate: float) -> Array:
    """How wide a complex is: the period, in seconds, of the sine whose slope bends as sharply as its own."""
    slope = jnp.diff(shape)
    return 2 * jnp.pi / rate * jnp.sqrt((jnp.sum(slope**2) + 1e-12) / (jnp.sum(jnp.diff(slope) ** 2) + 1e-12))


def without(x: Array, beats: Array, weights: Array, reach: int, rate: float = RATE) -> Array:
    """Subtract at each beat the weighted mean of the beats near it."""
    at, shapes = to_samples(beats, x.shape[-1], rate), aligned(x, beats, reach, reach, rate)
    weights = weights * even_weights(jnp.sum(shapes**2, axis=(0, 2)))
    means = local_mean(shapes.mT, weights, _POOLED_BEATS).mT * used(beats)[:, None]
    fade = jnp.minimum((reach + 1 - jnp.abs(jnp.arange(-reach, reach + 1))) / (0.3 * reach), 1)
    return x - laid_out(delayed(means, jnp.clip(beats * rate - at, -1, 1)) * fade, at, reach, x.shape[-1])
