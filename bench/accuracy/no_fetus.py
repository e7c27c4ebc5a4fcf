"""Inputs that have no fetus, in all or part of them."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

import fecg_jax as fj
from fecg_jax._runtime.devices import cores, in_threads

from .. import cases, impostors, phantoms
from ..cases import Case
from ..common import data, table
from .scoring import figures, scored

FS, MINUTE = 1000, 60_000
IMPOSTORS = 150  # of each kind


def adults() -> None:
    rng = np.random.default_rng(1)

    def anywhere(case: Case, shortest: float, longest: float) -> Case:
        duration = case.signals.shape[1] / case.fs
        seconds = min(rng.uniform(shortest, longest), duration)
        return cases.cut(case, rng.uniform(0, duration - seconds), seconds)

    ways: dict[str, Callable[[Case], Iterable[Case]]] = {
        "whole": lambda case: [case],
        "5 to 60 s, cut anywhere": lambda case: [
            anywhere(case, 5, 60) for _ in range(2 if len(case.signals) > 2 else 5)
        ],
        "a minute of one lead": lambda case: list(cases.each_lead(anywhere(case, 60, 60)))[:2],
        "a minute with motor units": lambda case: [
            cases.with_motor_units(anywhere(case, 60, 60), rng) for _ in range(4)
        ],
    }
    people = [case for folder in ("mitdb", "qtdb", "ludb") for case in cases.adults(folder)]
    kinds = {name: [one for case in people for one in way(case)] for name, way in ways.items()}
    kinds["CinC 2011: 8, 4, 2 and 1 leads"] = [
        one
        for case in cases.adults("cinc2011")
        for count in (8, 4, 2, 1)
        if np.ptp((one := cases.of_leads(case, rng.permutation(8)[:count])).signals, axis=1).any()
    ]
    kinds["FECGSYN with no fetus: 8, 4 and 1 leads"] = [
        cases.of_leads(case, leads) for case in cases.empty_wombs() for leads in (range(8), range(0, 8, 2), [0])
    ]
    unseen_adults = [case for case in cases.adults("qtdb") if case.unseen]
    kinds["two hours in muscle and electrode noise"] = [_for_hours(case, rng) for case in unseen_adults[::2]]
    rows = []
    for name, many in kinds.items():
        found = [case for case, one in zip(many, scored(many), strict=True) if len(one.beats)]
        unseen = [sum(case.unseen for case in some) for some in (many, found)]
        rows.append([name, len(many), len(found), *unseen, " ".join(case.name for case in found)])
    table("Adults", ("", "Inputs", "With a fetus", "Unseen: inputs", "With a fetus", "Records"), rows)


def _for_hours(case: Case, rng: np.random.Generator) -> Case:
    """Join 120 minutes of a recording, each with other noise."""
    minutes = (cases.cut(case, 60 * (k % 14), 60) for k in range(120))
    noisy = (cases.with_noise(one, rng, str(rng.choice(["ma", "em"])), rng.uniform(6, 24)) for one in minutes)
    return case._replace(signals=np.hstack([one.signals for one in noisy]))


def second_rhythms() -> None:
    rows: list[list[Any]] = []
    for kind in impostors.KINDS:
        results = scored(impostors.impostor(kind, seed) for seed in range(IMPOSTORS))
        rows.append([kind, len(results), sum(len(result.beats) > 0 for result in results)])
    rows.append(["all", *(sum(row[column] for row in rows) for column in (1, 2))])
    table("Adults with a second rhythm and no fetus", ("", "Inputs", "A fetus is reported"), rows)


def chest_leads() -> Iterator[np.ndarray]:
    for path in sorted(data().glob("nifecgdb/*.edf")):
        x = fj.io.read(path, channels="Thorax*").signals
        yield from (x, x[:1], x[1:], *np.array_split(x, 4, axis=1))


def noise_and_mothers() -> None:
    rng = np.random.default_rng(0)

    def mother(seed: int) -> Any:
        return fj.simulate.abdominal(seed, fetus=False, maternal_bpm=rng.uniform(55, 130), snr_db=rng.uniform(-5, 20))

    noises = enumerate(("white", "brown", "heavy-tailed"))
    kinds = {f"{name} noise": [cases.plain_noise(rng, kind, (4, MINUTE)) for _ in range(50)] for kind, name in noises}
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

        made = fj.simulate.abdominal(next(keys), 15, 500, fetal_db=draw(-26, -6), **cases.scenario(draw, False))
        return fj.detect(made.signals, made.fs).found

    def found(seed: int) -> bool:
        return fj.analyze(phantoms.phantom(seed).signals, phantoms.FS).found

    alarms = {
        "phantoms": np.array(list(in_threads(found, range(4000), cores()))),
        "the plain simulator": fj.monte_carlo(trial, 2026, 2000),
    }
    rows = [
        [name, len(one), one.sum(), f"{fj.summarize(one, confidence=0.9)['high'][0]:.3%}"]
        for name, one in alarms.items()
    ]
    table("False alarms", ("", "Recordings", "With a fetus", "Rate, at most (95%)"), rows)


def holes() -> None:
    rng, rows = np.random.default_rng(1), []
    for seconds in (4, 8, 20):
        made = [cases.with_hole(case, rng, seconds) for case in cases.annotated("cinc2013") * 2]
        results = scored(case for case, _ in made)
        inside = [
            np.sum((one.beats >= hole.start + 0.05 * case.fs) & (one.beats < hole.stop - 0.05 * case.fs))
            for one, (case, hole) in zip(results, made, strict=True)
        ]
        rows.append([f"{seconds} s", len(made), np.count_nonzero(inside), sum(inside), figures(results)[1]])
    table("A stretch replaced by noise", ("Length", "Inputs", "With a beat inside", "Beats inside", "F1"), rows)
