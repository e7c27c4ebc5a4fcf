"""Judge each segment's rhythm by the segments before it, so that one fetus is followed through a whole recording.

The chain sees one segment at a time. Left at that, it would change between twins, and every minute of an adult would be
a new chance of a false fetus.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..bse.core.status import Status
from ..chain.detection import BEAT_SPAN, Detection
from ..chain.running import Job
from ..chain.settings import FETAL_QRS_REACH
from ..chain.steps.judge import STRETCH_BEATS, Judge, with_more_proof
from ..metrics import match_beats
from .segments import Segment

# Two series of beats are one heart's if this share of them coincide, or if their mean QRS complexes correlate so well.
_ALIKE = 0.75


class Sighting(NamedTuple):
    """A rhythm in one segment: its beats, as sample indices of the recording, and its mean QRS on every lead."""

    beats: np.ndarray
    complex: np.ndarray
    fs: float

    @classmethod
    def of(cls, detection: Detection, segment: Segment) -> "Sighting":
        """The rhythm that was found in a segment."""
        centre, reach = round(BEAT_SPAN[0] * detection.fs), 2 * round(FETAL_QRS_REACH * detection.fs)
        beats = detection.fetal_slots[detection.fetal_slots >= 0].astype(np.int64) + segment.start
        return cls(beats, detection.average_beat[:, centre - reach : centre + reach + 1].astype(float), detection.fs)

    def coincides_with(self, earlier: "Sighting") -> bool | None:
        """Whether the beats are the same where the two overlap, or None if too few are there to tell."""
        new, old = self.beats[self.beats <= earlier.beats[-1]], earlier.beats[earlier.beats >= self.beats[0]]
        if (count := min(len(new), len(old))) < STRETCH_BEATS:
            return None
        return len(match_beats(new, old, self.fs)) > _ALIKE * count

    def correlation(self, other: "Sighting") -> float:
        """That of the two complexes over all the leads, at the best shift."""
        reach = self.complex.shape[1] // 4
        shifts = sliding_window_view(self.complex, 2 * reach + 1, axis=1)
        own, theirs = (x - x.mean(axis=-1, keepdims=True) for x in (shifts, other.complex[:, None, reach:-reach]))
        energies = np.sum(own**2, axis=(0, 2)) * np.sum(theirs**2)
        return float(np.max(np.sum(own * theirs, axis=(0, 2)) / np.sqrt(np.where(energies > 0, energies, 1))))


class Continuity:
    """Checks the detections of one recording's segments, in order.

    Attributes:
        followed: the latest sighting of the fetus that is reported.
        second: the latest sighting of another fetus, once both have been found in one segment.
    """

    def __init__(self, job: Job, fetuses: int) -> None:
        self.job, self.fetuses = job, fetuses
        self.followed: Sighting | None = None
        self.second: Sighting | None = None
        self._doubted: Sighting | None = None  # the latest rhythm that lacked proof
        self._doubted_samples = self._reached = 0

    def checked(self, segment: Segment, detection: Detection, again: Callable[[Job, int], Detection]) -> Detection:
        """The detection to report. `again(job, fetuses)` runs the chain on the segment once more."""
        new_samples, self._reached = segment.until - self._reached, segment.until
        found = _fetuses_in(detection)
        if not found or not isinstance(self.job.chain.judge, Judge):
            return detection
        if self._follow(found, segment):
            return detection
        if self.followed and self.fetuses == 1:
            both = _fetuses_in(again(self.job, 2))
            if own := self._follow(both, segment):
                if others := [one for one in both if one is not own]:
                    self.second = Sighting.of(others[0], segment)
                return replace(own, twin=None)
            if self.second:
                return _lost_to_the_other(detection)
        sighting = Sighting.of(found[0], segment)
        if segment.start and not (self.followed and sighting.correlation(self.followed) > _ALIKE):
            detection = again(self._job_for_a_new(sighting, segment), self.fetuses)
            if not _fetuses_in(detection):
                self._doubted, self._doubted_samples = sighting, self._doubted_samples + new_samples
                return detection
        self.followed = sighting
        return detection

    def _follow(self, detections: list[Detection], segment: Segment) -> Detection | None:
        """Find the fetus that is followed among the detections, by its beats or else by its shape, and keep it."""
        for detection in detections if self.followed else ():
            assert self.followed
            sighting = Sighting.of(detection, segment)
            if (is_same := sighting.coincides_with(self.followed)) is None:
                least = sighting.correlation(self.second) if self.second else _ALIKE
                is_same = sighting.correlation(self.followed) > least
            if is_same:
                self.followed = sighting
                return detection
        return None

    def _job_for_a_new(self, sighting: Sighting, segment: Segment) -> Job:
        """Lower the prior odds of a rhythm that none of n earlier segments showed, by a factor of n + 1.

        If the same rhythm has been doubted before, those segments share the burden of proof.
        """
        if not (self._doubted and sighting.correlation(self._doubted) > _ALIKE):
            self._doubted_samples = 0
        length = segment.signals.shape[1]
        log_odds = math.log1p(segment.start / length) / (1 + self._doubted_samples / length)
        return self.job._replace(settings=with_more_proof(self.job.settings, log_odds))


def _fetuses_in(detection: Detection) -> list[Detection]:
    return [one for one in (detection, detection.twin) if one and one.found]


def _lost_to_the_other(detection: Detection) -> Detection:
    blank = {name: 0 * getattr(detection, name) for name in ("confidence", "source", "average_beat", "quality")}
    loss = np.where(detection.loss == Status.FOUND, np.int8(Status.OTHER_FETUS), detection.loss)
    slots = np.full_like(detection.fetal_slots, -1)
    return replace(detection, status=np.int32(Status.OTHER_FETUS), fetal_slots=slots, loss=loss, **blank)
