"""Any recording to clean leads at one rate."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import peak
from .settings import WIDE_RATE, Settings
from .tools.signals import (
    MARGIN,
    band_gain,
    in_blocks,
    nearest,
    neighbours,
    padded,
    resampled,
    run_lengths,
    smooth,
    stretched,
    typical,
)

_BEAT_BLOCK = 2.0  # seconds, which hold at least one maternal beat
_FLAT_CELL = 0.02  # seconds, the grain at which flat and clipped stretches are found
_HUM_CELL = round(0.1 * WIDE_RATE)  # whole cycles of either mains
_HUM_PROMINENCE = 7.0  # of its spectral line over its surroundings
LINE_WIDTH = 0.25  # hertz


class Leads(NamedTuple):
    """Leads at `WIDE_RATE` in the wide band, each divided by its ``scale``, which is zero for a dead one."""

    signals: Array
    valid: Array
    scale: Array

    @property
    def measured(self) -> Array:
        """Where any lead was measured, at `RATE`."""
        return self.valid[:, ::2].any(axis=0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Frame:
    """The lengths of a padded recording. The two FFTs span the same time, which is what changes the rate."""

    fs: float
    wide: int
    wide_fft: int
    input_fft: int

    @property
    def rate(self) -> float:
        """The input's rate as these lengths have it; exact for a whole number of hertz."""
        return WIDE_RATE * self.input_fft / self.wide_fft

    @property
    def samples(self) -> int:
        """How many samples of the input it holds."""
        return math.ceil(self.wide * self.rate / WIDE_RATE) + 2  # for rounding at both ends


def frame_of(samples: int, fs: float, settings: Settings) -> Frame:
    """The frame that holds a recording."""
    duration = settings.padded(samples / fs)
    whole = math.ceil(duration / MARGIN + 1) * MARGIN
    return Frame(fs, round(duration * WIDE_RATE), round(whole * WIDE_RATE), round(whole * fs))


def condition(x: Array, frame: Frame, settings: Settings) -> Leads:
    """Bridge missing samples and impulses, resample, and remove baseline wander and mains hum."""
    fs = frame.rate
    x = padded(x, 0, frame.input_fft - x.shape[1], constant_values=jnp.nan)
    present = jnp.isfinite(x)
    x = jnp.where(present, x, 0)
    flat, clipped = _stuck(x, present, fs, settings.flat_run)
    present &= ~flat
    present &= ~_impulses(x, present, fs, settings.impulse_ratio)
    present &= present.sum(axis=1, keepdims=True) >= fs
    x = bridged(x, present)
    x = x - x[:, :1]
    unit = peak(x)

    spectrum = jnp.fft.rfft(x / unit)[:, : frame.wide_fft // 2 + 1]
    spectrum = spectrum * band_gain(jnp.arange(spectrum.shape[1]) * (fs / frame.input_fft), *settings.wide_band)
    wide = resampled(spectrum, frame.input_fft, frame.wide_fft)[:, : frame.wide]
    valid = _at_wide_rate(present & ~clipped, frame)
    wide = _without_hum(wide, valid, line_spectrum(spectrum, frame), fs, settings.mains)

    slopes = in_blocks(jnp.abs(jnp.diff(wide)) * valid[:, 1:], round(_BEAT_BLOCK * WIDE_RATE))
    size = 5 * typical(slopes.max(axis=-1))[:, None]  # about the height of her QRS
    alive = present.any(axis=1, keepdims=True)
    return Leads(wide / size * alive, valid, (unit * size * alive)[:, 0])


def bridged(x: Array, present: Array) -> Array:
    """Straight lines across what is not present, and from the last sample round to the first. No sample gives zero."""
    index, length = jnp.arange(x.shape[1]), x.shape[1]
    last, following = nearest(present)
    last = jnp.where(last < 0, last[:, -1:] - length, last)
    following = jnp.where(following == length, following[:, :1] + length, following)
    x = jnp.where(present, x, 0)
    left = jnp.take_along_axis(x, jnp.where(last < 0, last + length, last), axis=1, mode="clip")
    right = jnp.take_along_axis(x, jnp.where(following < length, following, following - length), axis=1, mode="clip")
    return left + (right - left) * ((index - last) / jnp.maximum(following - last, 1))


def _stuck(x: Array, present: Array, fs: float, flat_run: Any) -> tuple[Array, Array]:
    """Where a lead is constant for long, and where it is briefly so at its highest or lowest value."""
    size = max(round(_FLAT_CELL * fs), 2)
    high = in_blocks(jnp.where(present, x, -jnp.inf), size, -jnp.inf).max(axis=-1)
    low = in_blocks(jnp.where(present, x, jnp.inf), size, jnp.inf).min(axis=-1)
    still = run_lengths((high == low) & (high == jnp.roll(low, 1, axis=1))) * (size / fs)
    at_rail = (high == high.max(axis=1, keepdims=True)) | (low == low.min(axis=1, keepdims=True))
    masks = smooth(jnp.stack([still >= flat_run, (still > 0) & at_rail]), 5) > 0
    flat, clipped = jnp.repeat(masks, size, axis=-1)[..., : x.shape[1]]
    return flat, clipped


def _impulses(x: Array, present: Array, fs: float, ratio: Any) -> Array:
    """Samples that bend far more sharply than any heartbeat does nearby, with 4 ms on each side."""
    step, size = max(1, round(0.002 * fs)), round(_BEAT_BLOCK * fs)
    known = present[:, step:-step] & present[:, : -2 * step] & present[:, 2 * step :]
    bend = jnp.abs(2 * x[:, step:-step] - x[:, : -2 * step] - x[:, 2 * step :])
    blocks = in_blocks(padded(jnp.where(known, bend, 0), step, step), size)
    sharpest = blocks.max(axis=-1)
    limit = ratio * jnp.maximum(typical(neighbours(sharpest, 15), otherwise=0), typical(sharpest)[:, None])
    cells = in_blocks((blocks > limit[..., None]).reshape(len(x), -1), 2 * step).any(axis=-1)
    return jnp.repeat(smooth(cells, 3) > 0, 2 * step, axis=-1)[:, : x.shape[1]]


def _at_wide_rate(valid: Array, frame: Frame) -> Array:
    step = frame.rate / WIDE_RATE
    size = max(int(step), 1)
    cells = in_blocks(valid, size, True).all(axis=-1)
    return cells[:, : frame.wide] if step == size else cells[:, (jnp.arange(frame.wide) * (step / size)).astype(int)]


def line_spectrum(spectrum: Array, frame: Frame) -> Array:
    """The power in each band of `LINE_WIDTH`, from an FFT of the frame."""
    size = round(LINE_WIDTH * frame.wide_fft / WIDE_RATE)
    return in_blocks(jax.lax.stop_gradient(spectrum.real**2 + spectrum.imag**2), size).sum(axis=-1)


def _without_hum(x: Array, valid: Array, power: Array, fs: float, mains: Any) -> Array:
    """Fit and subtract a slowly changing sinusoid at each mains line. A notch would ring at the ends."""
    frequency, time = (jnp.arange(power.shape[1]) + 0.5) * LINE_WIDTH, jnp.arange(x.shape[1]) / WIDE_RATE
    lines = jnp.outer(jnp.asarray(mains, float), jnp.array([1.0, 2.0])).ravel()
    distance = jnp.abs(frequency - jnp.abs(lines - fs * jnp.round(lines / fs))[:, None, None])  # a low rate folds them
    near, wider = distance <= lines[:, None, None] / 100, distance <= 5
    floor = jnp.exp(jnp.sum(jnp.log(power + 1e-20) * wider, axis=-1) / jnp.maximum(wider.sum(axis=-1), 1))
    humming = jnp.max(power * near, axis=-1) > _HUM_PROMINENCE * floor
    weights = power / floor[..., None] * (near & humming[..., None])
    exact = jnp.round(jnp.sum(weights * frequency, axis=(1, 2)) / (weights.sum(axis=(1, 2)) + 1e-9), 2)

    def steady(values: Array) -> Array:
        return smooth(smooth(in_blocks(values, _HUM_CELL).mean(axis=-1), 11), 11)

    def remove(x: Array, hertz: Array, leads: Array) -> Array:
        phase = 2 * jnp.pi * (hertz * time % 1)
        carrier = jnp.stack([jnp.cos(phase), jnp.sin(phase)])[:, None]
        amounts = 2 * steady(carrier * (x * valid)) / jnp.maximum(steady(valid.astype(float)), 0.1) * leads[:, None]
        hum = carrier * stretched(amounts, _HUM_CELL, x.shape[1])
        return x - (hum[0] + hum[1]) * valid

    def line(x: Array, found: tuple[Array, Array]) -> tuple[Array, None]:
        return jax.lax.cond(found[1].any(), remove, lambda x, *_: x, x, *found), None

    return jax.lax.scan(line, x, (exact, humming))[0]
