"""Methods that combine generalised autocorrelation with closeness to a reference signal r (Zhang et al. 2009)."""

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import dot
from ..core.checks import as_scalar
from ..core.contrasts import Contrast, ContrastLike, as_contrast
from ..core.method import Method, Objective, Problem, Rule, stateless
from ..core.objectives import generalised_autocorrelation, moment


def reference_mse(contrast: ContrastLike = "square", mu: float | None = None) -> Method:
    """Extract a periodic source with a small mean squared error from a reference r (Zhang et al. 2009, algorithm 1).

    It maximises E[G(y) G(y_τ)] + (μ/2) ε, with ε = −E[(y − r)²], by the step w ← gradient. The reference is first given
    zero mean and unit variance.

    Args:
        contrast: the function G, by name or as an elementwise function.
        mu: a fixed weight μ. By default, μ starts at 1 and follows the paper's rule μ ← ε/2. That rule makes μ
            negative, which draws y towards −r, so the sign of the source is corrected afterwards. The derivative is
            then that of the joint fixed point of w and μ.

    Returns:
        The method. It needs a delay and a reference, such as the result of `reference_from_beats`.

    Raises:
        ValueError: if the contrast is unknown or not elementwise, or `mu` is not a finite number.
    """
    return _method("reference_mse", contrast, mu, squared_error=True)


def reference_correlation(contrast: ContrastLike = "logcosh", mu: float | None = None) -> Method:
    """Extract a periodic source that is correlated with a reference r (Zhang et al. 2009, algorithm 2).

    It maximises E[G(y) G(y_τ)] + (μ/2) ε, with ε = E[y r]², by the step w ← gradient. The reference is first given zero
    mean and unit variance.

    Args:
        contrast: the function G, by name or as an elementwise function.
        mu: a fixed weight μ. By default, μ starts at 1 and follows the paper's rule μ ← ε/2. The derivative is then
            that of the joint fixed point of w and μ.

    Returns:
        The method. It needs a delay and a reference, such as the result of `reference_from_beats`.

    Raises:
        ValueError: if the contrast is unknown or not elementwise, or `mu` is not a finite number.
    """
    return _method("reference_correlation", contrast, mu, squared_error=False)


def _method(name: str, contrast: ContrastLike, mu: float | None, squared_error: bool) -> Method:
    params = {"contrast": as_contrast(contrast), "mu": None if mu is None else as_scalar(mu, "mu")}
    options = (("squared_error", squared_error),)
    return Method(name, _with_reference, params, options, needs_reference=True, maximises=mu is not None)


def _with_reference(problem: Problem, contrast: Contrast, mu: Array | None, squared_error: bool) -> Rule:
    periodic, power = generalised_autocorrelation(problem, contrast), moment(problem, 2, 0)
    cross = dot(problem.z, problem.reference) / problem.lag.samples

    def closeness(w: Array) -> Array:
        match = jnp.sum(w * cross)
        return 2 * match - power.value(w) - 1 if squared_error else match**2

    def weight(w: Array) -> Array:
        return closeness(w) / 2 if mu is None else mu

    def reference_step(w: Array, mu: Array) -> Array:
        return mu / 2 * jax.grad(closeness)(w)

    def reference_term(w: Array) -> Array:
        return weight(w) / 2 * closeness(w)

    objective = Objective(
        lambda w: periodic.value(w) + reference_term(w), lambda w: periodic.gradient(w) + jax.grad(reference_term)(w)
    )
    if mu is not None:
        return stateless(objective)

    def step(w: Array, steps: Array) -> tuple[Array, Array]:
        return periodic.gradient(w) + reference_step(w, jnp.where(steps == 0, 1.0, weight(w))), steps + 1

    def judge(steps: Array, small_step: Array) -> tuple[Array, Array]:
        return steps, small_step & (steps > 1)  # the first step uses μ = 1, so it cannot show convergence

    return Rule(
        objective, step, lambda w: periodic.gradient(w) + reference_step(w, weight(w)), jnp.zeros((), jnp.int32), judge
    )
