"""The figures of any part of a recording, or the reasons that they cannot be given."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...metrics import rates
from ...metrics.rates import TRACE_RATE
from .baseline import baseline_of, spells
from .events import Event, Excursions
from .intervals import RESOLUTION, Intervals, TimedBeats, clean_intervals, overlaps_a_loss
from .traces import bridged
from .variability import BANDS, EPOCHS, band_powers, dawes_redman, error_powers, time_integral

_BEAT_TO_BEAT = ("rmssd_ms", "sdnn_ms", *BANDS)
_MEASURES = ("baseline_bpm", "stv_ms", "ltv_ms", *_BEAT_TO_BEAT)
_COUNTS = ("accelerations", "decelerations", "early_beats", "pauses")
_SPELLS = ("bradycardia_s", "tachycardia_s")
FIGURES = ("clean_share", *_MEASURES, *_COUNTS, *_SPELLS)
_FOR_BASELINE, _FOR_EVENTS, _FOR_SPREAD, _FOR_SPECTRUM = 5.0, 30.0, 30.0, 120.0  # seconds of clean signal
_OUTLYING_MINUTE = 3.0  # times the median STV; a minute above that is left out (Wolf et al. 2019)

Measures = dict[str, float | str]  # each figure's value, or the reason that it has none


class IntervalSeries(NamedTuple):
    """Intervals in milliseconds, or NaN, each of which holds from one edge to the next. Edges are in seconds."""

    edges: np.ndarray
    lengths: np.ndarray

    def between(self, start: float, stop: float) -> "IntervalSeries":
        """The part between two times."""
        first = max(int(np.searchsorted(self.edges, start, side="right")) - 1, 0)
        last = int(np.searchsorted(self.edges, stop))
        return IntervalSeries(np.clip(self.edges[first : last + 1], start, stop), self.lengths[first:last])

    def trace(self, duration: float) -> np.ndarray:
        """The rate in bpm at 4 Hz."""
        return rates.trace(self.edges, 60_000 / self.lengths, duration)


class Series:
    """A cleaned recording, from beats or from a clean 4 Hz trace. Its costly parts are computed on first use.

    Args:
        source: the beats, or the trace.
        duration: the length of the recording in seconds.
        is_real: see `Intervals.without_false_signal`.

    Attributes:
        normal: the clean intervals.
        filled: the same with the short gaps filled, for the figures that need a continuous signal.
    """

    def __init__(
        self, source: TimedBeats | np.ndarray, duration: float, is_real: Callable[[np.ndarray], bool] | None = None
    ) -> None:
        self.duration = duration
        self.beats: TimedBeats | None = None
        self.cleaned: Intervals | None = None
        if isinstance(source, TimedBeats):
            self.beats, self.cleaned = source, clean_intervals(source.times, source.lost).without_false_signal(is_real)
            times, lengths = self.cleaned.with_short_gaps_filled()
            self.normal = IntervalSeries(self.cleaned.times, 1000 * self.cleaned.normal)
            self.filled = IntervalSeries(times, 1000 * lengths)
            self.trace, self.filled_trace = self.normal.trace(duration), self.filled.trace(duration)
        else:
            self.normal = self.filled = IntervalSeries(np.arange(len(source) + 1) / TRACE_RATE, 60_000 / source)
            self.trace = self.filled_trace = source

    @cached_property
    def baseline(self) -> np.ndarray:
        """In bpm, at each sample of the trace."""
        return baseline_of(self.filled_trace)

    @cached_property
    def excursions(self) -> Excursions:
        """The trace's departures from the baseline."""
        return Excursions(self.filled_trace, self.baseline)

    @cached_property
    def events(self) -> dict[str, list[Event]]:
        """The accelerations and the decelerations."""
        return {"accelerations": self.excursions.accelerations(), "decelerations": self.excursions.decelerations()}

    @cached_property
    def counted(self) -> dict[str, np.ndarray]:
        """The times of everything that is counted."""
        counted = {name: np.array([event.start for event in events]) for name, events in self.events.items()}
        if self.beats:
            times, _, lost = self.beats
            early, pauses = rates.irregular_beats(np.where(overlaps_a_loss(times, lost), np.nan, 60 / np.diff(times)))
            counted |= {"early_beats": times[1:][early], "pauses": times[:-1][pauses]}
        return counted

    @cached_property
    def spells(self) -> dict[str, np.ndarray]:
        """For each sample, whether it is in a bradycardia, and whether in a tachycardia."""
        return dict(zip(_SPELLS, spells(self.excursions.rates, self.baseline), strict=True))

    @cached_property
    def decelerating(self) -> np.ndarray:
        """For each sample, whether it is in a deceleration by the Dawes-Redman rules.

        A fall into bradycardia counts as a deceleration from the baseline around it, however long it lasts.
        """
        slow, excursions = self.spells["bradycardia_s"], self.excursions
        if slow.any() and np.isfinite(self.baseline[~slow]).any():
            excursions = Excursions(self.filled_trace, bridged(np.where(slow, np.nan, self.baseline)))
        mask = np.zeros(len(self.trace), bool)
        for event in excursions.dawes_redman_decelerations():
            mask[event.samples()] = True
        return mask

    def measure(self, start: float, stop: float) -> Measures:
        """Every figure between two times."""
        normal, filled = self.normal.between(start, stop), self.filled.between(start, stop)
        samples = slice(round(start * TRACE_RATE), math.ceil(stop * TRACE_RATE))
        clean = float(time_integral(normal.edges, np.isfinite(normal.lengths), np.array([start, stop]))[0])

        measures: Measures = dict.fromkeys(FIGURES, "a 4 Hz trace has no single beats")
        measures["clean_share"] = clean / (stop - start) if stop > start else 0.0
        measures["baseline_bpm"] = _needs(_FOR_BASELINE)
        if clean >= _FOR_BASELINE:
            measures["baseline_bpm"] = float(np.median(self.baseline[samples][np.isfinite(self.trace[samples])]))
        measures |= _variation(filled, start, self.baseline[samples], self.decelerating[samples])
        if self.beats:
            beat_to_beat = _spread(normal.lengths) | _spectrum(normal, filled, clean)
            measures |= _resolved(beat_to_beat, self.beats.error, normal.lengths)
        for name, times in self.counted.items():
            measures[name] = int(np.diff(np.searchsorted(times, [start, stop if stop < self.duration else np.inf]))[0])
        for name, mask in self.spells.items():
            measures[name] = float(np.sum(mask[samples] & ~self.excursions.in_long_loss[samples]) / TRACE_RATE)
        if clean < _FOR_EVENTS:  # a count of 0 would claim that there was no event
            measures |= dict.fromkeys([*self.events, *_SPELLS], _needs(_FOR_EVENTS))
        return measures


def _variation(steps: IntervalSeries, start: float, baseline: np.ndarray, decelerating: np.ndarray) -> Measures:
    minute = round(60 * TRACE_RATE)
    firsts = np.arange(0, len(baseline), minute)
    middles = np.minimum(firsts[:, None] + (2 * np.arange(EPOCHS) + 1) * minute // (2 * EPOCHS), len(baseline) - 1)
    short_term, long_term = dawes_redman(*steps, start, 60_000 / baseline[middles])
    if np.isnan(long_term).all():
        return dict.fromkeys(("stv_ms", "ltv_ms"), "needs 30 s of clean signal within a minute")
    valid = np.isfinite(long_term) & ~np.logical_or.reduceat(decelerating, firsts)
    if not np.isfinite(short_term[valid]).any():
        return dict.fromkeys(("stv_ms", "ltv_ms"), "every clean minute has a deceleration, or is far from the baseline")
    valid &= ~(short_term > _OUTLYING_MINUTE * np.nanmedian(short_term[valid]))
    return {"stv_ms": float(np.nanmean(short_term[valid])), "ltv_ms": float(long_term[valid].mean())}


def _spread(normal: np.ndarray) -> Measures:
    changes = np.diff(normal)
    paired = np.isfinite(changes)
    measures: Measures = dict.fromkeys(("rmssd_ms", "sdnn_ms"), _needs(_FOR_SPREAD))
    if normal[1:][paired].sum() >= 1000 * _FOR_SPREAD:
        measures["rmssd_ms"] = float(np.sqrt(np.mean(changes[paired] ** 2)))
    if np.nansum(normal) >= 1000 * _FOR_SPREAD:
        measures["sdnn_ms"] = float(np.nanstd(normal, ddof=1))
    return measures


def _spectrum(normal: IntervalSeries, filled: IntervalSeries, clean: float) -> Measures:
    if clean < _FOR_SPECTRUM:
        return dict.fromkeys(BANDS, _needs(_FOR_SPECTRUM))
    if (powers := band_powers(*filled, normal.edges[1:][np.isfinite(normal.lengths)])) is None:
        return dict.fromkeys(BANDS, "no minute is 80% clean")
    highest = 500 / np.nanmedian(normal.lengths)  # half the heart rate in hertz, since each beat gives one sample
    return {
        name: powers[name] if highest > (low + high) / 2 else "the heart is too slow to sample this band"
        for name, (low, high) in BANDS.items()
    }


def _resolved(measures: Measures, error: float, lengths: np.ndarray) -> Measures:
    """The measures, with a reason in place of each of which the errors of the beat times could make up half."""
    if not (error and np.isfinite(lengths).any()):
        return measures
    for name, added in error_powers(1000 * error, np.nanmedian(lengths)).items():
        if not isinstance(value := measures[name], str):
            power = value if name in BANDS else value**2
            if power > (1000 * RESOLUTION) ** 2 and round(power / added, 3) <= 2:
                measures[name] = "the beats are not timed exactly enough for so little variability"
    return measures


def _needs(seconds: float) -> str:
    return f"needs {seconds:g} s of clean signal"


def note_of(measures: Measures | dict[str, str]) -> str:
    """Each reason once, after the names of the figures that it applies to."""
    names: dict[str, list[str]] = {}
    for name, reason in measures.items():
        if reason and isinstance(reason, str):
            names.setdefault(reason, []).append(name)
    return "; ".join(f"{', '.join(figures)}: {reason}" for reason, figures in names.items())
