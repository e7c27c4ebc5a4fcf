"""The types that describe a method. A `Method` turns a `Problem` (the data) into a `Rule`, which the loop iterates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import dot
from .contrasts import Contrast, is_even, is_named
from .lag import Lag
from .powers import with_safe_powers


class Limits(NamedTuple):
    """The tolerance and the iteration limit of a run. Both are traced, so changing them does not recompile."""

    tol: Any = 1e-6
    max_iter: Any = 200


DEFAULT_LIMITS = Limits()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The data that a method works on.

    Attributes:
        z: the whitened data, `(channels, samples)`.
        alive: `(channels,)`, True for the rows of `z` that carry a signal. The other rows are zero.
        lag: the delay.
        reference: the reference signal with zero mean and unit variance, `(samples,)`, or None.
        runs: the number of starting points that share this problem. With more, more precomputation is worthwhile.
        limits: the limits of the run, for a method that has a loop of its own.
    """

    z: Array
    alive: Array
    lag: Lag
    reference: Any
    runs: int = field(default=1, metadata={"static": True})
    limits: Limits = DEFAULT_LIMITS

    def source(self, w: Array) -> Array:
        """The source y = w·z for the weights `w`."""
        return dot(w, self.z)


class Objective(NamedTuple):
    """A function of the weights w, with its gradient. A slope on the sphere that is below `noise` counts as zero."""

    value: Callable[[Array], Array]
    gradient: Callable[[Array], Array]
    noise: Any = 0.0


def _stop_after_small_step(state: Any, small_step: Array) -> tuple[Any, Array]:
    return state, small_step


class Rule(NamedTuple):
    """The iteration of one method on one problem.

    Attributes:
        objective: the function by which results are ranked. Higher is better.
        step: a function `(w, state) -> (direction, state)`. The loop normalises the direction to get the next `w`.
        limit: a function that gives the direction of a step once the state has stopped changing. At the solution, `w`
            is parallel to `limit(w)`. Implicit differentiation is applied to this condition. Multiply the
            direction by zero to say that the solution has no derivative.
        state: the state before the first step.
        judge: a function `(state, small_step) -> (state, converged)` that is called after each step. `small_step`
            is True if the step was smaller than the tolerance.
        fault: a `Status` if the rule cannot solve this problem, and otherwise zero.
        rough: a cheaper rule that is run to its end first, and whose result is the starting point; or None.
        start: the rule's own default starting point, or None for the usual one.
        iterations: the count that a converged run reports if the solution is computed outside the loop, or None.
        signed: the objectives that may not be even. The sign of the result is changed only if they all stay the same.
    """

    objective: Objective
    step: Callable[[Array, Any], tuple[Array, Any]]
    limit: Callable[[Array], Array]
    state: Any = ()
    judge: Callable[[Any, Array], tuple[Any, Array]] = _stop_after_small_step
    fault: Any = 0
    rough: Any = None
    start: Any = None
    iterations: Any = None
    signed: tuple[Objective, ...] = ()


def stateless(objective: Objective, direction: Callable[[Array], Array] | None = None) -> Rule:
    """Make the rule w ← direction(w), which has no state. By default the direction is the objective's gradient."""
    direction = direction or objective.gradient
    return Rule(objective, lambda w, state: (direction(w), state), direction)


def with_contrast(rule: Rule, contrast: Contrast) -> Rule:
    """Note that the rule's objective may depend on the sign of the source, unless its contrast is known to be even."""
    return rule if is_even(contrast) else rule._replace(signed=(rule.objective,))


def closed_form(
    objective: Objective, solution: Callable[[Array], Array], iterations: Any = 0, converged: Any = True
) -> Rule:
    """Make the rule that goes straight to `solution(w)`. If that has not `converged`, the run ends at its limit."""
    rule = stateless(objective, solution)
    return rule._replace(judge=lambda state, _: (state, jnp.asarray(converged)), iterations=iterations)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Method:
    """An extraction method. Create one with a function of `fecg_jax.methods`, such as `methods.gabse()`.

    It is a pytree whose leaves are the method's numeric parameters. You can therefore change them without recompiling,
    and apply `vmap` and `grad` to them. Only `name` is meant to be used directly; the other fields are internal.

    Attributes:
        name: the method's name in messages and tables. By default it is the name of the function that created it.
        build: the function that makes the method's iteration for given data.
        params: the parameters that are traced, such as a contrast or a learning rate.
        options: the parameters that are static, as `(name, value)` pairs. Changing one recompiles.
        needs_tau: whether `extract` requires a delay.
        needs_reference: whether `extract` requires a reference signal.
        maximises: whether the method maximises one fixed objective, as `methods.accelerated` requires.
        unmix: the function with which `separate` finds all sources, or None if the method finds only one.
    """

    name: str = field(metadata={"static": True})
    build: Callable[..., Rule] = field(metadata={"static": True}, repr=False)
    params: dict[str, Any] = field(default_factory=dict)
    options: tuple[tuple[str, Any], ...] = field(default=(), metadata={"static": True})
    needs_tau: bool = field(default=True, metadata={"static": True}, repr=False)
    needs_reference: bool = field(default=False, metadata={"static": True}, repr=False)
    maximises: bool = field(default=False, metadata={"static": True}, repr=False)
    unmix: Callable[..., Any] | None = field(default=None, metadata={"static": True}, repr=False)


def arguments(method: Method, dtype: Any) -> dict[str, Any]:
    """Collect a method's parameters, converted to the precision of the data, and its options."""

    def cast(leaf: Any) -> Any:
        return jnp.asarray(leaf).astype(dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    params = jax.tree.map(cast, method.params)
    if "contrast" in params and not is_named(params["contrast"]):
        params["contrast"] = with_safe_powers(params["contrast"])
    return params | dict(method.options)


def bind(method: Method, problem: Problem) -> Rule:
    """Make the method's rule for a problem. What `build` computes is computed once, outside the loop."""
    return method.build(problem, **arguments(method, problem.z.dtype))


def require_method(method: Any) -> None:
    """Raise unless `method` is a `Method`. The usual mistake is to pass `methods.gabse` without calling it."""
    if not isinstance(method, Method):
        raise ValueError(f"method must be the result of calling a factory, as in methods.gabse(), not {method!r}")
