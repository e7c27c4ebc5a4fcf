"""Pieces, one after another, to an `Analysis`."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..chain.detection import BEAT_SPAN, Detection
from ..chain.inputs import nothing_measured
from ..core.status import Status
from .plausibility import about_dropouts, about_rates, about_signal
from .result import Analysis
from .segments import Piece, Segment, Stitcher

REASONS = {
    Status.NO_SIGNAL: "no signal",
    Status.NOISE: "noise",
    Status.ARTEFACT: "artefact",
    Status.MATERNAL_RHYTHM: "mother's rhythm",
    Status.LOST_SAMPLES: "lost samples",
}
_SLIVER = 0.02  # seconds; a lost stretch this short is rounding at an end


class Store(Protocol):
    """Where a long signal is put, piece by piece."""

    def append(self, piece: np.ndarray, /) -> None: ...
    def whole(self) -> Any: ...


class InMemory(list[np.ndarray]):
    """A `Store` that makes an array."""

    def whole(self) -> np.ndarray:
        """All the pieces, joined in time."""
        return np.concatenate(self, axis=-1)


def lost_in(piece: Piece) -> list[tuple[int, int, Counter[int]]]:
    """The start and stop of each lost stretch of a piece, and how many of its samples have each cause."""
    loss = piece.seen.loss[piece.span]
    runs = np.flatnonzero(np.diff(loss != 0, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [
        (piece.start + a, piece.start + b, Counter(dict(enumerate(np.bincount(loss[a:b]).tolist())))) for a, b in runs
    ]


def reason_of(causes: Counter[int]) -> str:
    """The commonest cause, in words."""
    return REASONS[Status(causes.most_common(1)[0][0])]


class _Fetus:
    """What has been gathered of one fetus. Nothing here grows faster than its beats."""

    def __init__(self, source: Store) -> None:
        self.source = source
        self.beats, self.confidence, self.quality = InMemory(), InMemory(), InMemory()
        self.lost: list[tuple[int, int, Counter[int]]] = []
        self.statuses: Counter[int] = Counter()
        self.beat_sum: Any = 0.0
        self.averaged = 0

    def add(self, piece: Piece) -> None:
        seen, span = piece.seen, piece.span
        self.source.append(seen.source[span].copy())
        self.beats.append(piece.fetal_beats)
        self.confidence.append(piece.confidence)
        first = round(span.start / seen.fs)
        seconds = math.ceil((piece.stop - 0.5) / seen.fs) - math.ceil((piece.start - 0.5) / seen.fs)
        self.quality.append(np.pad(seen.quality.astype(float), (0, 1), "edge")[first : first + seconds])
        for start, stop, causes in lost_in(piece):
            if self.lost and self.lost[-1][1] == start:
                start, _, earlier = self.lost.pop()
                causes += earlier
            self.lost.append((start, stop, causes))
        self.statuses[int(seen.status)] += int(seen.status not in (Status.FOUND, Status.NO_SIGNAL))
        if seen.average_beat.any():
            self.beat_sum = self.beat_sum + seen.average_beat.astype(float) * len(piece.fetal_beats)
            self.averaged += len(piece.fetal_beats)

    def analysis(self, fs: float, ecg: Any, maternal: np.ndarray, alive: np.ndarray) -> Analysis:
        beats, (before, after) = self.beats.whole(), (round(span * fs) for span in BEAT_SPAN)
        lost = [stretch for stretch in self.lost if stretch[1] - stretch[0] > _SLIVER * fs]
        average = self.beat_sum / self.averaged if self.averaged else np.full((len(alive), before + after + 1), np.nan)
        status = Status(max(+self.statuses or {Status.NOISE: 0}, key=self.statuses.__getitem__))
        return Analysis(
            found=bool(len(beats)),
            reason="" if len(beats) else status.advice.split(";")[0],
            fs=fs,
            fetal_beats=beats,
            maternal_beats=maternal,
            lost=np.array([stretch[:2] for stretch in lost], np.int64).reshape(-1, 2),
            source=self.source.whole(),
            fetal_ecg=ecg,
            average_beat=average.astype(ecg.dtype),
            average_time=np.arange(-before, after + 1) / fs,
            quality=self.quality.whole(),
            dead_leads=np.flatnonzero(~alive),
            confidence=self.confidence.whole(),
            lost_reasons=tuple(reason_of(causes) for _, _, causes in lost),
        )


class Assembly:
    """Takes a recording's segments with their detections, in order. ``store`` makes a place for each long signal."""

    def __init__(self, fs: float, fetuses: int, store: Callable[[], Store] = InMemory) -> None:
        self.fs, self.stitcher, self.ecg, self.maternal = fs, Stitcher(fs), store(), InMemory()
        self.fetuses = [_Fetus(store()) for _ in range(fetuses)]
        self.alive: Any = False
        self.any_number = False
        self.signs: list[tuple[float, float]] = []

    def add(self, segment: Segment, seen: Detection) -> None:
        """Add the next segment."""
        pieces = self.stitcher.add(segment, seen)
        for fetus, piece in zip(self.fetuses, pieces, strict=True):
            fetus.add(piece)
        self.ecg.append(seen.fetal_ecg[:, pieces[0].span].copy())
        self.maternal.append(pieces[0].maternal_beats)
        self.alive |= seen.alive
        self.any_number = self.any_number or bool(np.isfinite(segment.signals).any())
        if len(pieces[0].maternal_beats):
            self.signs.append((float(seen.maternal_breadth), float(seen.line_hz)))

    def analysis(self) -> Analysis:
        """The analysis of all that was added."""
        if not np.any(self.alive):
            raise nothing_measured(self.any_number)
        shared = self.fs, self.ecg.whole(), self.maternal.whole(), self.alive
        first, *others = sorted((fetus.analysis(*shared) for fetus in self.fetuses), key=lambda one: not one.found)
        notes = [*about_signal(first, *np.median(self.signs or [(np.nan, 0)], axis=0)), *about_rates(first)]
        notes += about_dropouts(first.lost_reasons.count(REASONS[Status.LOST_SAMPLES]))
        return replace(first, warnings=tuple(notes), twin=next((one for one in others if one.found), None))
