"""Estimate each beat's wavelet coefficients from its own and those of the other beats.

The estimate is a sum: the mean of all the beats, what means of ever fewer beats add to it, and what the beat itself
adds. Each term is multiplied by an empirical Wiener gain, which is zero unless the term stands out from its noise. So a
steady wave is averaged over all the beats, and a changing one over as few as it takes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...bse.core.arrays import dot
from ...bse.core.linalg import principal_rows
from ...chain.signal.statistics import LOADING, TINY, positive_quantile, weighted_mean, whitener
from .stretches import nearby_sum
from .wavelets import BANDS, CENTRES, IN_BAND, POOLING

_QRS = (np.abs(CENTRES) < 0.04) & (BANDS >= 1)
_BESIDE_QRS = np.abs(CENTRES) > 0.06
_SLOW, _SHARP = BANDS <= 1, BANDS >= 4
_WHOLE = 0.7  # A coefficient measures the noise if it has this much cover.
_NOISE_WIDTH = 3  # The noise is a beat's difference from the mean of about this many beats on each side.
_GEOMETRIC_BIAS = 1.3  # The mean of a pooled power is about this many times its geometric mean.
_LOUD = 1.5  # A coefficient loses weight if its power exceeds the usual by this factor.
_MATERNAL_WEIGHT = 0.1  # of a coefficient within a maternal QRS
_OTHER_BAND = 0.3  # The axes of a band also follow the other bands, by this factor for each band of distance.
_RINGING = 0.005  # The filter that removes hum leaves this share of the QRS's power around it. It counts as noise.
_WIDTHS = 16, 5  # The standard deviations of the Gaussian windows of the means, in beats.
_STEP_VARIANCE = 0.35  # The variance of the difference of two successive means, times the narrower one's weights.
# The power, in variances of its noise, above which a term is kept: the mean beat, a change that lasts throughout, a
# local change, and what an odd beat adds.
_MEAN_POWER, _LASTING_POWER, _LOCAL_POWER, _OWN_POWER = 1.5, 2.5, 7.0, 0.5
_INHERITED = 0.2  # A slow wave that changes at one scale is taken to change at the next, with this share of the power.
# A QRS is odd from 1.5 times the power of the artefacts that 85% of the beats stay under, and at least 3 variances.
_ODD_FACTOR, _ARTEFACT_SHARE, _ODD_POWER = 1.5, 0.85, 3.0
# A QRS whose height and width are off by over 8 variances needs a third of that power, or 3 variances less.
_RESHAPED, _MOST_LIKELIER = 8.0, 3.0
_ODD_WAVE = 6.0  # A wave beside a normal QRS needs this many times that power.

Coefficients = Float[Array, "slots leads coefficients"]


class Noise(NamedTuple):
    """What is known about the noise of each coefficient."""

    level: Float[Array, "leads coefficients"]  # its usual variance
    weights: Coefficients  # 1, or less in an artefact, near a maternal QRS, and in an empty slot
    to_axes: Float[Array, "leads leads coefficients"]  # whitens the leads, and turns them to the fetal principal axes
    to_leads: Float[Array, "leads leads coefficients"]  # its inverse


def denoised(
    mean: Float[Array, "leads coefficients"], departures: Coefficients, cover: Coefficients, near_mother: Coefficients
) -> tuple[Coefficients, Coefficients]:
    """Return the estimate of each coefficient, and its variance.

    Args:
        mean: a first estimate of the mean beat.
        departures: each beat minus that mean. They are zero outside the beat's span, and where nothing was measured.
        cover: the share of each wavelet's energy that lies where the departure is not zeroed.
        near_mother: 1 in a maternal QRS and 0 far from one. Its axis of leads has length one.
    """
    noise = _noise(mean, departures, cover, near_mother)
    estimate, variance = _slow_part(mean, departures, cover, noise)
    rest = mean + departures - estimate
    gain = _odd_gain(rest, cover, near_mother, noise, estimate)
    return estimate + gain * rest, variance + gain * noise.level


def _pooled(power: Array) -> Array:
    return dot(power, jnp.asarray(POOLING, power.dtype))


def _turned(matrices: Array, x: Array) -> Array:
    return jnp.sum(matrices * x[..., None, :, :], axis=-2)


def _wiener(ratio: Array) -> Array:
    """The gain for a power that is `ratio` times its threshold."""
    return 1 - 1 / jnp.maximum(ratio, 1)


def _noise(mean: Array, departures: Coefficients, cover: Coefficients, near_mother: Coefficients) -> Noise:
    """Measure the noise in each band, beside the QRS, where the beats themselves differ least."""
    present, in_band = (cover.max(axis=-1, keepdims=True) > 0).astype(cover.dtype), IN_BAND.astype(cover.dtype)
    others = nearby_sum(departures, _NOISE_WIDTH, own=False) / (nearby_sum(present, _NOISE_WIDTH, own=False) + TINY)
    noise, counted = departures - others, cover * (cover > _WHOLE) * jnp.where(_BESIDE_QRS, 1, 0.01)
    power = _pooled(noise**2) + TINY
    # A geometric mean is hardly raised by artefacts.
    sums, counts = (dot(part.sum(axis=0), in_band) for part in (counted * jnp.log(power), counted))
    level = _GEOMETRIC_BIAS * jnp.exp(sums / (counts + TINY))[:, BANDS]
    weights = present / jnp.maximum(power / (_LOUD * level), 1) * (1 - (1 - _MATERNAL_WEIGHT) * near_mother)

    shares = weights * counted
    scaled = (noise * jnp.sqrt(shares / (dot(shares.sum(axis=0), in_band)[:, BANDS] + TINY) + TINY**2)).T
    covariances = jnp.einsum("cb,clm->blm", in_band, dot(scaled, scaled.mT), precision="highest")

    def axes(covariance: Array, emphasis: Array) -> tuple[Array, Array]:
        covariance += TINY * jnp.eye(len(covariance), dtype=covariance.dtype)
        white = whitener(covariance)
        fetal = dot(white, mean * emphasis)
        forth = dot(principal_rows(dot(fetal, fetal.T), jnp.eye(len(white), dtype=white.dtype)), white)
        return forth, dot(covariance + LOADING * jnp.diag(jnp.diag(covariance)), forth.T)

    emphasis = (_OTHER_BAND ** np.abs(BANDS - np.arange(IN_BAND.shape[1])[:, None])).astype(cover.dtype)
    forth, back = (jnp.moveaxis(matrices[BANDS], 0, -1) for matrices in jax.vmap(axes)(covariances, emphasis))
    return Noise(level, weights, forth, back)


def _slow_part(mean: Array, departures: Coefficients, cover: Coefficients, noise: Noise) -> tuple[Array, Array]:
    """The mean beat and its slow changes, and their variance. They are shrunk on axes where the noise is white."""
    weights = noise.weights
    shift = jnp.sum(weights * departures, axis=0) / (weights.sum(axis=0) + TINY)
    overall = _turned(noise.to_axes, mean + shift)
    live = (weights.max(axis=(0, 2)) > 0).sum() + TINY
    spread = 1 / (jnp.sum(weights * cover, axis=(0, 1)) / live + 1)
    power = _pooled(overall**2)
    ringing = _RINGING * jnp.max(power * _SHARP, axis=-1, keepdims=True) * _SHARP
    estimate, variance = _wiener(power / (_MEAN_POWER * (spread + ringing))) * overall, spread

    changes, trust = _turned(noise.to_axes, weights * (departures - shift)), weights.sum(axis=1, keepdims=True) / live
    present = (trust.max(axis=-1, keepdims=True) > 0).astype(trust.dtype)
    coarser, ratio = jnp.zeros_like(changes), jnp.ones_like(changes)
    for width in _WIDTHS:
        count = nearby_sum(trust, width) + 0.1
        local, spread = nearby_sum(changes, width) / count, _STEP_VARIANCE / count
        power = _pooled((local - coarser) ** 2 / spread) * present
        throughout = power.sum(axis=0) / (present.sum() + TINY)
        here = nearby_sum(power, width) / (nearby_sum(present, width) + TINY)
        inherited, ratio = (
            1 + _INHERITED * (ratio - 1) * _SLOW,
            jnp.maximum(throughout / _LASTING_POWER, here / _LOCAL_POWER),
        )
        gain = _wiener(jnp.maximum(ratio, inherited) ** 2)
        estimate, variance, coarser = estimate + gain * (local - coarser), variance + gain * spread, local
    return _turned(noise.to_leads, estimate), _turned(noise.to_leads**2, variance)


def _odd_gain(
    rest: Coefficients, cover: Coefficients, near_mother: Coefficients, noise: Noise, usual: Coefficients
) -> Coefficients:
    """The gain for what only one beat shows. It is zero unless that is unlike the artefacts of this recording."""
    power, near = _pooled(rest**2 / noise.level) * (cover > 0), near_mother * cover
    # Subtracting a maternal QRS leaves remains, and takes away part of a fetal QRS that coincides with it.
    excess = jnp.sum(power * near, axis=0) / (jnp.sum(near * near_mother, axis=0) + 1e-3) - 1
    power /= 1 + near_mother * jnp.maximum(excess, 0)
    beside = cover * (cover > _WHOLE) * (_BESIDE_QRS & (BANDS >= 3))
    burst = jnp.maximum(weighted_mean(power, beside), 1)[..., None]
    power /= burst
    # A faulty electrode shows on one lead, and a heart on several.
    is_largest = power.argmax(axis=1, keepdims=True) == jnp.arange(power.shape[1])[:, None]
    is_alone = (cover.max(axis=-1, keepdims=True) > 0).sum(axis=1, keepdims=True) < 2
    shared = jnp.max(power * (is_alone | ~is_largest), axis=1)
    # Artefacts and a twin's beats fall anywhere in the cycle, so those beside the QRS show how large they get.
    artefacts = positive_quantile(jnp.max(shared * (_BESIDE_QRS & (BANDS >= 2)), axis=-1), _ARTEFACT_SHARE)
    threshold = jnp.maximum(_ODD_POWER, _ODD_FACTOR * artefacts)
    reshaped = _reshaped(_turned(noise.to_axes, usual) * _QRS, _turned(noise.to_axes, rest))
    reshaped *= (1 - jnp.max(near_mother * _QRS, axis=(1, 2))) / burst.mean(axis=(1, 2))
    lowered = jnp.maximum(threshold / jnp.clip(reshaped / _RESHAPED, 1, _MOST_LIKELIER), threshold - _ODD_POWER)
    odd = jnp.maximum((jnp.max(shared * _QRS, axis=-1) / lowered)[:, None], shared / (_ODD_WAVE * threshold))
    return jnp.clip(odd - 1, 0, 1)[:, None] * _wiener(power / _OWN_POWER)


def _reshaped(qrs: Coefficients, rest: Coefficients) -> Float[Array, " slots"]:
    """The power of `rest` along a change of the QRS's height, and of its width, which moves power between bands."""
    middle = weighted_mean(jnp.asarray(BANDS), jnp.sum(qrs**2, axis=1))[:, None, None]
    changes = jnp.stack([qrs, qrs * (BANDS - middle)])
    return jnp.sum(jnp.sum(changes * rest, axis=(2, 3)) ** 2 / (jnp.sum(changes**2, axis=(2, 3)) + TINY), axis=0)
