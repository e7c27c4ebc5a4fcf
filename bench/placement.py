"""Place four electrodes by gradient on the simulator, and compare with a ring and the best of 200 random layouts."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import fecg_jax as fj

from .common import describe_machine, save, table

WEEKS, RANDOM_LAYOUTS, STEPS, BATCH, TRIALS = (24.0, 30.0, 38.0), 200, 200, 32, 200
REACH = np.array([0.16, 0.15], np.float32)  # An electrode may lie within this many metres, across and up.
REFERENCE = np.array([[0.0, -0.14]], np.float32)  # The position of the reference electrode, as in `ring`.


def electrodes_at(places: Array) -> Array:
    return fj.simulate.on_belly(*jnp.vstack([places, REFERENCE]).T)


def snr_db(places: Array, weeks: Array, key: Array) -> Array:
    """The fetal power over that of the maternal ECG and the noise, in the best combinations of the leads' slopes."""
    made = fj.simulate.abdominal(key, 3, 250, weeks=weeks, electrodes=electrodes_at(places), mains_db=-60)
    fetus, rest = jnp.diff(made.fetal_ecg), jnp.diff(made.signals - made.fetal_ecg)
    return 10 * jnp.log10(jnp.trace(jnp.linalg.solve(rest @ rest.T, fetus @ fetus.T)))


@jax.jit
def population_snr(places: Array, weeks: Array, key: Array) -> Array:
    return jax.vmap(partial(snr_db, places, weeks))(jax.random.split(key, BATCH)).mean()


slope = jax.jit(jax.grad(lambda *given: -population_snr(*given)))


def by_gradient(weeks: float) -> Array:
    places = 0.08 * jnp.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) / 2**0.5
    optimiser = optax.adam(optax.cosine_decay_schedule(0.004, STEPS))
    state = optimiser.init(places)
    for key in jax.random.split(jax.random.key(0), STEPS):
        update, state = optimiser.update(slope(places, weeks, key), state)
        places = jnp.clip(places + update, -REACH, REACH)
    return places


def best_at_random(weeks: float) -> Array:
    """Return the random layout with the highest `snr_db`. All layouts are scored on the same pregnancies."""
    layouts, keys = (
        np.random.default_rng(0).uniform(-1, 1, (RANDOM_LAYOUTS, 4, 2)) * REACH,
        jax.random.split(jax.random.key(1), 2),
    )
    scores = [np.mean([population_snr(layout.astype(np.float32), weeks, key) for key in keys]) for layout in layouts]
    return jnp.asarray(layouts[np.argmax(scores)], float)


def f1(layouts: Array, key: Array, age: Array, layout: Array) -> Any:
    made = fj.simulate.abdominal(key, 15, 250, weeks=jnp.array(WEEKS)[age], electrodes=layouts[age, layout])
    return 100 * fj.metrics.score_slots(fj.detect(made.signals, made.fs).fetal_slots, made.fetal_slots, made.fs).f1


def main() -> None:
    describe_machine()
    names = "a ring", f"the best of {RANDOM_LAYOUTS} at random", "by gradient"
    layouts = jnp.array(
        [
            [fj.simulate.ring(), electrodes_at(best_at_random(weeks)), electrodes_at(by_gradient(weeks))]
            for weeks in WEEKS
        ]
    )
    scores = fj.monte_carlo(
        partial(f1, layouts), 2, TRIALS, over={"age": range(len(WEEKS)), "layout": range(len(names))}
    )

    def cell(values: np.ndarray) -> str:
        return "{mean:.1f} ({low:.1f} to {high:.1f})".format(**fj.summarize(values).iloc[0])

    rows = [
        [f"{weeks:g}", *map(cell, (*one, one[2] - one[0], one[2] - one[1]))]
        for weeks, one in zip(WEEKS, scores, strict=True)
    ]
    table(
        f"Mean F1 on {TRIALS} new keys, with 95% intervals", ("Week", *names, "Gain on the ring", "On the random"), rows
    )
    figure = Figure(figsize=(11, 5), layout="constrained")
    for ax, weeks, three in zip(figure.subplots(1, len(WEEKS)), WEEKS, layouts, strict=True):
        fj.report.plot_belly(fj.simulate.abdominal(0, 1, 100, weeks=weeks, electrodes=three[2]), ax=ax)
        ax.plot(*100 * three[0, :-1, ::2].T, "o", color="grey", markerfacecolor="none")
        ax.set_title(f"week {weeks:g}: by gradient, and the ring (grey)", size="medium")
    save(figure, "placement")


if __name__ == "__main__":
    main()
