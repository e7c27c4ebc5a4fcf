"""Generalised autocorrelation drawn towards a reference signal r (Zhang et al. 2009)."""

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import dot
from ..core.checks import as_scalar
from ..core.contrasts import Contrast, ContrastLike, as_contrast
from ..core.method import Method, Objective, Problem, Rule, stateless
from ..core.objectives import generalised_autocorrelation, moment


def reference_mse(contrast: ContrastLike = "square", mu: float | None = None) -> Method:
    """Maximise E[G(y) G(y_τ)] + (μ/2) ε with ε = −E[(y − r)²] (Zhang et al. 2009, algorithm 1).

    By default μ starts at 1 and is learnt by the paper's rule μ ← ε/2. That makes μ negative and draws y to −r; the
    sign is put right afterwards. A number for ``mu`` fixes it. With a learnt μ, the derivative is that of the joint
    fixed point of w and μ.
    """
    return _method("reference_mse", contrast, mu, squared_error=True)


def reference_correlation(contrast: ContrastLike = "logcosh", mu: float | None = None) -> Method:
    """Maximise E[G(y) G(y_τ)] + (μ/2) ε with ε = E[y r]² (Zhang et al. 2009, algorithm 2).

    ``mu`` is as in `reference_mse`.
    """
    return _method("reference_correlation", contrast, mu, squared_error=False)


def _method(name: str, contrast: ContrastLike, mu: float | None, squared_error: bool) -> Method:
    params = {"contrast": as_contrast(contrast), "mu": None if mu is None else as_scalar(mu, "mu")}
    options = (("squared_error", squared_error),)
    return Method(name, _with_reference, params, options, needs_reference=True, climbs=mu is not None)


def _with_reference(problem: Problem, contrast: Contrast, mu: Array | None, squared_error: bool) -> Rule:
    repeats, power = generalised_autocorrelation(problem, contrast), moment(problem, 2, 0)
    cross = dot(problem.z, problem.reference) / problem.lag.samples

    def closeness(w: Array) -> Array:
        match = jnp.sum(w * cross)
        return 2 * match - power.value(w) - 1 if squared_error else match**2

    def weight(w: Array) -> Array:
        return closeness(w) / 2 if mu is None else mu

    def pull(w: Array, mu: Array) -> Array:
        return mu / 2 * jax.grad(closeness)(w)

    def bonus(w: Array) -> Array:
        return weight(w) / 2 * closeness(w)

    objective = Objective(lambda w: repeats.value(w) + bonus(w), lambda w: repeats.gradient(w) + jax.grad(bonus)(w))
    if mu is not None:
        return stateless(objective)

    def step(w: Array, steps: Array) -> tuple[Array, Array]:
        return repeats.gradient(w) + pull(w, jnp.where(steps == 0, 1.0, weight(w))), steps + 1

    def judge(steps: Array, still: Array) -> tuple[Array, Array]:
        return steps, still & (steps > 1)  # the first step's μ is not the learnt one

    return Rule(objective, step, lambda w: repeats.gradient(w) + pull(w, weight(w)), jnp.zeros((), jnp.int32), judge)
