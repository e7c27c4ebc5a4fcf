"""The pure function behind `denoise`, and its result."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._runtime.staging import Call
from ...bse.core.arrays import dot, inverse_root, peak
from ...chain.rhythm.beats import bracket, intervals
from ...chain.shapes import Beats, PerBeat, Signals
from ...chain.signal.statistics import TINY, positive_quantile
from ...chain.signal.windows import in_blocks, padded, stretched
from .shrinkage import denoised
from .stretches import (
    BLOCK,
    FADE,
    Spans,
    Stretches,
    cut,
    in_seconds,
    joined,
    lateness,
    looked_up,
    quiet_weights,
    slope_of,
    spans_of,
    without_steps,
)
from .wavelets import CENTRES, TIME, WAVELETS

_CELL = 0.04  # Wander and gaps are found in cells of this many seconds.
_USUAL_SHARE = 0.8  # A lead's usual power is this quantile of its seconds, so that it may be silent in most of them.
_SILENCE = 1e-5  # A cell with less than this share of the usual power was not measured.
_WANDER = 0.7  # Frequencies below this fraction of the heart rate are wander.
_OWN_WANDER = 0.01  # Up to this share of a lead's power there may come from odd beats, and is kept.
_MATERNAL_REACH = 0.06  # Subtracting a maternal QRS disturbs this many seconds on each side.
_MATERNAL_JITTER = 4.0  # There it adds this multiple to the variance of a fetal beat's time.
_BIAS = 0.02  # The relative error that no mean removes, because the maternal ECG and the hum were fitted to the signal.
_ZERO_WEIGHT = 0.1  # Where fewer beats than this reach, the mean beat tends to zero.
_MIDDLE = abs(CENTRES).argmin()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CleanECG:
    """The result of `denoise`. It is a pytree.

    Attributes:
        signals: `(leads, samples)`, the fetal ECG without its noise, in the input's units. It is zero in a lost
            stretch, where a lead was not measured, and if no fetus was found.
        error: `(leads, samples)`, the standard error of each sample, in the same units. Where nothing is known, it is
            the typical amplitude of the lead's `fetal_ecg`.
    """

    signals: Any
    error: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Noisy:
    """What `clean` needs of a `Detection`, or of a stretch of an `Analysis`. The slots are padded with −1."""

    fetal_ecg: Any
    fetal_slots: Any
    maternal_slots: Any
    lost: Any
    fs: float = field(metadata={"static": True})


class _Cut(NamedTuple):
    """The beats of a recording. Their shapes do not depend on its sampling rate."""

    slots: Int[Array, " slots"]
    late: PerBeat  # the seconds by which each QRS follows its slot
    jitter: PerBeat  # their variance
    spans: Spans
    stretches: Stretches  # in multiples of `unit`
    known: Bool[Array, "slots leads time"]  # where the lead was measured
    window: Stretches  # 1 where it was measured within the beat's span, fading to 0
    near_mother: Float[Array, "slots coefficients"]
    unit: Float[Array, "leads 1"]


def clean(call: Call, noisy: Noisy) -> CleanECG:
    """Denoise the fetal ECG on every lead. This is a program for `staged`."""
    beats = call(_cut_beats, noisy)
    result: CleanECG = call(_signals, noisy, beats, *call(_denoised_beats, beats))
    return result


def _cut_beats(noisy: Noisy) -> _Cut:
    fs, cell = noisy.fs, round(_CELL * noisy.fs)
    slots = padded(noisy.fetal_slots, 0, -len(noisy.fetal_slots) % BLOCK, -1)
    x, measured, unit = _standardised(noisy.fetal_ecg, cell)
    beats, time = in_seconds(slots, fs).astype(x.dtype), TIME.astype(x.dtype)
    x -= stretched(_wander(in_blocks(x, cell).mean(axis=-1), beats, fs / cell), cell, x.shape[1])

    (late, jitter), spans = lateness(x, slots, fs), spans_of(beats)
    at = slots[:, None] + np.round(time * fs).astype(slots.dtype)
    known = looked_up(measured, at // cell).swapaxes(0, 1)
    window = jnp.clip(1 + jnp.minimum(time - spans[0, :, None], spans[1, :, None] - time) / FADE, 0, 1)
    window = known * (window * ((slots >= 0)[:, None] & (at >= 0) & (at < x.shape[1])))[:, None]
    near_mother = _nearness(beats[:, None] + CENTRES.astype(x.dtype), in_seconds(noisy.maternal_slots, fs))
    stretches = cut(x, slots, late[:, None] + time, fs)
    return _Cut(slots, late, jitter, spans, stretches, known, window, near_mother, unit)


def _standardised(ecg: Signals, cell: int) -> tuple[Signals, Bool[Array, "leads cells"], Float[Array, "leads 1"]]:
    """Each lead divided by its typical amplitude, which of its cells were measured, and that amplitude."""
    ecg = jnp.where(jnp.isfinite(ecg), ecg, 0)
    largest = peak(ecg)
    power = jnp.mean(in_blocks(ecg / largest, cell) ** 2, axis=-1)
    seconds = in_blocks(power, round(1 / _CELL)).mean(axis=-1)
    usual = positive_quantile(seconds, _USUAL_SHARE, otherwise=0)[:, None]
    return ecg / largest * inverse_root(usual), power > _SILENCE * usual, largest * usual * inverse_root(usual)


def _wander(x: Signals, beats: Beats, rate: float) -> Signals:
    """The part of a signal that is slower than the heart, and is not its ECG."""
    size = 1 << (x.shape[1] + round(2 * rate)).bit_length()
    cycles = jnp.arange(size // 2 + 1, dtype=x.dtype) * (rate / size) * positive_quantile(intervals(beats), 0.9)
    slow = jnp.fft.irfft(jnp.fft.rfft(x, size) * jnp.exp(-(jnp.minimum(cycles / _WANDER, 2) ** 8)), size)
    power = jnp.sum(slow**2, axis=1, keepdims=True) / jnp.maximum(jnp.sum(x != 0, axis=1, keepdims=True), 1)
    return slow[:, : x.shape[1]] * (1 - _OWN_WANDER / jnp.maximum(power, _OWN_WANDER))


def _nearness(times: Float[Array, "slots n"], maternal: Beats) -> Float[Array, "slots n"]:
    """1 for a time within a maternal QRS, falling to 0 outside it."""
    before, after = bracket(maternal, times[:, _MIDDLE])
    distance = jnp.minimum(*(jnp.abs(times - maternal[slot, None].astype(times.dtype)) for slot in (before, after)))
    return jnp.exp(-(jnp.minimum(distance / _MATERNAL_REACH, 2) ** 4))


def _denoised_beats(beats: _Cut) -> tuple[Stretches, Stretches]:
    """Return the clean beats, and their standard errors."""
    stretches, window = beats.stretches, beats.window
    wavelets, weights = jnp.asarray(WAVELETS, stretches.dtype), window**2
    weights *= quiet_weights(jnp.sum(stretches**2 * weights, axis=-1))
    mean = jnp.sum(stretches * weights, axis=0) / (weights.sum(axis=0) + _ZERO_WEIGHT)
    departures, cover = dot((stretches - mean) * window, wavelets.T), dot(window**2, wavelets.T**2)
    estimate, variance = denoised(dot(mean, wavelets.T), departures, cover, beats.near_mother[:, None])

    shapes, jitter = dot(estimate, wavelets), beats.jitter * (1 + _MATERNAL_JITTER * beats.near_mother[:, _MIDDLE])
    variance = dot(variance, wavelets**2) + jitter[:, None, None] * slope_of(shapes) ** 2
    variance += _BIAS**2 * (shapes**2 + jnp.mean(shapes**2, axis=-1, keepdims=True))
    shapes = without_steps(shapes, beats.spans, beats.slots >= 0)
    return shapes * beats.known, jnp.where(beats.known, jnp.sqrt(variance + TINY), 1)


def _signals(noisy: Noisy, beats: _Cut, shapes: Stretches, errors: Stretches) -> CleanECG:
    signals, error = joined(shapes, errors, beats.slots, beats.late, beats.spans, noisy.lost, noisy.fs)
    return CleanECG(signals * beats.unit, error * beats.unit)
