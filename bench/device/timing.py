"""Time a sweep, a study and a batch of recordings on the device, each beside its baselines."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fecg_jax as fj
from fecg_jax.bse.solve.stragglers import NARROWER

from .. import baselines
from ..common import table, timed, warm
from .inputs import FS, PERIOD, minutes, mixture, on_the_cpu

_HEADER = "", "Runs", "First call (s)", "Later (s)", "Runs a second", "Mean iterations"
_LOOP_RUNS = 500  # The NumPy loop takes this many of the runs, evenly spaced. All of them would take minutes.
_ARRAYS_MOVED = 4  # In an iteration, two arrays of samples are written and read again.
_SWEEP_WIDTHS, _STUDY_WIDTHS = (512, 8192, 32768), (256, 4096)


def _row(name: str, iterations: Callable[[], Any]) -> list[Any]:
    first, counts = timed(iterations)
    later = float(np.median([timed(iterations)[0] for _ in range(3)]))
    return [name, np.size(counts), first, later, np.size(counts) / later, float(np.mean(counts))]


def _baselines(x: np.ndarray, taus: np.ndarray, starts: np.ndarray) -> Iterator[list[Any]]:
    """The same runs in NumPy and in PyTorch. `x` is shared, or has a matrix for each run."""
    shared = baselines.whiten(x.astype(float)) if x.ndim == 2 else None

    def one(run: int) -> int:
        z = baselines.whiten(x[run].astype(float)) if shared is None else shared
        return int(baselines.gabse_loop(z, taus[run], starts[run, None], "logcosh")[1][0])

    yield _row("NumPy loop, on the CPU", lambda: list(map(one, range(0, len(taus), -(-len(taus) // _LOOP_RUNS)))))
    if not find_spec("torch"):
        yield ["PyTorch is not installed; the extra `bench` has it", *[""] * 5]
        return
    from . import in_torch

    yield _row(f"PyTorch, batched, on {in_torch.DEVICE.type}", lambda: in_torch.gabse(x, taus, starts)[1])


def _bandwidth() -> float:
    """The bytes a second that the device reads and writes when it scales an array far larger than its caches."""
    scale, x = jax.jit(lambda x: 1.0001 * x, donate_argnums=0), jnp.ones(2**27, jnp.float32)

    def many() -> jax.Array:
        nonlocal x
        for _ in range(10):
            x = scale(x)
        return x

    return 10 * 2 * x.nbytes / warm(many)[0]


def sweep(small: bool) -> None:
    x, (taus, starts) = mixture(), (np.arange(110, 114), 64) if small else (np.arange(100, 146), 512)
    run, ours = partial(fj.sweep, x, fj.methods.gabse(), taus, starts=starts, key=0), []

    def rows() -> Iterator[list[Any]]:
        ours.extend(_row("`sweep`", lambda: run().iterations))
        yield ours
        yield from _baselines(x, np.repeat(taus, starts), np.reshape(run().init, (-1, len(x))))
        for width in () if small else _SWEEP_WIDTHS:
            yield _row(f"`sweep(width={width})`", lambda width=width: run(width=width).iterations)  # type: ignore[misc]

    table(f"`gabse` at {len(taus)} delays × {starts} starts", _HEADER, rows())
    moved, bandwidth = ours[-2] * ours[-1] * _ARRAYS_MOVED * x[0].nbytes, _bandwidth()
    header = "Measured bandwidth (GB/s)", "The sweep's arrays of samples (GB/s)", "Share"
    table("Memory", header, [[bandwidth / 1e9, moved / 1e9, f"{moved / bandwidth:.0%}"]])


def study(small: bool) -> None:
    keys, rng = jax.random.split(jax.random.key(0), 256 if small else 4096), np.random.default_rng(0)
    x = np.asarray(jax.jit(jax.vmap(lambda key: fj.simulate.mixture(key).signals))(keys))
    starts = rng.normal(size=x.shape[:2]).astype(np.float32)
    starts /= np.linalg.norm(starts, axis=1, keepdims=True)

    def trial(_: jax.Array, item: tuple[jax.Array, jax.Array]) -> Any:
        return fj.extract(item[0], fj.methods.gabse(), PERIOD, init=item[1]).iterations

    run = partial(fj.monte_carlo, trial, 0, data=(x, starts), progress=False)

    def rows() -> Iterator[list[Any]]:
        yield _row("`monte_carlo`", run)
        yield from _baselines(x, np.full(len(x), PERIOD), starts)
        for width in () if small else _STUDY_WIDTHS:
            yield _row(f"`monte_carlo(width={width})`", partial(run, width=width))

    table("`gabse` from a random start, on a mixture for each trial", _HEADER, rows())
    counts = np.sort(run())
    together = counts[-1 - len(counts) // NARROWER]
    header = "Needed", "If all wait for the slowest", "If the slowest finish apart"
    steps = [counts.mean(), counts[-1], together + (counts[-1] - together) / NARROWER]
    table("Steps that an accelerator computes for each trial", header, [steps])


def seconds_to_analyze(x: np.ndarray) -> tuple[float, float]:
    """The first call, and a later one."""
    return timed(fj.analyze, x, FS)[0], timed(fj.analyze, x, FS)[0]


def recordings(small: bool) -> None:
    source, signals = minutes(2 if small else 100)
    x = np.hstack(list(signals))

    def rows() -> Iterator[list[Any]]:
        first, later = seconds_to_analyze(x)
        yield [jax.devices()[0].device_kind, first, later, x.shape[1] / FS / later]
        with on_the_cpu(seconds_to_analyze, x, cores=2) as result:
            first, later = result()
        yield ["two CPU cores, in the CPU's layout", first, later, x.shape[1] / FS / later]

    header = "", "First call (s)", "Later (s)", "Times real time"
    table(f"`analyze` on {len(signals)} minutes of four leads ({source})", header, rows())
