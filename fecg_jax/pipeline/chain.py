"""`analyze`: the stages in order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.method import Method, require_method
from ..solve.blas import serial_blas
from .analysis import Analysis
from .assembly import assemble
from .cancellation import Residual, cancel_maternal
from .candidates import find_candidates
from .conditioning import Conditioned, check_recording, condition
from .evidence import to_samples
from .maternal import detect_maternal
from .refinement import Rhythm, refine
from .search import choose
from .settings import DEFAULTS, WIDE_RATE, Settings
from .signal import around, cut, in_parallel
from .verdict import Verdict, judge


@dataclass(frozen=True)
class Stages:
    """The functions that `analyze` calls. Replace one with your own of the same signature.

    ``find_candidates`` and ``choose`` are called for several windows at once, from threads.
    """

    condition: Callable[[Any, float, Settings], Conditioned] = condition
    detect_maternal: Callable[[Conditioned, Settings], Rhythm] = detect_maternal
    cancel_maternal: Callable[[Conditioned, np.ndarray, Settings], Residual] = cancel_maternal
    find_candidates: Callable[[np.ndarray, Method | None, Settings], np.ndarray] = find_candidates
    choose: Callable[[Residual, int, np.ndarray, Settings], np.ndarray] = choose
    refine: Callable[[Residual, np.ndarray, Settings], Rhythm] = refine
    judge: Callable[[Residual, Rhythm, Settings], Verdict] = judge


@serial_blas()
def analyze(
    signals: Any,
    fs: float,
    *,
    method: Method | None = None,
    settings: Settings = DEFAULTS,
    stages: Stages | None = None,
) -> Analysis:
    """Find the fetal and maternal beats of an abdominal recording. It needs no delay, reference or tuning.

    Args:
        signals: ``(leads, samples)`` in any units, with NaN for missing samples; at least 5 s.
        fs: the sampling rate, at least 200 Hz.
        method: the extractor of the delay sweep; ``gabse("square")`` by default.
        settings: the pipeline's constants.
        stages: replacements for any stages.

    Raises:
        ValueError: if the recording is too short, all flat or all missing, or the rate makes no sense. A recording
            with no fetal rhythm is not an error: ``found`` is False, and ``reason`` says why.

    >>> import fecg_jax as fj
    >>> recording = fj.simulate.abdominal(0, duration=20)
    >>> analysis = fj.analyze(recording.signals, recording.fs)
    >>> fj.metrics.score_beats(analysis.fetal_beats, recording.fetal_beats, recording.fs).f1 > 0.98
    True
    """
    steps = stages or Stages()
    signals, fs = check_recording(signals, fs, settings)
    if method is not None:
        require_method(method)
    leads = steps.condition(signals, fs, settings)

    def seek_fetus(maternal: Rhythm) -> tuple[Residual, Rhythm, Verdict]:
        residual, size = steps.cancel_maternal(leads, maternal.beats, settings), settings.window_samples

        def search(window: int) -> np.ndarray:
            candidates = steps.find_candidates(cut(residual.band, window * size, size), method, settings)
            return steps.choose(residual, window, candidates, settings)

        rough = np.sort(np.concatenate(in_parallel(search, range(residual.matcher.windows))))
        fetal = steps.refine(residual, rough, settings)
        return residual, fetal, steps.judge(residual, fetal, settings)

    maternal = steps.detect_maternal(leads, settings)
    residual, fetal, verdict = seek_fetus(maternal)
    if _swapped(leads, verdict.beats, maternal.beats, settings):
        maternal = fetal
        residual, fetal, verdict = seek_fetus(maternal)
    return assemble(leads, residual, maternal, fetal, verdict, fs, signals.shape[1])


def _swapped(leads: Conditioned, fetal: np.ndarray, maternal: np.ndarray, settings: Settings) -> bool:
    """Whether the fetus was so strong that it was taken for the mother: the other heart is slower and its QRS wider."""
    if min(len(fetal), len(maternal)) < 2 or np.median(np.diff(fetal)) < np.median(np.diff(maternal)):
        return False
    reach = round(settings.maternal.qrs * WIDE_RATE / 2)

    def sharpness(beats: np.ndarray) -> float:
        at = to_samples(beats[:: len(beats) // 500 + 1], leads.signals.shape[1], WIDE_RATE)
        slope = np.diff(np.median(around(leads.signals, at, reach, reach), axis=1))
        return float(np.sum((slope[:, 2:] - slope[:, :-2]) ** 2) / (np.sum(slope**2) + 1e-30))

    return sharpness(fetal) < sharpness(maternal)
