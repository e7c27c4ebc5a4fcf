"""Cut a stream of samples into overlapping segments of equal size, and join their detections without overlap."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..bse.core.status import Status
from ..chain.detection import Detection
from ..chain.settings import Settings
from ..metrics import match_beats
from .dropouts import with_dropouts_marked

_SAME_BEAT = 0.1  # seconds; at a boundary, two segments' beats that are closer than this are the same beat


class Segment(NamedTuple):
    """The samples from ``start`` on. Their results are used from the previous segment's ``until`` up to this one's.

    ``has_second_fetus`` is set once the chain has run, if a fetus that was not asked for has been seen so far.
    """

    signals: np.ndarray
    start: int
    until: int
    has_second_fetus: bool = False


class Cutter:
    """Cuts at fixed times, so the segments do not depend on how the samples arrive. It keeps two segments at most.

    A segment ends at ``first`` seconds and then every ``hop``. Its last ``margin`` seconds are only context.
    """

    def __init__(self, fs: float, settings: Settings, schedule: tuple[int, int, int] | None = None) -> None:
        self.fs, self.size = fs, int(settings.padded(0))
        margin = max(self.size // 10, 1)
        self.stop, self.hop, self.margin = schedule or (self.size, max(self.size - 2 * margin, 1), margin)
        self.held: list[np.ndarray] = []
        self.start = self.total = 0

    def push(self, chunk: np.ndarray) -> Iterator[Segment]:
        """The segments that the chunk completes. One is held back until a sample follows it, as it may be the last."""
        while self.total + chunk.shape[1] > (stop := round(self.stop * self.fs)):
            head, chunk = np.split(chunk, [stop - self.total], axis=1)
            self._hold(head)
            yield self._cut(self.stop - self.size, round((self.stop - self.margin) * self.fs))
            self.stop += self.hop
        self._hold(chunk)

    def finish(self) -> Segment:
        """The final segment. It starts early enough to have the full length, if the recording is that long."""
        return self._cut(math.ceil((self.total - 1) / self.fs) - self.size, self.total)

    def all_of(self, chunks: Iterable[np.ndarray]) -> Iterator[Segment]:
        """Every segment of a whole recording."""
        for chunk in chunks:
            yield from self.push(chunk)
        yield self.finish()

    def _hold(self, chunk: np.ndarray) -> None:
        if chunk.shape[1] or not self.held:
            self.held.append(chunk.copy())  # the caller may fill its buffer again
        self.total += chunk.shape[1]

    def _cut(self, second: int, until: int) -> Segment:
        start = max(round(second * self.fs), self.start)
        self.held = [np.concatenate(self.held, axis=1)[:, start - self.start :]]
        self.start = start
        return Segment(self.held[0], start, until)


class Piece(NamedTuple):
    """The final results for one fetus from ``start`` to ``stop``. Indices count from the start of the recording."""

    start: int
    stop: int
    fetal_beats: np.ndarray
    confidence: np.ndarray
    maternal_beats: np.ndarray
    detection: Detection
    span: slice  # the same stretch, in the detection's own samples


class Stitcher:
    """Joins consecutive detections. A beat at a boundary is kept once, and twins keep their order."""

    def __init__(self, fs: float) -> None:
        self.fs, self.reached = fs, 0
        self.last: dict[object, float] = {}  # for each heart, the sample after which a beat is new
        self.known: list[tuple[np.ndarray, np.ndarray]] = []  # for each twin, its latest beats and their shape

    def add(self, segment: Segment, detection: Detection) -> list[Piece]:
        """Add the next segment's detection, and return a piece for each fetus."""
        start, self.reached = self.reached, segment.until
        span = slice(start - segment.start, segment.until - segment.start)
        maternal = detection.maternal_slots.astype(np.int64) + segment.start
        maternal = maternal[self._new("mother", maternal, detection.maternal_slots >= 0, start, True)]
        pieces = []
        for which, fetus in enumerate(map(with_dropouts_marked, self._ordered_twins(detection, segment.start))):
            beats = fetus.fetal_slots.astype(np.int64) + segment.start
            followed = fetus.loss[span.stop - 1] == Status.FOUND
            new = self._new(which, beats, fetus.fetal_slots >= 0, start, followed)
            pieces.append(Piece(start, self.reached, beats[new], fetus.confidence[new], maternal, fetus, span))
        return pieces

    def _new(self, heart: object, beats: np.ndarray, real: np.ndarray, start: int, followed: bool) -> np.ndarray:
        reach = _SAME_BEAT * self.fs
        new = real & (beats >= self.last.get(heart, start)) & (beats < self.reached)
        self.last[heart] = max([self.reached - reach * followed, *(beats[new][-1:] + reach)])
        return new

    def _ordered_twins(self, detection: Detection, start: int) -> list[Detection]:
        """Order the twins to match the previous segment, by their beat times or else by the shapes of their beats."""
        if detection.twin is None:
            return [detection]
        twins = detection, detection.twin
        now = [(twin.fetal_slots[twin.fetal_slots >= 0] + start, _direction(twin.average_beat)) for twin in twins]

        def agreement(order: tuple[int, int]) -> float:
            pairs = [(now[i], old) for i, old in zip(order, self.known, strict=False)]
            return sum(len(match_beats(a[0], b[0], self.fs, 0.02)) + 5 * np.sum(a[1] * b[1]) for a, b in pairs)

        order = max((0, 1), (1, 0), key=agreement)
        self.known = [now[i] if len(now[i][0]) or not self.known else self.known[k] for k, i in enumerate(order)]
        return [twins[i] for i in order]


def _direction(shape: np.ndarray) -> np.ndarray:
    shape = shape.astype(float)
    return shape / (np.linalg.norm(shape) or 1)
