"""Turn a finished run into a result: attach its derivative, and choose the sign and the scale of the source."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import as_constant, dot, inverse_root
from ..core.implicit import as_fixed_point
from ..core.loop import Run
from ..core.method import Objective, Problem, Rule
from ..core.objectives import moment
from ..core.status import Status, is_fault

_ROUNDINGS = 32  # two values of an objective that differ by fewer rounding errors than this count as equal


class Solution(NamedTuple):
    """The result of a run, in whitened coordinates."""

    weights: Array  # a unit vector, with the sign that `Extraction.source` describes
    gain: Array  # scales the source to unit variance; it differs from one only with the user's own whitening
    objective: Array


def with_derivative(rule: Rule, problem: Problem, run: Run) -> Run:
    """Attach the derivative of the rule's fixed point to the `w` of a finished run. A stalled run has none."""

    def limit(w: Array) -> Array:
        return rule.limit(w) * (run.status != int(Status.STALLED)).astype(w.dtype)  # `where` would drop the NaN

    return run._replace(w=as_fixed_point(limit, run.w, problem.alive, ~is_fault(run.status)))


def answerer(rule: Rule, problem: Problem) -> Callable[[Run], Solution]:
    """Make the function that converts a run to a `Solution`. All runs of a problem share the moments that it needs."""
    power, skew = moment(problem, 2, 0), moment(problem, 3, 0)
    cross = None if problem.reference is None else dot(problem.z, problem.reference)

    def answer(run: Run) -> Solution:
        failed = is_fault(run.status)
        side = skew.value(run.w) if cross is None else jnp.sum(run.w * cross)
        flip = side < 0
        for signed in rule.signed:
            flip &= _is_even(signed, run.w)
        weights = jnp.where(failed, 0.0, jnp.where(flip, -run.w, run.w))
        objective = jnp.where(failed, jnp.nan, rule.objective.value(run.w))
        return Solution(weights, inverse_root(power.value(weights)), objective)

    return answer


def _is_even(objective: Objective, w: Array) -> Array:
    both = jnp.stack([w, -w])
    (value, opposite), (gradient, _) = as_constant(lambda: jax.vmap(jax.value_and_grad(objective.value))(both))
    rounding = _ROUNDINGS * float(jnp.finfo(w.dtype).eps) * (jnp.abs(value) + jnp.linalg.norm(gradient))
    return jnp.abs(opposite - value) <= rounding
