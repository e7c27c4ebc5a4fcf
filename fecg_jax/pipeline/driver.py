"""`analyze`: cut a recording into segments, run the chain on each, and stitch the results."""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..chain.settings import DEFAULTS, Settings
from ..chain.step8_restore import Detection
from ..core.arrays import is_traced
from ..core.method import Method
from .analysis import Analysis
from .assembly import Assembly
from .running import Job, check_recording, detect_segments, job_of
from .segments import Cutter, Segment
from .stages import Stages, run_stages

Tag = TypeVar("Tag")


def analyze(
    signals: Any,
    fs: float,
    *,
    method: Method | None = None,
    settings: Settings = DEFAULTS,
    stages: Stages | None = None,
    fetuses: int = 1,
) -> Analysis:
    """Find the fetal and maternal beats of an abdominal recording. It needs no delay, reference or tuning.

    Args:
        signals: ``(leads, samples)`` in any units, with NaN for missing samples; at least 5 s.
        fs: the sampling rate, at least 100 Hz.
        method: the extractor of the delay sweep; ``gabse("square")`` by default.
        settings: the chain's constants.
        stages: replacements for any stages. They get the whole recording at once, not segments.
        fetuses: 2 also looks for a twin.

    Raises:
        ValueError: if the recording is too short, all flat or all missing, or the rate makes no sense. A recording
            with no fetal rhythm is not an error: ``found`` is False, and ``reason`` says why.

    >>> import fecg_jax as fj
    >>> recording = fj.simulate.abdominal(0, duration=20)
    >>> analysis = fj.analyze(recording.signals, recording.fs)
    >>> fj.metrics.score_beats(analysis.fetal_beats, recording.fetal_beats, recording.fs).f1 > 0.98
    True
    """
    if is_traced((signals, settings)):
        raise ValueError("analyze runs on the host; under jit, vmap or grad, call detect")
    job = job_of(method, settings, fetuses)
    x, fs = check_recording(signals, fs, settings)
    assembly = Assembly(fs, job.fetuses)
    if stages is None or stages == Stages():
        for _, segment, seen in detected(((None, fs, one) for one in Cutter(fs, settings).all_of([x])), job):
            assembly.add(segment, seen)
        analysis = assembly.analysis()
    elif job.fetuses > 1:
        raise ValueError("stages follow one fetus; leave out either stages or fetuses")
    else:
        seen, verdict = run_stages(stages, x, fs, method, settings)
        assembly.add(Segment(x, 0, x.shape[1]), seen)
        analysis = assembly.analysis()
        analysis = analysis if analysis.found or not verdict.reason else replace(analysis, reason=verdict.reason)
    for note in analysis.warnings:
        warnings.warn(note, stacklevel=2)
    return analysis


def detected(work: Iterable[tuple[Tag, float, Segment]], job: Job) -> Iterator[tuple[Tag, Segment, Detection]]:
    """Each segment, at its rate, with its detection and the caller's tag. A few are under way at a time."""
    waiting: deque[tuple[Tag, Segment]] = deque()

    def segments() -> Iterator[tuple[np.ndarray, float]]:
        for tag, fs, segment in work:
            waiting.append((tag, segment))
            yield segment.signals, fs

    for seen in detect_segments(segments(), job):
        yield *waiting.popleft(), seen
