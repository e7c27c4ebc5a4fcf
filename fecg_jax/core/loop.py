"""The fixed-point loop that runs every method."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.tracing import is_traced
from .arrays import select, unit
from .checks import as_count, as_scalar
from .method import Rule
from .status import Status, code, is_fault


class Limits(NamedTuple):
    """When to stop. Both are traced."""

    tol: Any
    max_iter: Any


def as_limits(tol: Any, max_iter: Any, dtype: Any) -> Limits:
    """Check the user's tolerance and iteration limit."""
    tol = as_scalar(tol, "tol", least=0)
    return Limits(
        jnp.asarray(tol).astype(dtype) if is_traced(tol) else np.asarray(tol, dtype),
        max_iter if is_traced(max_iter) else np.int32(min(as_count(max_iter, "max_iter", least=0), 2**31 - 1)),
    )


class Run(NamedTuple):
    """A run under way. Its status is MAX_ITER until something else is known."""

    w: Array
    state: Any
    iterations: Array
    status: Array


def begin(w: Array, state: Any, fault: Array) -> Run:
    """A run that has taken no step. One with a fault takes none."""
    return Run(w, state, jnp.zeros((), jnp.int32), jnp.where(fault == 0, code(Status.MAX_ITER), fault))


def running(run: Run, limits: Limits) -> Array:
    """Whether the run has a step left to take."""
    return (run.status == int(Status.MAX_ITER)) & (run.iterations < limits.max_iter)


def advance(rule: Rule, alive: Array, tol: Array, run: Run) -> Run:
    """Take one step, normalise, and test for convergence."""
    direction, state = rule.step(run.w, run.state)
    direction = jnp.where(alive, direction.astype(run.w.dtype), 0.0)
    power = jnp.sum(direction * direction)
    moved = (power > 0) & (power < jnp.inf)
    w = jnp.where(moved, unit(direction), run.w)
    # This is 1 - |w·w'| as half a squared distance, which keeps its digits in float32.
    change = 0.5 * jnp.minimum(jnp.sum((w - run.w) ** 2), jnp.sum((w + run.w) ** 2))
    state, converged = rule.judge(state, change < tol)
    status = jnp.where(converged, code(Status.CONVERGED), code(Status.MAX_ITER))
    return Run(w, state, run.iterations + 1, jnp.where(moved, status, code(Status.STALLED)))


def converge(step: Callable[[Run], Run], run: Run, limits: Limits) -> Run:
    """Step until the run ends. The result is a constant to autodiff; `implicit` gives it its derivative."""
    return jax.lax.stop_gradient(jax.lax.while_loop(lambda run: running(run, limits), step, jax.lax.stop_gradient(run)))


Seen = TypeVar("Seen")


def unrolled(step: Callable[[Run], Run], run: Run, count: int, observe: Callable[[Run], Seen]) -> tuple[Run, Seen]:
    """Take exactly ``count`` differentiable steps, and stack what ``observe`` sees after each."""

    def body(run: Run, _: None) -> tuple[Run, Seen]:
        run = select(is_fault(run.status), run, step(run))
        return run, observe(run)

    return jax.lax.scan(body, run, length=count)
