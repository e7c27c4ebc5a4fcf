"""Accelerations and decelerations: excursions of a heart-rate trace from its baseline."""

from typing import NamedTuple

import numpy as np
import scipy  # It loads each submodule on first use, so `analyze` starts without them.

from ...metrics.rates import TRACE_RATE
from .baseline import FIGO_BPM, PROLONGED
from .traces import SHORT_LOSS, runs, runs_longer_than, smoothed

_FIGO_SECONDS = 15.0  # an event is longer
_DAWES_REDMAN = ((10.0, 60.0), (20.0, 30.0))  # bpm and seconds; a deceleration exceeds both of either pair
_SMOOTHING = 1.0  # seconds, so that a single beat is never a peak
_EDGE_BPM = 4.0  # a rate this near the baseline has returned to it

# FIGO's limits alone also admit the peaks of ordinary variability, which experts do not mark. So an event also needs
# an area beyond 10 bpm, in bpm × seconds. These constants were fitted to FHRMA.
_AREA_FROM_BPM = 10.0
_DECELERATION_AREA = 75.0
_ACCELERATION_AREA = 42.0  # on a trace of usual roughness
_USUAL_ROUGHNESS = 0.7  # the median slope, in bpm per second
_ROUGHNESS_POWER = 1.5
_ROUGHNESS_WINDOW = 600  # seconds
_BESIDE = 30.0  # seconds on each side of an event, within which the baseline is compared with it


class Event(NamedTuple):
    """An excursion.

    Attributes:
        start: in seconds, like ``stop``.
        peak: the rate at its extreme.
        amplitude: that rate's distance from the baseline.
        measured_share: the share of its time that was not lost or left out.
    """

    start: float
    stop: float
    peak: float
    amplitude: float
    measured_share: float

    def exceeds(self, bpm: float, seconds: float) -> bool:
        """Whether it is both larger and longer than that."""
        return self.amplitude > bpm and self.stop - self.start > seconds

    def samples(self, margin: float = 0.0) -> slice:
        """Its part of the trace, with ``margin`` seconds more on each side."""
        return slice(max(round((self.start - margin) * TRACE_RATE), 0), round((self.stop + margin) * TRACE_RATE))


class Excursions:
    """Finds the events of one trace, given its baseline."""

    def __init__(self, trace: np.ndarray, baseline: np.ndarray) -> None:
        self.measured, self.baseline = np.isfinite(trace), baseline
        self.rates = smoothed(trace, _SMOOTHING) if self.measured.any() else trace
        self.in_long_loss = runs_longer_than(~self.measured, SHORT_LOSS * TRACE_RATE)

    def accelerations(self) -> list[Event]:
        """The rises that meet FIGO's limits, and stand out from the trace around them."""
        rises = self._within_figo_limits(+1)
        if not rises:
            return []
        roughness = self._roughness()
        accepted = []
        for rise in rises:
            rough = roughness[int((rise.start + rise.stop) / 2)] / _USUAL_ROUGHNESS
            if self._area(rise, +1) > _ACCELERATION_AREA * rough**_ROUGHNESS_POWER:
                accepted.append(rise)
        return accepted

    def decelerations(self) -> list[Event]:
        """The falls that meet FIGO's limits, and are more than a brief dip."""
        return [fall for fall in self._within_figo_limits(-1) if self._area(fall, -1) > _DECELERATION_AREA]

    def dawes_redman_decelerations(self) -> list[Event]:
        """The falls whose minutes are left out of STV and LTV."""
        return [fall for fall in self._find(-1) if any(fall.exceeds(*limits) for limits in _DAWES_REDMAN)]

    def _within_figo_limits(self, sign: int) -> list[Event]:
        return [event for event in self._find(sign) if event.exceeds(FIGO_BPM, _FIGO_SECONDS)]

    def _find(self, sign: int) -> list[Event]:
        """Every excursion above (+1) or below (−1) the baseline of which enough was measured."""
        distance = sign * (self.rates - self.baseline)
        beyond = distance > _EDGE_BPM
        for start, stop in runs(self.in_long_loss):  # it ends an excursion, unless the rate is far off on both sides
            if stop - start > PROLONGED * TRACE_RATE or distance[start:stop].min() <= FIGO_BPM:
                beyond[start:stop] = False
        events = []
        for start, stop in runs(beyond):
            measured = self.measured[start:stop]
            is_seen = measured.mean() >= 0.5 or measured.sum() > SHORT_LOSS * TRACE_RATE
            if stop - start > _FIGO_SECONDS * TRACE_RATE and is_seen:
                peak = start + np.argmax(distance[start:stop] * measured)
                limits = start / TRACE_RATE, stop / TRACE_RATE
                events.append(Event(*limits, self.rates[peak], distance[peak], measured.mean()))
        return events

    def _area(self, event: Event, sign: int) -> float:
        """It is measured from the nearest level that the baseline reaches, so a step of the baseline is no event."""
        level = np.nanmax(sign * self.baseline[event.samples(_BESIDE)]) + _AREA_FROM_BPM
        return float(np.maximum(sign * self.rates[event.samples()] - level, 0).sum() / TRACE_RATE)

    def _roughness(self) -> np.ndarray:
        """For each second, the median slope of the trace in the surrounding minutes."""
        slopes = np.abs(np.gradient(self.rates))[:: round(TRACE_RATE)] * TRACE_RATE
        return scipy.ndimage.median_filter(slopes, min(_ROUGHNESS_WINDOW, len(slopes)), mode="reflect")
