"""The iteration of `from_objective` and `from_contrast`. It maximises any smooth function on the unit sphere.

The papers' step, w ← gradient, is called the plain step here. It raises the objective only if the objective grows
suitably with the scale of the source. We use it for as long as it raises the objective and converges quickly, so an
objective like those of the papers follows the same path as theirs. After that, quasi-Newton (BFGS) steps are used,
which work for any sign, scale or offset. Every step is evaluated first, and is rejected if the objective falls.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import dot, inverse_root, select, tangent, unit
from ..core.method import Objective, Problem, Rule
from .maxima import PROBE, generic_direction, is_flat, stationary
from .quasi_newton import LONGEST_STEP, bfgs_update

# Step lengths are measured in the tangent plane of the unit sphere, so they are roughly angles in radians.
_SHORT = 0.02  # plain steps that are shorter than this and do not shrink are too slow, and are abandoned
_SHRINKING = 0.9  # the largest ratio of a step to the one before that counts as converging
_PLAIN_STEPS = 50  # the largest number of plain steps
_ROUNDINGS = 8  # two values that differ by fewer rounding errors than this count as equal
_SETTLED = 2  # after this many converging quasi-Newton steps in a row, a short step indicates a maximum


class _Point(NamedTuple):
    w: Array
    value: Array
    gradient: Array

    @property
    def slope(self) -> Array:
        """The part of the gradient that is tangent to the sphere."""
        return tangent(self.w, self.gradient)


class _State(NamedTuple):
    point: _Point  # the point with the highest objective so far
    steps: Array
    plain: Array  # whether the step is still w ← gradient
    length: Array  # the length of the last step that was tried
    inverse: Array  # the estimate of minus the inverse Hessian; zero until the probe has been tried
    radius: Array  # the longest quasi-Newton step to try next
    settled: Array  # counts the converging steps; the run cannot converge until it reaches `_SETTLED`


def maximise(problem: Problem, objective: Objective) -> Rule:
    """Make the rule that maximises `objective`. Its value never falls from one step to the next, except by rounding."""
    zero = jnp.zeros_like(problem.z[:, 0])
    eps = float(jnp.finfo(zero.dtype).eps)
    negligible = eps**0.5  # a step that changes the value at a maximum by about one rounding
    generic = generic_direction(problem)

    def at(w: Array) -> _Point:
        return _Point(w, objective.value(w), objective.gradient(w))

    def step(w: Array, last: _State) -> tuple[Array, _State]:
        first = last.steps == 0
        here = jax.lax.cond(first, at, lambda _: last.point, w)
        plain_step, usable = _plain_step(here)
        length = _norm(plain_step)
        shrinking = ~first & ((length < _SHRINKING * last.length) | (length < _ROUNDINGS * eps))
        promising = shrinking | (length > jnp.where(first, negligible, _SHORT))
        plain = last.plain & usable & promising & (last.steps < _PLAIN_STEPS)

        probing = ~plain & jnp.all(last.inverse == 0)
        probe = PROBE * unit(tangent(here.w, jnp.where(_norm(here.slope) > 0, unit(here.slope), generic)))
        newton = _newton_step(here, last.inverse)
        shortened = newton * jnp.minimum(1, last.radius * inverse_root(jnp.sum(newton**2)))
        proposal = jnp.where(plain, plain_step, jnp.where(probing, probe, shortened))
        trial, length = at(unit(here.w + proposal)), _norm(proposal)
        increased = _increased(here, trial, eps)
        best = select(increased, trial, here)

        informative = ~plain & (length > _ROUNDINGS * eps) & jnp.isfinite(trial.gradient).all()
        inverse = jax.lax.stop_gradient(
            jnp.where(informative, _update_inverse(last.inverse, here, trial), last.inverse)
        )
        converging = increased & ~probing & (_norm(_newton_step(best, inverse)) < _SHRINKING * length)
        at_rest = jnp.where(
            plain, shrinking & increased, ~increased & (length < negligible) | (length < _ROUNDINGS * eps)
        )
        settled = jnp.where(at_rest, _SETTLED, jnp.where(converging & ~plain, last.settled + 1, 0))
        radius = jnp.where(increased | plain, LONGEST_STEP, length / 2)
        # The loop reports a direction that is zero or not finite as STALLED.
        finite = jnp.isfinite(here.value) & jnp.isfinite(here.gradient).all()
        stalled = first & (~finite | is_flat(objective, w, here.gradient))
        state = _State(best, last.steps + 1, plain & increased, length, inverse, radius, settled)
        return jnp.where(stalled, 0.0, best.w), state

    def judge(state: _State, small_step: Array) -> tuple[_State, Array]:
        return state, small_step & (state.settled >= _SETTLED)

    count, scalar = jnp.zeros((), jnp.int32), zero[0]
    start = _State(_Point(zero, scalar, zero), count, jnp.array(True), scalar, jnp.diag(zero), scalar, count)
    return Rule(objective, step, partial(stationary, problem, objective), start, judge, signed=(objective,))


def _norm(v: Array) -> Array:
    return jnp.linalg.norm(jax.lax.stop_gradient(v))


def _plain_step(point: _Point) -> tuple[Array, Array]:
    """Express the step w ← gradient as a tangent vector. Also returns whether it points uphill."""
    radial = jnp.sum(point.w * point.gradient)
    return point.slope / jnp.where(radial > 0, radial, 1.0), radial > 0


def _newton_step(point: _Point, inverse: Array) -> Array:
    return tangent(point.w, dot(inverse, point.slope))


def _increased(before: _Point, after: _Point, eps: float) -> Array:
    """Whether the objective increased. If rounding hides the change, as with a large offset, the gradients decide."""
    change, rounding = after.value - before.value, _ROUNDINGS * eps * (jnp.abs(before.value) + _norm(before.gradient))
    uphill = jnp.sum((before.slope + after.slope) * (after.w - before.w)) >= 0
    return jnp.isfinite(after.gradient).all() & ((change > rounding) | ((change >= -rounding) & uphill))


def _update_inverse(inverse: Array, before: _Point, after: _Point) -> Array:
    """Update the inverse Hessian after a trial step, even a rejected one. The first trial sets its scale."""
    displacement, slope_drop = tangent(after.w, after.w - before.w), tangent(after.w, before.slope - after.slope)
    scale = _norm(displacement) * inverse_root(jnp.sum(slope_drop**2))
    guess = scale * jnp.eye(len(displacement), dtype=displacement.dtype)
    return bfgs_update(jnp.where(jnp.all(inverse == 0), guess, inverse), displacement, slope_drop)
