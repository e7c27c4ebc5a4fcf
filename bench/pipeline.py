"""`analyze` on real recordings: its accuracy, what each stage adds, and its speed beside a plain chain."""

import resource
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np

import fecg_jax as fj
from fecg_jax import pipeline

from .baselines import plain_chain
from .common import data, describe_machine, table, timed, warm

FS = 1000
UNRELIABLE = ("a33", "a38", "a47", "a52", "a54", "a71", "a74")  # their reference beats are known to be faulty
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
    table("What each stage adds", HEADER, rows)


def speed(cinc: Records) -> None:
    chains: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "`analyze`": beats,
        "plain chain": lambda x: plain_chain(x, FS),
    }
    times = np.array([[timed(chain, x)[0] for chain in chains.values()] for x, _ in [*cinc.values()] * 3])
    rows = [
        [name, seconds, f"{60 / seconds:.0f}×", scores(cinc, chain)[0]]
        for (name, chain), seconds in zip(chains.items(), times.mean(axis=0), strict=True)
    ]
    table("Speed on CinC 2013", ("", "Time for a minute (s)", "Real time", "Mean F1"), rows)


def on_a_long_recording(minutes: int) -> tuple[int, float, float]:
    """A real recording repeated to that length, in a process of its own, for the sake of its peak memory."""
    x = fj.io.read(data() / "adfecgdb" / "r01.edf").signals
    seconds = warm(beats, np.tile(x, -(-minutes // 5))[:, : minutes * 60 * FS])[0]
    return minutes, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kB on Linux


def main() -> None:
    describe_machine()
    warnings.filterwarnings("ignore", ".*did not converge")
    # First, because a child process starts with its parent's peak memory.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as executor:
        table("Length", ("Minutes", "Time (s)", "Peak memory (GB)"), executor.map(on_a_long_recording, (6, 60)))
    paths = [path for path in sorted(data().glob("cinc2013/*.hea")) if path.stem not in UNRELIABLE]
    cinc = {path.stem: (fj.io.read(path).signals, fj.io.read_beats(path.with_suffix(".fqrs"))) for path in paths}
    accuracy(cinc)
    without_reference_beats()
    what_each_stage_adds(cinc)
    speed(cinc)


if __name__ == "__main__":
    main()
