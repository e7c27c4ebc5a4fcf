"""Matched filters over the leads and their delayed copies.

This is the least-squares filter whose target is a pulse at each current beat. It corresponds to the reference term of
Zhang et al. 2009, with a reference that the program builds itself. Each block has its own filter. The covariance is
local, so the filter suppresses a burst of noise. The template comes from the beats of *other* blocks, so a beat cannot
create its own evidence.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...bse.core.arrays import dot
from ...bse.core.linalg import positive_inverse
from ..settings import RATE, Heart, Settings
from ..shapes import Beats, Mask, OtherBeats, PerBeat, Signals, Trace
from ..signal.statistics import TINY, capping_weights
from ..signal.windows import padded
from ..types import NoiseModel
from .beats import complexes, to_samples
from .evidence import gaps_in

# This fraction of a block's covariance comes from the block and its neighbours, and the rest from the whole recording.
_LOCAL_SHARE = 0.9
_FAR_WEIGHT = 0.06  # Even distant beats keep this weight in a template, because a noisy recording needs all of them.
# The largest number of delays on each side. A longer filter is used for a narrower band, where three on each side are
# enough.
_MOST_DELAYS = 10
# Diagonal loading: a fraction of the mean power for a dead lead, and an absolute value for a silent block.
_SHARED_LOADING, _LEAST_LOADING = 1e-4, 1e-6


def _delays(heart: Heart) -> range:
    reach = max(round(heart.reach * RATE), 1)
    stride = 1 if reach <= _MOST_DELAYS else reach // 3
    return range(0, reach // stride * stride * 2 + 1, stride)


def noise_model_of(
    signals: Signals, valid: Mask, maternal: OtherBeats | None, heart: Heart, settings: Settings
) -> NoiseModel:
    """Estimate the covariance of each block of the leads. Their length must be a whole number of blocks."""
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
    """Apply each block's matched filter. A beat that equals the template gives an output of one."""
    filters = jnp.sum(noise.precision * shapes[:, :, None], axis=1)
    filters = filters / (jnp.sum(filters * shapes, axis=1, keepdims=True) + TINY**2)
    return dot(filters[:, None], noise.taps).ravel()
