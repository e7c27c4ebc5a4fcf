"""Matched filters over the leads and their nearby delays.

This is the least-squares filter aimed at pulses on the current beats: the reference term of Zhang et al. 2009, with the
reference made by the program. Each block has its own. Its covariance is local, so it turns away from a burst of noise.
Its template comes from the beats of *other* blocks, so a beat cannot vouch for itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.arrays import dot
from ...core.linalg import positive_inverse
from ..settings import RATE, Heart, Settings
from .beats import aligned, even_weights, to_samples
from .signals import padded

_LOCAL_SHARE = 0.9  # of a block's covariance that comes from it and its neighbours; the rest is the recording's
_FAR_WEIGHT = 0.06  # that even distant beats keep in a template, which in noise needs them all


class Matcher(NamedTuple):
    """The noise model of some leads at `RATE`, which serves any number of templates."""

    signals: Array
    taps: Array  # (blocks, delays × leads, samples in a block)
    precision: Array  # the inverse of each block's covariance


def _delays(heart: Heart) -> range:
    """A heart with a longer filter has a narrower band, which needs fewer taps."""
    reach = max(round(heart.reach * RATE), 1)
    stride = 1 if reach <= 10 else reach // 3
    return range(0, reach // stride * stride * 2 + 1, stride)


def matcher_of(signals: Array, heart: Heart, settings: Settings) -> Matcher:
    """Learn the noise of ``(leads, samples)``, which must be whole blocks."""
    delays, length = _delays(heart), signals.shape[1]
    wide = padded(signals, delays[-1] // 2, delays[-1] // 2)
    blocks = [wide[:, at : at + length].reshape(len(wide), -1, settings.block_samples).swapaxes(0, 1) for at in delays]
    taps = jnp.concatenate(blocks, axis=1)
    own = dot(taps, taps.mT)
    power = jnp.sum(blocks[len(blocks) // 2] ** 2, axis=(1, 2))
    common = jnp.tensordot(even_weights(power), own, 1, precision="highest")[None] / jnp.maximum(jnp.sum(power > 0), 1)
    near = jnp.concatenate([common, own, common])
    mixed = _LOCAL_SHARE * (near[:-2] + 2 * own + near[2:]) / 4 + (1 - _LOCAL_SHARE) * common
    diagonal = jnp.diagonal(mixed, axis1=1, axis2=2)
    load = heart.loading * diagonal + 1e-4 * diagonal.mean(axis=1, keepdims=True) + 1e-6
    return Matcher(signals, taps, positive_inverse(mixed + load[:, None] * jnp.eye(taps.shape[1])))


def templates(matcher: Matcher, beats: Array, weights: Array, heart: Heart, settings: Settings) -> Array:
    """For each block, the weighted mean beat of the other blocks near it."""
    delays, blocks = _delays(heart), len(matcher.taps)
    shapes = aligned(matcher.signals, beats, delays[-1] // 2 + 2, delays[-1] // 2 + 2)[..., 2 : -2 : delays.step]
    shapes = shapes.transpose(1, 2, 0).reshape(len(beats), -1)
    weights = (weights * even_weights(jnp.sum(shapes**2, axis=1)))[:, None]
    block = to_samples(beats, matcher.signals.shape[1]) // settings.block_samples
    sums = jax.ops.segment_sum(jnp.hstack([shapes * weights, weights]), block, blocks)
    apart = jnp.abs(jnp.arange(blocks) - jnp.arange(blocks)[:, None])
    others = dot(jnp.where(apart > 0, jnp.exp(-apart * (settings.block / settings.memory)) + _FAR_WEIGHT, 0), sums)
    return others[:, :-1] / (others[:, -1:] + 1e-12)


def filtered(matcher: Matcher, shapes: Array) -> Array:
    """Filter each block for its template. A beat that is like the template gives one."""
    filters = jnp.sum(matcher.precision * shapes[:, :, None], axis=1)
    filters = filters / (jnp.sum(filters * shapes, axis=1, keepdims=True) + 1e-12)
    return dot(filters[:, None], matcher.taps).ravel()
