"""The evidence for a beat at each sample of a signal, as a log-likelihood ratio."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..settings import ADULT_WAVE_REACH, CELL, RATE, Heart, Number
from ..shapes import Beats, Mask, OtherBeats, Trace
from ..signal.statistics import TINY, positive_median, positive_quantile, weighted_mean
from ..signal.windows import around, in_blocks, laid_out, neighbours, run_lengths, smooth, stretched
from .beats import closest, to_samples, used

# The noise power is smoothed by two moving means of this many cells. Together they span about half a second, which is
# short enough to follow a burst of muscle noise.
_NOISE_CELLS = 5, 3
_LEAST_NOISE_COVER = 0.05  # At least this fraction of that window must be valid for its mean to count in full.
_NOISE_FLOOR = 1e-6  # This fraction of the mean power is added to the noise, so that a flat stretch has a finite SNR.
_QRS_SHARE = 0.6  # This fraction of the QRS width, on each side of a beat, is left out of the noise estimate.
_PROFILE_SAMPLES = 5  # The power profile around the maternal beats is smoothed over this many samples.
_EXCESS_BY_CHANCE = 1.2  # That profile reaches this multiple of the typical power by chance.
# The typical height is taken over this many beats, or this many block peaks: about 7 s of each.
_HEIGHT_BEATS, _NEAR_PEAKS = 15, 11
# Beats are assumed to have at least this SNR. Otherwise beats that have drifted into noise would lower the expected
# height, and the tracker would never recover.
_MIN_SNR = 2.5
_MAX_SNR = 7.0  # The assumed SNR is capped here, because real noise has heavy tails.
_FETAL_BLOCK = 0.64  # A block of this many seconds contains a fetal beat at any normal rate.
# This quantile of the blocks' peaks is taken as the height of a beat. At 60 bpm, a third of the blocks contain no beat.
_FETAL_QUANTILE = 0.65
_BLIND_SNR = 3.5  # This SNR is assumed before any beats are known.
_HEIGHT_SPREAD = 0.3  # The relative standard deviation of beat heights, due to breathing and movement.
# Above the typical height and below zero, the height keeps this slope, so that a peak still has a maximum.
_TAIL_SLOPE = 0.1
_UNMEASURED = -1.2  # The evidence at invalid samples. With the tracker's bonus, a beat there costs almost nothing.
_LONGEST_GAP = 0.5  # A rhythm is continued across gaps that are shorter than this many seconds.


def blind_evidence(envelope: Trace, seconds: float, share: float = 0.5) -> Trace:
    """Compute evidence from an envelope alone. The expected height is the quantile `share` of the nearby peaks."""
    size = round(seconds * RATE)
    peaks = in_blocks(envelope, size).max(axis=1)
    level = positive_quantile(neighbours(peaks, _NEAR_PEAKS), share) + TINY
    return _log_ratio(envelope / jnp.repeat(level, size)[: len(envelope)], _BLIND_SNR**2)


def blind_fetal_evidence(envelope: Trace) -> Trace:
    """`blind_evidence` for a fetal heart."""
    return blind_evidence(envelope, _FETAL_BLOCK, _FETAL_QUANTILE)


def matched_evidence(y: Trace, height: Trace, noise: Trace, valid: Mask) -> Trace:
    """Compute the evidence for pulses of a known height in Gaussian noise."""
    height = jnp.maximum(height, _MIN_SNR * noise)
    return jnp.where(valid, _log_ratio(y / height, jnp.minimum(height / noise, _MAX_SNR) ** 2), _UNMEASURED)


def _log_ratio(relative: Trace, power: Number) -> Trace:
    """The log-likelihood ratio of a pulse with a height of about one, against noise of variance `1 / power`.

    A pulse far above the typical height gets almost no extra evidence, because it may be an artefact.
    """
    height = jnp.clip(relative, 0, 1)
    height = height + _TAIL_SLOPE * jnp.tanh(relative - height)
    spread = 1 + power * _HEIGHT_SPREAD**2
    return 0.5 * (power * (height * jnp.abs(height) - (height - 1) ** 2 / spread) - jnp.log(spread))


def gaps_in(valid: Mask) -> Mask:
    """Mark the samples where a rhythm is interrupted: the long gaps, and the padding around the recording."""
    missing = ~in_blocks(valid, CELL).any(axis=1)
    long = jnp.repeat(run_lengths(missing) * (CELL / RATE) >= _LONGEST_GAP, CELL)[: len(valid)]
    index = jnp.arange(len(valid))
    return long | (index > jnp.max(jnp.where(valid, index, -1)))


def local_power(power: Float[Array, "*rows samples"], weights: Trace) -> Float[Array, "*rows cells"]:
    """The weighted mean of ``power`` under a window of a few cells, for each cell."""

    def pooled(values: Array) -> Array:
        return smooth(smooth(in_blocks(values, CELL).mean(axis=-1), _NOISE_CELLS[0]), _NOISE_CELLS[1])

    return pooled(power * weights) / jnp.maximum(pooled(weights), _LEAST_NOISE_COVER)


def noise_level(y: Trace, beats: Beats, maternal: OtherBeats | None, valid: Mask, heart: Heart) -> Trace:
    """The local standard deviation of `y` between its beats. It follows bursts of noise and the maternal cycle."""
    reach = round(2 * heart.reach * RATE)
    in_qrs = (jnp.abs(jnp.arange(-reach, reach + 1)) <= _QRS_SHARE * heart.qrs * RATE + 0.5) & used(beats)[:, None]
    between = (valid & (laid_out(in_qrs.astype(float), to_samples(beats, len(y)), reach, len(y)) == 0)).astype(float)
    local = local_power(y * y, between)
    local = stretched(local + _NOISE_FLOOR * local.mean() + TINY**2, CELL, len(y))
    # Use only negative values: remains of the maternal ECG have both signs, but a missed fetal beat is positive.
    troughs = 2 * jnp.minimum(y, 0) ** 2 / local
    return jnp.sqrt(local if maternal is None else local * maternal_excess(troughs, between, maternal))


def maternal_excess(
    power: Float[Array, "*rows samples"], weights: Float[Array, "*rows samples"], maternal: Beats, exponent: float = 1
) -> Float[Array, "*rows samples"]:
    """The mean power at each sample's position in the maternal beat, over the typical power, to an exponent."""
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
    near = neighbours(heights, _HEIGHT_BEATS)
    # Each beat is weighted by its height, so beats that the tracker inserted into pauses have little effect.
    usual = weighted_mean(near, near)
    usual = jnp.where(real.any(), usual + TINY, 1)
    size = 2 * CELL
    middles = (jnp.arange(-(-len(y) // size)) + 0.5) * (size / RATE)
    return stretched(usual[closest(beats, middles)], size, len(y))
