"""Subtract the maternal ECG, beat by beat.

A linear combination of a few leads cannot remove the maternal ECG. But on each lead the maternal beats form a matrix of
nearly low rank, while the fetal beats fall at a different position in each of them.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ...bse.core.arrays import dot, materialised, unit
from ...bse.core.linalg import positive_inverse, principal_rows
from ..rhythm.beats import EMPTY, centre_of, complexes, mean_beat, to_samples, used
from ..rhythm.evidence import maternal_excess
from ..settings import WIDE_RATE, Settings
from ..shapes import Beats, Signals
from ..signal.filters import band_pass, delayed
from ..signal.statistics import TINY, capping_weights, positive_median, reduce_leads, weighted_mean
from ..signal.windows import around, in_blocks, laid_out, padded, smooth, stretched
from ..types import Leads, Residual

_CROSS_FADE = 0.04 * WIDE_RATE  # The models of two successive beats are cross-faded over this many samples.
_HANDOVER = 0.62  # The cross-fade lies at this fraction of the interval, between the T wave and the next P wave.
_CORE = round(0.09 * WIDE_RATE)  # The principal shapes are learned from this many samples on each side of a beat.
_WHOLE_BEAT = 0.8  # A beat contributes to the shapes only if this fraction of it is valid.
_OUTLIER = 2.0  # A beat gets less weight in the shapes if its misfit is more than this multiple of the median.
_BEATS_PER_SHAPE = 8  # Each shape needs this many beats. With fewer, it would fit the fetal beats too.
_LEAST_BEAT_COVER = 0.3  # This fraction of the beats must cover a sample for a shape to have its full size there.
# Regularisation of the least-squares fit and of the alignment, as fractions of a shape's energy.
_RIDGE, _LEAST_MISFIT = 1e-3, 1e-2
_FLOOR = 1e-6  # This negligible energy prevents a division by zero on a lead with no beats.

_FAINT_LEAD = 0.3  # When many leads are reduced, one that shows no maternal ECG keeps this weight.
_FINE_CELL = 10  # The power of a burst is measured in cells of this many samples at `RATE`.
_BURST_CELLS = 7, 5  # It is smoothed by two moving means of this many cells, which span about a third of a second.
# Where a lead's power exceeds 1.5 times its median, the lead is divided by the excess to the power 0.35.
_BURST, _BURST_EXPONENT = 1.5, 0.35
# Near a maternal QRS, a lead is multiplied by its excess power to this exponent. That attenuates it slightly more than
# would make the noise uniform.
_EXCESS_EXPONENT = -0.75

Stretches = Float[Array, "leads beats span"]


def cancel(leads: Leads, maternal: Beats, settings: Settings) -> Residual:
    """Subtract the maternal ECG. Each beat is fitted by the principal components of the beats around it.

    `Settings.canceller` replaces this subtraction with another method. In both cases, each lead of the fetal QRS band
    is then scaled by its noise level, and attenuated during bursts of noise and where a maternal QRS leaves large
    remains.

    Args:
        leads: the result of the `condition` step.
        maternal: `(slots,)`, the times of the maternal beats in seconds, padded with `EMPTY`. They may mark any point
            of the QRS, if it is the same point in every beat.
        settings: the chain's settings.

    Returns:
        The `Residual` after the maternal ECG is subtracted.
    """
    bands = jnp.stack([band_pass(leads.signals, WIDE_RATE, settings.fetal_cutoff), leads.signals])
    uncancelled = (bands[0] * leads.valid)[:, ::2]
    if (canceller := settings.canceller) is None:
        rest = bands - _maternal_ecg(bands, leads.valid, _centred(uncancelled, maternal), settings)
    else:
        rest = jax.vmap(lambda x: canceller(x, jnp.where(used(maternal), maternal * WIDE_RATE, -1), WIDE_RATE))(bands)
    band, wide = rest * leads.valid
    band = _noise_scaled(band[:, ::2], leads.valid[:, ::2].astype(float), maternal)
    likeness = _likeness(uncancelled, maternal)
    if len(band) > settings.max_leads:  # A lead with no maternal ECG is detached or very noisy.
        lead_weights = jnp.maximum(weighted_mean(likeness, used(maternal)), _FAINT_LEAD)
        band = reduce_leads(band * (lead_weights / lead_weights.max())[:, None], settings.max_leads)
    return Residual(wide, band, leads.measured, maternal, likeness.max(axis=0), uncancelled)


def _centred(band: Signals, beats: Beats) -> Beats:
    """Shift all beats equally to the centre of the maternal QRS, so that the point they marked does not matter."""
    return jnp.where(used(beats), beats + centre_of(mean_beat(jax.lax.stop_gradient(band), beats, _CORE // 2)), beats)


def _likeness(band: Signals, beats: Beats) -> Float[Array, "leads slots"]:
    """The correlation of each maternal QRS with the mean QRS, on each lead."""
    directions = unit(complexes(band, beats, _CORE // 2))
    return jnp.sum(directions * unit(directions.sum(axis=1, keepdims=True)), axis=-1)


def _noise_scaled(band: Signals, valid: Signals, beats: Beats) -> Signals:
    """Scale each lead by its noise level, and attenuate it in bursts and where a maternal QRS leaves large remains."""
    power = smooth(smooth(in_blocks(band**2, _FINE_CELL).mean(axis=-1), _BURST_CELLS[0]), _BURST_CELLS[1])
    usual = positive_median((power * (power > TINY**2))[:, :: _BURST_CELLS[0]])[:, None]
    gain = jnp.maximum(power / (_BURST * usual), 1) ** -_BURST_EXPONENT * jax.lax.rsqrt(usual)
    band = band * stretched(gain, _FINE_CELL, band.shape[1])
    return band * maternal_excess(band**2, valid, beats, _EXCESS_EXPONENT)


def _maternal_ecg(
    bands: Float[Array, "2 leads wide"], valid: Bool[Array, "leads wide"], beats: Beats, settings: Settings
) -> Float[Array, "2 leads wide"]:
    """Estimate the maternal ECG in both bands. The beats are split evenly into as few groups as possible."""
    before, after = (round(span * WIDE_RATE) for span in settings.maternal_span)
    size, length, count = min(settings.maternal_group, len(beats)), bands.shape[-1], used(beats).sum()
    groups, never = -(-count // size), EMPTY * WIDE_RATE
    centres = to_samples(beats, length, WIDE_RATE)
    handover = jnp.where(used(beats[1:]), centres[:-1] + _HANDOVER * jnp.diff(centres), never)
    spans = jnp.stack([padded(handover, 1, 0, -never), padded(handover, 0, 1, never)])
    starts, stops = jnp.clip(spans - centres, _CROSS_FADE / 2 - before, after - _CROSS_FADE / 2)

    def add_group(model: Array, group: Array) -> Array:
        first, last = group * count // groups, (group + 1) * count // groups
        # A small group is filled up with neighbouring beats.
        rows = jnp.clip(first, 0, jnp.maximum(count - size, 0)) + jnp.arange(size)
        time, at = jnp.arange(-before, after + 1), centres[rows]
        taper = jnp.clip(jnp.minimum(time - starts[rows, None], stops[rows, None] - time) / _CROSS_FADE + 0.5, 0, 1)
        taper = taper * (rows < count)[:, None]
        stretches, weights = around(bands, at, before, after), around(valid, at, before, after) * taper
        stretches, weights = materialised((stretches, weights))
        late = _beat_delays(stretches[0], weights, before)
        fit = jax.vmap(partial(_fit, taper=taper, centre=before, rank=settings.maternal_rank), (1, 0), 1)
        fits = delayed(materialised(fit(materialised(delayed(stretches, -late)), weights)), late)
        return model + laid_out(fits * (taper * ((rows >= first) & (rows < last))[:, None]), at, before, length)

    def step(model: Array, group: Array) -> tuple[Array, None]:
        return jax.lax.cond(group < groups, add_group, lambda model, _: model, model, group), None

    return jax.lax.scan(step, jnp.zeros_like(bands), jnp.arange(-(-len(beats) // size)))[0]


def _qrs(centre: int) -> slice:
    return slice(max(centre - _CORE, 0), centre + _CORE + 1)


def _beat_delays(stretches: Stretches, weights: Stretches, centre: int) -> Float[Array, " beats"]:
    """The delay of each beat behind the mean beat, as a fraction of a sample, from one Gauss-Newton step."""
    qrs, weights = stretches[..., _qrs(centre)], weights[..., _qrs(centre)]
    robust = capping_weights(jnp.sum(qrs**2 * weights, axis=-1))[..., None] * weights
    mean = jnp.sum(qrs * robust, axis=1, keepdims=True) / (robust.sum(axis=1, keepdims=True) + _FLOOR)
    slope = padded(mean[..., 2:] - mean[..., :-2], 1, 1) / 2
    misfit = jnp.sum((qrs - mean) ** 2 * weights, axis=-1, keepdims=True)
    pull = slope * weights / (misfit + _LEAST_MISFIT * jnp.sum(mean**2, axis=-1, keepdims=True) + _FLOOR)
    return jnp.clip(-jnp.sum(pull * (qrs - mean), axis=(0, 2)) / (jnp.sum(pull * slope, axis=(0, 2)) + _FLOOR), -1, 1)


def _fit(
    stretches: Float[Array, "2 beats span"],
    weights: Float[Array, "beats span"],
    taper: Float[Array, "beats span"],
    centre: int,
    rank: int,
) -> Float[Array, "2 beats span"]:
    """Fit the maternal ECG of one lead by least squares. The coefficients of the first band are used for both."""
    shapes = _shapes(stretches, weights, weights.sum(axis=1) > _WHOLE_BEAT * taper.sum(axis=1), centre, rank)
    gram = dot(weights, (shapes[0][:, None] * shapes[0]).reshape(rank**2, -1).T).reshape(-1, rank, rank)
    ridge = jnp.diag(_RIDGE * jnp.sum(shapes[0] ** 2, axis=1) + _FLOOR)
    amounts = jnp.sum(positive_inverse(gram + ridge) * dot(stretches[0] * weights, shapes[0].T)[:, None], axis=-1)
    return dot(amounts, shapes)


def _shapes(
    stretches: Float[Array, "2 beats span"],
    weights: Float[Array, "beats span"],
    whole: Bool[Array, " beats"],
    centre: int,
    rank: int,
) -> Float[Array, "2 {rank} span"]:
    """The principal components of the QRS complexes of the `whole` beats, each extended to the full beat."""
    tapered, time = stretches[0] * weights, np.arange(weights.shape[1], dtype=weights.dtype)
    mean = jnp.sum(tapered * whole[:, None], axis=0) / jnp.maximum(whole.sum(), 1)
    misfit = (jnp.sum((tapered - mean) ** 2, axis=1) + TINY) * whole
    robust = jnp.minimum(_OUTLIER * positive_median(misfit) / (misfit + TINY), 1) * whole
    in_qrs = np.clip((_CORE - np.abs(time - centre)) / _CROSS_FADE - 0.5, 0, 1)
    qrs = (robust[:, None] * in_qrs * tapered)[:, _qrs(centre)]
    # The first starting vector weights all beats equally. The others are arbitrary.
    start = jnp.cos(jnp.outer(jnp.arange(rank), jnp.arange(len(qrs))).astype(float))
    mixes = principal_rows(dot(qrs, qrs.T), start) * robust
    mixes = mixes * (jnp.arange(rank) * _BEATS_PER_SHAPE < whole.sum())[:, None]
    # Near its ends a shape is the mean of the beats that reach there.
    cover = dot(robust**2, weights) / (jnp.sum(robust**2) + TINY)
    shapes = dot(mixes, stretches * weights) / jnp.maximum(cover, _LEAST_BEAT_COVER)
    # Outside the QRS maternal beats differ only slowly, so sharp detail in the later shapes would be fetal beats.
    offsets = jnp.asarray(time)
    slow = dot(shapes, jnp.maximum(1 - jnp.abs(offsets - offsets[:, None]) / _CROSS_FADE, 0) / _CROSS_FADE)
    kept = slow.at[1].set(0)  # In the wide band, even their slow part would remove the fetal P and T waves.
    return jnp.where(jnp.arange(rank)[:, None] == 0, shapes, kept + in_qrs * (shapes - slow))
