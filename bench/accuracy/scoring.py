"""Score `analyze` on many recordings."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

import fecg_jax as fj
from fecg_jax._runtime.devices import cores, in_threads

from .. import cases
from ..cases import Case

HEADER = "", "Unseen: inputs", "F1", "Precision", "All: inputs", "F1", "Precision"


class Scored(NamedTuple):
    unseen: Any
    f1: Any
    beats: Any
    right: Any
    confidence: Any


def scored(many: Iterable[Case], **options: Any) -> list[Scored]:
    """With twins, a recording is scored on the fetus that was followed best."""

    def one(case: Case) -> Scored:
        analysis, hearts = fj.analyze(case.signals, case.fs, **options), [case.beats, cases.twin_of(case)]
        beats = analysis.fetal_beats
        pairs, truth = max(
            ((fj.metrics.match_beats(beats, one, case.fs), one) for one in hearts if one is not None),
            key=lambda match: len(match[0]),
        )
        right = np.isin(np.arange(len(beats)), pairs[:, 0])
        return Scored(case.unseen, 2 * right.sum() / max(len(beats) + len(truth), 1), beats, right, analysis.confidence)

    return list(in_threads(one, many, cores()))


def figures(results: list[Scored]) -> list[Any]:
    """The count, the mean F1 over the recordings, and the precision over all their beats."""
    right = np.concatenate([[], *(one.right for one in results)])
    f1 = np.mean([one.f1 for one in results]) if results else np.nan
    return [len(results), f"{100 * f1:.2f}", f"{100 * right.mean() if len(right) else np.nan:.2f}"]


def row(name: str, results: list[Scored]) -> list[Any]:
    return [name, *figures([one for one in results if one.unseen]), *figures(results)]


def outcomes(many: Iterable[Case], **options: Any) -> list[Any]:
    """The count and the mean F1; how many inputs get no beats; and how many get mostly false ones."""
    results = scored(many, **options)
    wrong = sum(len(result.right) > 0 and result.right.mean() < 0.75 for result in results)
    return [*figures(results)[:2], sum(not len(result.beats) for result in results), wrong]
