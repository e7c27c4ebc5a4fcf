"""The blind choice among a window's candidates."""

import numpy as np

from .cancellation import Residual
from .evidence import blind_evidence
from .refinement import evidence_of, measure
from .settings import DEFAULTS, RATE, Settings
from .signal import around, smooth
from .tracking import Path, best_paths
from .verdict import locking

_ROUNDS, _SHORTLIST = 2, 4  # of refinement within a window, and the candidates that go into each
_CLEAR_SCORE = 20.0  # a second; a path above it needs no second round


def choose(residual: Residual, window: int, candidates: np.ndarray, settings: Settings = DEFAULTS) -> np.ndarray:
    """The beats, in seconds from the start of the recording, of the candidate that is most like a fetus.

    Each is tracked and refined within window number ``window``. The best path wins, marked down as far as it keeps
    step with the mother.
    """
    heart, start = settings.fetal, window * settings.window_samples
    valid = residual.valid[start : start + settings.window_samples]
    since, first = start / RATE, window * settings.window_blocks
    maternal = residual.maternal[slice(*np.searchsorted(residual.maternal, [since, since + len(valid) / RATE]))] - since
    envelopes = np.sqrt(np.maximum(smooth(np.asarray(candidates)[:, : len(valid)] ** 2, 3), 0))
    paths = best_paths(np.stack([blind_evidence(envelope, heart) for envelope in envelopes]), heart)

    def ranked(paths: list[Path]) -> list[Path]:
        return sorted(paths, key=lambda path: -path.progress[-1] * min(1, 2.2 - 2 * locking(path.beats, maternal)))

    for _ in range(min(_ROUNDS, settings.rounds)):
        paths = _distinct(ranked(paths), heart.qrs)[:_SHORTLIST]
        templates = [
            residual.matcher.templates(path.beats + since, np.ones(len(path.beats)), first, settings.window_blocks)
            for path in paths
        ]
        sources = residual.matcher.in_window(window, np.stack((templates * _SHORTLIST)[:_SHORTLIST]))
        rhythms = [measure(y, path.beats, maternal, valid, heart) for y, path in zip(sources, paths, strict=False)]
        paths = best_paths(np.stack([evidence_of(rhythm, valid) for rhythm in rhythms]), heart)
        if len(paths) == 1 or ranked(paths)[0].progress[-1] > _CLEAR_SCORE * settings.window_samples / RATE:
            break
    return _centred(residual.band, ranked(paths)[0].beats + since, heart.qrs)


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
