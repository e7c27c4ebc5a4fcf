"""Training on real annotations: a step through `steps.evidence`, and a judge with `fit_judge`.

Both are scored on women whom training never saw.
"""

import warnings
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

import fecg_jax as fj

from . import cases
from .cases import Case
from .common import describe_machine, table, timed
from .phantoms import phantom
from .robustness import figures, scored

FS, SECONDS, SLOTS = 250, 15, 64
STRIPS, STEPS, BATCH = 30, 500, 4  # STRIPS are cut from each training record
TAPS, HIDDEN = 9, 8
Weights = dict[str, Array]


def gate(weights: Weights, band: Array) -> Array:
    """Give each sample of each lead a gain, from the power in a few learnt frequency bands."""
    bands = jax.lax.conv(band[:, None], weights["bands"], (1,), "SAME")
    power = jax.lax.reduce_window(bands**2, 0.0, jax.lax.add, (1, 1, 25), (1, 1, 1), "SAME") / 25
    return band * jnp.exp(jnp.einsum("h,lht->lt", weights["gain"], jnp.log1p(power)))


def gated(weights: Weights, leads: fj.steps.Leads, maternal: Array, settings: fj.steps.Settings) -> fj.steps.Residual:
    """The usual cancellation, followed by `gate`."""
    residual = fj.steps.cancel(leads, maternal, settings)
    return residual._replace(band=gate(weights, residual.band))


def noisy(many: Iterable[Case], rng: np.random.Generator) -> list[Case]:
    return [cases.with_noise(case, rng, str(rng.choice(["ma", "em"])), rng.uniform(0, 12)) for case in many]


def strips(many: list[Case], rng: np.random.Generator) -> list[Case]:
    return noisy((cases.cut(case, rng.uniform(0, 60 - SECONDS), SECONDS) for case in many), rng)


def trained_step(records: list[Case]) -> fj.Chain:
    def loss(weights: Weights, band: Array, labels: Array) -> Array:
        evidence = fj.steps.evidence(gate(weights, band), labels)
        return -fj.steps.log_likelihood(evidence, labels, tolerance=0.02) / jnp.sum(labels >= 0)

    @jax.jit
    def update(weights: Weights, state: optax.OptState, bands: Array, labels: Array) -> tuple[Weights, optax.OptState]:
        slopes = jax.lax.map(lambda example: jax.grad(loss)(weights, *example), (bands, labels))
        change, state = optimiser.update(jax.tree.map(lambda slope: slope.mean(axis=0), slopes), state)
        return jax.tree.map(jnp.add, weights, change), state

    rng, rate = np.random.default_rng(0), optax.cosine_decay_schedule(0.01, STEPS)
    examples = strips(records * STRIPS, rng)
    bands = np.stack([fj.preprocess(case.signals, FS, highpass=None).signals for case in examples])
    labels = np.stack([np.pad(case.beats / FS, (0, SLOTS - len(case.beats)), constant_values=-1) for case in examples])
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))
    weights = {"bands": jnp.asarray(rng.normal(size=(HIDDEN, 1, TAPS)) / TAPS**0.5, float), "gain": jnp.zeros(HIDDEN)}
    state = optimiser.init(weights)
    for batch in rng.integers(len(examples), size=(STEPS, BATCH)):
        weights, state = update(weights, state, bands[batch], labels[batch])
    return fj.Chain(cancel=Partial(gated, weights))


def a_step(records: list[Case]) -> None:
    seconds, chain = timed(trained_step, [case for case in records if not case.unseen])
    test = strips([case for case in records if case.unseen] * 30, np.random.default_rng(1))
    before, after = scored(test), scored(test, chain=chain)
    gain = fj.summarize(np.array([100 * (new.f1 - old.f1) for old, new in zip(before, after, strict=True)])).iloc[0]
    rows = [
        ["the usual chain", *figures(before), ""],
        ["with the trained step", *figures(after), "{mean:.2f} ({low:.2f} to {high:.2f})".format(**gain)],
    ]
    table(
        f"Strips of unseen women in unseen noise, after {seconds:.0f} s of training",
        ("", "Inputs", "F1", "Precision", "Gain in F1"),
        rows,
    )


def a_judge(records: list[Case]) -> None:
    """A dozen noisy recordings of three set-aside women teach it. The other set-aside women, and adults, test it."""
    rng, teachers = np.random.default_rng(2), ["a02", "a09", "a18", "a27", "a32", "a30"]
    dozen = noisy([case for case in records if case.name in teachers] * 2, rng)
    seconds, judge = timed(fj.steps.fit_judge, [(case.signals, case.fs, case.beats) for case in dozen])
    tests = {
        "those women, in new noise": strips([case for case in records if case.name in teachers] * 30, rng),
        "other unseen women, in noise": strips(
            [case for case in records if case.unseen and case.name not in teachers] * 30, rng
        ),
        "all of CinC, clean": records,
    }
    chains = fj.Chain(), fj.Chain(judge=judge)
    rows = [
        [name, len(many), *(" / ".join(figures(scored(many, chain=one))[1:]) for one in chains)]
        for name, many in tests.items()
    ]
    empty = [case for case in map(phantom, range(1000)) if len(case.signals) == 4]
    rows.append(
        [
            "no fetus: rhythms found",
            len(empty),
            *(sum(len(one.beats) > 0 for one in scored(empty, chain=chain)) for chain in chains),
        ]
    )
    table(f"F1 / precision; `fit_judge` took {seconds:.0f} s", ("", "Inputs", "Shipped", "Fitted"), rows)


def main() -> None:
    describe_machine()
    warnings.simplefilter("ignore")
    records = [cases.at_rate(case, FS) for case in cases.annotated("cinc2013")]
    a_step(records)
    a_judge(records)


if __name__ == "__main__":
    main()
