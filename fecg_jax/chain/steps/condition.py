"""Clean a recording and resample it to `WIDE_RATE`."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ...bse.core.arrays import materialised, peak
from ..settings import WIDE_RATE, Number, Settings
from ..shapes import Signals
from ..signal.filters import band_gain, bridged, resized
from ..signal.hum import without_hum
from ..signal.statistics import positive_median
from ..signal.windows import every, in_blocks, neighbours, padded, run_lengths, smooth
from ..types import Frame, Leads

_BEAT_BLOCK = 2.0  # A block of this many seconds contains at least one maternal beat.
_NEAR_BLOCKS = 15  # The QRS complexes of this many blocks set the threshold for an impulse.
_BEND_STEP = 0.002  # The curvature is measured between samples that are this many seconds apart.
_FLAT_GRAINS = 5  # Flat and clipped stretches are found in cells of this many grains. A grain is about 4 ms.
_MOST_SLICED = 8  # Up to this many samples in a grain, strided slices are faster than a reduction.
_FLAT_MARGIN = 2  # This many cells on each side of such a stretch are invalid too, while the amplifier settles.
_PEAK_OVER_MEDIAN = 2.0  # A median of three samples leaves a heartbeat at least the inverse of this of its curvature.
_LOUD_GRAINS = 25  # Loud noise is found in cells of this many grains, or about 0.1 s.
_NOISE_PEAK = 6.0  # The largest step in a block of Gaussian noise is below this many times the mean step.
_QRS_RISE = 5  # The steepest slope times this many samples at `WIDE_RATE` is about the height of the maternal QRS.

Grains = Float[Array, "leads grains"]
GrainFlags = Bool[Array, "leads grains"]


def condition(signals: Signals, frame: Frame, settings: Settings) -> Leads:
    """Interpolate missing samples and impulses, resample, and remove baseline wander and hum.

    Steady hum is removed at any frequency, not only at that of the mains. Stretches that are flat, clipped or
    drowned in noise are marked as invalid.

    Args:
        signals: `(leads, samples)` at the input's rate and in any units, padded to the frame. NaN marks missing samples
            and padding.
        frame: the input's sampling rate `fs`, and the lengths of the padded recording. The chain supplies it.
        settings: the chain's settings.

    Returns:
        The `Leads` at `WIDE_RATE`, each scaled so that its QRS has a height of about one.
    """
    fs = frame.rate
    grain = 2 * max(1, round(_BEND_STEP * fs))  # A grain is a group of samples that are marked invalid together.
    x = jnp.where(jnp.isfinite(signals), signals, jnp.nan)
    x = materialised(
        padded(x, grain, 2 * grain + _round_up(frame.input_fft, grain * _FLAT_GRAINS) - x.shape[1], jnp.nan)
    )
    flat, clipped = _stuck(jax.lax.stop_gradient(x), grain, fs, settings.flat_run)
    fixed = jax.lax.stop_gradient(x)
    faults = _impulses(fixed, grain, fs, settings.impulse_ratio) | _drowned(fixed, grain, fs, settings.impulse_ratio)
    invalid = materialised(flat | faults)
    x = x[:, grain : -2 * grain].reshape(len(x), -1, grain)
    x = materialised(jnp.where(invalid[..., None], jnp.nan, x)).reshape(len(x), -1)[:, : frame.input_fft]
    valid = materialised(_at_wide_rate(x == x, frame)) & materialised(_at_wide_rate(~clipped, frame, grain))
    valid = materialised(valid)
    alive = valid.sum(axis=1, keepdims=True) >= WIDE_RATE  # A lead needs at least one valid second.
    valid, x = valid & alive, bridged(x)
    unit = peak(x[:, ::grain] - x[:, :1])
    x = (x - x[:, :1]) * (alive / unit)

    spectrum = jnp.fft.rfft(x)[:, : frame.wide_fft // 2 + 1]
    spectrum = spectrum * band_gain(jnp.arange(spectrum.shape[1]) * (fs / frame.input_fft), *settings.wide_band)
    spectrum = resized(spectrum, frame.input_fft, frame.wide_fft)
    wide = jnp.fft.irfft(spectrum, frame.wide_fft)[:, : frame.wide]
    wide = without_hum(wide, spectrum, frame.wide_fft / WIDE_RATE, valid, jnp.asarray(settings.mains, float), fs)

    slopes = materialised(
        in_blocks(materialised(jnp.abs(jnp.diff(wide)) * valid[:, 1:]), round(_BEAT_BLOCK * WIDE_RATE))
    )
    size = _QRS_RISE * positive_median(slopes.max(axis=-1))[:, None]
    return Leads(wide / size * alive, valid, (unit * size * alive)[:, 0])


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _largest(x: Signals, grain: int) -> Grains:
    """The largest of the values that are not NaN in each grain; NaN if there is none."""
    return (
        reduce(jnp.fmax, (x[:, k::grain] for k in range(grain)))
        if grain <= _MOST_SLICED
        else jnp.nanmax(in_blocks(x, grain), -1)
    )


def _stuck(x: Signals, grain: int, fs: float, flat_run: Number) -> tuple[GrainFlags, GrainFlags]:
    """Find the flat grains (constant for `flat_run` seconds) and the clipped ones (constant at an extreme value).

    `x` has one extra grain before its start and two after its end.
    """
    inner = x[:, grain : -2 * grain]
    moves = materialised(_largest(jnp.abs(inner - x[:, grain - 1 : -2 * grain - 1]), grain))
    level = inner[:, :: grain * _FLAT_GRAINS]
    still = run_lengths(_largest(moves, _FLAT_GRAINS) == 0) * (grain * _FLAT_GRAINS / fs)
    at_rail = (level == jnp.nanmax(level, axis=1, keepdims=True)) | (level == jnp.nanmin(level, axis=1, keepdims=True))
    masks = smooth(jnp.stack([still >= flat_run, (still > 0) & at_rail]), 2 * _FLAT_MARGIN + 1) > 0
    flat, clipped = jnp.repeat(materialised(masks), _FLAT_GRAINS, axis=-1)
    return flat, clipped


def _impulses(x: Signals, grain: int, fs: float, ratio: Number) -> GrainFlags:
    """Find the grains with a far higher curvature than the heartbeats nearby, and one more grain on each side."""
    earlier, now, later = (x[:, start : start - 3 * grain] for start in (grain // 2, grain, grain + grain // 2))
    bends = materialised(jnp.fmax(_largest(jnp.abs(2 * now - earlier - later), grain), 0))
    blocks = in_blocks(bends, round(_BEAT_BLOCK * fs / grain))
    sharpest = jnp.minimum(blocks.max(axis=-1), _despiked_sharpness(x, grain, blocks.shape[-1]))
    nearby = positive_median(neighbours(sharpest, _NEAR_BLOCKS), otherwise=0)
    limit = ratio * jnp.maximum(nearby, positive_median(sharpest)[:, None])
    return smooth(materialised(blocks > limit[..., None]).reshape(len(x), -1), 3)[:, : bends.shape[1]] > 0


def _despiked_sharpness(x: Signals, grain: int, block: int) -> Float[Array, "leads blocks"]:
    """The most curvature that a heartbeat in each block can have, given what is left of it after a median of three.

    That median removes spikes of one sample, which would set their own threshold if every block had one.
    """
    a, b, c = (x[:, start : start - 2 * grain - 2 : grain // 2] for start in (grain - 1, grain, grain + 1))
    median = materialised(padded(jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c)), 1, 1, jnp.nan))
    bends = jnp.fmax(jnp.abs(2 * median[:, 1:-1] - median[:, :-2] - median[:, 2:]), 0)
    return _PEAK_OVER_MEDIAN * in_blocks(bends[:, : 2 * (x.shape[1] // grain - 3)], 2 * block).max(axis=-1)


def _drowned(x: Signals, grain: int, fs: float, ratio: Number) -> GrainFlags:
    """Find the grains in stretches of noise that is taller than the maternal QRS, and would dominate every estimate.

    The median block gives the height of that QRS, so noise that lasts for over half of the recording is not found.
    """
    steps = jnp.fmax(jnp.abs(x[:, 2 * grain : -grain : grain] - x[:, grain : -2 * grain : grain]), 0)
    cells = in_blocks(steps, _LOUD_GRAINS)
    levels, per_block = materialised(cells.mean(axis=-1)), round(_BEAT_BLOCK * fs / grain / _LOUD_GRAINS)
    peaks, means = in_blocks(cells.max(axis=-1), per_block).max(axis=-1), in_blocks(levels, per_block).mean(axis=-1)
    limit = ratio * positive_median(peaks)[:, None]
    is_noise = (means > limit) & (peaks < _NOISE_PEAK * means)
    is_near_noise = jnp.repeat(smooth(is_noise, 3) > 0, per_block, axis=-1)[:, : levels.shape[1]]
    is_loud = smooth(is_near_noise & (levels > limit), 3) > 0
    return jnp.repeat(materialised(is_loud), _LOUD_GRAINS, axis=-1)[:, : steps.shape[1]]


def _at_wide_rate(valid: Bool[Array, "leads n"], frame: Frame, grain: int = 1) -> Bool[Array, "leads wide"]:
    """Resample a mask to `WIDE_RATE`. It has one flag for every `grain` input samples."""
    step = frame.rate / WIDE_RATE / grain
    size = max(int(step), 1)
    cells = every(valid, size)
    if (repeats := size / step) == round(repeats):
        return jnp.repeat(cells, round(repeats), axis=1)[:, : frame.wide]
    return cells[:, (jnp.arange(frame.wide) * (step / size)).astype(int)]
