"""From the end of a run to its answer: the derivative, the sign and the scale."""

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
    """A run's outcome in whitened coordinates."""

    weights: Array  # of length one, with the sign fixed
    gain: Array  # makes the source's variance one; it differs from one only under the caller's whitening
    objective: Array


def with_derivative(rule: Rule, problem: Problem, run: Run) -> Run:
    """Give a finished run's ``w`` the derivative of the rule's fixed point."""
    return run._replace(w=as_fixed_point(rule.limit, run.w, problem.alive, ~is_fault(run.status)))


def answerer(rule: Rule, problem: Problem) -> Callable[[Run], Answer]:
    """The function that concludes each run of a problem."""
    power, skew = moment(problem, 2, 0), moment(problem, 3, 0)
    cross = None if problem.reference is None else dot(problem.z, problem.reference)

    def answer(run: Run) -> Answer:
        failed = is_fault(run.status)
        side = skew.value(run.w) if cross is None else jnp.sum(run.w * cross)
        weights = jnp.where(failed, 0.0, jnp.where(side < 0, -run.w, run.w))
        objective = jnp.where(failed, jnp.nan, rule.objective.value(run.w))
        return Answer(weights, inverse_root(power.value(weights)), objective)

    return answer
