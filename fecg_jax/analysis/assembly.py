"""Assemble the results of consecutive segments into an `Analysis`."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..bse.core.status import Status
from ..chain.detection import BEAT_SPAN, LOSS_REASONS, Detection
from ..chain.inputs import nothing_measured
from .plausibility import SECOND_FETUS, about_dropouts, about_rates, about_signal
from .result import Analysis
from .segments import Piece, Segment, Stitcher

_SLIVER = 0.02  # seconds; a lost stretch this short comes from rounding at the end of a segment


class Store(Protocol):
    """Storage for a long signal that arrives in pieces."""

    def append(self, piece: np.ndarray, /) -> None: ...
    def whole(self) -> Any: ...


class InMemory(list[np.ndarray]):
    """A `Store` that keeps the pieces in memory."""

    def whole(self) -> np.ndarray:
        """All the pieces, joined in time."""
        return np.concatenate(self, axis=-1)


def lost_in(piece: Piece) -> list[tuple[int, int, Counter[int]]]:
    """The start and stop of each lost stretch of a piece, and how many of its samples have each cause."""
    loss = piece.detection.loss[piece.span]
    runs = np.flatnonzero(np.diff(loss != 0, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [
        (piece.start + a, piece.start + b, Counter(dict(enumerate(np.bincount(loss[a:b]).tolist())))) for a, b in runs
    ]


def reason_of(causes: Counter[int]) -> str:
    """The commonest cause, in words."""
    return LOSS_REASONS[Status(causes.most_common(1)[0][0])]


class _Fetus:
    """The results so far for one fetus. Apart from the stored source, their size is proportional to its beats."""

    def __init__(self, source: Store) -> None:
        self.source = source
        self.beats, self.confidence, self.quality = InMemory(), InMemory(), InMemory()
        self.lost: list[tuple[int, int, Counter[int]]] = []
        self.statuses: Counter[int] = Counter()
        self.beat_sum: Any = 0.0
        self.averaged = 0

    def add(self, piece: Piece) -> None:
        detection, span = piece.detection, piece.span
        self.source.append(detection.source[span].copy())
        self.beats.append(piece.fetal_beats)
        self.confidence.append(piece.confidence)
        first = round(span.start / detection.fs)
        seconds = math.ceil((piece.stop - 0.5) / detection.fs) - math.ceil((piece.start - 0.5) / detection.fs)
        self.quality.append(np.pad(detection.quality.astype(float), (0, 1), "edge")[first : first + seconds])
        for start, stop, causes in lost_in(piece):
            if self.lost and self.lost[-1][1] == start:
                start, _, earlier = self.lost.pop()
                causes += earlier
            self.lost.append((start, stop, causes))
        self.statuses[int(detection.status)] += int(detection.status not in (Status.FOUND, Status.NO_SIGNAL))
        if detection.average_beat.any():
            self.beat_sum = self.beat_sum + detection.average_beat.astype(float) * len(piece.fetal_beats)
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
    """Collects a recording's segments and detections, in order. ``store`` creates the storage for a long signal."""

    def __init__(self, fs: float, fetuses: int, store: Callable[[], Store] = InMemory) -> None:
        self.fs, self.stitcher, self.ecg, self.maternal = fs, Stitcher(fs), store(), InMemory()
        self.fetuses = [_Fetus(store()) for _ in range(fetuses)]
        self.alive: Any = False
        self.any_number = self.has_second_fetus = False
        self.signs: list[tuple[float, float]] = []

    def add(self, segment: Segment, detection: Detection) -> None:
        """Add the next segment."""
        pieces = self.stitcher.add(segment, detection)
        for fetus, piece in zip(self.fetuses, pieces, strict=True):
            fetus.add(piece)
        self.ecg.append(detection.fetal_ecg[:, pieces[0].span].copy())
        self.maternal.append(pieces[0].maternal_beats)
        self.alive |= detection.alive
        self.has_second_fetus = segment.has_second_fetus
        self.any_number = self.any_number or bool(np.isfinite(segment.signals).any())
        if len(pieces[0].maternal_beats):
            self.signs.append((float(detection.maternal_breadth), float(detection.line_hz)))

    def analysis(self) -> Analysis:
        """The analysis of all the segments that were added."""
        if not np.any(self.alive):
            raise nothing_measured(self.any_number)
        shared = self.fs, self.ecg.whole(), self.maternal.whole(), self.alive
        analyses = [fetus.analysis(*shared) for fetus in self.fetuses]
        first, *others = sorted(analyses, key=lambda analysis: not analysis.found)
        notes = [*about_signal(first, *np.median(self.signs or [(np.nan, 0)], axis=0)), *about_rates(first)]
        notes += about_dropouts(first.lost_reasons.count(LOSS_REASONS[Status.LOST_SAMPLES]))
        notes += [SECOND_FETUS] if self.has_second_fetus else []
        return replace(first, warnings=tuple(notes), twin=next((twin for twin in others if twin.found), None))
