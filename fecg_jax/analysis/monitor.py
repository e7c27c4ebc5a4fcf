"""`Monitor`: the chain on live input."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jax.typing import ArrayLike

from ..chain.chain import Chain
from ..chain.detection import Detection
from ..chain.inputs import check_layout, job_of
from ..chain.settings import DEFAULTS, Settings
from ..chain.types import Frame
from ..core.checks import as_count, as_numbers
from ..core.method import Method
from .assembly import lost_in, reason_of
from .excerpts import Excerpt, detect_excerpt
from .segments import Cutter, Segment, Stitcher

_FIRST, _HOP, _MARGIN = 28, 4, 3  # seconds: the first look, the time between looks, and the context after a beat


@dataclass(frozen=True, eq=False)
class Update:
    """What a `Monitor` has newly confirmed. Sample indices count from the first sample pushed.

    Attributes:
        fetal_beats, confidence, maternal_beats, lost, lost_reasons: as in `Analysis`. A long loss comes in parts.
        twin_beats: the second fetus's beats, if two were asked for.
        until: the sample before which nothing will be added, but for a beat within 0.1 s of it.
    """

    fetal_beats: np.ndarray
    confidence: np.ndarray
    maternal_beats: np.ndarray
    lost: np.ndarray
    lost_reasons: tuple[str, ...]
    twin_beats: np.ndarray
    until: int


class Monitor:
    """Find beats as the samples arrive, in constant memory. The options are those of `analyze`.

    It looks at the last segment every 4 s from 28 s on, and confirms a beat 3 to 7 s after it. A confirmed beat is
    never withdrawn, and the beats do not depend on the sizes of the chunks.

    >>> import fecg_jax as fj
    >>> made, monitor = fj.simulate.abdominal(0, duration=40), Monitor(fs=1000, leads=4)
    >>> early, late = monitor.push(made.signals).fetal_beats, monitor.finish().fetal_beats
    >>> len(early) + len(late) == len(made.fetal_beats)
    True
    """

    def __init__(
        self,
        fs: float,
        leads: int,
        *,
        method: Method | None = None,
        settings: Settings = DEFAULTS,
        fetuses: int = 1,
        chain: Chain | None = None,
    ) -> None:
        self._job, self.leads = job_of(chain, method, settings, fetuses), as_count(leads, "leads")
        self.fs = check_layout(self.leads, None, fs, settings)
        self._fetuses, self._frame = int(fetuses), Frame.lasting(settings.padded(0), self.fs)
        first = min(_FIRST, int(settings.padded(0)))
        self._cutter: Cutter | None = Cutter(self.fs, settings, (first, _HOP, _MARGIN))
        self._stitcher = Stitcher(self.fs)
        self._detect(np.zeros((self.leads, 1)))  # compile now, so that no push has to

    def push(self, chunk: ArrayLike) -> Update:
        """Take the next ``(leads, samples)``, with NaN for missing samples. A vector is one lead, or one sample."""
        x = as_numbers(chunk, "chunk")
        x = x.reshape(self.leads, -1) if x.ndim < 2 and (self.leads == 1 or x.size in (0, self.leads)) else x
        if x.ndim != 2 or len(x) != self.leads:
            raise ValueError(f"chunk has shape {x.shape}, but must be (leads, samples) with {self.leads} leads")
        return self._update(self._open().push(x.astype(float)))

    def finish(self) -> Update:
        """Confirm the rest. Nothing can be pushed afterwards."""
        cutter, self._cutter = self._open(), None
        return self._update([cutter.finish()] if cutter.total else [])

    def _detect(self, signals: np.ndarray) -> Detection:
        return detect_excerpt(Excerpt(signals, self.fs), self._job, self._fetuses, self._frame)

    def _open(self) -> Cutter:
        if self._cutter is None:
            raise ValueError("this monitor has finished; make a new one for more samples")
        return self._cutter

    def _update(self, segments: Iterable[Segment]) -> Update:
        fields: list[list[np.ndarray]] = [[np.empty(0, kind)] for kind in (np.int64, np.float32, np.int64, np.int64)]
        lost = []
        for segment in segments:
            first, *twins = self._stitcher.add(segment, self._detect(segment.signals))
            for field, new in zip(fields, (*first[2:5], *(twin.fetal_beats for twin in twins)), strict=False):
                field.append(new)
            lost += lost_in(first)
        fetal, confidence, maternal, twin = map(np.concatenate, fields)
        spans = np.array([stretch[:2] for stretch in lost], np.int64).reshape(-1, 2)
        reasons = tuple(reason_of(stretch[2]) for stretch in lost)
        return Update(fetal, confidence, maternal, spans, reasons, twin, self._stitcher.reached)
