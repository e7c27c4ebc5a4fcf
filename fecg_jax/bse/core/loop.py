"""The fixed-point loop that runs every method."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.tracing import is_traced
from .arrays import select, unit
from .checks import as_count, as_scalar
from .method import Limits, Rule
from .status import Status, code, is_fault


def as_limits(tol: Any, max_iter: Any, dtype: Any) -> Limits:
    """Check the user's tolerance and iteration limit."""
    tol = as_scalar(tol, "tol", least=0)
    return Limits(
        jnp.asarray(tol).astype(dtype) if is_traced(tol) else np.asarray(tol, dtype),
        max_iter if is_traced(max_iter) else np.int32(min(as_count(max_iter, "max_iter", least=0), 2**31 - 1)),
    )


class Run(NamedTuple):
    """The current state of a run. Its status is MAX_ITER until it converges, stalls or meets bad input."""

    w: Array
    state: Any
    iterations: Array
    status: Array


def begin(w: Array, state: Any, fault: Array) -> Run:
    """Create a run that has taken no step yet. If `fault` is not zero, the run will take none."""
    return Run(w, state, jnp.zeros((), jnp.int32), jnp.where(fault == 0, code(Status.MAX_ITER), fault))


def running(run: Run, limits: Limits) -> Array:
    """True if the run has not ended and is below the iteration limit."""
    return (run.status == int(Status.MAX_ITER)) & (run.iterations < limits.max_iter)


def advance(rule: Rule, alive: Array, tol: Array, run: Run) -> Run:
    """Take one step, normalise, and test for convergence."""
    direction, state = rule.step(run.w, run.state)
    direction = jnp.where(alive, direction.astype(run.w.dtype), 0.0)
    power = jnp.sum(direction * direction)
    moved = (power > 0) & (power < jnp.inf)
    w = jnp.where(moved, unit(direction), run.w)
    # This equals 1 - |w·w'|. Written as half a squared distance, it stays accurate in float32 when it is small.
    change = 0.5 * jnp.minimum(jnp.sum((w - run.w) ** 2), jnp.sum((w + run.w) ** 2))
    state, converged = rule.judge(state, change < tol)
    status = jnp.where(converged, code(Status.CONVERGED), code(Status.MAX_ITER))
    count = run.iterations + 1
    if rule.iterations is not None:
        count = jnp.where(converged, rule.iterations, count)
    return Run(w, state, count, jnp.where(moved, status, code(Status.STALLED)))


def converge(step: Callable[[Run], Run], run: Run, limits: Limits) -> Run:
    """Iterate until the run ends. The result has no derivative; the module `implicit` attaches one."""
    return jax.lax.stop_gradient(jax.lax.while_loop(lambda run: running(run, limits), step, jax.lax.stop_gradient(run)))


Observation = TypeVar("Observation")


def unrolled(
    step: Callable[[Run], Run], run: Run, count: int, observe: Callable[[Run], Observation]
) -> tuple[Run, Observation]:
    """Take exactly `count` differentiable steps. Returns the last run, and `observe(run)` stacked over the steps."""

    def body(run: Run, _: None) -> tuple[Run, Observation]:
        run = select(is_fault(run.status), run, step(run))
        return run, observe(run)

    return jax.lax.scan(body, run, length=count)
