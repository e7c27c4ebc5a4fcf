"""Build a new method from an objective, from a contrast, or from two other methods."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._runtime.tracing import as_pytree
from ..core.checks import as_count
from ..core.contrasts import Contrast, ContrastLike, as_contrast
from ..core.lag import Lag
from ..core.method import Method, Problem, Rule, bind, require_method
from ..core.objectives import expectation, of_source
from ..core.powers import with_safe_powers
from .maxima import with_noise_floor
from .maximisation import maximise

# The second stage starts after this many steps, even if the first has not converged. It is half the default max_iter.
PATIENCE = 100


def from_objective(
    objective: Callable[..., Array], *, name: str = "custom", needs_reference: bool = False, **params: Any
) -> Method:
    """Make a method that maximises your own objective. JAX computes the gradient.

    The objective can have any sign, scale or offset. To minimise a loss, return its negative. The method takes the
    papers' step, w ← gradient, for as long as that raises the objective and converges quickly. It then switches to
    quasi-Newton (BFGS) steps. A step that would lower the objective is rejected, so a run never ends below its start.
    If the objective is constant, or its gradient at the start is zero or not finite, the status is `STALLED`.

    Args:
        objective: a JAX function `objective(y, **params)` or `objective(y, lag, **params)` that returns a scalar. `y`
            is the source, `(samples,)`, and `lag` is a `Lag`. Each new function object causes a compilation, so define
            it once.
        name: the method's name in messages and tables.
        needs_reference: if True, the objective also receives the keyword `reference`: the reference signal,
            `(samples,)`, with zero mean and unit variance.
        **params: further keywords for the objective, each a number or a pytree of arrays. They are traced, so you can
            differentiate with respect to them, and change them without recompiling.

    Returns:
        The method. It needs a delay only if the objective calls `lag.delayed`.

    Raises:
        ValueError: if `objective` is not callable.

    Examples:
        >>> import fecg_jax as fj
        >>> def predictability(y, lag, power):
        ...     return -lag.mean((y**power - lag.delayed(y) ** power) ** 2)
        >>> fj.methods.from_objective(predictability, name="predictable", power=1).name
        'predictable'
    """
    if not callable(objective):
        raise ValueError(f"objective must be a function of y, or of (y, lag), not {objective!r}")
    arguments = {"objective": as_pytree(objective), "params": params}
    options = (("referenced", needs_reference),)
    return Method(
        name, _from_objective, arguments, options, needs_tau=False, needs_reference=needs_reference, maximises=True
    )


def _from_objective(problem: Problem, objective: Callable[..., Array], params: Any, referenced: bool) -> Rule:
    keywords = params | ({"reference": problem.reference} if referenced else {})

    @with_safe_powers
    def value(y: Array) -> Array:
        result = jnp.asarray(call_with_lag(objective, y, problem.lag, keywords))
        if result.ndim:
            raise ValueError(f"the objective returned shape {result.shape}, but must return one number, such as a mean")
        return result.astype(y.dtype)

    return maximise(problem, with_noise_floor(problem, of_source(problem, lambda y, _: value(y)), value))


def call_with_lag(function: Callable[..., Array], signal: Array, lag: Lag, keywords: dict[str, Any]) -> Array:
    """Call a user's function on a signal. It gets the lag too if its second argument is `lag`, or lacks a value."""
    arguments = list(inspect.signature(function).parameters.values())[1:]
    wants_lag = any(
        second.name == "lag"
        or (second.default is second.empty and second.name not in keywords and second.kind is not second.VAR_KEYWORD)
        for second in arguments[:1]
    )
    return function(signal, lag, **keywords) if wants_lag else function(signal, **keywords)


def from_contrast(contrast: ContrastLike, *, name: str = "custom") -> Method:
    """Make a method that maximises E[G(y)], by the same steps as `from_objective`.

    Args:
        contrast: the function G, by name or as a smooth elementwise function.
        name: the method's name in messages and tables.

    Returns:
        The method. It needs no delay.

    Raises:
        ValueError: if the contrast is unknown or not elementwise.
    """
    return Method(name, _from_contrast, {"contrast": as_contrast(contrast)}, needs_tau=False, maximises=True)


def _from_contrast(problem: Problem, contrast: Contrast) -> Rule:
    return maximise(problem, with_noise_floor(problem, expectation(problem, contrast), lambda y: jnp.mean(contrast(y))))


def chain(first: Method, second: Method, *, patience: int = PATIENCE, name: str = "chain") -> Method:
    """Make a method that runs one method, and then a second one from the result of the first.

    The run converges when the second method does, and its derivative is that of the second method's fixed point. The
    reported objective is that of the first method, because the first method decides which source is found.

    Args:
        first: the method that selects the source.
        second: the method that refines it.
        patience: the number of steps after which `second` starts even if `first` has not converged. The steps of both
            count towards `max_iter`.
        name: the method's name in messages and tables.

    Returns:
        The method. It needs a delay, or a reference, if either of the two does.

    Raises:
        ValueError: if `first` or `second` is not a `Method`, or `patience` is not a positive integer.

    Examples:
        >>> import fecg_jax as fj
        >>> fj.methods.chain(fj.methods.gabse(), fj.methods.fastica(), name="gabse_fastica").name
        'gabse_fastica'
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
    in_second: Array
    steps: Array
    first: Any
    second: Any


def in_sequence(first: Rule, second: Rule, patience: int) -> Rule:
    """Combine two rules into one, which switches to `second` when `first` converges or has taken `patience` steps."""

    def step_first(w: Array, stages: _Stages) -> tuple[Array, _Stages]:
        direction, state = first.step(w, stages.first)
        return direction, stages._replace(first=state)

    def step_second(w: Array, stages: _Stages) -> tuple[Array, _Stages]:
        direction, state = second.step(w, stages.second)
        return direction, stages._replace(second=state)

    def step(w: Array, stages: _Stages) -> tuple[Array, _Stages]:
        return jax.lax.cond(stages.in_second, step_second, step_first, w, stages)

    def judge(stages: _Stages, small_step: Array) -> tuple[_Stages, Array]:
        state, ready = first.judge(stages.first, small_step)
        second_state, done = jax.lax.cond(
            stages.in_second, second.judge, lambda s, _: (s, small_step & False), stages.second, small_step
        )
        steps = stages.steps + 1
        return _Stages(stages.in_second | ready | (steps >= patience), steps, state, second_state), done

    start = _Stages(jnp.array(False), jnp.zeros((), jnp.int32), first.state, second.state)
    fault, signed = jnp.maximum(first.fault, second.fault), first.signed + second.signed
    return Rule(first.objective, step, second.limit, start, judge, fault, first.rough, first.start, signed=signed)
