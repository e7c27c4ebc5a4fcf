"""Clean the intervals between beats, and record why any is left out.

Each interval is compared with the usual interval around it. The tolerance adapts to the heart's own beat-to-beat
variability, so a quiet rhythm is cleaned closely and a lively one keeps its real variation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy  # It loads each submodule on first use, so `analyze` starts without them.

from .false_signal import false_signal
from .traces import FASTEST_BPM, SLOWEST_BPM, bridged, runs

LOST, MISSED, FALSE, FALSE_SIGNAL = "lost signal", "missed beat or pause", "false beat", "false signal"
RESOLUTION = 0.001  # seconds; variability is not read more finely than this, so a smaller error does not count
EARLY, AFTER_EARLY, IRREGULAR = "early beat", "after an early beat", "irregular"
_TOLERANCES = 0.05, 0.2  # the least and the most, as shares of the usual interval
_SPREADS = 6.0  # the tolerance between those, in median changes of the interval
_SPREAD_WINDOW = 61  # intervals
_PATTERNS = (1, 2, 3)  # beats after which a rhythm repeats: sinus rhythm, bigeminy and trigeminy
_LONGEST, _SHORTEST = 1.55, 0.5  # of the usual interval: a beat is missing above one, and false below the other
_LARGEST_STEP = 0.25  # of the usual interval, from one interval to the next
_ABRUPT = 1.5  # tolerances, from one interval to the next
_GAP_MISFIT = 2.5  # tolerances, by which a gap may differ from a whole number of intervals
_MIXED = 2  # intervals on each side of false signal, which may span both rhythms
_MOST_COUNTED = 4  # intervals in a gap; in a longer gap their number is too uncertain


class TimedBeats(NamedTuple):
    """Beats, the standard error of their times, and the lost stretches ``(stretches, 2)``, all in seconds."""

    times: np.ndarray
    error: float
    lost: np.ndarray

    @classmethod
    def from_samples(cls, beats: np.ndarray, lost: np.ndarray, fs: float) -> Self:
        """Whole sample indices have the error of rounding. Fractional ones are taken to be exact."""
        rounded = 1 / fs > RESOLUTION and not np.any(beats % 1)
        return cls(beats / fs, 1 / (fs * np.sqrt(12)) if rounded else 0.0, lost / fs)


@dataclass(frozen=True, eq=False)
class Intervals:
    """The intervals between beats, without the false beats. All times are in seconds.

    Attributes:
        kept: for each beat that was given, False if it was removed as false.
        times: the beats that were kept.
        reasons: why the interval that ends at each of ``times[1:]`` is left out; empty for a clean one.
        usual: the usual length of the intervals around each.
        tolerance: how far each may be from the usual length.
    """

    kept: np.ndarray
    times: np.ndarray
    reasons: np.ndarray
    usual: np.ndarray
    tolerance: np.ndarray

    @property
    def normal(self) -> np.ndarray:
        """The normal-to-normal intervals, with NaN for those that are left out."""
        return np.where(self.reasons == "", np.diff(self.times), np.nan)

    def typical_bpm(self) -> float:
        """The median rate. Irregular intervals count as their local mean, since in bigeminy none of them is typical."""
        measured = ~np.isin(self.reasons, (LOST, MISSED, FALSE, FALSE_SIGNAL))
        if not measured.any():
            return float("nan")
        lengths = np.diff(self.times)[measured]
        local_mean = scipy.ndimage.uniform_filter1d(lengths, int(np.lcm.reduce(_PATTERNS)), mode="mirror")
        return float(np.median(60 / np.where(self.reasons[measured] == "", lengths, local_mean)))

    def without_false_signal(self, is_real: Callable[[np.ndarray], bool] | None) -> Self:
        """Leave out the stretches that the rate jumps to, unless ``is_real`` accepts their ``(intervals, 2)``."""
        clean = np.flatnonzero(self.reasons == "")
        reasons, limits = self.reasons.copy(), np.column_stack([self.times[:-1], self.times[1:]])
        for start, stop in runs(false_signal(self.times[1:], 60 / self.normal)[clean]):
            if not (is_real and is_real(limits[clean[start:stop]])):
                span = reasons[max(clean[start] - _MIXED, 0) : clean[stop - 1] + _MIXED + 1]
                span[span == ""] = FALSE_SIGNAL
        return replace(self, reasons=reasons)

    def with_short_gaps_filled(self) -> tuple[np.ndarray, np.ndarray]:
        """The beat times, with an estimate of those that a short gap hides, and the intervals; NaN in other gaps.

        The time between two good beats is exact, and the number of beats in a short gap is certain. Dropping the gap
        would add noise to an epoch's mean, and that noise is as large as a low STV.
        """
        normal = self.normal
        clean = np.isfinite(normal)
        if clean.sum() < 2:
            return self.times, normal
        # Number the beats, counting the hidden ones, and predict the hidden intervals from the clean ones.
        gaps, counts = runs(~clean), clean.astype(int)
        durations = np.diff(self.times[gaps]).ravel()
        counts[gaps[:, 0]] = np.maximum(np.round(durations / self.usual[gaps[:, 0]]), 1)
        firsts, lengths = np.cumsum(counts) - counts, np.repeat(normal, counts)
        numbers = np.arange(len(lengths))
        predicted = scipy.interpolate.CubicSpline(firsts[clean], normal[clean])(
            np.clip(numbers, *firsts[clean][[0, -1]])
        )
        expected = bridged(lengths)
        times = np.append(np.repeat(self.times[:-1], counts), self.times[-1])
        for (start, stop), duration in zip(gaps, durations, strict=True):
            count = counts[start]
            hidden, mean = slice(firsts[start], firsts[start] + count), duration / count
            is_short = count <= _MOST_COUNTED and set(self.reasons[start:stop]) <= {LOST, MISSED, FALSE}
            shares = np.full(count, mean)
            if is_short and abs(duration - expected[hidden].sum()) <= _GAP_MISFIT * self.tolerance[start]:
                lengths[hidden] = shares = shares + predicted[hidden] - predicted[hidden].mean()
            times[hidden] += np.cumsum(shares) - shares
        return times, lengths


def clean_intervals(times: np.ndarray, lost: np.ndarray) -> Intervals:
    """Remove the false beats, and classify the intervals between the others.

    Args:
        times: ``(beats,)``, rising, in seconds.
        lost: ``(stretches, 2)``, the start and stop of each lost stretch, in seconds.
    """
    lengths = _measured(times, lost)
    kept = np.ones(len(times), bool)
    if np.isfinite(lengths).any():
        kept[1:-1] = ~_splits_an_interval(lengths)
        lengths = _measured(times[kept], lost)
    if not np.isfinite(lengths).any():
        return Intervals(kept, times[kept], np.full(len(lengths), LOST), *np.ones((2, len(lengths))))
    usual, tolerance = _expected(lengths)
    return Intervals(kept, times[kept], _reasons(lengths, usual, tolerance), usual, tolerance)


def overlaps_a_loss(times: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """For each interval between ``times``, whether any of the ``lost`` stretches overlaps it."""
    begun = np.searchsorted(np.sort(lost[:, 0]), times[1:])
    ended = np.searchsorted(np.sort(lost[:, 1]), times[:-1], side="right")
    return begun > ended


def _measured(times: np.ndarray, lost: np.ndarray) -> np.ndarray:
    lengths = np.diff(times)
    return np.where(overlaps_a_loss(times, lost) | (lengths > 60 / SLOWEST_BPM), np.nan, lengths)


def _expected(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The usual interval at each place, and the tolerance around it."""
    known = np.isfinite(lengths)
    ratios = lengths[known] / _usual(lengths[known])
    if (plausible := (ratios >= _SHORTEST) & (ratios <= _LONGEST)).any():
        known[known] = plausible
    values = lengths[known]
    usual, spread = np.full((2, len(lengths)), np.nan)
    usual[known] = _usual(values)
    # A pattern of early beats changes much from one beat to the next, but little from one repeat to the next.
    changes = [np.abs(values - np.roll(values, period)) for period in _PATTERNS]
    spread[known] = np.min([_median(change, _SPREAD_WINDOW) for change in changes], axis=0)
    usual = bridged(usual)
    return usual, np.clip(_SPREADS * bridged(spread), _TOLERANCES[0] * usual, _TOLERANCES[1] * usual)


def _splits_an_interval(lengths: np.ndarray) -> np.ndarray:
    """For each inner beat, whether its two intervals add up to one.

    A false beat near a true one makes both look false. The better fit is removed, unless they are too close to tell.
    """
    usual, tolerance = (values[1:] for values in _expected(lengths))
    misfit = np.nan_to_num(np.abs(lengths[:-1] + lengths[1:] - usual), nan=np.inf)
    padded = np.pad(misfit, 1, constant_values=np.inf)
    rival = np.minimum(padded[:-2], padded[2:])
    has_fragment = np.minimum(lengths[:-1], lengths[1:]) < _SHORTEST * usual
    allowed = np.where(has_fragment, _TOLERANCES[1] * usual, tolerance)
    # A false beat just inside a gap has no rival. Its fragment must not be added to the whole interval beside it.
    improves = misfit < np.abs(np.maximum(lengths[:-1], lengths[1:]) - usual)
    return (misfit <= allowed) & improves & (misfit + tolerance / 2 < rival)


def _reasons(lengths: np.ndarray, usual: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    missed = lengths > _LONGEST * usual
    fragment = (lengths < _SHORTEST * usual) | (lengths < 60 / FASTEST_BPM)
    steps = np.abs(np.diff(np.where(missed | fragment, np.nan, lengths), prepend=np.nan))
    # The extreme of a quick deceleration is far from the usual interval too, but the rate gets there smoothly.
    abrupt = steps > _ABRUPT * tolerance
    deviation = np.abs(lengths - usual)
    unusual = (deviation > tolerance) & (abrupt | _next(abrupt)) | (deviation > _TOLERANCES[1] * usual)
    early = unusual & (lengths < usual) & ~fragment
    late = unusual & (lengths > usual) & ~missed & ~_previous(early)
    rules = {  # the first that holds gives the reason
        LOST: np.isnan(lengths),
        MISSED: missed,
        FALSE: fragment | _previous(fragment) | _next(fragment),
        EARLY: early,
        AFTER_EARLY: _previous(early),
        IRREGULAR: late | (_previous(late) & abrupt) | (steps > _LARGEST_STEP * usual),
    }
    return np.select(list(rules.values()), list(rules), "")


def _usual(lengths: np.ndarray) -> np.ndarray:
    """Medians follow a step in the rate. In bigeminy these two pick opposite kinds of interval, hence their mean."""
    return (_median(lengths, 9) + _median(lengths, 11)) / 2


def _median(series: np.ndarray, size: int) -> np.ndarray:
    return scipy.ndimage.median_filter(series, min(size, 2 * len(series) - 1), mode="mirror")


def _previous(mask: np.ndarray) -> np.ndarray:
    return np.append(False, mask)[:-1]


def _next(mask: np.ndarray) -> np.ndarray:
    return np.append(mask, False)[1:]
