"""The kernel of a sweep. It solves some tasks, each of which is a block of starts at one delay."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from ..._runtime import devices
from ..core.arrays import dot
from ..core.lag import BeatDelays
from ..core.loop import Limits, Run, advance, begin
from ..core.method import Method, Problem, Rule, bind
from ..core.results import Grid
from .pool import run_pool
from .postprocessing import answerer, with_derivative
from .setup import Prepared, admit, default_start, pose
from .tiles import Tiling, as_data, run_tiles

_SIGNALS_PER_LANE = 6  # arrays as long as a source that one step holds
_BUSY_BYTES = 2**27  # held by the lanes of an accelerator; enough that a step takes longer than launching its kernels
_TILE_LANES = 32  # enough to share the cost of fetching a delay's data, and few enough to leave few lanes empty
_TILE_STEPS, _MOMENT_STEPS = 4, 6  # between refills of the lanes: on an accelerator, and for the cheap steps on moments


class Shared(NamedTuple):
    """What all the tasks of a sweep have in common."""

    data: Prepared
    method: Method
    limits: Limits
    starts: Float[Array, "blocks starts channels"]
    following: BeatDelays | None


class Task(NamedTuple):
    """A delay, and the number of a block of starts."""

    tau: Array | np.ndarray | None
    block: Array | np.ndarray


class SweepPlan(NamedTuple):
    """The choices that are fixed when a sweep is compiled.

    Attributes:
        runs: the number of starts at each delay.
        width: the user's number of lanes, or None.
        lead_with_default: whether the first start is replaced by the default start of `extract`.
        on_cpu: whether the work is laid out for a CPU.
    """

    runs: int
    width: int | None
    lead_with_default: bool
    on_cpu: bool


class _Posed(NamedTuple):
    """A task that is ready to run: its problem, its rule, and each run's start and fault."""

    problem: Problem
    rule: Rule
    starts: Array
    faults: Array


@partial(jax.jit, static_argnums=0)
def solve_tasks(plan: SweepPlan, shared: Shared, tasks: Task) -> Grid:
    """Finish every run of the tasks, which have a leading axis. The result has the axes `(tasks, starts)`."""
    if plan.on_cpu:
        return jax.lax.map(jax.checkpoint(partial(_solve_in_pool, plan, shared)), tasks)
    return _solve_in_tiles(plan, shared, tasks)


def _pose(plan: SweepPlan, shared: Shared, task: Task) -> _Posed:
    problem, fault = pose(shared.data, shared.following or task.tau, plan.runs, shared.limits)
    rule, starts = bind(shared.method, problem), shared.starts[task.block]
    if plan.lead_with_default:
        first = default_start(problem) if rule.start is None else rule.start
        starts = starts.at[0].set(jnp.where(task.block == 0, first, starts[0]))
    fault = jnp.where(fault == 0, rule.fault, fault)
    return _Posed(problem, rule, *jax.vmap(admit, (0, None, None))(starts, problem.alive, fault))


def _stages(rule: Rule) -> list[Rule]:
    """The rules that run one after the other, each from the answer of the last."""
    return [rule.rough, rule] if rule.rough else [rule]


def _solve_in_pool(plan: SweepPlan, shared: Shared, task: Task) -> Grid:
    posed = _pose(plan, shared, task)
    w = posed.starts
    for rule in _stages(posed.rule):
        on_samples, lane_bytes = _lane_size(rule, posed.problem)
        fitting = devices.work_space() // lane_bytes
        width = plan.width or min(max(fitting // 8 * 8, 8), 16 if on_samples else 48)  # the fastest that was measured
        steps = 1 if on_samples else _MOMENT_STEPS
        firsts = jax.vmap(begin, (0, None, 0))(w, (), posed.faults)._replace(state=rule.state)
        runs = run_pool(_step(rule, posed.problem, shared), firsts, shared.limits, width, steps)
        w = runs.w
    return _conclude(shared, task, posed, runs, width * steps)


def _solve_in_tiles(plan: SweepPlan, shared: Shared, tasks: Task) -> Grid:
    def stage_of(number: int, task: Task, w: Array | None) -> tuple[Partial, Run]:
        posed = _pose(plan, *jax.lax.stop_gradient((shared, task)))
        rule = _stages(posed.rule)[number]
        firsts = jax.vmap(begin, (0, None, 0))(posed.starts if w is None else w, rule.state, posed.faults)
        return as_data(_step(rule, posed.problem, shared), jax.tree.map(lambda field: field[0], firsts)), firsts

    example, w = _pose(plan, shared, jax.tree.map(lambda field: field[0], tasks)), None
    for number, rule in enumerate(_stages(example.rule)):
        on_samples, lane_bytes = _lane_size(rule, example.problem)
        width = plan.width or max(_BUSY_BYTES // lane_bytes, 1)
        lanes = min(_TILE_LANES, -(-plan.runs // 4), width)
        tiles = min(width // lanes, len(tasks.block) * -(-plan.runs // lanes))
        tiling = Tiling(tiles, lanes, _TILE_STEPS if on_samples else _MOMENT_STEPS)
        runs = run_tiles(*jax.vmap(partial(stage_of, number))(tasks, w), shared.limits, tiling)
        w = runs.w

    def conclude(task: Task, runs: Run) -> Grid:
        return _conclude(shared, task, _pose(plan, shared, task), runs, max(width // len(tasks.block), 1))

    return jax.vmap(conclude)(tasks, runs)


def _step(rule: Rule, problem: Problem, shared: Shared) -> Callable[[Run], Run]:
    return partial(advance, rule, problem.alive, shared.limits.tol)


def _lane_size(rule: Rule, problem: Problem) -> tuple[bool, int]:
    """Whether a step works on the samples, and not on their moments; and roughly how many bytes it holds."""
    (channels, samples), step = problem.z.shape, jax.make_jaxpr(rule.step)(problem.z[:, 0], rule.state)
    on_samples = any(samples in getattr(constant, "shape", ()) for constant in step.consts)
    return on_samples, problem.z.dtype.itemsize * (_SIGNALS_PER_LANE * samples if on_samples else channels**3)


def _conclude(shared: Shared, task: Task, posed: _Posed, runs: Run, width: int) -> Grid:
    """Turn the finished runs of a task into filters and objectives, at most `width` at a time."""
    problem, rule, count = posed.problem, posed.rule, len(posed.starts)
    answer = answerer(rule, problem)

    def conclude(run: Run) -> tuple[Array, Array]:
        weights, gain, objective = answer(with_derivative(rule, problem, run))
        return dot(gain * weights, shared.data.matrix), objective

    batch = next(size for size in range(min(count, width), 0, -1) if count % size == 0)  # a remainder compiles again
    filters, objectives = jax.lax.map(jax.checkpoint(conclude), runs, batch_size=batch)
    delay = jnp.int32(0) if task.tau is None else task.tau
    return Grid(
        filter=filters,
        tau=jnp.full(count, delay if shared.following is None else problem.lag.mean(shared.following.delays)),
        init=posed.starts,
        objective=objectives,
        iterations=runs.iterations,
        status=runs.status,
        rank=jnp.full(count, shared.data.rank),
    )
