"""The pure function behind `denoise`, and its result."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...bse.core.arrays import dot, inverse_root, materialised, peak
from ...chain.rhythm.beats import bracket, intervals
from ...chain.shapes import Beats, Signals
from ...chain.signal.statistics import TINY, positive_quantile
from ...chain.signal.windows import in_blocks, padded, stretched
from .shrinkage import denoised
from .stretches import BLOCK, FADE, cut, in_seconds, joined, lateness, looked_up, quiet_weights, slope_of, spans_of
from .wavelets import CENTRES, TIME, WAVELETS

_CELL = 0.04  # Wander and gaps are found in cells of this many seconds.
_SILENCE = 1e-6  # A cell with less than this share of the power of a lead's loud cells was not measured.
_WANDER = 0.7  # Frequencies below this fraction of the heart rate are wander.
_MATERNAL_REACH = 0.06  # Subtracting a maternal QRS disturbs this many seconds on each side.
_MATERNAL_JITTER = 4.0  # There it adds this multiple to the variance of a fetal beat's time.
_BIAS = 0.02  # The relative error that no mean removes, because the maternal ECG and the hum were fitted to the signal.
_MIDDLE = abs(CENTRES).argmin()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CleanECG:
    """The result of `denoise`. It is a pytree.

    Attributes:
        signals: `(leads, samples)`, the fetal ECG without its noise, in the input's units. It is zero in a lost
            stretch, where a lead was not measured, and if no fetus was found.
        error: `(leads, samples)`, the standard error of each sample, in the same units. Where nothing is known, it is
            the root mean square of the lead's `fetal_ecg`.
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


def clean(noisy: Noisy) -> CleanECG:
    """Denoise the fetal ECG on every lead."""
    fs, samples, cell = noisy.fs, noisy.fetal_ecg.shape[1], round(_CELL * noisy.fs)
    slots = padded(noisy.fetal_slots, 0, -len(noisy.fetal_slots) % BLOCK, -1)
    x = jnp.where(jnp.isfinite(noisy.fetal_ecg), noisy.fetal_ecg, 0)
    beats, unit = in_seconds(slots, fs).astype(x.dtype), peak(x)
    cells = in_blocks(x / unit, cell)
    power = jnp.mean(cells**2, axis=-1)
    loud = jax.lax.stop_gradient(positive_quantile(in_blocks(power, round(1 / _CELL)).max(axis=-1), 0.8))[:, None]
    measured, unit = power > _SILENCE * loud, unit * jnp.sqrt(loud)
    wander = _wander(cells.mean(axis=-1) * jax.lax.rsqrt(loud), beats, fs / cell)
    x = materialised(x / unit - stretched(wander, cell, samples))

    late, jitter = lateness(x, slots, fs)
    time, spans = late[:, None] + TIME.astype(x.dtype), spans_of(beats)
    at = slots[:, None] + (time * fs).astype(slots.dtype)
    within = jnp.minimum(TIME.astype(x.dtype) - spans[0, :, None], spans[1, :, None] - TIME.astype(x.dtype))
    window = jnp.clip(1 + within / FADE, 0, 1) * ((slots >= 0)[:, None] & (at >= 0) & (at < samples))
    window = window[:, None] * looked_up(measured, at // cell).swapaxes(0, 1)
    near_mother = _nearness(beats[:, None] + CENTRES.astype(x.dtype), in_seconds(noisy.maternal_slots, fs))
    shapes, variance = _denoised_beats(*materialised((cut(x, slots, time, fs), window)), near_mother[:, None])
    jitter *= 1 + _MATERNAL_JITTER * near_mother[:, _MIDDLE]
    variance += jitter[:, None, None] * slope_of(shapes) ** 2
    variance += _BIAS**2 * (shapes**2 + jnp.mean(shapes**2, axis=-1, keepdims=True))

    signals, error, beyond = joined(shapes, jnp.sqrt(variance + TINY), slots, late, spans, fs, samples)
    known = materialised(jnp.repeat(measured & (slots[0] >= 0), cell, axis=1))[:, :samples] & ~noisy.lost
    mean_square = jnp.sum(power / loud, axis=1, keepdims=True) / jnp.maximum(measured.sum(axis=1, keepdims=True), 1)
    unknown, unit = materialised((mean_square * inverse_root(mean_square), unit))
    error = jnp.where(known & (beyond < FADE), error, unknown)
    return CleanECG(jnp.where(known, signals, 0) * unit, error * unit)


def _wander(x: Signals, beats: Beats, rate: float) -> Signals:
    """The part of a signal that is slower than the heart, and so cannot be its ECG."""
    size = 1 << (x.shape[1] + round(2 * rate)).bit_length()
    cycles = jnp.arange(size // 2 + 1, dtype=x.dtype) * (rate / size) * positive_quantile(intervals(beats), 0.9)
    return jnp.fft.irfft(jnp.fft.rfft(x, size) * jnp.exp(-(jnp.minimum(cycles / _WANDER, 2) ** 8)), size)[
        :, : x.shape[1]
    ]


def _nearness(times: Float[Array, "slots n"], maternal: Beats) -> Float[Array, "slots n"]:
    """1 for a time within a maternal QRS, falling to 0 outside it."""
    before, after = bracket(maternal, times[:, _MIDDLE])
    distance = jnp.minimum(*(jnp.abs(times - maternal[slot, None].astype(times.dtype)) for slot in (before, after)))
    return jnp.exp(-(jnp.minimum(distance / _MATERNAL_REACH, 2) ** 4))


def _denoised_beats(stretches: Array, window: Array, near_mother: Array) -> tuple[Array, Array]:
    """Denoise `(slots, leads, time)` where `window` is not zero, and return the result and its variance."""
    wavelets, weights = jnp.asarray(WAVELETS, stretches.dtype), window**2
    weights *= quiet_weights(jnp.sum(stretches**2 * weights, axis=-1))
    mean = jnp.sum(stretches * weights, axis=0) / (weights.sum(axis=0) + 0.1)
    departures, cover = dot((stretches - mean) * window, wavelets.T), dot(window**2, wavelets.T**2)
    estimate, variance = denoised(dot(mean, wavelets.T), departures, cover, near_mother)
    return dot(estimate, wavelets), dot(variance, wavelets**2)
