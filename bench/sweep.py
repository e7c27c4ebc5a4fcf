"""The sweep beside NumPy: DaISy, gabse, 46 delays × 512 starts. It takes about seven minutes on two cores."""

from collections import defaultdict
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import fecg_jax as fj
from fecg_jax._runtime import devices
from fecg_jax._runtime.options import compiler_options

from . import baselines
from .common import daisy, describe_machine, table, timed, warm

TAUS = np.arange(100, 146)
LOOP, BATCHED, PRECISE = "NumPy loop, float64", "NumPy batched, float32", "sweep, float64"
sweep = partial(fj.sweep, starts=512, key=0)


def race(x: np.ndarray, fetus: np.ndarray, contrast: str) -> None:
    """Our sweeps run again between the parts of NumPy's, so that a change in the machine's load meets both."""
    ours = {"sweep": fj.methods.gabse(contrast)}
    if contrast == "logcosh":
        ours["sweep, accelerated"] = fj.methods.accelerated(ours["sweep"])
        ours["sweep, accelerated from a rough start"] = fj.methods.accelerated(
            ours["sweep"], fj.methods.gabse("square")
        )
        ours[PRECISE] = ours["sweep"]

    def run(name: str) -> tuple[float, fj.Grid]:
        with jax.enable_x64(name == PRECISE):
            return jax.device_get(timed(sweep, x, ours[name], TAUS))

    first = {name: run(name) for name in ours}
    z, centred = baselines.whiten(x), x - x.mean(axis=1, keepdims=True)
    starts = np.asarray(first["sweep"][1].init[0])
    times, runs = defaultdict(list), defaultdict(list)
    for part in np.array_split(TAUS, 4):
        for name, solve in ((LOOP, baselines.gabse_loop), (BATCHED, baselines.gabse_batched)):
            for tau in part:
                seconds, answer = timed(solve, z, tau, starts, contrast)
                times[name].append(seconds)
                runs[name].append(answer)
        for name in ours:
            times[name].append(run(name)[0])

    answers = {name: tuple(map(np.stack, zip(*found, strict=True))) for name, found in runs.items()}
    for name, (_, grid) in first.items():
        answers[name] = np.asarray(grid.filter) @ (centred @ z.T / x.shape[1]), np.asarray(grid.iterations)
    totals = {name: float(np.mean(values) if name in ours else np.sum(values)) for name, values in times.items()}
    rows = []
    for name, (w, counts) in answers.items():
        same = np.mean(np.abs(np.sum(w * answers[LOOP][0], axis=-1)) > 0.9999)
        found = np.sum(np.abs(w @ (z @ fetus) / len(fetus)) > 0.9)
        compiling = first[name][0] - totals[name] if name in ours else ""
        speed = f"{totals[LOOP] / totals[name]:.1f}×", 1e6 * totals[name] / counts.sum()
        rows.append([name, totals[name], *speed, counts.mean(), f"{same:.2%}", found, compiling])
    header = "", "Time (s)", "Speed-up", "µs an iteration", "Iterations", "Same answer", "Fetus found", "Compiling (s)"
    table(contrast, header, rows)


def floor(x: np.ndarray) -> None:
    """The parts that no logcosh iteration can do without, on 16 lanes in the cache, shared over all cores."""
    z, steps = fj.whiten(x).signals, 2000
    multiply = partial(jnp.matmul, precision="highest")

    @partial(jax.jit, compiler_options=compiler_options())
    def bare(w: jax.Array, z: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, steps, lambda _, w: multiply(jnp.tanh(multiply(w, z)), z.T) / z.shape[1], w)

    sharing = devices.cores() if devices.on_cpu() else jax.device_count()
    least = 1e6 * warm(bare, z.T[:16], z)[0] / (16 * steps) / sharing
    seconds, grid = warm(sweep, x, fj.methods.gabse(), TAUS)
    ours = 1e6 * seconds / int(grid.iterations.sum())
    table("The floor", ("Two products and a tanh (µs)", "sweep (µs)", "Ratio"), [(least, ours, ours / least)])


def under_jit(x: np.ndarray) -> None:
    """One run, called eagerly and from the caller's own ``jit``, which takes no compiler options."""
    rows = []
    for name, given in {"DaISy": x, "ten times as long": np.tile(x, 10)}.items():
        leads = jnp.asarray(given, jnp.float32)
        for method in (fj.methods.gabse(), fj.methods.temporal_fastica()):
            eager = partial(fj.extract, method=method, tau=112, key=jax.random.key(0))
            ways = eager, jax.jit(eager)
            times = 1000 * np.median([[timed(way, leads)[0] for way in ways] for _ in range(60)], axis=0)
            rows.append([f"{name}, {method.name}", *times, times[1] / times[0]])
    table("`extract`", ("", "Eager (ms)", "Under jit (ms)", "Ratio"), rows)


def growth() -> None:
    """The time of an iteration, when one size is ten times as large."""
    sizes = {"": (2500, 8, 128), "samples": (25_000, 8, 128), "leads": (2500, 80, 128), "starts": (2500, 8, 1280)}
    costs = defaultdict(list)
    for name, (samples, leads, starts) in sizes.items():
        x = fj.simulate.mixture(
            jax.random.key(0), ("fetal", "maternal", *["muscle"] * (leads - 2)), samples=samples
        ).signals
        for contrast in ("logcosh", "square"):
            fixed = {"starts": starts, "tol": 0, "max_iter": 48}
            costs[name].append(warm(sweep, x, fj.methods.gabse(contrast), range(100, 112), **fixed)[0])
    rows = [[f"10 × {name}", *np.divide(cost, costs[""])] for name, cost in costs.items() if name]
    table("Time over that of 2,500 samples, 8 leads and 128 starts", ("", "logcosh", "square"), rows)


def main() -> None:
    describe_machine()
    x, fetus = daisy()
    race(x, fetus, "logcosh")
    race(x, fetus, "square")
    floor(x)
    under_jit(x)
    growth()


if __name__ == "__main__":
    main()
