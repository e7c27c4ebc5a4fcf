"""Leave out each rule, retry, candidate and feature of the chain in turn, and print the rows that change.

A rule before the judge is scored by the tracker's F1, with every beat accepted, so its figure does not depend on the
judge's weights. A veto or a feature is scored on the reported beats, and by the numbers of false fetuses and of
false beats in recordings that have a fetus.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache, partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import fecg_jax as fj
from fecg_jax._runtime.devices import cores, in_threads
from fecg_jax._runtime.layout import route
from fecg_jax._runtime.options import step_options
from fecg_jax.analysis.excerpts import Excerpt, before_the_verdict
from fecg_jax.chain.inputs import in_precision, job_of
from fecg_jax.chain.learning import features, model
from fecg_jax.chain.rhythm import interval_model, refitting
from fecg_jax.chain.steps import cancel, candidates, condition, judge, mother, refine, search
from fecg_jax.chain.steps.candidates import sharpness

from . import cases, impostors, phantoms
from .cases import Case
from .common import run_parts, table

FS = 500
LEAST_CHANGE = 0.3  # points of F1; a smaller change is not printed
_EXACT, _EXACT_TOLERANCE = "simulated", 0.008  # these beats are known exactly, so they must match within these seconds
_NO_PENALTY = (0, 1), (1, 1)
Patch = Callable[[], AbstractContextManager[Any]]


def setting(module: object, name: str, value: object) -> Patch:
    return partial(mock.patch.object, module, name, value)


def without_retry(name: str) -> Patch:
    return setting(mother, "RETRIES", {other: retry for other, retry in mother.RETRIES.items() if other != name})


def without_candidates(*rows: int) -> Patch:
    def fewer(window: jax.Array, *options: Any) -> jax.Array:
        usual = candidates.find_candidates(window, *options)
        return usual if len(window) == 1 else jnp.delete(usual, np.array(rows), axis=0)

    return setting(search, "find_candidates", fewer)


def always(value: bool) -> Callable[..., jax.Array]:
    return lambda *_, **__: jnp.array(value)


# For each rule: the step that it belongs to, and how to leave it out.
RULES: dict[str, tuple[str, Patch]] = {
    "removing hum": ("condition", setting(condition, "without_hum", lambda x, *_: x)),
    **{f"the retry for a {name} maternal rhythm": ("find_mother", without_retry(name)) for name in mother.RETRIES},
    "aligning maternal beats within a sample": (
        "cancel",
        setting(cancel, "_beat_delays", lambda x, *_: 0 * x[0, :, 0]),
    ),
    "turning a lead down in bursts": ("cancel", setting(cancel, "_BURST_EXPONENT", 0)),
    "turning it down at the maternal QRS": ("cancel", setting(cancel, "_EXCESS_EXPONENT", 0)),
    "the template of earlier windows": ("search", setting(search, "filtered", lambda x, _: sharpness(x.signals))),
    "the delay sweep's candidates": ("search", without_candidates(0, 2)),
    "FastICA's candidates": ("search", without_candidates(1, 3)),
    "turning a candidate down in bursts": ("search", setting(candidates, "_without_bursts", lambda x: x)),
    "the leads as candidates": ("search", setting(candidates, "_FROM_LEADS", 0)),
    "each extractor's second candidate": ("search", setting(candidates, "_FROM_EACH", 1)),
    "the attempts at a slow rate": ("search", setting(search, "_SLOW_ATTEMPTS", 0)),
    "marking down a rhythm on one lead": ("search", setting(search, "_ONE_LEAD_PENALTY", _NO_PENALTY)),
    "marking down a rhythm that is locked to the mother": ("search", setting(search, "_LOCKED_PENALTY", _NO_PENALTY)),
    "marking down an erratic rhythm": ("search", setting(search, "_ERRATIC_PENALTY", _NO_PENALTY)),
    "dropping windows with a low score": ("search", setting(search, "_LEAST_SHARE", 0.0)),
    "the cost of leaving the usual rate": ("refine", setting(interval_model, "_RATE_PENALTY", 0.0)),
    "learning a pattern of intervals": ("refine", setting(interval_model, "_LEAST_PAIRS", math.inf)),
    "learning how irregular the heart is": (
        "refine",
        setting(refitting, "with_observed_irregularity", lambda heart, _: heart),
    ),
    "moving beats on a maternal QRS": ("refine", setting(refine, "_retimed", lambda rhythm, *_: rhythm.beats)),
}
# For each rule of the judge: how to leave it out, and the settings that do so.
VETOES: dict[str, tuple[Patch, dict[str, Any]]] = {
    "`mother_hidden`": (setting(judge, "_mother_is_hidden", always(False)), {}),
    "`mother_missing`": (setting(judge, "_mother_is_missing", always(False)), {}),
    "`unsure`": (setting(judge, "sure_stretches", lambda _, confidence, __: confidence > 0.5), {}),
    "`unsure`, at the ends of a stretch": (setting(judge, "_doubtful_ends", always(False)), {}),
    "`too_fast`": (setting(judge, "_REFRACTORY", 0.0), {}),
    "`too_slow`": (setting(judge, "_is_too_slow", always(False)), {}),
    "`may_be_swapped`": (setting(judge, "_may_be_swapped", always(False)), {}),
    "`not_fetal`": (setting(judge, "_FETUS_MARGIN", -math.inf), {}),
}


@cache
def rows_with_a_fetus() -> dict[str, list[Case]]:
    """They have few shapes, because each variant of a step is compiled for each."""
    rng, cinc = np.random.default_rng(1), [cases.at_rate(case, FS) for case in cases.annotated("cinc2013")]
    fecgsyn, ninfea = ([cases.at_rate(case, FS) for case in cases.annotated(name)] for name in ("fecgsyn", "ninfea"))

    many_leads = [cases.of_leads(case, range(24)) for case in ninfea]

    def strips(many: list[Case], seconds: float = 15) -> list[Case]:
        return [cases.cut(case, rng.uniform(0, max(case.signals.shape[1] / FS - seconds, 0)), seconds) for case in many]

    def simulated(seed: int) -> Case:
        recording = fj.simulate.abdominal(seed, 15, FS, snr_db=0)
        return Case(_EXACT, np.asarray(recording.signals), FS, recording.fetal_beats, True)

    return {
        "CinC": cinc,
        "6 s": strips(cinc, 6),
        "one lead": strips([lead for case in cinc for lead in list(cases.each_lead(case))[::2]]),
        "muscle noise": [cases.with_noise(case, rng, "ma") for case in cinc],
        "electrode noise": [cases.with_noise(case, rng, "em") for case in cinc],
        "spikes": [cases.with_spikes(case, rng, 0.1) for case in cinc],
        "labour": cases.annotated("labour")[2:],
        "hum": strips([cases.with_hum(case, rng, 16.7) for case in cinc[::3]]),
        "bigeminy": strips([cases.in_pattern(case, rng, cases.BIGEMINY) for case in cinc]),
        "block": strips([cases.in_pattern(case, rng, cases.BLOCK) for case in cinc]),
        "faint mother": strips([cases.with_faint_mother(case, 10 ** rng.uniform(-2, -0.5)) for case in cinc]),
        "equal hearts": [cases.with_faint_mother(case, 0.2) for case in cinc],
        "loud noise": strips([cases.with_noise(case, rng, "em", -3) for case in cinc]),
        "drowned": strips([cases.with_noise(case, rng, kind, -12) for case in cinc * 2 for kind in ("em", "ma")]),
        "holes": [cases.with_hole(case, rng, seconds)[0] for case in cinc for seconds in (4, 8, 20)],
        "timing": strips([simulated(seed) for seed in range(20)]),
        "24 leads": [cases.cut(cases.of_leads(case, range(24)), 0, 15) for case in fecgsyn + ninfea],
        "FECGSYN": [
            cases.cut(cases.of_leads(case, cases.FECGSYN_LEADS[leads]), 0, 15) for case in fecgsyn for leads in (8, 4)
        ],
        "NInFEA": strips([cases.of_leads(case, range(k, 24, n)) for case in ninfea for n in (3, 6) for k in range(n)]),
        "faint NInFEA": strips(
            [
                cases.of_leads(cases.with_faint_mother(case, 1.5), range(k, 24, 3))
                for case in many_leads
                for k in range(3)
            ]
        ),
        "irregular": strips([cases.in_pattern(case, rng, [0.45], jitter=0.2) for case in cinc * 2]),
        "a minute of block": [
            cases.at_rate(cases.in_pattern(case, rng, cases.BLOCK), FS) for case in cases.annotated("cinc2013") * 2
        ],
    }


def without_a_fetus() -> list[Case]:
    rng, adults = np.random.default_rng(1), [case for name in ("mitdb", "qtdb") for case in cases.adults(name)]
    strips = [cases.at_rate(cases.cut(case, 20 * k, 15), FS) for case in adults for k in range(4)]
    many = [impostors.impostor(kind, seed, 15, (1, 2, 4)[seed % 3]) for kind in impostors.KINDS for seed in range(75)]
    many += [cases.with_motor_units(case, rng) for case in strips]
    beyond_the_limits = (*range(20, 28), *range(330, 410, 10))  # bpm; these rhythms must be refused too
    many += [cases.at_rate(cases.fetus_at(seed, bpm), FS) for seed, bpm in enumerate(beyond_the_limits)]
    many += [cases.with_noise(case, rng, "em", level) for case in strips for level in (-3, -12)]
    return many + strips + [cases.at_rate(phantoms.phantom(seed), FS) for seed in range(500)]


def f1_of(beats: np.ndarray, case: Case) -> float:
    hearts = [heart[heart < case.signals.shape[1]] for heart in (case.beats, cases.twin_of(case)) if heart is not None]
    tolerance = _EXACT_TOLERANCE if case.name == _EXACT else 0.05
    return 100 * max(fj.metrics.score_beats(beats, heart, FS, tolerance).f1 for heart in hearts)


def false_beats(beats: np.ndarray, case: Case) -> int:
    """The number of beats that belong to no fetus."""
    hearts = [heart for heart in (case.beats, cases.twin_of(case)) if heart is not None]
    right = np.concatenate([fj.metrics.match_beats(beats, heart, FS)[:, 0] for heart in hearts])
    return len(beats) - len(np.unique(right))


def changes(new: dict[str, float], old: dict[str, float]) -> str:
    steps = sorted((new[row] - old[row], row) for row in old)
    return ", ".join(f"{row} {step:+.1f}" for step, row in steps if abs(step) >= LEAST_CHANGE) or "none"


def rules() -> None:
    def tracked(chain: fj.Chain) -> dict[str, float]:
        def score(case: Case) -> float:
            return f1_of(fj.analyze(case.signals, FS, chain=chain).fetal_beats, case)

        return {name: float(np.mean(list(in_threads(score, many, cores())))) for name, many in rows.items()}

    def variants() -> Iterator[list[str]]:
        for name, (step, patch) in RULES.items():
            own = partial(getattr(fj.steps, step))  # a new object, so that the step is traced again
            with patch():
                yield [name, changes(tracked(replace(cases.tracker(), **{step: own})), whole)]

    rows = rows_with_a_fetus()
    whole = tracked(cases.tracker())
    table("The tracker's F1 with every rule", list(whole), [[f"{f1:.1f}" for f1 in whole.values()]])
    table("Rules before the judge", ("Left out", "Change of F1"), variants())


def verdicts() -> None:
    """Each input is tracked once, and then judged in every way."""
    job = in_precision(job_of(None, None, fj.steps.Settings()))

    def track(case: Case) -> Any:
        return before_the_verdict(
            lambda _, __, found: (found.fetus, found.residual, found.mother), Excerpt(case.signals, FS), job
        )

    rows = rows_with_a_fetus() | {"false fetuses": without_a_fetus()}
    findings = {name: list(in_threads(track, many, cores())) for name, many in rows.items()}

    def results(accepted: Callable[[Any], Any]) -> dict[str, float]:
        beats = {
            name: [one[0].beats[np.asarray(accepted(one))] * FS for one in many] for name, many in findings.items()
        }
        false = sum(len(some) > 0 for some in beats.pop("false fetuses"))
        wrong = sum(sum(map(false_beats, beats[name], rows[name])) for name in beats)
        f1 = {name: float(np.mean(list(map(f1_of, beats[name], rows[name])))) for name in beats}
        return f1 | {"false fetuses": false, "false beats": wrong}

    # The features are computed once. Each variant of the judge then only has to decide.
    describe = jax.jit(features.describe, compiler_options=step_options())
    described = {id(one): describe(*one, job.settings) for many in findings.values() for one in many}

    def judged(patch: Patch = nullcontext) -> Callable[..., dict[str, float]]:
        @partial(jax.jit, compiler_options=step_options())
        def accepted(given: features.Features, one: Any, weights: model.Weights, settings: fj.steps.Settings) -> Any:
            with patch(), setting(judge, "describe", lambda *_: given)():
                rhythm, residual, maternal = one
                return fj.steps.Judge(weights)(rhythm, residual, maternal, settings).believed

        return lambda weights, settings: results(lambda one: accepted(described[id(one)], one, weights, settings))

    usual, weights = judged(), fj.steps.Judge().weights
    whole = usual(weights, job.settings)
    table(
        f"With the whole judge; {len(rows['false fetuses'])} inputs have no fetus",
        list(whole),
        [[f"{x:.1f}" for x in whole.values()]],
    )
    variants = (
        [
            name,
            changes(
                (usual if numbers else judged(patch))(weights, in_precision(replace(job.settings, **numbers))), whole
            ),
        ]
        for name, (patch, numbers) in VETOES.items()
    )
    table("Vetoes", ("Left out", "Change"), variants)
    table(
        "Features, each replaced by its mean",
        ("Classifier", "Feature", "Change"),
        (
            [*names, changes(usual(blind, job.settings), whole)]
            for *names, blind in blinded(weights, list(described.values()))
        ),
    )


def blinded(weights: model.Weights, described: list[features.Features]) -> Iterator[tuple[str, str, model.Weights]]:
    """For each feature of each classifier, weights with which that feature always seems to have its mean value."""
    summarise = jax.jit(lambda one: model.summary(one, model.beat_odds(weights.beat, one)))
    summaries, beats = jax.device_get((list(map(summarise, described)), described))
    means = {
        "beat": {name: np.concatenate([one.local[name][one.real] for one in beats]).mean() for name in beats[0].local},
        "fetus": {name: np.mean([one[name] for one in summaries]) for name in summaries[0]},
    }
    for classifier, mean in means.items():
        network = getattr(weights, classifier)
        for row, name in enumerate(sorted(mean)):
            inner = np.where(np.arange(len(mean))[:, None] == row, np.float32(0), network.inner)
            fixed = network._replace(inner=inner, bias=network.bias + mean[name] * network.inner[row])
            yield classifier, name, weights._replace(**{classifier: fixed})


def main() -> None:
    parts = {"rules": rules, "judge": verdicts}
    with route("cpu"):
        run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
