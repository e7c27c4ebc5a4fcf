"""Find the spectral lines of a mixture, and keep those that belong to one source alone.

Two blind cues tell a shared line: it lies in two harmonic families, or its direction across the channels is not one of
those that the other lines cluster on. The first is needed because the shared lines of like pulses form a cluster of
their own; the second, because sources need not be harmonic. Frequencies here are in FFT bins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import dot, unit

_BLOCK = 64  # bins over which the smooth spectrum is taken as level
_QUARTILE_TO_MEAN = 2.5  # for noise power with a few degrees of freedom
_PROMINENCE = 7.0  # of a line over the smooth spectrum
_DYNAMIC_RANGE = 1e-6  # lines further below the strongest are leakage or rounding
_NOISE_SLACK = 2.5  # power that a line may have off its cluster's axis: this many times the smooth spectrum,
_ANGLE_SLACK = 2e-3  # and this share of its own (2.5 degrees)
_ON_COMB = 0.6  # bins from a harmonic
_MERGED = 2.0  # bins within which a stronger line hides a harmonic
_MIN_FUNDAMENTAL = 6.0  # bins; the window cannot resolve a closer comb
_DIVISORS = 8  # a fundamental is sought at each line's frequency over 1 to this
_TEETH = 32  # harmonics that a comb is scored on
_EMPTY_TOOTH = -2.5  # against 1 for a line, so that the common divisor of two fundamentals loses to each of them
_HIDDEN_TOOTH = -1.0
_MIN_FAMILY = 3  # the score that makes a comb a family
_SETTLING = 8
_GRID = 4  # points to a bin in the table of distances to lines


class Lines(NamedTuple):
    """The lines to work from. Those that were dropped have zero power."""

    frequencies: Array  # (lines,), in cycles per sample
    powers: Array  # (lines, channels, channels), the real cross-spectra
    directions: Array  # (sources, channels)
    enough: Array


class _Peaks(NamedTuple):
    bins: Array
    amplitudes: Array  # (lines, channels), complex
    floor: Array
    votes: Array  # zero for slots that hold no line

    @property
    def powers(self) -> Array:
        return (self.amplitudes[:, :, None] * self.amplitudes[:, None].conj()).real

    def off_axis(self, directions: Array) -> Array:
        """The power of each line (columns) that lies off each direction (rows)."""
        along = dot(directions, self.amplitudes.real.T) ** 2 + dot(directions, self.amplitudes.imag.T) ** 2
        return self.strength[None] - along

    @property
    def strength(self) -> Array:
        return jnp.sum(self.amplitudes.real**2 + self.amplitudes.imag**2, axis=1)

    def near(self, directions: Array, slack: float = 1.0) -> Array:
        allowed = _NOISE_SLACK * self.floor + _ANGLE_SLACK * self.strength
        return (self.off_axis(directions) <= slack * allowed[None]) & (self.votes > 0)[None]

    def axes(self, directions: Array, members: Array) -> Array:
        """One power iteration of each direction on its members' cross-spectra."""
        return unit(jnp.sum(jnp.where(members[:, :, None], dot(directions, self.powers).swapaxes(0, 1), 0.0), axis=1))


def unshared_lines(z: Array, wanted: Array, max_lines: int) -> Lines:
    """The lines of one source for each true entry of ``wanted``. Which lines are kept is constant to autodiff."""
    live = _find_peaks(z, max_lines)
    peaks = jax.lax.stop_gradient(live)
    families = _families(peaks, wanted, z.shape[1] // 2)
    shared = families.sum(axis=0) >= 2
    peaks = peaks._replace(votes=jnp.where(shared, 0.0, peaks.votes))
    directions, members = _cluster(peaks, families, 2 * len(wanted))
    scores = jnp.where(members, peaks.votes[None], 0.0).sum(axis=1)
    chosen, found = _choose(directions, scores, len(wanted))

    axes = directions[chosen]
    distance = jnp.where(wanted[:, None], peaks.off_axis(axes), jnp.inf)
    nearest = jax.nn.one_hot(distance.argmin(axis=0), len(wanted), dtype=bool, axis=0)
    kept = peaks.near(axes) & nearest & wanted[:, None]
    axes = peaks.axes(axes, kept)
    # Without noise, leakage from close lines is what is left; the purer half of the lines has next to none.
    off = peaks.off_axis(axes)
    typical = jnp.nanmedian(jnp.where(kept, off / (peaks.strength[None] + 1e-30), jnp.nan), axis=1, keepdims=True)
    kept &= off <= _NOISE_SLACK * peaks.floor[None] + (2 * jnp.abs(typical) + 1e-6) * peaks.strength[None]

    # One line will do for a source only when there is no other cluster that it could be confused with.
    least = jnp.where(jnp.sum(scores > 0) > wanted.sum(), 2, 1)
    enough = jnp.all(~wanted | (found & (kept.sum(axis=1) >= least)))
    # Two clusters that interleave in one family are rates of 1:2 or the like: the faster has no line of its own.
    within = 4 * jnp.sum(kept[:, None] & families[None], axis=2) > 3 * kept.sum(axis=1, keepdims=True)
    enough &= ~jnp.any((within.sum(axis=0) >= 2) & (families.sum(axis=1) >= 2 * _MIN_FAMILY))
    powers = jnp.where(kept.any(axis=0)[:, None, None], live.powers, 0.0)
    # Each power iteration shrinks what the constant start leaves out of the derivative, by the lines' impurity.
    axes = jax.lax.fori_loop(0, _SETTLING, lambda _, axes: live.axes(axes, kept), axes)
    return Lines(live.bins / z.shape[1], powers, axes, enough)


def _find_peaks(z: Array, max_lines: int) -> _Peaks:
    samples = z.shape[1]
    window = jnp.sin(jnp.pi * jnp.arange(samples, dtype=z.dtype) / samples) ** 2
    spectrum = jnp.fft.rfft(z * window[None] / samples)
    power = jnp.sum(spectrum.real**2 + spectrum.imag**2, axis=0)
    fixed, size = jax.lax.stop_gradient(power), len(power)
    blocks = jnp.pad(fixed, (0, -size % _BLOCK), mode="reflect").reshape(-1, _BLOCK)
    middles = (jnp.arange(len(blocks), dtype=z.dtype) + 0.5) * _BLOCK
    floor = _QUARTILE_TO_MEAN * jnp.interp(jnp.arange(size, dtype=z.dtype), middles, jnp.sort(blocks)[:, _BLOCK // 4])

    level = fixed[1:-1]
    is_line = (level > fixed[:-2]) & (level >= fixed[2:]) & (level > _PROMINENCE * floor[1:-1])
    is_line &= level > _DYNAMIC_RANGE * fixed.max()
    height, index = jax.lax.top_k(jnp.pad(jnp.where(is_line, level, 0.0), 1), min(max_lines, size))
    index = jnp.clip(index, 1, size - 2)
    left, middle, right = (jnp.sqrt(power[index + k] + 1e-30) for k in (-1, 0, 1))
    offset = 2 * (right - left) / (left + 2 * middle + right)  # exact for a tone under a Hann window
    votes = jnp.log1p(height / (floor[index] + 1e-3 * fixed.max() + 1e-30))
    return _Peaks(index.astype(z.dtype) + offset, spectrum[:, index].T, floor[index], votes)


def _cluster(peaks: _Peaks, families: Array, count: int) -> tuple[Array, Array]:
    """Take the direction with the most votes, set its lines aside, and repeat."""
    phase = jnp.angle(jnp.sum(peaks.amplitudes**2, axis=1, keepdims=True)) / 2
    seeds = unit(peaks.amplitudes.real * jnp.cos(phase) + peaks.amplitudes.imag * jnp.sin(phase))
    related, stray = jnp.any(families[:, :, None] & families[:, None], axis=0), ~families.any(axis=0)
    kin = related | stray[None] | stray[:, None]  # in noise, lines of two families can seem to point one way
    supports = peaks.near(seeds) & kin

    def next_cluster(free: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        score = jnp.where(supports & free[None] & free[:, None], peaks.votes[None], 0.0).sum(axis=1)
        seed = jnp.argmax(score)
        direction, candidates = seeds[seed][None], free & kin[seed]
        for _round in range(3):
            direction = peaks.axes(direction, peaks.near(direction) & candidates[None])
        members = peaks.near(direction)[0] & candidates
        return free & ~(peaks.near(direction, slack=3.0)[0] & candidates), (direction[0], members)

    return jax.lax.scan(next_cluster, peaks.votes > 0, length=count)[1]


def _families(peaks: _Peaks, wanted: Array, size: int) -> Array:
    """Which lines lie on each source's harmonic comb; none for a source that has no comb."""
    bins, present = peaks.bins, peaks.votes > 0
    combs = jnp.maximum(
        (bins[:, None] / jnp.arange(1, _DIVISORS + 1, dtype=bins.dtype)[None]).ravel(), _MIN_FUNDAMENTAL
    )
    grid = jnp.arange(_GRID * size + 1, dtype=bins.dtype) / _GRID
    gaps = jnp.where(present[None], jnp.abs(grid[:, None] - bins[None]), jnp.inf)
    gap, nearest = gaps.min(axis=1), gaps.argmin(axis=1)
    teeth = jnp.round(_GRID * combs[None] * jnp.arange(1, _TEETH + 1, dtype=bins.dtype)[:, None]).astype(jnp.int32)

    def longest_run(state: tuple[Array, Array], gain: Array) -> tuple[tuple[Array, Array], None]:
        run = jnp.maximum(state[0], _EMPTY_TOOTH) + gain  # low harmonics may be missing, at a bounded price
        return (run, jnp.maximum(run, state[1])), None

    def next_family(taken: Array, needed: Array) -> tuple[Array, Array]:
        gain = jnp.where(gap > _MERGED, _EMPTY_TOOTH, jnp.where((gap < _ON_COMB) & ~taken[nearest], 1 - gap**2, 0.0))
        gain = jnp.where((gap >= _ON_COMB) & (gap <= _MERGED), _HIDDEN_TOOTH, gain)
        gains = gain.at[teeth].get(mode="fill", fill_value=_EMPTY_TOOTH)
        score = jax.lax.scan(longest_run, (0 * combs, 0 * combs), gains)[0][1]
        comb = combs[jnp.argmax(score)]
        harmonic = jnp.round(bins / comb)
        close = present & (jnp.abs(bins - harmonic * comb) < _ON_COMB)
        fit = jnp.where(close, harmonic * peaks.votes, 0.0)
        comb = jnp.sum(fit * bins) / jnp.maximum(jnp.sum(fit * harmonic), 1e-30)
        family = present & (jnp.abs(bins - harmonic * comb) < _ON_COMB) & needed & (score.max() > _MIN_FAMILY - 0.5)
        return taken | family, family

    return jax.lax.scan(next_family, ~present, wanted)[1]


def _choose(directions: Array, scores: Array, count: int) -> tuple[Array, Array]:
    """The best clusters whose directions are independent, and whether there was one for each place."""

    def pick(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        eligible = jnp.where(jnp.linalg.norm(rest, axis=1) > 0.1, scores, 0.0)
        best = jnp.argmax(eligible)
        axis = unit(rest[best])
        return rest - dot(rest, axis)[:, None] * axis[None], (best, eligible[best] > 0)

    return jax.lax.scan(pick, directions, length=count)[1]
