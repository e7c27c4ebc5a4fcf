"""`analyze`: cut a recording into segments, run the chain on each, and stitch the results."""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from .._runtime.tracing import is_traced
from ..bse.core.method import Method
from ..chain.chain import Chain
from ..chain.detection import Detection
from ..chain.inputs import check_known_beats, check_recording, job_of
from ..chain.running import Job, KnownBeats
from ..chain.settings import DEFAULTS, Settings
from ..io.recordings.objects import leads_of
from .assembly import Assembly
from .continuity import Continuity
from .excerpts import Excerpt, detect_excerpt, detect_excerpts
from .result import Analysis
from .segments import Cutter, Segment, Stitcher

Tag = TypeVar("Tag")


def analyze(
    signals: object,
    fs: float | None = None,
    *,
    method: Method | None = None,
    settings: Settings = DEFAULTS,
    fetuses: int = 1,
    chain: Chain | None = None,
    maternal_beats: ArrayLike | None = None,
    fetal_beats: ArrayLike | None = None,
) -> Analysis:
    """Find the fetal and maternal beats of an abdominal recording. It needs no delay, reference or tuning.

    Args:
        signals: `(leads, samples)` or `(samples,)` in any units, at least 5 s long, with NaN for missing samples. It
            can also be a `Recording`, an `Abdominal`, an MNE `Raw`, a `wfdb.Record`, or a DataFrame with a column for
            each lead. The leads of such an object are selected and converted to µV as in `io.read`, and `lead_names` of
            the result says which were used.
        fs: the sampling rate in Hz, from 100 to 20,000. It is not needed if `signals` has its own rate.
        method: the extraction method of the delay sweep. The default is `gabse("square")`.
        settings: the chain's settings, a `steps.Settings`.
        fetuses: 1, or 2 to look for a twin as well.
        chain: a `Chain`, if you replace any of the steps.
        maternal_beats: the sample indices of the maternal beats, `(beats,)`, if they are known. Wherever they leave a
            gap of more than 3 s (`settings.maternal.longest`), the maternal beats are detected. An empty list means
            that the signals contain no maternal ECG.
        fetal_beats: the sample indices of the fetal beats, such as reference annotations or the result of your own
            method. They replace the search and the judge, and come back unchanged, ready for `denoise`, `delineate`
            and `heart_rate`. A stretch without any counts as lost.

    Returns:
        An `Analysis`, with the beats as sample indices. A recording with no fetal rhythm is not an error: `found` is
            then False, and `reason` says why.

    Raises:
        ValueError: if an argument is not valid, if the recording is too short, all flat or all missing, or if it is
            called under a JAX transformation. Use `detect` there.

    Warns:
        UserWarning: for each entry in the result's `warnings`, such as a sampling rate that seems wrong.

    Examples:
        >>> import fecg_jax as fj
        >>> recording = fj.simulate.abdominal(0)
        >>> analysis = fj.analyze(recording)
        >>> fj.metrics.score_beats(analysis.fetal_beats, recording.fetal_beats, recording.fs).f1 > 0.98
        True
    """
    if is_traced((signals, settings, chain, maternal_beats, fetal_beats)):
        raise ValueError("analyze runs on the host; under jit, vmap or grad, call detect")
    job, (leads, rate, names) = job_of(chain, method, settings, fetuses), leads_of(signals, fs)
    x, fs = check_recording(leads, rate, settings)
    known = check_known_beats(maternal_beats, fetal_beats, x.shape[1], fs, settings, fetuses)
    known, assembly = known._replace(maternal=_completed(known.maternal, x, fs, job)), Assembly(fs, fetuses)
    for segment, detection in _detections(x, fs, job, fetuses, known):
        assembly.add(segment, detection)
    analysis = assembly.analysis()
    analysis = replace(analysis, lead_names=names, twin=analysis.twin and replace(analysis.twin, lead_names=names))
    if known.fetal is not None:
        beats = np.round(known.fetal).astype(np.int64)
        reason = "" if len(beats) else "no fetal beats were given"
        analysis = replace(analysis, found=not reason, reason=reason, fetal_beats=beats, confidence=np.ones(len(beats)))
    for note in analysis.warnings:
        warnings.warn(note, stacklevel=2)
    return analysis


def _detections(
    x: np.ndarray, fs: float, job: Job, fetuses: int, known: KnownBeats | None
) -> Iterator[tuple[Segment, Detection]]:
    work = ((None, segment, excerpt_of(segment, fs, known)) for segment in Cutter(fs, job.settings).all_of([x]))
    for _, segment, detection in detected(work, job, fetuses):
        if isinstance(detection, Exception):
            raise detection
        yield segment, detection


def _completed(given: np.ndarray | None, x: np.ndarray, fs: float, job: Job) -> np.ndarray | None:
    """Add detected maternal beats to the user's, wherever those leave a gap that is too long for a heart."""
    if given is None or not len(given):
        return given
    heart = job.settings.maternal
    is_gap = np.diff(given, prepend=0, append=x.shape[1]) > heart.longest * fs
    if not is_gap.any():
        return given
    stitcher = Stitcher(fs)
    found = np.concatenate([stitcher.add(*pair)[0].maternal_beats for pair in _detections(x, fs, job, 1, None)])
    following, edges = np.searchsorted(given, found), np.concatenate([[-np.inf], given, [np.inf]])
    distance = np.minimum(found - edges[following], edges[following + 1] - found)
    return np.union1d(given, found[is_gap[following] & (distance > heart.shortest * fs)])


def excerpt_of(segment: Segment, fs: float, known: KnownBeats | None = None) -> Excerpt:
    """Pair a segment with the known beats in it. If all the maternal ones lie elsewhere, its own will be detected."""

    def inside(beats: np.ndarray) -> np.ndarray:
        return beats[(beats >= segment.start) & (beats < segment.start + segment.signals.shape[1])] - segment.start

    known = known or KnownBeats()
    own = jax.tree.map(inside, known)
    if known.maternal is not None and len(known.maternal) and not len(own.maternal):
        own = own._replace(maternal=None)
    return Excerpt(segment.signals, fs, own)


def detected(
    work: Iterable[tuple[Tag, Segment, Excerpt]], job: Job, fetuses: int
) -> Iterator[tuple[Tag, Segment, Detection | Exception]]:
    """Yield each segment with the caller's tag, and its detection or its error. A few are processed at a time."""
    waiting: deque[tuple[Tag, Segment, Excerpt]] = deque()

    def excerpts() -> Iterator[Excerpt]:
        for item in work:
            waiting.append(item)
            yield item[2]

    for detection in detect_excerpts(excerpts(), job, fetuses):
        tag, segment, excerpt = waiting.popleft()
        if not segment.start:
            continuity = Continuity(job, fetuses)
        if isinstance(detection, Detection) and excerpt.known.fetal is None:
            detection = continuity.checked(segment, detection, partial(detect_excerpt, excerpt))
        yield tag, segment._replace(has_second_fetus=continuity.second is not None), detection
