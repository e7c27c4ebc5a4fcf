"""`analyze` on clean real recordings: its accuracy, and what each stage adds."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import fecg_jax as fj
from fecg_jax import pipeline

from .baselines import plain_chain
from .cases import annotated
from .common import data, describe_machine, table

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
        data() / name for name in ("daisy/foetal_ecg.dat", "nifecgdb", "nifeadb", "ninfea")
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

    def periodic(
        residual: pipeline.Residual, window: int, candidates: np.ndarray, settings: pipeline.Settings
    ) -> np.ndarray:
        """Choose again, with the periodic component of the chosen beats as the first candidate."""
        size, rough = settings.window_samples, pipeline.choose(residual, window, candidates, settings)
        slots = np.pad(rough * pipeline.RATE - window * size, (0, 100 - len(rough)), constant_values=-1)
        if len(rough) < 5:
            return rough
        leads = residual.band[:, window * size : (window + 1) * size]
        source = fj.extract(leads, fj.methods.periodic_components(), fj.delays_from_beats(slots, size)).source
        return pipeline.choose(residual, window, np.vstack([source, candidates[:-1]]), settings)

    chains: dict[str, dict[str, Any]] = {
        "conditioning, the sweep's best source, tracking": {"stages": raw, "settings": unrefined},
        "+ maternal cancellation": {"stages": swept, "settings": unrefined},
        "+ more candidates (the sweep, FastICA, the leads) and a blind choice": {
            "stages": pooled,
            "settings": unrefined,
        },
        "+ refinement against the beats": {"stages": pooled},
        "+ the verdict": {},
        "+ periodic components, which the chain leaves out": {"stages": pipeline.Stages(choose=periodic)},
    }
    rows = [[name, *scores(cinc, partial(beats, **options))] for name, options in chains.items()]
    rows.append(["a plain chain: template subtraction, FastICA, peaks", *scores(cinc, partial(plain_chain, fs=FS))])
    table("What each stage adds", HEADER, rows)


def main() -> None:
    describe_machine()
    warnings.simplefilter("ignore")
    cinc = {case.name: (case.signals, case.beats) for case in annotated("cinc2013")}
    accuracy(cinc)
    without_reference_beats()
    what_each_stage_adds(cinc)


if __name__ == "__main__":
    main()
