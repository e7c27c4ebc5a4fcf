"""The blind choice among a window's candidates."""

import numpy as np

from .cancellation import Residual
from .evidence import blind_evidence
from .refinement import evidence_of, measure
from .settings import DEFAULTS, RATE, Settings
from .signal import around, smooth
from .tracking import Path, best_path
from .verdict import locking

_FIRST, _BATCH = 2, 4  # candidates that are tried first, and in each later batch
_ROUNDS = 2  # of refinement within a window
_BEAT_PERCENTILE = 70  # at 60 bpm nearly half of the peaks, one to a usual interval, are not beats
_CLEAR_SCORE = 20.0  # a second; a path above it ends the search


def choose(residual: Residual, window: int, candidates: np.ndarray, settings: Settings = DEFAULTS) -> np.ndarray:
    """The beats, in seconds from the start of the recording, of the candidate that is most like a fetus.

    The candidates are tracked and refined within window number ``window``, in order, until one is clear. The best path
    wins, marked down as far as it keeps step with the mother.
    """
    heart, start = settings.fetal, window * settings.window_samples
    valid = residual.valid[start : start + settings.window_samples]
    since, duration = start / RATE, len(valid) / RATE
    maternal = residual.maternal[slice(*np.searchsorted(residual.maternal, [since - 2, since + duration + 2]))] - since
    envelopes = np.sqrt(np.maximum(smooth(np.asarray(candidates)[:, : len(valid)] ** 2, 3), 0))

    def merit(path: Path) -> float:
        return float(path.progress[-1] * min(1, 2.1 - 2 * locking(path.beats, maternal)))

    def refined(paths: list[Path]) -> list[Path]:
        paths = _distinct(sorted(paths, key=merit, reverse=True), heart.qrs)
        blocks = window * settings.window_blocks, settings.window_blocks
        templates = [
            residual.matcher.templates(path.beats + since, np.ones(len(path.beats)), *blocks) for path in paths
        ]
        sources = [residual.matcher.in_window(window, template) for template in templates]
        rhythms = [measure(y, path.beats, maternal, valid, heart) for y, path in zip(sources, paths, strict=True)]
        return [best_path(evidence_of(rhythm, valid), heart) for rhythm in rhythms]

    def is_clear(paths: list[Path]) -> bool:
        return max(map(merit, paths)) > _CLEAR_SCORE * duration

    tried: list[Path] = []
    for batch in np.split(envelopes, range(_FIRST, len(envelopes), _BATCH)):
        paths = [best_path(blind_evidence(envelope, heart, _BEAT_PERCENTILE), heart) for envelope in batch]
        for _ in range(min(_ROUNDS, settings.rounds)):
            paths = refined(paths)
            if is_clear(paths):
                break
        tried += paths
        if is_clear(tried):
            break
    return _centred(residual.band, max(tried, key=merit).beats + since, heart.qrs)


def _distinct(paths: list[Path], tolerance: float) -> list[Path]:
    """Drop each path of which most beats are on an earlier one."""
    kept = paths[:1]
    for path in paths[1:]:
        gaps = [np.abs(path.beats[:, None] - other.beats[None]).min(axis=1, initial=np.inf) for other in kept]
        if all(np.sum(gap < tolerance) < 0.8 * len(gap) for gap in gaps):
            kept.append(path)
    return kept


def _centred(signals: np.ndarray, beats: np.ndarray, reach: float) -> np.ndarray:
    """Move the beats to the middle of their mean's energy, so that all windows mark the same point of the QRS."""
    if not len(beats):
        return beats
    samples = round(reach * RATE)
    mean = np.median(around(signals, np.round(beats * RATE).astype(int), samples, samples), axis=1)
    energy = smooth(np.sum(mean**2, axis=0), 3) ** 2 + 1e-30
    return beats + np.average(np.arange(-samples, samples + 1), weights=energy) / RATE
