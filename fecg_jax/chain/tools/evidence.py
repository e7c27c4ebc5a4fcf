"""How strongly a signal speaks for a beat at each sample, as a log-likelihood ratio."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..settings import RATE, Heart
from .beats import around, closest, laid_out, to_samples, used
from .signals import in_blocks, neighbours, smooth, stretched, typical

CELL = round(0.1 * RATE)  # samples that share one level
_NOISE_CELLS = 5
_MATERNAL_REACH = round(0.12 * RATE)  # from her R wave, within which what is left of her adds to the noise
_EXCESS_BY_CHANCE = 1.2
_MIN_SNR = 2.5  # else beats that have strayed into noise would lower the height, and never find their way back
_MAX_SNR = 7.0  # real noise has heavy tails, so no beat is surer than this
_HEIGHT_SPREAD = 0.3  # of beats around their usual height, from breathing and movement
_BLIND_SNR = 3.5  # assumed before any beats are known


def blind_evidence(envelope: Array, heart: Heart, share: float = 0.5) -> Array:
    """From a magnitude alone: beats are taken to be as high as that quantile of the peaks nearby."""
    size = round(heart.longest * RATE / 2)
    peaks = in_blocks(envelope, size).max(axis=1)
    level = jnp.maximum(typical(neighbours(peaks, 11), share), 0.2 * typical(peaks))
    return _log_ratio(envelope / jnp.repeat(level, size)[: len(envelope)], _BLIND_SNR**2)


def local_power(power: Array, weights: Array, cells: int = _NOISE_CELLS) -> Array:
    """The weighted mean of ``power`` under a window of a few cells, for each cell."""
    total, count = (smooth(smooth(in_blocks(v, CELL).mean(axis=-1), cells), 3) for v in (power * weights, weights))
    return total / jnp.maximum(count, 0.05)


def noise_level(y: Array, beats: Array, maternal: Array | None, valid: Array, heart: Heart) -> Array:
    """The standard deviation of ``y`` between its beats, following bursts and the mother's cycle."""
    reach = round(2 * heart.reach * RATE)
    near = (jnp.abs(jnp.arange(-reach, reach + 1)) <= 0.6 * heart.qrs * RATE + 0.5) & used(beats)[:, None]
    between = (valid & (laid_out(near.astype(float), to_samples(beats, len(y)), reach, len(y)) == 0)).astype(float)
    local = local_power(y * y, between)
    local = stretched(local + 1e-6 * local.mean() + 1e-12, CELL, len(y))
    return jnp.sqrt(local if maternal is None else local * maternal_excess(y * y / local, between, maternal))


def maternal_excess(power: Array, weights: Array, maternal: Array, exponent: float = 1) -> Array:
    """At each sample, how many times the usual power there is at that place in the mother's beats, to an exponent."""
    at, reach = to_samples(maternal, power.shape[-1]), _MATERNAL_REACH
    real = used(maternal)[:, None]
    total, count = smooth(jnp.sum(around(jnp.stack([power * weights, weights]), at, reach, reach) * real, axis=-2), 5)
    profile = total / jnp.maximum(count, 0.2)
    excess = jnp.maximum(profile / (_EXCESS_BY_CHANCE * typical(profile)[..., None]), 1)
    return 1 + laid_out((excess[..., None, :] ** exponent - 1) * real, at, reach, power.shape[-1])


def beat_height(y: Array, beats: Array) -> Array:
    """The usual height of ``y`` at the beats near each sample."""
    heights = jnp.where(used(beats), jnp.maximum(y[to_samples(beats, len(y))], 1e-3), 0)
    usual = typical(neighbours(heights, 15))
    usual = jnp.maximum(usual, 0.3 * jnp.sum(usual * used(beats)) / (used(beats).sum() + 1e-9))
    middles = (jnp.arange(-(-len(y) // (2 * CELL))) + 0.5) * (2 * CELL / RATE)
    return stretched(usual[closest(beats, middles)], 2 * CELL, len(y))


def matched_evidence(y: Array, height: Array, noise: Array, valid: Array) -> Array:
    """For pulses of a known height in Gaussian noise. Where nothing was measured, a beat costs next to nothing."""
    height = jnp.maximum(height, _MIN_SNR * noise)
    return jnp.where(valid, _log_ratio(y / height, jnp.minimum(height / noise, _MAX_SNR) ** 2), -1.2)


def _log_ratio(relative: Array, power: Any) -> Array:
    """For a pulse of about height one against noise of variance 1/power.

    A pulse well above the usual height is no surer a beat, as it may be an artefact; a slight slope keeps its top.
    """
    height = jnp.clip(relative, 0, 1) + 0.1 * jnp.tanh(jnp.maximum(relative - 1, 0) + jnp.minimum(relative, 0))
    spread = 1 + power * _HEIGHT_SPREAD**2
    return 0.5 * (power * (height * jnp.abs(height) - (height - 1) ** 2 / spread) - jnp.log(spread))
