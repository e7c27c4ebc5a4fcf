"""Every method of the papers on the real data sets, through `extract_fetus` with its default settings."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fecg_jax as fj
from fecg_jax._runtime.devices import cores, in_threads
from fecg_jax.cli.extraction import METHODS

from .. import cases
from ..cases import Case
from ..common import table, timed


def mean_f1(many: list[Case], find: Callable[[int], Any]) -> str:
    """`find` takes the number of a case, and returns a result with `fetal_beats` and `fs`."""

    def score(number: int) -> float:
        result, case = find(number), many[number]
        return fj.metrics.score_beats(result.fetal_beats * case.fs / result.fs, case.beats, case.fs).f1

    return f"{100 * np.mean(list(in_threads(score, range(len(many)), cores()))):.1f}"


def main() -> None:
    warnings.simplefilter("ignore")
    cinc = cases.annotated("cinc2013")
    sets = {
        "CinC, unseen": [case for case in cinc if case.unseen],
        "CinC, all": cinc,
        "Labour": [cases.cut(case, start, 60) for case in cases.annotated("labour") for start in range(0, 300, 60)],
        "NInFEA": [cases.cut(cases.of_leads(case, range(24)), 0, 15) for case in cases.annotated("ninfea")],
    }
    clean = {name: [fj.preprocess(case.signals, case.fs) for case in many] for name, many in sets.items()}

    def extracted(name: str, method: fj.Method, number: int) -> fj.FetalSource:
        return fj.extract_fetus(clean[name][number], method)

    def analysed(name: str, number: int) -> fj.Analysis:
        return fj.analyze(sets[name][number].signals, sets[name][number].fs)

    def rows() -> Any:
        for method in (getattr(fj.methods, name)() for name in METHODS):
            yield [
                f"`{method.name}`",
                *(mean_f1(many, partial(extracted, name, method)) for name, many in sets.items()),
            ]
        yield ["`analyze`", *(mean_f1(many, partial(analysed, name)) for name, many in sets.items())]

    table("Mean F1", ("", *sets), rows())
    five = "autocorrelation", "gabse", "reference_correlation", "temporal_fastica", "kurtosis_autocorrelation"
    calls: dict[str, Callable[..., Any]] = {
        name: partial(fj.extract_fetus, method=getattr(fj.methods, name)()) for name in five
    }
    calls["analyze"] = fj.analyze
    seconds = [[timed(call, case.signals, fs=case.fs)[0] for call in calls.values()] for case in [cinc[0], *cinc]]
    table("Milliseconds for a CinC minute, in turns", list(calls), [1000 * np.mean(seconds[1:], axis=0)])
