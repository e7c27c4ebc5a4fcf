"""`analyze`: cut a recording into segments, run the chain on each, and stitch the results."""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
from jax.typing import ArrayLike

from ..chain.chain import Chain
from ..chain.detection import Detection
from ..chain.inputs import check_maternal_beats, check_recording, job_of
from ..chain.running import Job
from ..chain.settings import DEFAULTS, Settings
from ..compat.adapter import Stages, run_stages
from ..core.method import Method
from ..recordings.objects import leads_of
from ..runtime.tracing import is_traced
from .assembly import Assembly
from .excerpts import Excerpt, detect_excerpts
from .result import Analysis
from .segments import Cutter, Segment

Tag = TypeVar("Tag")


def analyze(
    signals: object,
    fs: float | None = None,
    *,
    method: Method | None = None,
    settings: Settings = DEFAULTS,
    stages: Stages | None = None,
    fetuses: int = 1,
    chain: Chain | None = None,
    maternal_beats: ArrayLike | None = None,
) -> Analysis:
    """Find the fetal and maternal beats of an abdominal recording. It needs no delay, reference or tuning.

    Args:
        signals: ``(leads, samples)`` in any units, with NaN for missing samples; at least 5 s. Or a `Recording`, an
            `Abdominal`, an MNE ``Raw``, a ``wfdb.Record``, or a DataFrame with a column for each lead. Their leads are
            chosen, and brought to µV, as `io.read` does; ``lead_names`` of the result says which were used.
        fs: the sampling rate, at least 100 Hz. An object that knows its own needs none.
        method: the extractor of the delay sweep; ``gabse("square")`` by default.
        settings: the chain's constants.
        stages: replacements for any steps that work on NumPy arrays. They get the whole recording at once.
        fetuses: 2 also looks for a twin.
        chain: the steps, if any is your own.
        maternal_beats: her beats' sample indices, if they are known. An empty list says that there is no mother.

    Raises:
        ValueError: if the recording is too short, all flat or all missing, or the rate makes no sense. A recording
            with no fetal rhythm is not an error: ``found`` is False, and ``reason`` says why.

    >>> import fecg_jax as fj
    >>> recording = fj.simulate.abdominal(0)
    >>> analysis = fj.analyze(recording)
    >>> fj.metrics.score_beats(analysis.fetal_beats, recording.fetal_beats, recording.fs).f1 > 0.98
    True
    """
    if is_traced((signals, settings, chain, maternal_beats)):
        raise ValueError("analyze runs on the host; under jit, vmap or grad, call detect")
    job, (leads, rate, names) = job_of(chain, method, settings, fetuses), leads_of(signals, fs)
    x, fs = check_recording(leads, rate, settings)
    hers = None if maternal_beats is None else check_maternal_beats(maternal_beats, x.shape[1], fs, settings)
    assembly, verdict = Assembly(fs, fetuses), None
    if stages is None or stages == Stages():
        work = ((None, one, excerpt_of(one, fs, hers)) for one in Cutter(fs, settings).all_of([x]))
        for _, segment, seen in detected(work, job, fetuses):
            if isinstance(seen, Exception):
                raise seen
            assembly.add(segment, seen)
    elif fetuses > 1 or chain is not None or hers is not None:
        raise ValueError("stages follow one fetus, and cannot be combined with fetuses, chain or maternal_beats")
    else:
        seen, verdict = run_stages(stages, x, fs, method, job)
        assembly.add(Segment(x, 0, x.shape[1]), seen)
    analysis = replace(assembly.analysis(), lead_names=names)
    if verdict and verdict.reason and not analysis.found:
        analysis = replace(analysis, reason=verdict.reason)
    for note in analysis.warnings:
        warnings.warn(note, stacklevel=2)
    return analysis


def excerpt_of(segment: Segment, fs: float, maternal: np.ndarray | None = None) -> Excerpt:
    """A segment, with those of her beats that lie in it."""
    if maternal is not None:
        maternal = maternal[(maternal >= segment.start) & (maternal < segment.start + segment.signals.shape[1])]
    return Excerpt(segment.signals, fs, None if maternal is None else maternal - segment.start)


def detected(
    work: Iterable[tuple[Tag, Segment, Excerpt]], job: Job, fetuses: int
) -> Iterator[tuple[Tag, Segment, Detection | Exception]]:
    """Each segment with the caller's tag, and its detection or its error. A few are under way at a time."""
    waiting: deque[tuple[Tag, Segment]] = deque()

    def excerpts() -> Iterator[Excerpt]:
        for tag, segment, excerpt in work:
            waiting.append((tag, segment))
            yield excerpt

    for seen in detect_excerpts(excerpts(), job, fetuses):
        yield *waiting.popleft(), seen
