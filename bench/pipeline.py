"""`analyze` on clean real recordings: its accuracy, and what each stage adds."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import fecg_jax as fj
from fecg_jax import pipeline

from . import cases
from .baselines import plain_chain
from .cases import annotated
from .common import data, describe_machine, table
from .robustness import figures, scored

FS = 1000
Records = dict[str, tuple[np.ndarray, np.ndarray]]
HEADER = "", "Mean F1", "Lowest F1", "Below 95"


def beats(x: np.ndarray, leads: int | None = None, **options: Any) -> np.ndarray:
    return fj.analyze(x[:leads], FS, **options).fetal_beats


def scores(records: Records, detect: Callable[[np.ndarray], np.ndarray]) -> list[str]:
    f1 = {name: 100 * fj.metrics.score_beats(detect(x), truth, FS).f1 for name, (x, truth) in records.items()}
    poor = [name for name in f1 if f1[name] < 95]
    return [
        f"{np.mean(list(f1.values())):.2f}",
        f"{min(f1.values()):.1f}",
        ", ".join(poor) if len(poor) < 10 else f"{len(poor)} records",
    ]


def accuracy(cinc: Records) -> None:
    rows = [
        [f"CinC 2013, {len(cinc)} records, {n} of 4 leads", *scores(cinc, partial(beats, leads=n))] for n in (4, 2, 1)
    ]
    for path in sorted(data().glob("adfecgdb/*.edf")):
        record = {path.stem: (fj.io.read(path).signals, fj.io.read_beats(f"{path}.qrs"))}
        rows.append([f"adfecgdb {path.stem}", *scores(record, beats)])
    table("Accuracy", HEADER, rows)


def without_reference_beats() -> None:
    rows = []
    for path in fj.io.find_recordings(
        data() / name for name in ("daisy/foetal_ecg.dat", "nifecgdb", "nifeadb", "ninfea/12.hea")
    ):
        recording = fj.io.read(path)
        one = fj.analyze(recording.signals, recording.fs)
        rows.append(
            [f"{path.parent.name} {path.stem}", len(one.fetal_beats), one.fetal_bpm, one.maternal_bpm, one.reason]
        )
    table("Recordings without reference beats", ("", "Beats", "Fetus (bpm)", "Mother (bpm)", "Not found because"), rows)


def what_each_stage_adds(cinc: Records) -> None:
    def believe(_: pipeline.Residual, rhythm: pipeline.Rhythm, __: pipeline.Settings) -> pipeline.Verdict:
        return pipeline.Verdict(rhythm.beats, rhythm.snr, np.empty((0, 2)), "")

    pooled, unrefined = pipeline.Stages(judge=believe), pipeline.Settings(rounds=0)
    swept = replace(pooled, find_candidates=lambda *given: pipeline.find_candidates(*given)[:1])
    raw = replace(
        swept, cancel_maternal=lambda leads, found, settings: pipeline.cancel_maternal(leads, found[:0], settings)
    )

    chains: dict[str, dict[str, Any]] = {
        "conditioning, the sweep's best source, tracking": {"stages": raw, "settings": unrefined},
        "+ maternal cancellation": {"stages": swept, "settings": unrefined},
        "+ more candidates (the sweep, FastICA, the leads) and a blind choice": {
            "stages": pooled,
            "settings": unrefined,
        },
        "+ refinement against the beats": {"stages": pooled},
        "+ the verdict": {},
    }
    rows = [[name, *scores(cinc, partial(beats, **options))] for name, options in chains.items()]
    rows.append(["a plain chain: template subtraction, FastICA, peaks", *scores(cinc, partial(plain_chain, fs=FS))])
    table("What each stage adds", HEADER, rows)


def cancellers() -> None:
    """With every beat believed, as the judge was trained on the chain's own canceller alone."""
    cinc, rng = annotated("cinc2013"), np.random.default_rng(1)
    kinds = {
        "Four leads": cinc,
        "6 s": [cases.cut(case, rng.uniform(0, 54), 6) for case in cinc * 4],
        "One lead": [lead for case in cinc for lead in cases.each_lead(case)],
        "Electrode noise": [cases.with_noise(case, rng, "em") for case in cinc * 2],
        "Muscle noise": [cases.with_noise(case, rng, "ma") for case in cinc * 2],
    }
    ways = {"the chain's own": pipeline.Settings(), "`template`": pipeline.Settings(canceller=fj.cancellers.template())}
    rows = [
        [name, *(figures(scored(many, settings=one, chain=cases.tracker()))[1] for many in kinds.values())]
        for name, one in ways.items()
    ]
    table("Cancellers, by the tracker's F1", ("", *kinds), rows)


def main() -> None:
    describe_machine()
    warnings.simplefilter("ignore")
    cinc = {case.name: (case.signals, case.beats) for case in annotated("cinc2013")}
    accuracy(cinc)
    without_reference_beats()
    what_each_stage_adds(cinc)
    cancellers()


if __name__ == "__main__":
    main()
