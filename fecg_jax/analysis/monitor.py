"""`Monitor`: run the chain on live input."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from jax.typing import ArrayLike

from ..bse.core.checks import as_count, as_numbers
from ..bse.core.method import Method
from ..chain.chain import Chain
from ..chain.detection import Detection
from ..chain.inputs import check_layout, job_of
from ..chain.running import Job
from ..chain.settings import DEFAULTS, Settings
from ..chain.types import Frame
from .assembly import lost_in, reason_of
from .continuity import Continuity
from .excerpts import Excerpt, detect_excerpt
from .segments import Cutter, Segment, Stitcher

_FIRST = 28  # seconds of signal before the first analysis
_HOP = 4  # seconds between analyses
_MARGIN = 3  # seconds of signal that must follow a beat before it is confirmed


@dataclass(frozen=True, eq=False)
class Update:
    """The results that a `Monitor` has confirmed since its previous update.

    Sample indices count from the first sample that was pushed.

    Attributes:
        fetal_beats: the sample indices of the new fetal beats.
        confidence: for each of those beats, the probability that it is a true fetal beat.
        maternal_beats: the sample indices of the new maternal beats.
        lost: `(stretches, 2)`: the first sample of each stretch without a reliable fetal rhythm, and the sample after
            its last. A long stretch is reported in parts, over several updates.
        lost_reasons: the cause of each lost stretch.
        twin_beats: the sample indices of the second fetus's new beats. Empty unless `fetuses=2`.
        until: the results before this sample are final, except that a beat within 0.1 s of it may still be added.
    """

    fetal_beats: np.ndarray
    confidence: np.ndarray
    maternal_beats: np.ndarray
    lost: np.ndarray
    lost_reasons: tuple[str, ...]
    twin_beats: np.ndarray
    until: int


class Monitor:
    """Find beats while the samples arrive, in constant memory.

    The monitor first analyses the signal after 28 s, and then analyses the latest segment every 4 s. From then on it
    confirms each beat 3 to 7 s after it occurs. A confirmed beat is never withdrawn, and the results do not depend on
    how the input is divided into chunks. Creating a monitor compiles the chain, so that `push` never has to.

    Args:
        fs: the sampling rate in Hz, at least 100.
        leads: the number of leads.
        method: the extraction method for the delay sweep. The default is `gabse("square")`.
        settings: the chain's settings.
        fetuses: 1, or 2 to look for a twin as well.
        chain: the steps to run, if you replace any of the defaults.

    Attributes:
        fs: the sampling rate in Hz.
        leads: the number of leads.

    Raises:
        ValueError: if the sampling rate, the number of leads or another option is invalid.

    Examples:
        >>> import fecg_jax as fj
        >>> recording = fj.simulate.abdominal(0)
        >>> monitor = fj.Monitor(fs=1000, leads=4)
        >>> early = monitor.push(recording.signals).fetal_beats
        >>> late = monitor.finish().fetal_beats
        >>> len(early) + len(late) == len(recording.fetal_beats)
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
        self._continuity = Continuity(self._job, self._fetuses)
        for count in {self._fetuses, 2}:  # compile now, with the check for a twin, so that no push has to
            self._detect(np.zeros((self.leads, 1)), self._job, count)

    def push(self, chunk: ArrayLike) -> Update:
        """Add the next samples.

        Args:
            chunk: `(leads, samples)`, with NaN for missing samples. A one-dimensional array is read as the samples of
                the only lead or, if there are several leads, as one sample of each.

        Returns:
            The newly confirmed results. They are empty if the chunk did not complete another analysis.

        Raises:
            ValueError: if the chunk has the wrong shape, or `finish` has been called.
        """
        x = as_numbers(chunk, "chunk")
        x = x.reshape(self.leads, -1) if x.ndim < 2 and (self.leads == 1 or x.size in (0, self.leads)) else x
        if x.ndim != 2 or len(x) != self.leads:
            raise ValueError(f"chunk has shape {x.shape}, but must be (leads, samples) with {self.leads} leads")
        return self._update(self._open().push(x.astype(float)))

    def finish(self) -> Update:
        """Analyse the remaining samples. Nothing can be pushed afterwards.

        Returns:
            The results that had not been confirmed yet.

        Raises:
            ValueError: if `finish` has already been called.
        """
        cutter, self._cutter = self._open(), None
        return self._update([cutter.finish()] if cutter.total else [])

    def _detect(self, signals: np.ndarray, job: Job, fetuses: int) -> Detection:
        return detect_excerpt(Excerpt(signals, self.fs), job, fetuses, self._frame)

    def _open(self) -> Cutter:
        if self._cutter is None:
            raise ValueError("this monitor has finished; create a new Monitor for more samples")
        return self._cutter

    def _update(self, segments: Iterable[Segment]) -> Update:
        fields: list[list[np.ndarray]] = [[np.empty(0, kind)] for kind in (np.int64, np.float32, np.int64, np.int64)]
        lost = []
        for segment in segments:
            detect = partial(self._detect, segment.signals)
            detection = self._continuity.checked(segment, detect(self._job, self._fetuses), detect)
            first, *twins = self._stitcher.add(segment, detection)
            for field, new in zip(fields, (*first[2:5], *(twin.fetal_beats for twin in twins)), strict=False):
                field.append(new)
            lost += lost_in(first)
        fetal, confidence, maternal, twin = map(np.concatenate, fields)
        spans = np.array([stretch[:2] for stretch in lost], np.int64).reshape(-1, 2)
        reasons = tuple(reason_of(stretch[2]) for stretch in lost)
        return Update(fetal, confidence, maternal, spans, reasons, twin, self._stitcher.reached)
