"""Measure the PR, QRS and QT intervals of the averaged fetal beat, with their standard errors."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.tracing import lenient
from ..bse.core.arrays import dot, inverse_root
from ..chain.settings import WIDE_RATE
from ..chain.signal.statistics import TINY, positive_median
from ..chain.signal.windows import neighbours
from .signal_averaging import GROUPS, TIME, BeatSums, subset_means
from .wave_model import Wave, fit_p_and_t

_LEAST_BEATS = 2 * GROUPS
_QRS_SMOOTHING, _SLOW_SMOOTHING = 0.002, 0.005  # seconds: standard deviations
_MARK_REACH = 0.06  # seconds: the farthest that a beat's mark may be from the steepest slope of its QRS
_QRS_REACH = 0.085  # seconds: the QRS limits are looked for this far from that slope
_QRS_EDGE = 0.09  # the QRS begins and ends where its spatial velocity falls to this fraction of its maximum
_QUIET = 0.006  # seconds: the velocity must stay low this far to both sides, since it is also low at each peak
_ABOVE_NOISE = 4.0  # the least height of a measurable QRS, in standard deviations of the mean beat's noise
_METHOD_ERROR = 3.5  # milliseconds: the standard error that remains without noise, measured on the simulator
_LARGEST_ERROR = 8.5  # milliseconds: an interval with a larger standard error is NaN

_REASONS = (
    "",
    "too few regular beats",
    "the wave is not above the noise",
    "its limits are too uncertain",
    "the wave reaches the edge of the range that was searched",
)
_TOO_FEW_BEATS, _IN_THE_NOISE, _UNCERTAIN, _AT_EDGE = range(1, len(_REASONS))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Delineation:
    """The result of `delineate`. A value that cannot be measured reliably is NaN, and `reasons` says why.

    Attributes:
        pr_ms: the PR interval, from the onset of the P wave to the onset of the QRS complex.
        qrs_ms: the duration of the QRS complex.
        qt_ms: the QT interval, from the onset of the QRS complex to the end of the T wave.
        qtc_ms: QT divided by the square root of the mean RR interval in seconds (Bazett's correction).
        t_qrs: the height of the T wave divided by the peak-to-peak amplitude of the QRS, over all leads together.
        uncertainty: the standard error of each of those five values, by name. It includes the method's own error.
        doubts: for each of the five, zero or a code for why it is NaN. `reasons` gives the same in words.
        limits_ms: `p_onset`, `p_end`, `qrs_onset`, `qrs_end`, `t_peak` and `t_end`, relative to the time of the beat.
        beat: `(leads, len(time))`, the averaged beat.
        beats: the number of beats that were averaged.
        trend: the same fields for each minute, on a leading axis. It is None for the result of `detect`.
    """

    pr_ms: Any
    qrs_ms: Any
    qt_ms: Any
    qtc_ms: Any
    t_qrs: Any
    uncertainty: dict[str, Any]
    doubts: dict[str, Any]
    limits_ms: dict[str, Any]
    beat: Any
    beats: Any
    trend: "Delineation | None" = None

    @property
    def time(self) -> np.ndarray:
        """The time axis of `beat`, in seconds from the QRS."""
        return TIME.copy()

    @property
    def reasons(self) -> dict[str, Any]:
        """For each of the five values, the reason why it is NaN, or an empty string."""
        return {name: np.array(_REASONS)[np.asarray(code)].tolist() for name, code in self.doubts.items()}


@lenient
def measure_waves(sums: BeatSums) -> Delineation:
    """Delineate the mean of the beats."""
    rr, means = jnp.maximum(sums.seconds / jnp.maximum(sums.number, 1), 0.2), subset_means(sums)
    size = jax.lax.stop_gradient(jnp.abs(means[0]).max(axis=-1))
    scaled = means / jnp.where(size > 0, size, 1)[:, None]
    qrs = _qrs(scaled)
    onset, end = qrs.limits
    p, t, t_heights = fit_p_and_t(scaled, onset, end, rr, sums.rr_histogram / (sums.weights.sum() + TINY))

    # Each interval runs from the QRS onset to one other limit, and has the errors of both.
    errors = {
        wave: jnp.hypot(1000 * jnp.hypot(error, qrs.errors[0]), _METHOD_ERROR)
        for wave, error in (("p", p.errors[0]), ("qrs", qrs.errors[1]), ("t", t.errors[1]))
    }
    codes = {
        name: jnp.select(
            [
                sums.number < _LEAST_BEATS,
                ~(wave.visible & qrs.visible),
                wave.at_edge | qrs.at_edge,
                errors[name] > _LARGEST_ERROR,
            ],
            [_TOO_FEW_BEATS, _IN_THE_NOISE, _AT_EDGE, _UNCERTAIN],
        )
        for name, wave in (("p", p), ("qrs", qrs), ("t", t))
    }

    def or_nan(value: Array, wave: str) -> Array:
        return jnp.where(codes[wave] == 0, value, jnp.nan)

    inside, gains = (onset <= TIME) & (end >= TIME), size * inverse_root(size.max()) ** 2
    extents = jnp.max(scaled, axis=-1, where=inside, initial=-2) - jnp.min(scaled, axis=-1, where=inside, initial=2)
    t_qrs = _length((t_heights * gains).T) / _length((extents * gains).T)
    figures = {
        "pr_ms": ("p", -1000 * p.limits[0], errors["p"]),
        "qrs_ms": ("qrs", 1000 * (end - onset), errors["qrs"]),
        "qt_ms": ("t", 1000 * t.limits[1], errors["t"]),
        "qtc_ms": ("t", 1000 * t.limits[1] / jnp.sqrt(rr), errors["t"] / jnp.sqrt(rr)),
        "t_qrs": ("t", t_qrs[0], _standard_error(t_qrs)),
    }
    names = "p_onset", "p_end", "qrs_onset", "qrs_end", "t_peak", "t_end"
    limits = zip(names, jnp.concatenate([onset + p.limits, qrs.limits, onset + t.limits]), strict=True)
    reliable: dict[str, Any] = {name: or_nan(value, wave) for name, (wave, value, _) in figures.items()}
    baseline = _smoothed(means[0], _SLOW_SMOOTHING)[:, jnp.argmin(jnp.abs(TIME - onset + _SLOW_SMOOTHING))]
    return Delineation(
        **reliable,
        uncertainty={name: or_nan(error, wave) for name, (wave, _, error) in figures.items()},
        doubts={name: codes[wave] for name, (wave, _, _) in figures.items()},
        limits_ms={name: or_nan(1000 * limit, name.split("_")[0]) for name, limit in limits},
        beat=means[0] - baseline[:, None],
        beats=sums.number,
    )


def _qrs(means: Array) -> Wave:
    """Find the onset and the end of the QRS in the full mean. Their errors come from the half-samples."""
    noise = jnp.mean(_smoothed(means[1:] - means[0], _SLOW_SMOOTHING) ** 2, axis=(0, 2))
    means = _smoothed(means, _QRS_SMOOTHING) * jax.lax.rsqrt(noise + 1e-5)[:, None]
    limits, at_edge = jax.vmap(_qrs_limits)(means)
    height = _length(means[0] - means[0, :, jnp.argmin(jnp.abs(TIME - limits[0, 0])), None]).max()
    visible = height > _ABOVE_NOISE * jnp.sqrt(jnp.mean((means[1:] - means[0]) ** 2) + 1e-12)
    return Wave(limits[0], _standard_error(limits), visible, at_edge[0])


def _qrs_limits(beat: Array) -> tuple[Array, Array]:
    """The quiet moments nearest to the steepest slope on both sides, and whether one is at the edge of the search."""
    time, velocity = jnp.asarray(TIME, float), _length(jnp.asarray(jnp.gradient(beat, axis=1)))
    steepest = jnp.argmax(jnp.where(np.abs(TIME) <= _MARK_REACH, velocity, 0))
    threshold = jnp.maximum(_QRS_EDGE * velocity[steepest], 1.5 * positive_median(velocity))
    sides = jnp.array([-1.0, 1.0])
    distance = sides[:, None] * (time - time[steepest])
    motion = neighbours(velocity, 2 * round(_QUIET * WIDE_RATE) + 1).max(axis=-1)
    motion = jnp.where((distance >= _QUIET) & (distance < _QRS_REACH), motion, jnp.inf)
    # On a side that never falls below the threshold, a moment is quiet if it is nearly as slow as the slowest.
    quiet = motion <= jnp.maximum(threshold, 1.5 * motion.min(axis=1, keepdims=True))
    nearest = jnp.min(distance, axis=1, where=quiet, initial=_QRS_REACH)
    return time[steepest] + sides * (nearest - _QUIET), jnp.any(nearest > _QRS_REACH - _QUIET)


def _standard_error(values: Array) -> Array:
    """The scatter of the half-samples about the full mean's value, from the mean absolute deviation."""
    return (np.pi / 2) ** 0.5 * jnp.mean(jnp.abs(values[1:] - values[0]), axis=0)


def _smoothed(x: Array, sigma: float) -> Array:
    time = jnp.asarray(TIME, float)
    kernel = jnp.exp(-0.5 * ((time - time[:, None]) / sigma) ** 2)
    return dot(x, kernel / kernel.sum(axis=0))


def _length(x: Array) -> Array:
    return jnp.sqrt(jnp.sum(x * x, axis=0) + 1e-20)
