"""Train the judge, `fecg_jax.chain.tools.network`, and write its weights into the package.

The chain runs up to the verdict on seeded recordings, real and simulated, with and without a fetus. A tracked beat is
labelled true if it is within 50 ms of a reference beat. Whatever `cases` sets aside is never used. The real signals are
PhysioNet's: CinC 2013 (Silva et al. 2013), mitdb (Moody and Mark 2001), qtdb (Laguna et al. 1997), ludb (Kalyakulina et
al. 2020), nstdb (Moody, Muldrow and Mark 1984) and nifecgdb (doi 10.13026/C2X30H).
"""

import argparse
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

import fecg_jax as fj
from fecg_jax.chain import detection, step7_judge
from fecg_jax.chain.settings import DEFAULTS
from fecg_jax.chain.step1_condition import frame_of
from fecg_jax.chain.tools import network
from fecg_jax.chain.tools.beats import NONE
from fecg_jax.core import devices
from fecg_jax.core.staging import staged
from fecg_jax.pipeline.running import DEFAULT_METHOD, as_frame, in_precision

from .lessons import FS, Lesson, lesson, lone, young

WIDTH, HIDDEN, SLOTS, BATCH = 24, 32, 288, 32
NO_FETUS_WEIGHT = 4.0  # a false beat in a recording with no fetus is the worst mistake


def _until_judged(call: Callable[..., Any], fetuses: int, x: Array) -> list[Any]:
    """The chain as far as its last new fetus: for each, what the judge is told, and the beats."""
    told: list[Any] = []

    def listen(step: Callable[..., Any], *given: Any) -> Any:
        if step is not step7_judge.judge:
            return call(step, *given)
        told.append((call(step7_judge.features_of, *given[:2])[0], given[1].beats))
        if len(told) == fetuses:
            raise StopIteration
        return None

    with suppress(StopIteration):
        detection.run(listen, fetuses, x, frame_of(0, FS, DEFAULTS), DEFAULT_METHOD, in_precision(DEFAULTS))
    return told


def example(given: Lesson) -> tuple[np.ndarray, ...]:
    """The features of the tracked beats, which are true, and each one's weight."""
    x = as_frame(given.case.signals, frame_of(0, FS, DEFAULTS))[0]
    told = jax.device_get(staged(_until_judged, x, static=(1 + given.second,)))
    (features, beats), hearts = (field[:SLOTS] for field in told[-1]), [given.case.beats, given.twin]
    if given.second:  # the heart that the first search found is no twin
        hearts.pop(int(np.argmax([len(fj.metrics.match_beats(told[0][1] * FS, heart, FS)) for heart in hearts])))
    real, true, truth = beats < NONE / 2, np.zeros(SLOTS, np.float32), np.concatenate(hearts)
    truth = beats[real] * FS if given.unlabelled else truth
    true[fj.metrics.match_beats(beats[real] * FS, truth, FS)[:, 0]] = 1
    return features.astype(np.float16), true, real * np.float32(1 if len(truth) else NO_FETUS_WEIGHT)


def examples(seeds: range, make: Callable[[int], Lesson] = lesson) -> list[np.ndarray]:
    made = devices.in_threads(lambda seed: example(make(seed)), seeds, devices.cores())
    return [np.stack(field) for field in zip(*tqdm(made, total=len(seeds), disable=None), strict=True)]


def initial(key: Array, features: int) -> dict[str, Array]:
    keys, layers = jax.random.split(key, 4), len(network.STEPS)
    return {
        "first": jax.random.normal(keys[0], (features, WIDTH)) / features**0.5,
        "first_bias": jnp.zeros(WIDTH),
        "inner": jax.random.normal(keys[1], (layers, 4 * WIDTH, HIDDEN)) / (4 * WIDTH) ** 0.5,
        "bias": jnp.zeros((layers, HIDDEN)),
        "outer": jax.random.normal(keys[2], (layers, HIDDEN, WIDTH)) / (layers * HIDDEN) ** 0.5,
        "last": jax.random.normal(keys[3], (WIDTH,)) / WIDTH,
    }


def loss(weights: dict[str, Array], features: Any, true: Any, weight: Any) -> Array:
    odds = jax.vmap(partial(network.log_odds, weights))(features.astype(jnp.float32), weight > 0)
    return jnp.sum(weight * optax.sigmoid_binary_cross_entropy(odds, true)) / weight.sum()


def fit(weights: dict[str, Array], data: list[np.ndarray], steps: int, rate: float) -> dict[str, Array]:
    schedule = optax.warmup_cosine_decay_schedule(0, rate, 100, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(0.5), optax.adamw(schedule, weight_decay=0.15))

    @partial(jax.jit, compiler_options=devices.compiler_options(many_kernels=True))
    def step(weights: Any, state: Any, key: Array, features: Array, *labels: Array) -> tuple[Any, Any]:
        # An offset for each recording and feature keeps the network from knowing a subject by its exact shape.
        jitter = 0.07 * jax.random.normal(key, (BATCH, 1, features.shape[-1]))
        updates, state = optimiser.update(jax.grad(loss)(weights, features + jitter, *labels), state, weights)
        return optax.apply_updates(weights, updates), state

    rng, state = np.random.default_rng(0), optimiser.init(weights)
    for i in tqdm(range(steps), disable=None):
        batch = rng.integers(len(data[0]), size=BATCH)
        weights, state = step(weights, state, jax.random.key(i), *(field[batch] for field in data))
    return weights


def polished(weights: dict[str, Array], recordings: int, steps: int) -> dict[str, Array]:
    """A last short stage that adds the fetus on one lead, and goes half way so that the rest is not forgotten."""
    shares = {lesson: (0, 3), young: (2 * 10**6, 40), lone: (3 * 10**6, 35)}
    parts = [examples(range(first, first + recordings // share), make) for make, (first, share) in shares.items()]
    new = fit(weights, [np.concatenate(fields) for fields in zip(*parts, strict=True)], steps // 10, 7e-4)
    return jax.tree.map(lambda a, b: (a + b) / 2, weights, new)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=int, default=7000)
    parser.add_argument("--steps", type=int, default=3500)
    options = parser.parse_args()
    data, check = examples(range(options.recordings)), examples(range(10**6, 10**6 + 300))
    weights = fit(initial(jax.random.key(0), data[0].shape[-1]), data, options.steps, 4e-3)
    more = examples(range(2 * 10**6, 2 * 10**6 + options.recordings // 14), young)
    weights = fit(weights, [np.concatenate(pair) for pair in zip(data, more, strict=True)], options.steps // 5, 1.5e-3)
    weights = polished(weights, options.recordings, options.steps)
    print(f"loss {loss(weights, *(field[:300] for field in data)):.4f}; on other seeds {loss(weights, *check):.4f}")
    arrays: dict[str, Any] = {"version": network.VERSION, **weights}
    np.savez(Path(network.__file__).with_name(network.WEIGHTS), **arrays)


if __name__ == "__main__":
    main()
