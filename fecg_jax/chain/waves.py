"""The waves of the averaged fetal beat: where they begin and end, and how sure that is.

The beats are dealt into groups. The limits are found on the mean of them all, and again on balanced halves of the
groups, whose scatter is the uncertainty.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import hadamard

from ..core.arrays import dot, inverse_root, unit
from ..runtime.tracing import lenient
from .rhythm.beats import EMPTY, intervals, used
from .settings import FETAL_QRS_REACH, WIDE_RATE
from .signal.statistics import median_of, positive_median, weighted_mean
from .signal.windows import neighbours, padded, smooth

TIME = np.arange(-0.26, 0.48, 1 / WIDE_RATE)  # of the averaged beat, in seconds from the QRS
_GROUPS = 8
_HALVES = np.vstack([np.ones(_GROUPS), hadamard(_GROUPS)[1:] > 0, hadamard(_GROUPS)[1:] < 0])
_ECTOPIC_CHANGE = 0.15  # of an interval from those around it
_ECTOPIC_MISFIT = 3.0  # of a QRS from the median, over the usual misfit
_LEAST_BEATS = 2 * _GROUPS
_QRS_WIDTH, _P_WIDTH, _T_WIDTH = 0.002, 0.005, 0.009  # seconds: the standard deviations of the smoothing
_MAINS_PERIOD = 9  # samples, between those of 50 and 60 Hz: a mean over it hides the notch's ringing, and delays little
_QRS_EDGE = 0.09  # of the QRS's highest speed, at which it begins and ends
_T_LIMB = 0.45  # of the T wave's highest speed; its last limb is the last that is this fast
_ABOVE_NOISE = 4.0  # a wave's height over the noise of the mean beat
_MOST_UNSURE = 20.0  # milliseconds


class Doubt(IntEnum):
    """Why a figure is NaN."""

    NONE = 0
    TOO_FEW_BEATS = 1
    IN_THE_NOISE = 2
    UNSTEADY = 3


_REASONS = ("", "too few regular beats", "the wave is not above the noise", "its limits differ too much between beats")


class Sums(NamedTuple):
    """What is gathered of some beats. Those of several stretches add up."""

    beats: Array  # (groups, leads, time), weighted
    weights: Array  # (groups, leads, 1)
    number: Array
    seconds: Array  # the sum of their intervals


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Delineation:
    """The waves of a fetus's averaged beat. A figure that is not sure is NaN, and ``reasons`` says why.

    Attributes:
        pr_ms, qrs_ms, qt_ms: from the onset of P to that of the QRS, and from there to its end and to that of T.
        qtc_ms: QT over the square root of the mean interval in seconds (Bazett).
        t_qrs: the height of T over the range of the QRS, over all leads together.
        uncertainty: the standard error of each of those five, by name.
        doubts: a code for each; ``reasons`` has them in words.
        limits_ms: ``p_onset``, ``p_end``, ``qrs_onset``, ``qrs_end``, ``t_peak`` and ``t_end``, from the beat.
        beat: ``(leads, len(time))``, the averaged beat.
        beats: how many went into it.
        trend: the same for each minute, on a leading axis; None for a `Detection`.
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
        """The axis of ``beat``, in seconds from the QRS."""
        return TIME.copy()

    @property
    def reasons(self) -> dict[str, Any]:
        """For each figure, why it is NaN; empty if it is not."""
        return {name: np.array(_REASONS)[np.asarray(code)].tolist() for name, code in self.doubts.items()}


@lenient
def gather(ecg: Array, slots: Array, fs: Any) -> Sums:
    """Sum the regular beats of ``(leads, samples)``. A noisy beat counts for less, and an ectopic one for nothing."""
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
    # A beat's stretch may reach the next QRS, which must stay out too if it is ectopic.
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
    """Find the limits."""
    interval = jnp.maximum(sums.seconds / jnp.maximum(sums.number, 1), 0.2)
    means, weights = (jnp.tensordot(jnp.asarray(_HALVES, float), part, 1, precision="highest") for part in sums[:2])
    means = means / jnp.where(weights > 0, weights, 1)
    size = jax.lax.stop_gradient(jnp.abs(means[0]).max(axis=-1, keepdims=True))
    scaled = means / jnp.where(size > 0, size, 1)
    # A half differs from the whole by as much as the whole does from the truth. Each lead counts by that noise.
    floor = jnp.mean(_blurred(scaled[1:] - scaled[0], _P_WIDTH) ** 2, axis=(0, 2))[:, None]
    scaled = scaled * inverse_root((floor + 1e-5) * (size > 0))
    limits, heights = jax.vmap(_limits, (0, None))(scaled, interval)
    noise = {name: jnp.sqrt(jnp.mean(_blurred(scaled[1:] - scaled[0], width) ** 2) + 1e-12) for name, width in _WIDTHS}
    seen = {name: heights[name][0] > _ABOVE_NOISE * noise[name] for name in noise}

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
            [sums.number < _LEAST_BEATS, ~(seen[wave] & seen["qrs"]), error > _MOST_UNSURE],
            [Doubt.TOO_FEW_BEATS.value, Doubt.IN_THE_NOISE.value, Doubt.UNSTEADY.value],
        )
        for wave, error in steady.items()
    }

    def if_sure(value: Array, wave: str) -> Array:
        return jnp.where(doubt[wave] == 0, value, jnp.nan)

    sure: dict[str, Any] = {name: if_sure(values[0], wave) for name, (values, wave) in figures.items()}
    return Delineation(
        **sure,
        uncertainty={name: if_sure(errors[name], wave) for name, (_, wave) in figures.items()},
        doubts={name: doubt[wave] for name, (_, wave) in figures.items()},
        limits_ms={name: if_sure(values[0], name.split("_")[0]) for name, values in limits.items()},
        beat=means[0] - _at(_blurred(means[0], _P_WIDTH), onset[0] / 1000 - _P_WIDTH)[:, None],
        beats=sums.number,
    )


_WIDTHS = (("qrs", _QRS_WIDTH), ("p", _P_WIDTH), ("t", _T_WIDTH))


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
    """Where a limb levels out: the corner of the largest trapezium between its steepest point and one beyond it.

    It needs no threshold and no baseline.
    """
    direction = unit(_at(_velocity(wave), steepest)) * jnp.sign(beyond - steepest)
    area = dot(direction, wave - _at(wave, steepest)[:, None]) * jnp.abs(2 * beyond - TIME - steepest)
    return _best(area, jnp.minimum(steepest, beyond), jnp.maximum(steepest, beyond))


def _limits(beat: Array, interval: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """The limits in milliseconds, and each wave's height, from the speed at which the leads' vector moves."""
    time, sharp = jnp.asarray(TIME, float), _blurred(beat, _QRS_WIDTH)
    speed = _length(_velocity(sharp))
    top = _best(speed, -0.03, 0.03)
    level = jnp.maximum(_QRS_EDGE * _at(speed, top), 1.5 * positive_median(speed))
    motion = neighbours(speed, 7).max(axis=-1)
    still = motion < level  # the limit is the nearest such moment, or failing that the stillest
    onset = _best(jnp.where(still, time, -1 - motion), top - 0.06, top - 0.006) + 0.006
    end = _best(jnp.where(still, -time, -1 - motion), top + 0.006, top + 0.07) - 0.006

    # Without the QRS, which smoothing would spread into the slow waves.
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
