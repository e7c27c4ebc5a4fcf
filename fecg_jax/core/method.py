"""What a method is: a recipe that turns a problem into the rule that the loop runs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import dot
from .lag import Lag


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """What a method works on.

    Attributes:
        z: whitened data, ``(channels, samples)``.
        alive: which rows of ``z`` carry signal; the others are zero.
        lag: the delay.
        reference: the standardised reference, or None.
        runs: how many starts share this problem, which says how much precomputation pays.
    """

    z: Array
    alive: Array
    lag: Lag
    reference: Any
    runs: int = field(default=1, metadata={"static": True})

    def source(self, w: Array) -> Array:
        """y = w·z."""
        return dot(w, self.z)


class Objective(NamedTuple):
    """A function of the weights w, with its gradient."""

    value: Callable[[Array], Array]
    gradient: Callable[[Array], Array]


def _stop_when_still(state: Any, still: Array) -> tuple[Any, Array]:
    return state, still


class Rule(NamedTuple):
    """A method bound to one problem.

    Attributes:
        objective: what ranks the answers.
        step: ``(w, state) -> (direction, state)``; the loop normalises the direction.
        limit: the direction once the state has settled. The answer is parallel to it, and that condition is what
            implicit differentiation differentiates.
        state: the state before the first step.
        judge: ``(state, still) -> (state, converged)``, told after each step whether it was within the tolerance.
        fault: a status, when the rule finds the problem unfit.
        rough: a cheaper rule that runs to its end first, and whose answer is the start; or None.
    """

    objective: Objective
    step: Callable[[Array, Any], tuple[Array, Any]]
    limit: Callable[[Array], Array]
    state: Any = ()
    judge: Callable[[Any, Array], tuple[Any, Array]] = _stop_when_still
    fault: Any = 0
    rough: Any = None


def stateless(objective: Objective, direction: Callable[[Array], Array] | None = None) -> Rule:
    """The rule w ← direction(w); by default, w ← gradient."""
    direction = direction or objective.gradient
    return Rule(objective, lambda w, state: (direction(w), state), direction)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Method:
    """An extraction method, made by a factory of `fecg_jax.methods`.

    It is a pytree whose leaves are the method's numbers, so they can be changed, vmapped and differentiated with no
    new compilation. ``name`` is the factory's name; the other fields are internal.
    """

    name: str = field(metadata={"static": True})
    build: Callable[..., Rule] = field(metadata={"static": True}, repr=False)
    params: dict[str, Any] = field(default_factory=dict)
    options: tuple[tuple[str, Any], ...] = field(default=(), metadata={"static": True})
    needs_tau: bool = field(default=True, metadata={"static": True}, repr=False)
    needs_reference: bool = field(default=False, metadata={"static": True}, repr=False)
    climbs: bool = field(default=False, metadata={"static": True}, repr=False)  # towards a fixed objective's maximum
    unmix: Callable[..., Any] | None = field(default=None, metadata={"static": True}, repr=False)


def arguments(method: Method, dtype: Any) -> dict[str, Any]:
    """A method's parameters, in the data's precision, and its options."""

    def cast(leaf: Any) -> Any:
        return jnp.asarray(leaf).astype(dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    return jax.tree.map(cast, method.params) | dict(method.options)


def bind(method: Method, problem: Problem) -> Rule:
    """Make the rule. Whatever ``build`` computes from the problem is computed once, outside the loop."""
    return method.build(problem, **arguments(method, problem.z.dtype))


def require_method(method: Any) -> None:
    """Refuse anything but a method; the usual slip is to pass the factory."""
    if not isinstance(method, Method):
        raise ValueError(f"method must be the result of calling a factory, as in methods.gabse(), not {method!r}")
