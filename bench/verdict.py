"""Measure how often `analyze` reports a fetus that is not there, and whether it keeps a real irregular rhythm."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import fecg_jax as fj
from fecg_jax._runtime.devices import cores, in_threads

from .cases import plain_noise
from .common import data, run_parts, table
from .lessons import scenario
from .phantoms import FS as PHANTOM_FS
from .phantoms import phantom

FS, MINUTE = 1000, 60_000
IRREGULAR: dict[str, dict[str, Any]] = {
    "8% premature beats": {"premature": 0.08},
    "3% dropped beats": {"pauses": 0.03},
    "a deceleration of 70 bpm": {"deceleration": 70},
    "60 bpm, under a mother at 85": {"fetal_bpm": 60, "maternal_bpm": 85},
    "260 bpm": {"fetal_bpm": 260},
    "next to no variability": {"variability": 0.002},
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

    noises = enumerate(("white", "brown", "heavy-tailed"))
    kinds = {f"{name} noise": [plain_noise(rng, kind, (4, MINUTE)) for _ in range(50)] for kind, name in noises}
    kinds["simulated, with no fetus"] = [mother(seed).signals for seed in range(200)]
    kinds["chest leads of nifecgdb: both, each, and in quarters"] = list(chest_leads())
    rows = [[name, len(many), sum(fj.analyze(x, FS).found for x in many)] for name, many in kinds.items()]
    table("No fetus", ("", "Recordings", "Found"), rows)


def false_alarms() -> None:
    """Count false fetuses on `phantoms`, and on 15 s of the plain simulator with faults. Training uses neither."""

    def trial(key: jax.Array) -> Any:
        keys = iter(jax.random.split(key, 100))

        def draw(low: float, high: float) -> jax.Array:
            return jax.random.uniform(next(keys), (), float, low, high)

        made = fj.simulate.abdominal(next(keys), 15, 500, fetal_db=draw(-26, -6), **scenario(draw, False))
        return fj.detect(made.signals, made.fs).found

    def found(seed: int) -> bool:
        return fj.analyze(phantom(seed).signals, PHANTOM_FS).found

    alarms = {
        "phantoms": np.array(list(in_threads(found, range(4000), cores()))),
        "the plain simulator": fj.monte_carlo(trial, 2026, 2000),
    }
    rows = [
        [name, len(one), one.sum(), f"{fj.summarize(one, confidence=0.9)['high'][0]:.3%}"]
        for name, one in alarms.items()
    ]
    table("False alarms", ("", "Recordings", "With a fetus", "Rate, at most (95%)"), rows)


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
    parts = {"none": lambda: no_fetus(np.random.default_rng(0)), "irregular": irregular_rhythms, "alarms": false_alarms}
    run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
