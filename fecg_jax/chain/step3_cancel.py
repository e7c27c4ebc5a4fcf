"""Subtract the mother's ECG, beat by beat.

A few leads cannot null her by mixing. But on each lead her beats are nearly of low rank, while the fetus falls at a
different place in each of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import dot, unit
from ..core.linalg import positive_inverse, principal_rows
from .settings import WIDE_RATE, Settings
from .step1_condition import Leads
from .tools.beats import NONE, around, delayed, even_weights, laid_out, to_samples, used
from .tools.evidence import CELL, maternal_excess
from .tools.signals import band_pass, in_blocks, padded, reduce_leads, smooth, stretched, typical

_FADE = 0.04 * WIDE_RATE  # samples over which one beat hands over to the next
_HANDOVER = 0.62  # of the interval; between the T wave and the next P wave
_FINE_CELL = 10  # samples at RATE
_BURST, _BURST_EXPONENT = 1.5, 0.35  # a lead is turned down beyond that many times its usual power, by this power of it
_LIMIT = 7.0  # times the usual size of the leads, beyond which an artefact is scaled down
_QRS_REACH = round(0.09 * WIDE_RATE)
_OUTLIER = 2.0  # times the usual misfit, beyond which a beat has less say in the shapes
_BEATS_PER_SHAPE = 8  # with fewer, a shape would fit the fetal beats too


class Remainder(NamedTuple):
    """What is left without the mother: the leads in the wide band, and evenly scaled in the fetal band at `RATE`."""

    wide: Array
    band: Array
    valid: Array
    maternal: Array
    likeness: Array  # of each of her beats to their mean; low where she was not there, or the beat is odd


def cancel(leads: Leads, beats: Array, settings: Settings) -> Remainder:
    """Subtract from each maternal beat its fit by the main shapes of the beats around it."""
    both = jnp.stack([band_pass(leads.signals, WIDE_RATE, settings.fetal_cutoff), leads.signals])
    if (canceller := settings.canceller) is None:
        rest = both - _model(both, leads.valid, beats, settings)
    else:
        rest = jax.vmap(lambda x: canceller(x, jnp.where(used(beats), beats * WIDE_RATE, -1), WIDE_RATE))(both)
    band, wide = rest * leads.valid
    band = _evened(band[:, ::2], leads.valid[:, ::2].astype(float), beats)
    band = reduce_leads(band, settings.max_leads)
    power = smooth(jnp.mean(band**2, axis=0), 9)
    limit = _LIMIT**2 * typical(in_blocks(power, 5 * CELL).mean(axis=-1))
    band = band * jax.lax.rsqrt(jnp.maximum(power / limit, 1))
    return Remainder(wide, band, leads.measured, beats, _likeness(jax.lax.stop_gradient(both[0, :, ::2]), beats))


def _likeness(band: Array, beats: Array) -> Array:
    """The correlation of each QRS with the mean, on the lead where it is highest."""
    shapes = around(band, to_samples(beats, band.shape[1]), _QRS_REACH // 2, _QRS_REACH // 2) * used(beats)[:, None]
    directions = unit(shapes)
    return jnp.sum(directions * unit(directions.sum(axis=1, keepdims=True)), axis=-1).max(axis=0)


def _evened(band: Array, valid: Array, beats: Array) -> Array:
    """Scale each lead by its noise, and turn it down in its bursts and where her QRS leaves much."""
    power = smooth(smooth(in_blocks(band**2, _FINE_CELL).mean(axis=-1), 7), 5)
    usual = typical(power[:, ::7] * (power[:, ::7] > 1e-12))[:, None]
    gain = jnp.maximum(power / (_BURST * usual), 1) ** -_BURST_EXPONENT * jax.lax.rsqrt(usual)
    band = band * stretched(gain, _FINE_CELL, band.shape[1])
    return band * maternal_excess(band**2, valid, beats, -0.75)


def _model(both: Array, valid: Array, beats: Array, settings: Settings) -> Array:
    """Her ECG in both bands. The beats are split evenly into as few groups as will hold them."""
    before, after = (round(span * WIDE_RATE) for span in settings.maternal_span)
    size, length, count = min(settings.maternal_group, len(beats)), both.shape[-1], used(beats).sum()
    groups = -(-count // size)
    centres = to_samples(beats, length, WIDE_RATE)
    handover = jnp.where(used(beats[1:]), centres[:-1] + _HANDOVER * jnp.diff(centres), NONE * WIDE_RATE)
    spans = jnp.stack([padded(handover, 1, 0, constant_values=-NONE), padded(handover, 0, 1, constant_values=NONE)])
    spans = jnp.clip(spans - centres, _FADE / 2 - before, after - _FADE / 2)

    def add_group(model: Array, group: Array) -> Array:
        first, last = group * count // groups, (group + 1) * count // groups
        rows = jnp.clip(first, 0, jnp.maximum(count - size, 0)) + jnp.arange(size)  # its neighbours fill a small group
        time, at = jnp.arange(-before, after + 1), centres[rows]
        taper = jnp.clip(jnp.minimum(time - spans[0, rows, None], spans[1, rows, None] - time) / _FADE + 0.5, 0, 1)
        taper = taper * (rows < count)[:, None]
        stretches, weights = around(both, at, before, after), around(valid, at, before, after) * taper
        late = _lateness(stretches[0], weights, before)
        fit = jax.vmap(_fit, (1, 0, None, None, None), 1)
        fits = delayed(fit(delayed(stretches, -late), weights, taper, before, settings.maternal_rank), late)
        return model + laid_out(fits * (taper * ((rows >= first) & (rows < last))[:, None]), at, before, length)

    def step(model: Array, group: Array) -> tuple[Array, None]:
        return jax.lax.cond(group < groups, add_group, lambda model, _: model, model, group), None

    return jax.lax.scan(step, jnp.zeros_like(both), jnp.arange(-(-len(beats) // size)))[0]


def _qrs(centre: int) -> slice:
    return slice(max(centre - _QRS_REACH, 0), centre + _QRS_REACH + 1)


def _lateness(stretches: Array, weights: Array, centre: int) -> Array:
    """The fraction of a sample by which each beat is late for the mean beat, over all leads."""
    core, weights = stretches[..., _qrs(centre)], weights[..., _qrs(centre)]
    say = even_weights(jnp.sum(core**2 * weights, axis=-1))[..., None] * weights
    mean = jnp.sum(core * say, axis=1, keepdims=True) / (say.sum(axis=1, keepdims=True) + 1e-6)
    slope = padded(mean[..., 2:] - mean[..., :-2], 1, 1) / 2
    misfit = jnp.sum((core - mean) ** 2 * weights, axis=-1, keepdims=True)
    pull = slope * weights / (misfit + 1e-2 * jnp.sum(mean**2, axis=-1, keepdims=True) + 1e-6)
    return jnp.clip(-jnp.sum(pull * (core - mean), axis=(0, 2)) / (jnp.sum(pull * slope, axis=(0, 2)) + 1e-6), -1, 1)


def _fit(stretches: Array, weights: Array, taper: Array, centre: int, rank: int) -> Array:
    """Her part of one lead's ``(bands, beats, samples)``; the first band decides the fit of both."""
    tapered = stretches[0] * weights
    # Beats with an artefact or a large gap must not shape the basis.
    present = weights.sum(axis=1) > 0.8 * taper.sum(axis=1)
    mean = jnp.sum(tapered * present[:, None], axis=0) / jnp.maximum(present.sum(), 1)
    error = (jnp.sum((tapered - mean) ** 2, axis=1) + 1e-9) * present
    say = jnp.minimum(_OUTLIER * typical(error) / (error + 1e-9), 1) * present
    in_qrs = jnp.clip((_QRS_REACH - jnp.abs(jnp.arange(len(mean)) - centre)) / _FADE - 0.5, 0, 1)
    core = (say[:, None] * in_qrs * tapered)[:, _qrs(centre)]
    start = jnp.asarray(np.cos(np.pi * np.outer(np.arange(rank), np.arange(len(core))) * 0.37), float)
    mixes = principal_rows(dot(core, core.T), start) * say
    mixes = mixes * (jnp.arange(rank) * _BEATS_PER_SHAPE < present.sum())[:, None]
    # Near its ends a shape is the mean of the beats that reach there.
    coverage = dot(say**2, weights) / (jnp.sum(say**2) + 1e-9)
    basis = dot(mixes, stretches * weights) / jnp.maximum(coverage, 0.3)
    # Outside the QRS her beats vary only slowly; sharp detail there in the lesser shapes would be fetal beats.
    kernel = jnp.maximum(1 - jnp.abs(jnp.arange(len(mean)) - jnp.arange(len(mean))[:, None]) / _FADE, 0) / _FADE
    slow = dot(basis, kernel)
    kept = slow.at[1].set(0)  # and in the wide band their slow part would take the fetus's P and T waves with it
    basis = jnp.where(jnp.arange(rank)[:, None] == 0, basis, kept + in_qrs * (basis - slow))

    gram = dot(weights, (basis[0][:, None] * basis[0]).reshape(rank**2, -1).T).reshape(-1, rank, rank)
    ridge = jnp.diag(1e-3 * jnp.sum(basis[0] ** 2, axis=1) + 1e-6)
    amounts = jnp.sum(positive_inverse(gram + ridge) * dot(tapered, basis[0].T)[:, None], axis=-1)
    return dot(amounts, basis)
