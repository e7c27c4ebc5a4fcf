"""Find the boundaries of the P, QRS and T waves on the averaged fetal beat, and estimate their uncertainty.

The beats are assigned to eight groups in turn. The boundaries are found on the mean of all the groups, and again on
balanced half-samples of the groups. The scatter of the half-samples gives the standard error.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import hadamard

from .._runtime.tracing import lenient
from ..bse.core.arrays import dot, inverse_root, unit
from ..chain.rhythm.beats import EMPTY, intervals, used
from ..chain.settings import FETAL_QRS_REACH, WIDE_RATE
from ..chain.signal.statistics import median_of, positive_median, weighted_mean
from ..chain.signal.windows import neighbours, padded, smooth

TIME = np.arange(-0.26, 0.48, 1 / WIDE_RATE)  # of the averaged beat, in seconds from the QRS
_GROUPS = 8
# A row of weights for the groups: first all of them, and then each balanced half.
_HALVES = np.vstack([np.ones(_GROUPS), hadamard(_GROUPS)[1:] > 0, hadamard(_GROUPS)[1:] < 0])
_ECTOPIC_CHANGE = 0.15  # the relative change from the neighbouring intervals that marks a beat as ectopic
_ECTOPIC_MISFIT = 3.0  # a QRS is ectopic if it differs from the median QRS by this many times the usual amount
_LEAST_BEATS = 2 * _GROUPS
_QRS_WIDTH, _P_WIDTH, _T_WIDTH = 0.002, 0.005, 0.009  # seconds: the standard deviations of the smoothing
_WIDTHS = {"qrs": _QRS_WIDTH, "p": _P_WIDTH, "t": _T_WIDTH}
_MAINS_PERIOD = 9  # samples, between the periods of 50 and 60 Hz; a mean over it removes the notch filter's ringing
_QRS_EDGE = 0.09  # the QRS begins and ends where its speed falls to this fraction of its maximum
_T_LIMB = 0.45  # the T wave's final limb is the last slope that reaches this fraction of its highest speed
_ABOVE_NOISE = 4.0  # the least height of a measurable wave, in standard deviations of the mean beat's noise
_LARGEST_ERROR = 20.0  # milliseconds; an interval with a larger standard error is NaN


class Doubt(IntEnum):
    """Why a measurement is NaN."""

    NONE = 0
    TOO_FEW_BEATS = 1
    IN_THE_NOISE = 2
    UNSTEADY = 3


_REASONS = ("", "too few regular beats", "the wave is not above the noise", "its limits differ too much between beats")


class Sums(NamedTuple):
    """Sums over the regular beats of a stretch of signal. The sums of several stretches can be added."""

    beats: Array  # (groups, leads, time), weighted
    weights: Array  # (groups, leads, 1)
    number: Array  # of beats
    seconds: Array  # the sum of their intervals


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
        uncertainty: the standard error of each of those five values, by name.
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
def gather(ecg: Array, slots: Array, fs: Any) -> Sums:
    """Sum the regular beats of `(leads, samples)`. Noisy beats get a lower weight, and ectopic beats are left out."""
    beats = jnp.where(slots >= 0, slots / fs, EMPTY)
    last = intervals(beats)
    usual, coming = positive_median(neighbours(last, 9)), padded(last[1:], 0, 1)
    regular = used(beats) & (jnp.maximum(jnp.abs(last - usual), jnp.abs(coming - usual)) < _ECTOPIC_CHANGE * usual)
    place = slots[:, None] + jnp.asarray(TIME, float) * fs
    regular &= (place[:, 0] >= 0) & (place[:, -1] < ecg.shape[1] - 1)
    whole = jnp.floor(place).astype(int)
    shapes = ecg[:, whole] + (ecg[:, whole + 1] - ecg[:, whole]) * (place - whole)
    shapes = jnp.where(regular[:, None], shapes - shapes.mean(axis=-1, keepdims=True), 0)

    measured = jnp.mean(ecg[:, whole[:, ::8]] != 0, axis=-1) > 0.9
    size = jax.lax.stop_gradient(jnp.abs(shapes).max(axis=(1, 2), keepdims=True))
    errors = ((shapes - median_of(shapes.mT, regular)[:, None]) / jnp.where(size > 0, size, 1)) ** 2
    misfit, in_qrs = (
        jnp.mean(errors, axis=-1, where=span) * regular for span in (None, np.abs(TIME) < FETAL_QRS_REACH)
    )
    odd = jnp.mean(in_qrs / positive_median(in_qrs)[:, None], axis=0)
    ectopic = odd >= _ECTOPIC_MISFIT * positive_median(odd)
    regular &= ~ectopic
    # A beat's window may reach the next QRS. If that one is ectopic, the mean of the other beats replaces it.
    reached = padded(ectopic, -1, 1)[:, None] & (coming[:, None] - FETAL_QRS_REACH < jnp.asarray(TIME, float))
    others = weighted_mean(shapes.swapaxes(1, 2), (regular[:, None] & ~reached).T)
    shapes = jnp.where(reached, others[:, None], shapes)
    level = positive_median(misfit)[:, None]
    weights = jax.lax.stop_gradient(level / jnp.maximum(misfit, level / 2)) * (regular & measured)
    members = (jnp.cumsum(regular) % _GROUPS == jnp.arange(_GROUPS)[:, None]) * weights[:, None]
    sums = dot(members, shapes).swapaxes(0, 1), members.sum(axis=-1).T[..., None]
    return Sums(*sums, regular.sum(), jnp.sum(last * regular))


@lenient
def measure(sums: Sums) -> Delineation:
    """Measure the waves of the mean beat. Their standard errors come from the half-samples."""
    interval = jnp.maximum(sums.seconds / jnp.maximum(sums.number, 1), 0.2)
    means, weights = (jnp.tensordot(jnp.asarray(_HALVES, float), part, 1, precision="highest") for part in sums[:2])
    means = means / jnp.where(weights > 0, weights, 1)
    size = jax.lax.stop_gradient(jnp.abs(means[0]).max(axis=-1, keepdims=True))
    scaled = means / jnp.where(size > 0, size, 1)
    # The difference between a half-sample's mean and the full mean estimates the noise. Each lead is divided by it.
    floor = jnp.mean(_blurred(scaled[1:] - scaled[0], _P_WIDTH) ** 2, axis=(0, 2))[:, None]
    scaled = scaled * inverse_root((floor + 1e-5) * (size > 0))
    limits, heights = jax.vmap(_limits, (0, None))(scaled, interval)
    power = {wave: jnp.mean(_blurred(scaled[1:] - scaled[0], width) ** 2) for wave, width in _WIDTHS.items()}
    visible = {wave: heights[wave][0] > _ABOVE_NOISE * jnp.sqrt(power[wave] + 1e-12) for wave in power}

    qt, onset = limits["t_end"] - limits["qrs_onset"], limits["qrs_onset"]
    figures = {
        "pr_ms": (onset - limits["p_onset"], "p"),
        "qrs_ms": (limits["qrs_end"] - onset, "qrs"),
        "qt_ms": (qt, "t"),
        "qtc_ms": (qt / jnp.sqrt(interval), "t"),
        "t_qrs": (jax.vmap(_t_over_qrs)(means / (size.max() + 1e-30), limits), "t"),
    }
    errors = {name: 1.25 * jnp.mean(jnp.abs(values[1:] - values[0])) for name, (values, _) in figures.items()}
    steady = {"p": errors["pr_ms"], "qrs": errors["qrs_ms"], "t": errors["qt_ms"]}
    doubt = {
        wave: jnp.select(
            [sums.number < _LEAST_BEATS, ~(visible[wave] & visible["qrs"]), error > _LARGEST_ERROR],
            [Doubt.TOO_FEW_BEATS.value, Doubt.IN_THE_NOISE.value, Doubt.UNSTEADY.value],
        )
        for wave, error in steady.items()
    }

    def or_nan(value: Array, wave: str) -> Array:
        return jnp.where(doubt[wave] == 0, value, jnp.nan)

    reliable: dict[str, Any] = {name: or_nan(values[0], wave) for name, (values, wave) in figures.items()}
    return Delineation(
        **reliable,
        uncertainty={name: or_nan(errors[name], wave) for name, (_, wave) in figures.items()},
        doubts={name: doubt[wave] for name, (_, wave) in figures.items()},
        limits_ms={name: or_nan(values[0], name.split("_")[0]) for name, values in limits.items()},
        beat=means[0] - _at(_blurred(means[0], _P_WIDTH), onset[0] / 1000 - _P_WIDTH)[:, None],
        beats=sums.number,
    )


def _blurred(x: Array, width: float) -> Array:
    time = jnp.asarray(TIME, float)
    kernel = jnp.exp(-0.5 * ((time - time[:, None]) / width) ** 2)
    return dot(x, kernel / kernel.sum(axis=0))


def _at(x: Array, moment: Array) -> Array:
    return x[..., jnp.argmin(jnp.abs(TIME - moment))]


def _velocity(x: Array) -> Array:
    return jnp.asarray(jnp.gradient(x, axis=1))


def _length(x: Array) -> Array:
    return jnp.sqrt(jnp.sum(x * x, axis=0) + 1e-20)


def _best(score: Array, start: Any, stop: Any) -> Array:
    """The time of the highest score between two times."""
    time = jnp.asarray(TIME, float)
    return time[jnp.argmax(jnp.where((time >= start) & (time <= stop), score, -jnp.inf))]


def _foot(wave: Array, steepest: Array, beyond: Array) -> Array:
    """The time at which a slope levels out, by the trapezium method, which needs no threshold and no baseline.

    It is the corner of the largest trapezium between the steepest point of the slope and a point beyond the wave.
    """
    direction = unit(_at(_velocity(wave), steepest)) * jnp.sign(beyond - steepest)
    area = dot(direction, wave - _at(wave, steepest)[:, None]) * jnp.abs(2 * beyond - TIME - steepest)
    return _best(area, jnp.minimum(steepest, beyond), jnp.maximum(steepest, beyond))


def _limits(beat: Array, interval: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """The boundaries in milliseconds, and each wave's height. They are found from the speed of the leads' vector."""
    time, sharp = jnp.asarray(TIME, float), _blurred(beat, _QRS_WIDTH)
    speed = _length(_velocity(sharp))
    top = _best(speed, -0.03, 0.03)
    level = jnp.maximum(_QRS_EDGE * _at(speed, top), 1.5 * positive_median(speed))
    motion = neighbours(speed, 7).max(axis=-1)
    still = motion < level  # the boundary is the nearest such sample, or the slowest sample if there is none
    onset = _best(jnp.where(still, time, -1 - motion), top - 0.06, top - 0.006) + 0.006
    end = _best(jnp.where(still, -time, -1 - motion), top + 0.006, top + 0.07) - 0.006

    # Replace the QRS with a straight line, because smoothing would spread it into the P and T waves.
    share = jnp.clip((time - onset) / (end - onset + 1e-6), 0, 1)
    slow = jnp.where(
        (time > onset) & (time < end), _at(sharp, onset)[:, None] * (1 - share) + _at(sharp, end)[:, None] * share, beat
    )
    wave = _blurred(slow, _P_WIDTH)
    earliest = onset - jnp.minimum(0.33 * interval, 0.2)
    bump = wave - _blurred(slow, 5 * _P_WIDTH)
    peak = _best(_length(bump), earliest + 0.02, onset - 0.02)
    rise = dot(unit(_at(bump, peak)), _velocity(wave))
    up, down = _best(rise, peak - 0.03, peak), _best(-rise, peak, jnp.minimum(peak + 0.03, onset))
    p_onset, p_end = _foot(wave, up, up - 0.03), _foot(wave, down, jnp.minimum(down + 0.03, onset))
    p_height = _length(_at(wave, peak) - (_at(wave, p_onset) + _at(wave, p_end)) / 2)

    wave = _blurred(slow, _T_WIDTH)
    speed, latest = _length(_velocity(wave)), jnp.minimum(onset + 0.68 * interval, TIME[-1])
    first, last = jnp.maximum(end + 0.04, onset + 0.26 * interval), latest - 0.03
    crest = (speed >= jnp.roll(speed, 1)) & (speed >= jnp.roll(speed, -1)) & (time >= first) & (time <= last)
    limb = crest & (speed >= _T_LIMB * jnp.max(speed * crest))
    steepest = _best(jnp.where(limb, 1 + time, 0.1 * speed / speed.max()), first, last)
    t_end = _foot(smooth(slow, _MAINS_PERIOD), steepest, jnp.minimum(steepest + 0.055, latest))
    t_size = _length(wave - _at(wave, t_end)[:, None])
    t_peak = _best(t_size, jnp.maximum(steepest - 0.07, end), steepest)

    limits = {"p_onset": p_onset, "p_end": p_end, "qrs_onset": onset, "qrs_end": end, "t_peak": t_peak, "t_end": t_end}
    heights = {"p": p_height, "qrs": jnp.max(_length(sharp - _at(sharp, onset)[:, None])), "t": _at(t_size, t_peak)}
    return {name: 1000 * value for name, value in limits.items()}, heights


def _t_over_qrs(beat: Array, limits: dict[str, Array]) -> Array:
    onset, end, peak = (limits[name] / 1000 for name in ("qrs_onset", "qrs_end", "t_peak"))
    inside, wave = (onset <= TIME) & (end >= TIME), _blurred(beat, _P_WIDTH)
    extent = jnp.max(beat, axis=1, where=inside, initial=-2) - jnp.min(beat, axis=1, where=inside, initial=2)
    return _length(_at(wave, peak) - _at(wave, onset - 2 * _P_WIDTH)) / _length(extent)
