"""Find the spectral lines of a mixture, and keep those that belong to only one source.

A line is taken to be shared if it lies in two harmonic families, or if its direction across the channels differs from
the directions around which the other lines cluster. The first test is needed because the shared lines of similar pulses
form a cluster of their own. The second is needed because sources need not be harmonic. Frequencies are in FFT bins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import dot, unit
from ..core.linalg import inverse_cholesky

_BLOCK = 64  # bins over which the smooth spectrum is taken to be constant
_QUARTILE_TO_MEAN = 2.5  # the ratio of the mean to the lower quartile, for noise power with few degrees of freedom
_PROMINENCE = 7.0  # how many times stronger than the smooth spectrum a line must be
_DYNAMIC_RANGE = 1e-6  # a peak that is weaker than this fraction of the strongest is leakage or rounding
_FLAT = 4.0  # the smooth spectrum of white noise varies by less than this factor
# A line may have this much power off its cluster's axis: a multiple of the smooth spectrum, plus a fraction of its own.
_NOISE_SLACK, _ANGLE_SLACK = 2.5, 2e-3  # the fraction is an angle of 2.5 degrees
_ON_HARMONIC = 0.6  # the largest distance from a harmonic, in bins
_MERGED = 2.0  # the distance in bins within which a stronger line hides a harmonic
_MIN_FUNDAMENTAL = 6.0  # bins; the window cannot resolve harmonics that are closer
_DIVISORS = 8  # each line's frequency is divided by 1 to this, to give the candidate fundamentals
_HARMONICS = 32  # the number of harmonics on which a candidate is scored
# A harmonic with a line scores 1. A missing one costs more, so a common divisor of two fundamentals loses to both.
_MISSING_HARMONIC, _HIDDEN_HARMONIC = -2.5, -1.0
_MIN_FAMILY = 3  # the score that a candidate needs to be a harmonic family
_NEARLY_ALL = 0.9  # the fraction of the lines in one family that shows that there is no other
_POWER_ITERATIONS = 8  # power iterations that refine the directions
_GRID = 4  # points per bin in the table of distances to the nearest line


class Peaks(NamedTuple):
    """The peaks of a spectrum, in a fixed number of slots.

    Attributes:
        bins: `(lines,)`, the frequency of each peak in FFT bins.
        amplitudes: `(lines, channels)`, complex.
        floor: `(lines,)`, the power of the smooth spectrum at each peak, summed over the channels.
        weights: `(lines,)`, the weight of each peak. It is zero for a slot that holds no line.
        featureless: True if the spectrum is that of white noise, flat and without a peak.
    """

    bins: Array
    amplitudes: Array
    floor: Array
    weights: Array
    featureless: Array

    @property
    def powers(self) -> Array:
        """The real cross-spectra, `(lines, channels, channels)`."""
        return (self.amplitudes[:, :, None] * self.amplitudes[:, None].conj()).real

    @property
    def strength(self) -> Array:
        """The power of each line, summed over the channels."""
        return jnp.sum(self.amplitudes.real**2 + self.amplitudes.imag**2, axis=1)

    def along(self, directions: Array) -> Array:
        """The power of each line along each unit direction, `(directions, lines)`."""
        return dot(directions, self.amplitudes.real.T) ** 2 + dot(directions, self.amplitudes.imag.T) ** 2

    def off_axis(self, directions: Array) -> Array:
        """The power of each line that is not along each direction, `(directions, lines)`."""
        return self.strength[None] - self.along(directions)

    def near(self, directions: Array, slack: float = 1.0) -> Array:
        """Whether each line points in each direction, to within the noise, `(directions, lines)`."""
        allowed = _NOISE_SLACK * self.floor + _ANGLE_SLACK * self.strength
        return (self.off_axis(directions) <= slack * allowed[None]) & (self.weights > 0)[None]

    def axes(self, directions: Array, members: Array) -> Array:
        """Improve each direction by one power iteration on the cross-spectra of its member lines."""
        return unit(jnp.sum(jnp.where(members[:, :, None], dot(directions, self.powers).swapaxes(0, 1), 0.0), axis=1))


class Lines(NamedTuple):
    """The lines that belong to only one source.

    Attributes:
        frequencies: `(lines,)`, in cycles per sample.
        powers: `(lines, channels, channels)`, the real cross-spectra. They are zero for lines that were dropped.
        directions: `(sources, channels)`, the direction of each source's lines.
        enough: True if every source has enough lines of its own.
        locked: True if two sources lie in a single harmonic family, as at rates of exactly 1 to 2. The faster source
            then has no frequency of its own, so no second-order method can separate them.
    """

    frequencies: Array
    powers: Array
    directions: Array
    enough: Array
    locked: Array


def unshared_lines(spectrum: Peaks, wanted: Array, samples: int) -> Lines:
    """Choose the lines of one source for each true entry of `wanted`. The choice itself has no derivative."""
    frozen = jax.lax.stop_gradient(spectrum)
    families = _families(frozen, wanted, samples // 2)
    shared = families.sum(axis=0) >= 2
    peaks = frozen._replace(weights=jnp.where(shared, 0.0, frozen.weights))
    directions, members = _cluster(peaks, families, 2 * len(wanted))
    scores = jnp.where(members, peaks.weights[None], 0.0).sum(axis=1)
    chosen, found = _choose(directions, scores, len(wanted))

    axes = directions[chosen]
    distance = jnp.where(wanted[:, None], peaks.off_axis(axes), jnp.inf)
    nearest = jax.nn.one_hot(distance.argmin(axis=0), len(wanted), dtype=bool, axis=0)
    kept = peaks.near(axes) & nearest & wanted[:, None]
    axes = peaks.axes(axes, kept)
    # Without noise, the remaining error is leakage from nearby lines. The purer half of the lines has almost none.
    off = peaks.off_axis(axes)
    typical = jnp.nanmedian(jnp.where(kept, off / (peaks.strength[None] + 1e-30), jnp.nan), axis=1, keepdims=True)
    kept &= off <= _NOISE_SLACK * peaks.floor[None] + (2 * jnp.abs(typical) + 1e-6) * peaks.strength[None]

    # One line is enough for a source only if there is no other cluster with which it could be confused.
    least = jnp.where(jnp.sum(scores > 0) > wanted.sum(), 2, 1)
    enough = jnp.all(~wanted | (found & (kept.sum(axis=1) >= least)))
    # If two clusters alternate within one family, their rates are 1 to 2 or similar.
    within = 4 * jnp.sum(kept[:, None] & families[None], axis=2) > 3 * kept.sum(axis=1, keepdims=True)
    nested = (within.sum(axis=0) >= 2) & (families.sum(axis=1) >= 2 * _MIN_FAMILY)
    sole_family = jnp.where(families, frozen.weights[None], 0.0).sum(axis=1) > _NEARLY_ALL * frozen.weights.sum()
    powers = jnp.where(kept.any(axis=0)[:, None, None], spectrum.powers, 0.0)
    # The starting axes have no derivative. Each iteration shrinks that error by a factor equal to the lines' impurity.
    axes = jax.lax.fori_loop(0, _POWER_ITERATIONS, lambda _, axes: spectrum.axes(axes, kept), axes)
    return Lines(spectrum.bins / samples, powers, axes, enough & ~nested.any(), jnp.any(nested & sole_family))


def crosstalk(peaks: Peaks, filters: Array) -> Array:
    """Measure how far the outputs of some spatial filters are from having each line in only one of them.

    It is the weighted sum over the lines of log(∏ diag C / det C), up to a constant, where C is the covariance of the
    outputs at that line (Pham's criterion). Lower is better. Rows of zeros in `filters` are ignored.
    """
    filters = unit(filters)
    used = jnp.any(filters != 0, axis=1)
    noise = (peaks.floor + _DYNAMIC_RANGE * peaks.strength) / filters.shape[1]
    diagonal = jnp.where(used[:, None], peaks.along(filters) + noise[None] + 1e-30, 1.0)
    orthogonaliser = inverse_cholesky(dot(filters, filters.T), used)
    log_volume = -2 * jnp.sum(jnp.log(jnp.where(used, jnp.diagonal(orthogonaliser), 1.0)))
    in_span = peaks.along(dot(orthogonaliser, filters)).sum(axis=0) + noise + 1e-30
    return jnp.sum(peaks.weights * (jnp.log(diagonal).sum(axis=0) - log_volume - jnp.log(in_span)))


def find_peaks(z: Array, max_lines: int) -> Peaks:
    """Find the strongest peaks that stand out of the smooth spectrum of whitened data, `(channels, samples)`."""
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
    weights = jnp.log1p(height / (floor[index] + 1e-3 * fixed.max() + 1e-30))
    featureless = ~is_line.any() & (floor.max() < _FLAT * floor.min())
    return Peaks(index.astype(z.dtype) + offset, spectrum[:, index].T, floor[index], weights, featureless)


def _cluster(peaks: Peaks, families: Array, count: int) -> tuple[Array, Array]:
    """Take the direction with the most weight, remove its lines, and repeat. Returns directions and their members."""
    phase = jnp.angle(jnp.sum(peaks.amplitudes**2, axis=1, keepdims=True)) / 2
    seeds = unit(peaks.amplitudes.real * jnp.cos(phase) + peaks.amplitudes.imag * jnp.sin(phase))
    related, stray = jnp.any(families[:, :, None] & families[:, None], axis=0), ~families.any(axis=0)
    compatible = related | stray[None] | stray[:, None]  # in noise, two families can seem to have one direction
    supports = peaks.near(seeds) & compatible

    def next_cluster(free: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        score = jnp.where(supports & free[None] & free[:, None], peaks.weights[None], 0.0).sum(axis=1)
        seed = jnp.argmax(score)
        direction, candidates = seeds[seed][None], free & compatible[seed]
        for _round in range(3):
            direction = peaks.axes(direction, peaks.near(direction) & candidates[None])
        members = peaks.near(direction)[0] & candidates
        return free & ~(peaks.near(direction, slack=3.0)[0] & candidates), (direction[0], members)

    return jax.lax.scan(next_cluster, peaks.weights > 0, length=count)[1]


def _families(peaks: Peaks, wanted: Array, size: int) -> Array:
    """Which lines are harmonics of each source, `(sources, lines)`. A source that is not harmonic has none."""
    bins, present = peaks.bins, peaks.weights > 0
    candidates = jnp.maximum(
        (bins[:, None] / jnp.arange(1, _DIVISORS + 1, dtype=bins.dtype)[None]).ravel(), _MIN_FUNDAMENTAL
    )
    grid = jnp.arange(_GRID * size + 1, dtype=bins.dtype) / _GRID
    gaps = jnp.where(present[None], jnp.abs(grid[:, None] - bins[None]), jnp.inf)
    gap, nearest = gaps.min(axis=1), gaps.argmin(axis=1)
    harmonics = jnp.round(_GRID * candidates[None] * jnp.arange(1, _HARMONICS + 1, dtype=bins.dtype)[:, None]).astype(
        jnp.int32
    )

    def longest_run(state: tuple[Array, Array], gain: Array) -> tuple[tuple[Array, Array], None]:
        run = jnp.maximum(state[0], _MISSING_HARMONIC) + gain  # low harmonics may be missing, at a limited cost
        return (run, jnp.maximum(run, state[1])), None

    def next_family(taken: Array, needed: Array) -> tuple[Array, Array]:
        gain = jnp.where(
            gap > _MERGED, _MISSING_HARMONIC, jnp.where((gap < _ON_HARMONIC) & ~taken[nearest], 1 - gap**2, 0.0)
        )
        gain = jnp.where((gap >= _ON_HARMONIC) & (gap <= _MERGED), _HIDDEN_HARMONIC, gain)
        gains = gain.at[harmonics].get(mode="fill", fill_value=_MISSING_HARMONIC)
        score = jax.lax.scan(longest_run, (0 * candidates, 0 * candidates), gains)[0][1]
        fundamental = candidates[jnp.argmax(score)]
        harmonic = jnp.round(bins / fundamental)
        close = present & (jnp.abs(bins - harmonic * fundamental) < _ON_HARMONIC)
        fit = jnp.where(close, harmonic * peaks.weights, 0.0)
        fundamental = jnp.sum(fit * bins) / jnp.maximum(jnp.sum(fit * harmonic), 1e-30)
        family = (
            present
            & (jnp.abs(bins - harmonic * fundamental) < _ON_HARMONIC)
            & needed
            & (score.max() > _MIN_FAMILY - 0.5)
        )
        return taken | family, family

    return jax.lax.scan(next_family, ~present, wanted)[1]


def _choose(directions: Array, scores: Array, count: int) -> tuple[Array, Array]:
    """Choose the best clusters whose directions are independent. Returns their indices, and whether each exists."""

    def pick(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        eligible = jnp.where(jnp.linalg.norm(rest, axis=1) > 0.1, scores, 0.0)
        best = jnp.argmax(eligible)
        axis = unit(rest[best])
        return rest - dot(rest, axis)[:, None] * axis[None], (best, eligible[best] > 0)

    return jax.lax.scan(pick, directions, length=count)[1]
