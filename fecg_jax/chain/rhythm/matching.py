"""Matched filters over the leads and their nearby delays.

This is the least-squares filter aimed at pulses on the current beats: the reference term of Zhang et al. 2009, with the
reference made by the program. Each block has its own. Its covariance is local, so it turns away from a burst of noise.
Its template comes from the beats of *other* blocks, so a beat cannot vouch for itself.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...core.arrays import dot
from ...core.linalg import positive_inverse
from ..settings import RATE, Heart, Settings
from ..shapes import Beats, Mask, OtherBeats, PerBeat, Signals, Trace
from ..signal.statistics import TINY, capping_weights
from ..signal.windows import padded
from ..types import NoiseModel
from .beats import complexes, to_samples
from .evidence import gaps_in

_LOCAL_SHARE = 0.9  # of a block's covariance that comes from it and its neighbours; the rest is the recording's
_FAR_WEIGHT = 0.06  # that even distant beats keep in a template, which in noise needs them all
_MOST_DELAYS = 10  # on each side. A longer filter is for a narrower band, where three on each side are enough
_SHARED_LOADING, _LEAST_LOADING = 1e-4, 1e-6  # of the mean power, and absolute: for a dead lead and a silent block


def _delays(heart: Heart) -> range:
    reach = max(round(heart.reach * RATE), 1)
    stride = 1 if reach <= _MOST_DELAYS else reach // 3
    return range(0, reach // stride * stride * 2 + 1, stride)


def noise_model_of(
    signals: Signals, valid: Mask, maternal: OtherBeats | None, heart: Heart, settings: Settings
) -> NoiseModel:
    """Learn the noise of some leads, whose length must be whole blocks."""
    delays, length = _delays(heart), signals.shape[1]
    wide = padded(signals, delays[-1] // 2, delays[-1] // 2)
    blocks = [wide[:, at : at + length].reshape(len(wide), -1, settings.block_samples).swapaxes(0, 1) for at in delays]
    taps = jnp.concatenate(blocks, axis=1)
    own = dot(taps, taps.mT)
    measured = valid.reshape(len(own), -1).any(axis=1)
    power = jnp.sum(blocks[len(blocks) // 2] ** 2, axis=(1, 2)) * measured
    common = jnp.tensordot(capping_weights(power), own, 1, precision="highest")[None] / jnp.maximum(measured.sum(), 1)
    near = jnp.concatenate([common, jnp.where(measured[:, None, None], own, common), common])
    mixed = _LOCAL_SHARE * (near[:-2] + 2 * own + near[2:]) / 4 + (1 - _LOCAL_SHARE) * common
    diagonal = jnp.diagonal(mixed, axis1=1, axis2=2)
    load = heart.loading * diagonal + _SHARED_LOADING * diagonal.mean(axis=1, keepdims=True) + _LEAST_LOADING
    precision = positive_inverse(mixed + load[:, None] * jnp.eye(taps.shape[1]))
    return NoiseModel(signals, taps, precision, valid, gaps_in(valid), maternal)


def templates(
    noise: NoiseModel, beats: Beats, weights: PerBeat, heart: Heart, settings: Settings
) -> Float[Array, "blocks taps"]:
    """For each block, the weighted mean beat of the other blocks near it."""
    delays, blocks = _delays(heart), len(noise.taps)
    shapes = complexes(noise.signals, beats, delays[-1] // 2)[..., :: delays.step]
    shapes = shapes.transpose(1, 2, 0).reshape(len(beats), -1)
    weights = weights * capping_weights(jnp.sum(shapes**2, axis=1))
    apart = jnp.abs(to_samples(beats, noise.signals.shape[1]) // settings.block_samples - jnp.arange(blocks)[:, None])
    shares = weights * jnp.where(apart > 0, jnp.exp(-apart * (settings.block / settings.memory)) + _FAR_WEIGHT, 0)
    return dot(shares, shapes) / (shares.sum(axis=1, keepdims=True) + TINY)


def filtered(noise: NoiseModel, shapes: Float[Array, "#blocks taps"]) -> Trace:
    """Filter each block for its template. A beat that is like the template gives one."""
    filters = jnp.sum(noise.precision * shapes[:, :, None], axis=1)
    filters = filters / (jnp.sum(filters * shapes, axis=1, keepdims=True) + TINY**2)
    return dot(filters[:, None], noise.taps).ravel()
