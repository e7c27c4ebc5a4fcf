"""Turn a finished run into a result: attach its derivative, and choose the sign and the scale of the source."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.arrays import dot, inverse_root
from ..core.implicit import as_fixed_point
from ..core.loop import Run
from ..core.method import Problem, Rule
from ..core.objectives import moment
from ..core.status import is_fault


class Answer(NamedTuple):
    """The result of a run, in whitened coordinates."""

    weights: Array  # a unit vector; the source has positive skewness, or agrees with the reference
    gain: Array  # scales the source to unit variance; it differs from one only with the user's own whitening
    objective: Array


def with_derivative(rule: Rule, problem: Problem, run: Run) -> Run:
    """Attach the derivative of the rule's fixed point to the `w` of a finished run."""
    return run._replace(w=as_fixed_point(rule.limit, run.w, problem.alive, ~is_fault(run.status)))


def answerer(rule: Rule, problem: Problem) -> Callable[[Run], Answer]:
    """Make the function that converts a run to an `Answer`. All runs of a problem share the moments that it needs."""
    power, skew = moment(problem, 2, 0), moment(problem, 3, 0)
    cross = None if problem.reference is None else dot(problem.z, problem.reference)

    def answer(run: Run) -> Answer:
        failed = is_fault(run.status)
        side = skew.value(run.w) if cross is None else jnp.sum(run.w * cross)
        weights = jnp.where(failed, 0.0, jnp.where(side < 0, -run.w, run.w))
        objective = jnp.where(failed, jnp.nan, rule.objective.value(run.w))
        return Answer(weights, inverse_root(power.value(weights)), objective)

    return answer
