"""Subtract the mother's ECG, beat by beat.

A few leads cannot null her by mixing. But on each lead her beats are nearly of low rank, while the fetus falls at a
different place in each of them.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ...core.arrays import dot, materialised, unit
from ...core.linalg import positive_inverse, principal_rows
from ..rhythm.beats import EMPTY, centre_of, complexes, mean_beat, to_samples, used
from ..rhythm.evidence import maternal_excess
from ..settings import WIDE_RATE, Settings
from ..shapes import Beats, Signals
from ..signal.filters import band_pass, delayed
from ..signal.statistics import TINY, capping_weights, positive_median, reduce_leads, weighted_mean
from ..signal.windows import around, in_blocks, laid_out, padded, smooth, stretched
from ..types import Leads, Residual

_FADE = 0.04 * WIDE_RATE  # samples over which one beat hands over to the next
_HANDOVER = 0.62  # of the interval; between the T wave and the next P wave
_CORE = round(0.09 * WIDE_RATE)  # samples on each side of a beat, in which its shapes are learnt
_WHOLE_BEAT = 0.8  # the share of a beat that must be measured for it to shape the basis
_OUTLIER = 2.0  # times the usual misfit, beyond which a beat has less weight in the shapes
_BEATS_PER_SHAPE = 8  # with fewer, a shape would fit the fetal beats too
_LEAST_COVER = 0.3  # the share of beats that must reach a sample for a shape to count there in full
_RIDGE, _LEAST_MISFIT = 1e-3, 1e-2  # of a shape's energy
_FLOOR = 1e-6  # an energy that is nothing beside a beat's, for a lead with no beats

_FAINT_LEAD = 0.3  # the weight that a lead keeps among many when it does not see her
_FINE_CELL = 10  # samples at RATE
_BURST_CELLS = 7, 5  # two moving means in a row, a third of a second together
_BURST, _BURST_EXPONENT = 1.5, 0.35  # a lead is turned down beyond that many times its usual power, by this power of it
_EXCESS_EXPONENT = -0.75  # and by this power of what her QRS leaves: a little more than makes the noise even

Stretches = Float[Array, "leads beats span"]


def cancel(leads: Leads, maternal: Beats, settings: Settings) -> Residual:
    """Subtract from each maternal beat its fit by the main shapes of the beats around it."""
    both = jnp.stack([band_pass(leads.signals, WIDE_RATE, settings.fetal_cutoff), leads.signals])
    uncancelled = (both[0] * leads.valid)[:, ::2]
    if (canceller := settings.canceller) is None:
        rest = both - _her_ecg(both, leads.valid, _centred(uncancelled, maternal), settings)
    else:
        rest = jax.vmap(lambda x: canceller(x, jnp.where(used(maternal), maternal * WIDE_RATE, -1), WIDE_RATE))(both)
    band, wide = rest * leads.valid
    band = _evened(band[:, ::2], leads.valid[:, ::2].astype(float), maternal)
    likeness = _likeness(uncancelled, maternal)
    if len(band) > settings.max_leads:  # a lead that does not see her is off the skin, or drowned in noise
        seen = jnp.maximum(weighted_mean(likeness, used(maternal)), _FAINT_LEAD)
        band = reduce_leads(band * (seen / seen.max())[:, None], settings.max_leads)
    return Residual(wide, band, leads.measured, maternal, likeness.max(axis=0), uncancelled)


def _centred(band: Signals, beats: Beats) -> Beats:
    """Moved together to the middle of her QRS, so that it does not matter which point of it they marked."""
    return jnp.where(used(beats), beats + centre_of(mean_beat(jax.lax.stop_gradient(band), beats, _CORE // 2)), beats)


def _likeness(band: Signals, beats: Beats) -> Float[Array, "leads slots"]:
    """The correlation of each QRS with their mean."""
    directions = unit(complexes(band, beats, _CORE // 2))
    return jnp.sum(directions * unit(directions.sum(axis=1, keepdims=True)), axis=-1)


def _evened(band: Signals, valid: Signals, beats: Beats) -> Signals:
    """Scale each lead by its noise, and turn it down in its bursts and where her QRS leaves much."""
    power = smooth(smooth(in_blocks(band**2, _FINE_CELL).mean(axis=-1), _BURST_CELLS[0]), _BURST_CELLS[1])
    usual = positive_median((power * (power > TINY**2))[:, :: _BURST_CELLS[0]])[:, None]
    gain = jnp.maximum(power / (_BURST * usual), 1) ** -_BURST_EXPONENT * jax.lax.rsqrt(usual)
    band = band * stretched(gain, _FINE_CELL, band.shape[1])
    return band * maternal_excess(band**2, valid, beats, _EXCESS_EXPONENT)


def _her_ecg(
    both: Float[Array, "2 leads wide"], valid: Bool[Array, "leads wide"], beats: Beats, settings: Settings
) -> Float[Array, "2 leads wide"]:
    """Her ECG in both bands. The beats are split evenly into as few groups as will hold them."""
    before, after = (round(span * WIDE_RATE) for span in settings.maternal_span)
    size, length, count = min(settings.maternal_group, len(beats)), both.shape[-1], used(beats).sum()
    groups, never = -(-count // size), EMPTY * WIDE_RATE
    centres = to_samples(beats, length, WIDE_RATE)
    handover = jnp.where(used(beats[1:]), centres[:-1] + _HANDOVER * jnp.diff(centres), never)
    spans = jnp.stack([padded(handover, 1, 0, -never), padded(handover, 0, 1, never)])
    starts, stops = jnp.clip(spans - centres, _FADE / 2 - before, after - _FADE / 2)

    def add_group(model: Array, group: Array) -> Array:
        first, last = group * count // groups, (group + 1) * count // groups
        rows = jnp.clip(first, 0, jnp.maximum(count - size, 0)) + jnp.arange(size)  # its neighbours fill a small group
        time, at = jnp.arange(-before, after + 1), centres[rows]
        taper = jnp.clip(jnp.minimum(time - starts[rows, None], stops[rows, None] - time) / _FADE + 0.5, 0, 1)
        taper = taper * (rows < count)[:, None]
        stretches, weights = around(both, at, before, after), around(valid, at, before, after) * taper
        stretches, weights = materialised((stretches, weights))
        late = _lateness(stretches[0], weights, before)
        fit = jax.vmap(partial(_fit, taper=taper, centre=before, rank=settings.maternal_rank), (1, 0), 1)
        fits = delayed(materialised(fit(materialised(delayed(stretches, -late)), weights)), late)
        return model + laid_out(fits * (taper * ((rows >= first) & (rows < last))[:, None]), at, before, length)

    def step(model: Array, group: Array) -> tuple[Array, None]:
        return jax.lax.cond(group < groups, add_group, lambda model, _: model, model, group), None

    return jax.lax.scan(step, jnp.zeros_like(both), jnp.arange(-(-len(beats) // size)))[0]


def _qrs(centre: int) -> slice:
    return slice(max(centre - _CORE, 0), centre + _CORE + 1)


def _lateness(stretches: Stretches, weights: Stretches, centre: int) -> Float[Array, " beats"]:
    """The fraction of a sample by which each beat is late for the mean beat: a Gauss-Newton step over all leads."""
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
    """Her part of one lead, by least squares on its shapes. The first band decides the fit of both."""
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
    """The principal components of the ``whole`` beats' QRS complexes, each carried on to the rest of the beat."""
    tapered, time = stretches[0] * weights, np.arange(weights.shape[1], dtype=weights.dtype)
    mean = jnp.sum(tapered * whole[:, None], axis=0) / jnp.maximum(whole.sum(), 1)
    misfit = (jnp.sum((tapered - mean) ** 2, axis=1) + TINY) * whole
    robust = jnp.minimum(_OUTLIER * positive_median(misfit) / (misfit + TINY), 1) * whole
    in_qrs = np.clip((_CORE - np.abs(time - centre)) / _FADE - 0.5, 0, 1)
    qrs = (robust[:, None] * in_qrs * tapered)[:, _qrs(centre)]
    start = jnp.cos(jnp.outer(jnp.arange(rank), jnp.arange(len(qrs))).astype(float))  # all beats alike, then any others
    mixes = principal_rows(dot(qrs, qrs.T), start) * robust
    mixes = mixes * (jnp.arange(rank) * _BEATS_PER_SHAPE < whole.sum())[:, None]
    # Near its ends a shape is the mean of the beats that reach there.
    cover = dot(robust**2, weights) / (jnp.sum(robust**2) + TINY)
    shapes = dot(mixes, stretches * weights) / jnp.maximum(cover, _LEAST_COVER)
    # Outside the QRS her beats vary only slowly; sharp detail there in the lesser shapes would be fetal beats.
    offsets = jnp.asarray(time)
    slow = dot(shapes, jnp.maximum(1 - jnp.abs(offsets - offsets[:, None]) / _FADE, 0) / _FADE)
    kept = slow.at[1].set(0)  # and in the wide band their slow part would take the fetus's P and T waves with it
    return jnp.where(jnp.arange(rank)[:, None] == 0, shapes, kept + in_qrs * (shapes - slow))
