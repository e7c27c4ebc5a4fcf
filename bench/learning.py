"""Training on real annotations: an objective through `extract`, a step through `steps.evidence`, and a judge.

All are scored on women whom training never saw.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

import fecg_jax as fj

from . import cases
from .accuracy.scoring import figures, scored
from .cases import Case
from .common import run_parts, table, timed
from .phantoms import phantom

FS, SECONDS, SLOTS = 250, 15, 64
STRIPS, STEPS, BATCH = 30, 500, 4  # STRIPS are cut from each training record
TAPS, HIDDEN = 9, 8
OBJECTIVE_STEPS, OBJECTIVE_BATCH, WINDOW = 60, 12, 10 * FS
Weights = dict[str, Array]


class Window(NamedTuple):
    """Ten seconds of leads that hold the maternal ECG, the fetal period in samples, and the reference beats."""

    signals: np.ndarray
    tau: np.ndarray
    slots: np.ndarray


def windows_of(case: Case) -> list[Window]:
    """Cut a record into windows. The period is the median interval of the beats that `analyze` finds."""
    leads = np.asarray(fj.preprocess(case.signals, case.fs, cancel=False).signals)
    found, true = fj.analyze(case.signals, case.fs).fetal_beats * FS / case.fs, case.beats * FS / case.fs
    windows = []
    for start in range(0, leads.shape[1] - WINDOW + 1, WINDOW):
        near, inside = (beats[(beats >= start) & (beats < start + WINDOW)] - start for beats in (found, true))
        tau = np.median(np.diff(near if len(near) > 2 else found)).round().astype(np.int32)
        slots = np.pad(inside, (0, SLOTS - len(inside)), constant_values=-1).astype(np.float32)
        windows.append(Window(leads[:, start : start + WINDOW], tau, slots))
    return windows


def repeating_peaks(y: Array, lag: fj.Lag, dip: Array, power: Array, width: Array) -> Array:
    """The objective of the tutorial in docs/training.md."""
    peaks = (1 - jnp.exp(-jnp.exp(dip) * y**2)) * (1 + y**2) ** power
    kernel = jax.nn.softmax(-((jnp.arange(-15, 16) / jnp.exp(width)) ** 2))
    return lag.mean(jnp.convolve(peaks, kernel, "same") * lag.delayed(peaks))


def beat_snr(y: Array, slots: Array | np.ndarray) -> Array:
    return fj.metrics.beat_snr_db(y, slots, FS)


def on_window(key: Array | None, window: Window, method: fj.Method) -> dict[str, Array]:
    if method.name == "oracle":  # there is no true source, so the ceiling maximises the score itself
        method = fj.methods.from_objective(beat_snr, slots=window.slots)
    result = fj.extract(window.signals, method, window.tau, key=key if method.name == "random_filter" else None)
    return {"snr": beat_snr(result.source, window.slots), "status": result.status}


def trained_objective(windows: list[Window]) -> fj.Method:
    def method_of(params: dict[str, Any]) -> fj.Method:
        return fj.methods.from_objective(repeating_peaks, name="learnt", **params)

    @jax.jit
    def update(params: Weights, state: optax.OptState, batch: Window) -> tuple[Weights, optax.OptState]:
        gradient = jax.grad(lambda params, window: -on_window(None, window, method_of(params))["snr"])
        slopes = jax.lax.map(lambda window: gradient(params, window), batch)
        # A run that is about to jump to another source has a very steep slope, so each run's slope is limited.
        change, state = optimiser.update(jax.tree.map(lambda slope: jnp.nanmean(slope.clip(-3, 3)), slopes), state)
        return jax.tree.map(jnp.add, params, change), state

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, OBJECTIVE_STEPS))
    params = {"dip": jnp.float32(0), "power": jnp.float32(0.5), "width": jnp.float32(0)}
    state = optimiser.init(params)
    for batch in np.random.default_rng(0).integers(len(windows), size=(OBJECTIVE_STEPS, OBJECTIVE_BATCH)):
        params, state = update(params, state, stacked([windows[index] for index in batch]))
    print("Learnt:", {name: round(float(value), 2) for name, value in params.items()})
    return method_of(params)


def stacked(windows: list[Window]) -> Window:
    return Window(*map(np.stack, zip(*windows, strict=True)))


def an_objective(records: list[Case]) -> None:
    learnt = trained_objective([window for case in records if not case.unseen for window in windows_of(case)])
    test = [(case.name, window) for case in records if case.unseen for window in windows_of(case)]
    women = [next(woman for woman in cases.SUBJECTS if name in woman.split()) for name, _ in test]
    floors = fj.methods.random_filter(), fj.methods.start_only()
    over = {"method": [*floors, fj.methods.gabse(), learnt, fj.methods.oracle()]}
    results = fj.monte_carlo(on_window, key=0, data=stacked([window for _, window in test]), over=over)
    for title, frame in (
        ("The SNR at the beats of unseen women, in dB", fj.summarize(results, over, groups=women)),
        ("The gain over gabse, in dB", fj.compare(results, over, by="method", baseline="gabse", groups=women)),
    ):
        table(title, list(frame.columns), frame.itertuples(index=False))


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
    """Fit it to a dozen noisy recordings of three set-aside women, and test it on the others and on adults."""
    rng, fitted_on = np.random.default_rng(2), ["a02", "a09", "a18", "a27", "a32", "a30"]
    dozen = noisy([case for case in records if case.name in fitted_on] * 2, rng)
    seconds, judge = timed(fj.steps.fit_judge, [(case.signals, case.fs, case.beats) for case in dozen])
    tests = {
        "those women, in new noise": strips([case for case in records if case.name in fitted_on] * 30, rng),
        "other unseen women, in noise": strips(
            [case for case in records if case.unseen and case.name not in fitted_on] * 30, rng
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
    def at_rate() -> list[Case]:
        return [cases.at_rate(case, FS) for case in cases.annotated("cinc2013")]

    parts = {
        "objective": lambda: an_objective(cases.annotated("cinc2013")),
        "step": lambda: a_step(at_rate()),
        "judge": lambda: a_judge(at_rate()),
    }
    run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
