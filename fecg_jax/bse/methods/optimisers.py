"""Methods that take gradient steps of a set length, or those of an Optax optimiser."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import tangent, unit
from ..core.checks import as_scalar
from ..core.method import Method, Objective, Problem, Rule, bind, require_method
from .generalised import temporal_nongaussian
from .maxima import is_flat, stationary

if TYPE_CHECKING:
    import optax


def gradient_ascent(
    method: Method | None = None, optimizer: "optax.GradientTransformation | None" = None, *, rate: float = 0.2
) -> Method:
    """Maximise another method's objective on the unit sphere with an Optax optimiser (Li et al. 2016, eq. 9).

    Convergence is judged by the size of a step, so a small learning rate needs a small `tol`.

    Args:
        method: the method whose objective is maximised. By default, `temporal_nongaussian()`.
        optimizer: an Optax optimiser, such as `optax.adam(0.05)`. By default, plain gradient ascent. Each new optimiser
            object causes a compilation, so create it once.
        rate: the learning rate of the default optimiser. It is traced, so changing it does not recompile.

    Returns:
        The method. It needs a delay, or a reference, if `method` does.

    Raises:
        ValueError: if `method` is not a `Method`, `optimizer` is not an Optax optimiser, or `rate` is negative.
    """
    import optax  # imported here, because it is slow to import

    method = temporal_nongaussian() if method is None else method
    require_method(method)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}")
    return Method(
        "gradient_ascent",
        _gradient_ascent,
        {"method": method, "rate": as_scalar(rate, "rate", least=0)},
        (("optimizer", optimizer),),
        needs_tau=method.needs_tau,
        needs_reference=method.needs_reference,
    )


def _gradient_ascent(problem: Problem, method: Method, rate: Array, optimizer: Any) -> Rule:
    import optax

    inner = bind(method, problem)
    objective = inner.objective
    optimizer = optax.with_extra_args_support(optax.sgd(rate) if optimizer is None else optimizer)

    def loss(w: Array) -> Array:
        return -objective.value(unit(w))

    def step(w: Array, state: Any) -> tuple[Array, Any]:
        gradient = objective.gradient(w)
        slope = -tangent(w, gradient)
        update, state = optimizer.update(slope, state, w, value=loss(w), grad=slope, value_fn=loss)
        return jnp.where(is_flat(objective, w, gradient), 0.0, w + update), state

    state = optimizer.init(jnp.zeros_like(problem.z[:, 0]))
    return Rule(objective, step, partial(stationary, problem, objective), state, fault=inner.fault, signed=inner.signed)


def semibse(rate: float = 0.1, predictor_rate: float = 1e-4, predictor: float = 0.3) -> Method:
    """Semi-blind source extraction (SemiBSE): minimise the error of predicting the source from its delayed copy.

    It runs gradient descent on E|y − b y_τ|, in both the weights w and the coefficient b. At a fixed learning rate it
    may never converge. The reported objective is minus the error at the first value of b. The error is not smooth, so
    derivatives are NaN unless you use `unroll`. This is a reconstruction from the description in Li et al. 2016.

    Args:
        rate: the learning rate of w.
        predictor_rate: the learning rate of b.
        predictor: the first value of b.

    Returns:
        The method. It needs a delay.

    Raises:
        ValueError: if an argument is not a finite number.
    """
    params = {"rate": rate, "predictor_rate": predictor_rate, "predictor": predictor}
    return Method("semibse", _semibse, {name: as_scalar(value, name) for name, value in params.items()})


def _semibse(problem: Problem, rate: Array, predictor_rate: Array, predictor: Array) -> Rule:
    def error(w: Array, b: Array) -> Array:
        y = problem.source(w)
        return problem.lag.mean(jnp.abs(y - b * problem.lag.delayed(y)))

    def value(w: Array) -> Array:
        return -error(w, predictor)

    def step(w: Array, b: Array) -> tuple[Array, Array]:
        w_slope, b_slope = jax.grad(error, (0, 1))(w, b)
        return w - rate * w_slope, b - predictor_rate * b_slope

    return Rule(Objective(value, jax.grad(value)), step, lambda w: 0 * jax.grad(value)(w), predictor)
