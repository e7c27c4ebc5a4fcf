"""Whether `analyze` invents a heartbeat, and whether it keeps a real irregular one."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import signal

import fecg_jax as fj

from .common import data, describe_machine, table

FS, MINUTE = 1000, 60_000
NOISES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "white noise": lambda rng, n: rng.normal(size=(4, n)),
    "brown noise": lambda rng, n: np.cumsum(rng.normal(size=(4, n)), axis=1),
    "heavy-tailed noise": lambda rng, n: signal.lfilter([1], [1, -0.7], rng.standard_t(1.5, size=(4, n))),
}
IRREGULAR: dict[str, dict[str, Any]] = {
    "8% premature beats": {"premature": 0.08},
    "3% dropped beats": {"pauses": 0.03},
    "a deceleration of 70 bpm": {"deceleration": 70},
    "60 bpm, under a mother at 85": {"fetal_bpm": 60, "maternal_bpm": 85},
    "240 bpm": {"fetal_bpm": 240},
    "twice the mother's rate": {"fetal_bpm": 160, "maternal_bpm": 80},
    "a fetus that turns by 2 radians": {"movement": 2.0},
}


def chest_leads() -> Iterator[np.ndarray]:
    for path in sorted(data().glob("nifecgdb/*.edf")):
        x = fj.io.read(path, channels="Thorax*").signals
        yield from (x, x[:1], x[1:], *np.array_split(x, 4, axis=1))


def no_fetus(rng: np.random.Generator) -> None:
    def mother(seed: int) -> Any:
        return fj.simulate.abdominal(seed, fetus=False, maternal_bpm=rng.uniform(55, 130), snr_db=rng.uniform(-5, 20))

    kinds = {name: [noise(rng, MINUTE) for _ in range(50)] for name, noise in NOISES.items()}
    kinds["simulated, with no fetus"] = [mother(seed).signals for seed in range(200)]
    kinds["chest leads of nifecgdb: both, each, and in quarters"] = list(chest_leads())
    rows = [[name, len(many), sum(fj.analyze(x, FS).found for x in many)] for name, many in kinds.items()]
    table("No fetus", ("", "Recordings", "Found"), rows)


def lost_stretches(rng: np.random.Generator) -> None:
    """Noise of a tenth to ten times the leads' size replaces a stretch of each real recording."""
    recordings, rows = [fj.io.read(path).signals for path in sorted(data().glob("cinc2013/*.hea"))], []
    for seconds in (4, 8, 20):
        counts = []
        for x in map(np.copy, recordings):
            start, length = int(rng.integers(10, 30)) * FS, seconds * FS
            noise = list(NOISES.values())[rng.integers(3)](rng, length)
            size = np.nanstd(x, axis=1, keepdims=True) * 10 ** rng.uniform(-1, 1)
            x[:, start : start + length] = noise / noise.std() * size
            beats = fj.analyze(x, FS).fetal_beats
            counts.append(np.sum((beats > start + 0.3 * FS) & (beats < start + length - 0.3 * FS)))
        rows.append([f"{seconds} s", len(counts), np.count_nonzero(counts), sum(counts)])
    table("A stretch replaced by noise", ("Length", "Recordings", "With a beat inside", "Beats inside"), rows)


def irregular_rhythms() -> None:
    rows = []
    for name, options in IRREGULAR.items():
        f1, early = [], []
        for truth in (fj.simulate.abdominal(seed, **options) for seed in range(20)):
            beats, intervals = fj.analyze(truth.signals, FS).fetal_beats, np.diff(truth.fetal_beats)
            f1.append(100 * fj.metrics.score_beats(beats, truth.fetal_beats, FS).f1)
            premature = truth.fetal_beats[1:][intervals < 0.8 * np.median(intervals)] if "premature" in options else []
            early += [np.any(np.abs(beats - beat) <= 0.02 * FS) for beat in premature]
        rows.append([name, f"{np.mean(f1):.2f}", f"{min(f1):.1f}", f"{sum(early)} of {len(early)}" if early else ""])
    table("Irregular rhythms, 20 recordings each", ("", "Mean F1", "Lowest F1", "Premature beats within 20 ms"), rows)


def main() -> None:
    describe_machine()
    no_fetus(np.random.default_rng(0))
    lost_stretches(np.random.default_rng(1))
    irregular_rhythms()


if __name__ == "__main__":
    main()
