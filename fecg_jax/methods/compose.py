"""New methods from an objective, a contrast, or two other methods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.checks import as_count
from ..core.contrasts import Contrast, ContrastLike, as_contrast
from ..core.method import Method, Problem, Rule, bind, require_method
from ..core.objectives import expectation, of_source
from ..runtime.tracing import as_pytree
from .climbing import climb

# Steps after which a first stage hands over although it has not converged: half of the default max_iter.
PATIENCE = 100


def from_objective(
    objective: Callable[..., Array], *, name: str = "custom", needs_reference: bool = False, **params: Any
) -> Method:
    """Maximise ``objective(y, lag, **params)`` by w ← gradient, with ``jax.grad`` for the gradient.

    ``lag`` is a `Lag`. The keyword ``params`` may be any pytrees of numbers; they are traced and differentiable. With
    ``needs_reference``, the objective also receives ``reference=``, standardised. The iteration climbs when the
    objective grows with the scale of y, as the built-in ones do; otherwise wrap the method in `accelerated`.

    >>> def energy_repeats(y, lag, power):
    ...     return lag.mean((y * lag.delayed(y)) ** 2) ** power
    >>> from_objective(energy_repeats, power=0.5).params["params"]
    {'power': 0.5}
    """
    if not callable(objective):
        raise ValueError(f"objective must be a function of (y, lag), not {objective!r}")
    arguments = {"objective": as_pytree(objective), "params": params}
    options = (("referenced", needs_reference),)
    return Method(name, _from_objective, arguments, options, needs_reference=needs_reference, climbs=True)


def _from_objective(problem: Problem, objective: Callable[..., Array], params: Any, referenced: bool) -> Rule:
    given = params | ({"reference": problem.reference} if referenced else {})
    return climb(problem, of_source(problem, lambda y, lag: objective(y, lag, **given)))


def from_contrast(contrast: ContrastLike, *, name: str = "custom") -> Method:
    """Maximise E[G(y)] by w ← gradient. It needs no delay, and climbs for a convex G."""
    return Method(name, _from_contrast, {"contrast": as_contrast(contrast)}, needs_tau=False, climbs=True)


def _from_contrast(problem: Problem, contrast: Contrast) -> Rule:
    return climb(problem, expectation(problem, contrast))


def chain(first: Method, second: Method, *, patience: int = PATIENCE, name: str = "chain") -> Method:
    """Run ``first`` until it converges or has taken ``patience`` steps, then ``second`` from its answer.

    The run converges when ``second`` does, and has that fixed point's derivative. The objective is ``first``'s,
    which says what source is wanted.
    """
    require_method(first)
    require_method(second)
    return Method(
        name,
        _chain,
        {"first": first, "second": second},
        (("patience", as_count(patience, "patience")),),
        needs_tau=first.needs_tau or second.needs_tau,
        needs_reference=first.needs_reference or second.needs_reference,
    )


def _chain(problem: Problem, first: Method, second: Method, patience: int) -> Rule:
    return in_sequence(bind(first, problem), bind(second, problem), patience)


class _Stages(NamedTuple):
    handed_over: Array
    steps: Array
    first: Any
    second: Any


def in_sequence(first: Rule, second: Rule, patience: int) -> Rule:
    """Two rules as one."""

    def step_first(w: Array, stages: _Stages) -> tuple[Array, _Stages]:
        direction, state = first.step(w, stages.first)
        return direction, stages._replace(first=state)

    def step_second(w: Array, stages: _Stages) -> tuple[Array, _Stages]:
        direction, state = second.step(w, stages.second)
        return direction, stages._replace(second=state)

    def step(w: Array, stages: _Stages) -> tuple[Array, _Stages]:
        return jax.lax.cond(stages.handed_over, step_second, step_first, w, stages)

    def judge(stages: _Stages, still: Array) -> tuple[_Stages, Array]:
        state, ready = first.judge(stages.first, still)
        later, done = jax.lax.cond(
            stages.handed_over, second.judge, lambda s, _: (s, still & False), stages.second, still
        )
        steps = stages.steps + 1
        return _Stages(stages.handed_over | ready | (steps >= patience), steps, state, later), done

    start = _Stages(jnp.array(False), jnp.zeros((), jnp.int32), first.state, second.state)
    return Rule(first.objective, step, second.limit, start, judge, jnp.maximum(first.fault, second.fault), first.rough)
