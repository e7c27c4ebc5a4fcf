"""A sweep over delays and starts."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from ..core import checks
from ..core.arrays import dot
from ..core.lag import BeatDelays
from ..core.loop import Limits, Run, advance, as_limits, begin
from ..core.method import Method, Problem, Rule, bind
from ..core.results import Grid
from ..runtime import devices
from .answer import answerer, with_derivative
from .pool import run_pool
from .setup import Prepared, admit, check_delays, check_inputs, default_start, pose, prepare, random_start

_CPU_BLOCK = 1024  # starts in one piece of work: enough to hide a pool's tail, few enough to share one delay out
_MOST_DELAYS = 64  # in one call on an accelerator
_SIGNALS_PER_LANE = 6  # arrays of a source's length that a step holds


class _Shared(NamedTuple):
    data: Prepared
    method: Method
    limits: Limits
    starts: Array  # (blocks, block, channels)
    following: BeatDelays | None


class _Layout(NamedTuple):
    runs: int  # starts at each delay
    width: int | None
    lead_with_default: bool
    side_by_side: int  # pieces of work that one device vmaps


@devices.outside_meshes
def sweep(
    x: Any,
    method: Method,
    taus: Any = None,
    *,
    starts: Any = 16,
    key: Any = None,
    reference: Any = None,
    tol: float = 1e-6,
    max_iter: int = 200,
    whitening: Any = None,
    width: int | None = None,
    chunk_size: int | None = None,
) -> Grid:
    """Run a method from every start at every delay. Each run's answer is `extract`'s from ``grid.init``.

    On concrete arrays it uses every core, device and host. Under ``jit``, ``vmap`` or ``grad`` it is one pure
    computation, which the caller places.

    Args:
        taus: the delays, in samples, or one `delays_from_beats`; optional for a method that needs none.
        starts: how many random starts, which are the same at every delay; or a ``(starts, channels)`` array of them.
        key: a random key. Without one, the first start is `extract`'s default and the rest come from a fixed key.
        width: lanes in the pool; by default, what fits a CPU's cache or an accelerator's memory.
        chunk_size: delays that one device takes in one call; by default 1 on a CPU, and what fits on an accelerator.
        x, method, reference, tol, max_iter, whitening: as in `extract`.

    >>> import fecg_jax as fj
    >>> mixture = fj.simulate.mixture(jax.random.key(0), ("fetal", "muscle", "gaussian"))
    >>> int(fj.sweep(mixture.signals, fj.methods.gabse("square"), range(100, 146)).best().tau)
    112
    """
    inputs = check_inputs(x, method, reference, whitening)
    taus = check_delays(taus, inputs, method, 1)
    following, taus = (taus, None) if isinstance(taus, BeatDelays) else (None, taus)
    dtype, drawn = inputs.x.dtype, not isinstance(starts, list | tuple) and np.ndim(starts) == 0
    if drawn:
        starts = _draw(checks.as_key(0 if key is None else key), checks.as_count(starts, "starts"), inputs.size, dtype)
    elif key is None:
        starts = checks.as_starts(starts, "starts", 2, inputs.size, dtype)
    else:
        raise ValueError("an array of starts and a key both set the starts; pass only one of them")

    runs = len(starts)
    blocks = -(-runs // _CPU_BLOCK) if devices.on_cpu() else 1
    shared = _Shared(prepare(inputs), method, as_limits(tol, max_iter, dtype), _in_blocks(starts, blocks), following)
    checks.raise_on_fault(shared.data.fault)
    fitting = max(1, devices.work_space() // (_SIGNALS_PER_LANE * inputs.x.shape[1] * dtype.itemsize * runs))
    default_chunk = 1 if devices.on_cpu() else min(fitting, _MOST_DELAYS)
    chunk = default_chunk if chunk_size is None else checks.as_count(chunk_size, "chunk_size")
    count, workers = 1 if taus is None else len(taus), len(devices.workers())
    calls = -(-count * blocks // (chunk * workers))
    chunk = -(-count * blocks // (calls * workers))  # even chunks, so that next to nothing is computed twice
    width = None if width is None else checks.as_count(width, "width")
    layout = _Layout(runs, width, drawn and key is None, 1 if devices.on_cpu() else min(chunk, fitting))

    delay, block = (index.astype(np.int32) for index in np.divmod(np.arange(count * blocks), blocks))
    items = None if taus is None else taus[delay], block
    if not devices.eager((shared, taus)):
        return _assemble(_kernel(layout, shared, items), count, runs)
    size = chunk * workers
    pieces = (np.minimum(np.arange(at, at + size), len(block) - 1) for at in range(0, len(block), size))
    chunks = (jax.tree.map(lambda field, piece=piece: field[piece], items) for piece in pieces)
    parts = list(devices.spread(_kernel, layout, shared, chunks))
    grid = _assemble(jax.tree.map(lambda *fields: np.concatenate(fields)[: len(block)], *parts), count, runs)
    checks.raise_on_fault(grid.status.min())
    return jax.device_put(grid)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _draw(key: Array, count: int, size: int, dtype: DTypeLike) -> Array:
    return jax.vmap(lambda j: random_start(jax.random.fold_in(key, j), size, dtype))(
        jnp.arange(count, dtype=jnp.uint32)
    )


@partial(jax.jit, static_argnums=1)
def _in_blocks(starts: Array, blocks: int) -> Array:
    """Zero starts fill the last block; they take no step."""
    return jnp.pad(starts, ((0, -len(starts) % blocks), (0, 0))).reshape(blocks, -1, starts.shape[1])


def _assemble(pieces: Grid, delays: int, runs: int) -> Grid:
    return jax.tree.map(lambda field: field.reshape(delays, -1, *field.shape[2:])[:, :runs], pieces)


@partial(jax.jit, static_argnums=0)
def _kernel(layout: _Layout, shared: _Shared, items: Any) -> Grid:
    return devices.map_items(jax.checkpoint(partial(_solve_block, layout)), layout.side_by_side, shared, items)


def _solve_block(layout: _Layout, shared: _Shared, item: tuple[Any, Array]) -> Grid:
    tau, block = item
    problem, fault = pose(shared.data, shared.following or tau, layout.runs)
    rule = bind(shared.method, problem)
    starts = shared.starts[block]
    if layout.lead_with_default:
        starts = starts.at[0].set(jnp.where(block == 0, default_start(problem), starts[0]))
    w, faults = jax.vmap(admit, (0, None, None))(starts, problem.alive, jnp.where(fault == 0, rule.fault, fault))

    def finish(rule: Rule, w: Array) -> tuple[Run, int]:
        firsts = jax.vmap(begin, (0, None, 0))(w, (), faults)._replace(state=rule.state)
        width, burst = _pool_shape(rule, problem, layout.width)
        step = partial(advance, rule, problem.alive, shared.limits.tol)
        return run_pool(step, firsts, shared.limits, width, burst), width * burst

    runs, batch = finish(rule, finish(rule.rough, w)[0].w if rule.rough else w)
    answer = answerer(rule, problem)

    def conclude(run: Run) -> tuple[Array, Array]:
        weights, gain, objective = answer(with_derivative(rule, problem, run))
        return dot(gain * weights, shared.data.matrix), objective

    filters, objectives = jax.lax.map(jax.checkpoint(conclude), runs, batch_size=_divisor(len(w), batch))
    delay = jnp.int32(0) if tau is None else tau
    delays = jnp.full(len(w), delay if shared.following is None else problem.lag.mean(shared.following.delays))
    return Grid(
        filter=filters,
        tau=delays,
        init=w,
        objective=objectives,
        iterations=runs.iterations,
        status=runs.status,
        rank=jnp.full(len(w), shared.data.rank),
    )


def _divisor(total: int, limit: int) -> int:
    """The largest batch within the limit that leaves no remainder, which would be compiled apart."""
    return next(size for size in range(min(total, limit), 0, -1) if total % size == 0)


def _pool_shape(rule: Rule, problem: Problem, width: int | None) -> tuple[int, int]:
    """The pool's width and burst. A step that works on moments is so cheap that both should be larger."""
    samples = problem.lag.samples
    step = jax.make_jaxpr(rule.step)(problem.z[:, 0], rule.state)
    on_samples = any(samples in getattr(constant, "shape", ()) for constant in step.consts)
    if width is None:
        per_lane = _SIGNALS_PER_LANE * samples if on_samples else len(problem.z) ** 3
        fitting = devices.work_space() // (per_lane * problem.z.dtype.itemsize)
        width = min(max(fitting // 8 * 8, 8), 16 if on_samples else 48) if devices.on_cpu() else max(fitting, 1)
    return width, 1 if on_samples else 6
