"""How strongly a signal speaks for a beat at each sample, as a log-likelihood ratio."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..settings import ADULT_WAVE_REACH, CELL, RATE, Heart, Number
from ..shapes import Beats, Mask, OtherBeats, Trace
from ..signal.statistics import TINY, positive_median, positive_quantile, weighted_mean
from ..signal.windows import around, in_blocks, laid_out, neighbours, run_lengths, smooth, stretched
from .beats import closest, to_samples, used

_NOISE_CELLS = 5, 3  # two moving means in a row, whose half second follows a burst of muscle noise
_LEAST_COVER = 0.05  # the share of such a window that must be measured for its mean to count in full
_NOISE_FLOOR = 1e-6  # of the mean power, so that a flat stretch has a finite SNR
_QRS_SHARE = 0.6  # of a QRS's width, on each side of a beat, which is not noise
_PROFILE_SAMPLES = 5  # over which that excess is smoothed
_EXCESS_BY_CHANCE = 1.2  # times the usual power, which a mean of her beats reaches by chance
_NEAR_BEATS, _NEAR_PEAKS = 15, 11  # that set the usual height, some 7 s of each
_MIN_SNR = 2.5  # else beats that have strayed into noise would lower the height, and never find their way back
_MAX_SNR = 7.0  # real noise has heavy tails, so no beat is surer than this
_FETAL_BLOCK = 0.64  # seconds, which hold a fetal beat at any usual rate
_FETAL_QUANTILE = 0.65  # of those blocks' peaks, taken as a beat's height; at 60 bpm a third of them hold no beat
_BLIND_SNR = 3.5  # assumed before any beats are known
_HEIGHT_SPREAD = 0.3  # of beats around their usual height, from breathing and movement
_TAIL_SLOPE = 0.1  # beyond the usual height and below zero; it keeps the top of a peak
_UNMEASURED = -1.2  # so that, with the tracker's bonus, a beat costs next to nothing where nothing was measured
_LONGEST_GAP = 0.5  # seconds without any measurement that a rhythm is carried across


def blind_evidence(envelope: Trace, seconds: float, share: float = 0.5) -> Trace:
    """From a magnitude alone: beats are taken to be as high as that quantile of the peaks nearby."""
    size = round(seconds * RATE)
    peaks = in_blocks(envelope, size).max(axis=1)
    level = positive_quantile(neighbours(peaks, _NEAR_PEAKS), share) + TINY
    return _log_ratio(envelope / jnp.repeat(level, size)[: len(envelope)], _BLIND_SNR**2)


def blind_fetal_evidence(envelope: Trace) -> Trace:
    """`blind_evidence` for a fetal heart."""
    return blind_evidence(envelope, _FETAL_BLOCK, _FETAL_QUANTILE)


def matched_evidence(y: Trace, height: Trace, noise: Trace, valid: Mask) -> Trace:
    """For pulses of a known height in Gaussian noise."""
    height = jnp.maximum(height, _MIN_SNR * noise)
    return jnp.where(valid, _log_ratio(y / height, jnp.minimum(height / noise, _MAX_SNR) ** 2), _UNMEASURED)


def _log_ratio(relative: Trace, power: Number) -> Trace:
    """For a pulse of about height one against noise of variance 1/power.

    A pulse well above the usual height is no surer a beat, as it may be an artefact.
    """
    height = jnp.clip(relative, 0, 1)
    height = height + _TAIL_SLOPE * jnp.tanh(relative - height)
    spread = 1 + power * _HEIGHT_SPREAD**2
    return 0.5 * (power * (height * jnp.abs(height) - (height - 1) ** 2 / spread) - jnp.log(spread))


def gaps_in(valid: Mask) -> Mask:
    """The samples that no rhythm is carried across: the long gaps, and all before and after the recording."""
    missing = ~in_blocks(valid, CELL).any(axis=1)
    long = jnp.repeat(run_lengths(missing) * (CELL / RATE) >= _LONGEST_GAP, CELL)[: len(valid)]
    index = jnp.arange(len(valid))
    return long | (index > jnp.max(jnp.where(valid, index, -1)))


def local_power(power: Float[Array, "*rows samples"], weights: Trace) -> Float[Array, "*rows cells"]:
    """The weighted mean of ``power`` under a window of a few cells, for each cell."""

    def pooled(values: Array) -> Array:
        return smooth(smooth(in_blocks(values, CELL).mean(axis=-1), _NOISE_CELLS[0]), _NOISE_CELLS[1])

    return pooled(power * weights) / jnp.maximum(pooled(weights), _LEAST_COVER)


def noise_level(y: Trace, beats: Beats, maternal: OtherBeats | None, valid: Mask, heart: Heart) -> Trace:
    """The standard deviation of ``y`` between its beats, following bursts and the mother's cycle."""
    reach = round(2 * heart.reach * RATE)
    in_qrs = (jnp.abs(jnp.arange(-reach, reach + 1)) <= _QRS_SHARE * heart.qrs * RATE + 0.5) & used(beats)[:, None]
    between = (valid & (laid_out(in_qrs.astype(float), to_samples(beats, len(y)), reach, len(y)) == 0)).astype(float)
    local = local_power(y * y, between)
    local = stretched(local + _NOISE_FLOOR * local.mean() + TINY**2, CELL, len(y))
    troughs = (
        2 * jnp.minimum(y, 0) ** 2 / local
    )  # what is left of her has either sign, and a beat that was missed has not
    return jnp.sqrt(local if maternal is None else local * maternal_excess(troughs, between, maternal))


def maternal_excess(
    power: Float[Array, "*rows samples"], weights: Float[Array, "*rows samples"], maternal: Beats, exponent: float = 1
) -> Float[Array, "*rows samples"]:
    """At each sample, how many times the usual power there is at that place in the mother's beats, to an exponent."""
    at, reach, real = to_samples(maternal, power.shape[-1]), round(ADULT_WAVE_REACH * RATE), used(maternal)[:, None]
    sums = jnp.sum(around(jnp.stack([power * weights, weights]), at, reach, reach) * real, axis=-2)
    total, count = smooth(sums, _PROFILE_SAMPLES)
    profile = total / jnp.maximum(count, 1 / _PROFILE_SAMPLES)
    excess = jnp.maximum(profile / (_EXCESS_BY_CHANCE * positive_median(profile)[..., None]), 1)
    return 1 + laid_out((excess[..., None, :] ** exponent - 1) * real, at, reach, power.shape[-1])


def beat_height(y: Trace, beats: Beats) -> Trace:
    """The usual height of ``y`` at the beats near each sample."""
    real = used(beats)
    heights = jnp.where(real, jnp.maximum(y[to_samples(beats, len(y))], TINY), 0)
    near = neighbours(heights, _NEAR_BEATS)
    usual = weighted_mean(near, near)  # a beat counts by its height, so those that were filled into pauses do not
    usual = jnp.where(real.any(), usual + TINY, 1)
    size = 2 * CELL
    middles = (jnp.arange(-(-len(y) // size)) + 0.5) * (size / RATE)
    return stretched(usual[closest(beats, middles)], size, len(y))
