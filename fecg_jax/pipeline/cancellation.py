"""Subtract the mother's ECG, beat by beat.

A few leads cannot null her by mixing. But on each lead her beats are nearly of low rank, while the fetus falls at a
different place in each of them.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import dot
from .conditioning import Conditioned, measured
from .evidence import maternal_excess
from .matching import Matcher
from .settings import DEFAULTS, WIDE_RATE, Settings
from .signal import around, band_pass, in_parallel, reduce_leads, smooth, typical

_FADE = 0.04  # seconds over which one beat hands over to the next
_HANDOVER = 0.62  # of the interval; between the T wave and the next P wave
_LIMIT = 10.0  # times the usual size of the leads, beyond which an artefact is scaled down
_QRS_REACH = 0.07  # seconds on each side of her R wave
_OUTLIER = 2.0  # times the usual misfit, beyond which a beat has less say in the shapes
_BEATS_PER_SHAPE = 8  # with fewer, a shape would fit the fetal beats too


@dataclass(frozen=True)
class Residual:
    """What is left without the mother.

    Attributes:
        wide: the leads at `WIDE_RATE` in the wide band, in the units of `Conditioned`.
        band: the leads in the fetal QRS band at `RATE`, evenly scaled, and reduced if there are many.
        valid: at `RATE`, where any lead was measured.
        maternal: her beats, in seconds.
        settings: those that it was made with.
    """

    wide: np.ndarray
    band: np.ndarray
    valid: np.ndarray
    maternal: np.ndarray
    settings: Settings = DEFAULTS

    @cached_property
    def matcher(self) -> Matcher:
        """The noise model of ``band``, which the later stages share."""
        return Matcher(self.band, self.settings.fetal, self.settings)


def cancel_maternal(leads: Conditioned, beats: np.ndarray, settings: Settings = DEFAULTS) -> Residual:
    """Subtract from each maternal ``beat``, in seconds, its fit by the main shapes of the beats around it."""
    beats = np.asarray(beats, float)
    wide, band = zip(
        *in_parallel(lambda lead: _cancel_lead(*lead, beats, settings), zip(leads.signals, leads.valid, strict=True)),
        strict=True,
    )
    reduced = reduce_leads(np.stack(band), settings.max_leads)
    size = np.sqrt(np.maximum(smooth(np.mean(reduced**2, axis=0), 9), 0))
    reduced = reduced / np.maximum(size / (_LIMIT * typical(size[::7])), 1)
    return Residual(np.stack(wide), reduced.astype(np.float32), measured(leads), beats, settings)


def _cancel_lead(
    lead: np.ndarray, valid: np.ndarray, beats: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    before, after = (round(span * WIDE_RATE) for span in settings.maternal_span)
    both = np.stack([band_pass(lead, WIDE_RATE, settings.fetal_cutoff), lead])
    model = np.zeros((2, len(lead) + before + after + 1), np.float32)
    centres = np.clip(np.round(beats * WIDE_RATE).astype(int), 0, len(lead) - 1)
    ends = np.concatenate([[-np.inf], centres[:-1] + _HANDOVER * np.diff(centres), [np.inf]])
    group = settings.maternal_group
    for first in range(0, len(beats), group // 2):
        # Each beat is fitted in the group that it is central to. Spare rows of a short recording get no weight.
        start = max(0, min(first - group // 4, len(beats) - group))
        rows = np.minimum(np.arange(start, start + group), len(beats) - 1)
        real = (np.arange(start, start + group) < len(beats))[:, None]
        spans = np.clip(
            np.stack([ends[rows], ends[rows + 1]]) - centres[rows],
            -before + _FADE * WIDE_RATE / 2,
            after - _FADE * WIDE_RATE / 2,
        )
        fits = _fit(
            around(both, centres[rows], before, after),
            around(valid, centres[rows], before, after) & real,
            (spans + before).astype(np.float32),
            (beats[rows] * WIDE_RATE - centres[rows]).astype(np.float32),
            settings.maternal_rank,
            before,
        )
        for row, fit in zip(
            rows[first - start :][: min(group // 2, len(beats) - first)],
            np.asarray(fits)[first - start :],
            strict=False,
        ):
            model[:, centres[row] : centres[row] + before + after + 1] += fit
    band, wide = (both - model[:, before : before + len(lead)]) * valid
    band = band[::2] / np.float32(typical(np.abs(band[::7])))
    if len(beats):  # where her QRS leaves more than the usual noise, the lead counts for less
        index, excess = maternal_excess(band**2, np.ones_like(band), beats)
        band[index] /= excess**0.75
    return wide, band


def _delay(segments: Array, by: Array) -> Array:
    """Delay each beat by its fraction of a sample, with a five-point Taylor series."""
    padded = jnp.pad(segments, ((0, 0), (0, 0), (2, 2)))
    a, b, c, d, e = (padded[..., k : k + segments.shape[-1]] for k in range(5))
    by = by[None, :, None]
    return c - by * (8 * (d - b) - (e - a)) / 12 + by**2 * (b + d - 2 * c) / 2


@partial(jax.jit, static_argnums=(4, 5))
def _fit(segments: Array, valid: Array, spans: Array, fractions: Array, rank: int, centre: int) -> Array:
    """The mother's part of each of ``(bands, beats, samples)``; the first band decides the fit of both."""
    time, fade = jnp.arange(segments.shape[-1], dtype=jnp.float32)[None], _FADE * WIDE_RATE
    taper = jnp.clip(jnp.minimum(time - spans[0][:, None], spans[1][:, None] - time) / fade + 0.5, 0, 1)
    weight = jnp.where(valid, taper, 0.0)
    aligned = _delay(segments, -fractions)
    tapered = aligned[0] * weight

    # Beats with an artefact or a large gap must not shape the basis.
    present = weight.sum(axis=1) > 0.8 * taper.sum(axis=1)
    count = jnp.maximum(present.sum(), 1).astype(jnp.float32)
    mean = jnp.where(present[:, None], tapered, 0.0).sum(axis=0, keepdims=True) / count
    error = jnp.sum((tapered - mean) ** 2, axis=1) + 1e-20
    usual = jnp.nan_to_num(jnp.nanmedian(jnp.where(present, error, jnp.nan)))
    say = jnp.where(present, jnp.minimum(_OUTLIER * usual / error, 1.0), 0.0)[:, None]
    in_qrs = jnp.clip((_QRS_REACH - jnp.abs(time - centre) / WIDE_RATE) / _FADE + 0.5, 0, 1)
    core = say * in_qrs * tapered
    mixes = jnp.linalg.eigh(dot(core, core.T))[1][:, ::-1][:, :rank] * say
    supported = jnp.arange(rank, dtype=jnp.float32) * _BEATS_PER_SHAPE < count
    mixes = jnp.where(supported[None], mixes, 0.0)
    # Near its ends a shape is the mean of the beats that reach there.
    coverage = dot(say.T**2, weight) / jnp.maximum(jnp.sum(say**2), 1e-20)
    basis = dot(mixes.T[None], aligned * weight[None]) / jnp.maximum(coverage, 0.3)[None]
    # Outside the QRS her beats vary only slowly; sharp detail there in the lesser shapes would be fetal beats.
    kernel = jnp.maximum(1 - jnp.abs(time - time.T) / (_FADE * WIDE_RATE), 0)
    slow = dot(basis[:, 1:], (kernel / kernel.sum(axis=0, keepdims=True))[None])
    basis = basis.at[:, 1:].set(slow + in_qrs[None] * (basis[:, 1:] - slow))

    gram = dot(basis[0][None] * weight[:, None], basis[0].T[None])
    ridge = jnp.diag(1e-3 * jnp.sum(basis[0] ** 2, axis=1) + 1e-12)
    amounts = _solve_small(gram + ridge[None], dot(tapered, basis[0].T))
    return (_delay(dot(amounts[None], basis), fractions) * taper[None]).swapaxes(0, 1)


def _solve_small(matrices: Array, targets: Array) -> Array:
    """Gauss-Jordan on a batch of tiny positive definite systems, which costs less than a LAPACK call for each."""
    system = jnp.concatenate([matrices, targets[..., None]], axis=-1)
    for k in range(matrices.shape[-1]):
        row = system[:, k] / system[:, k, k, None]
        system = (system - system[:, :, k, None] * row[:, None]).at[:, k].set(row)
    return system[..., -1]
