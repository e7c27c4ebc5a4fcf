"""The rule for a user's objective: it climbs any smooth function, whatever its sign, scale or offset.

The papers' step, w ← gradient, climbs only if the objective grows suitably with the scale of the source. It is used
for as long as it rises and converges briskly, so an objective like the papers' follows the same path as theirs.
Otherwise quasi-Newton (BFGS) steps take over. Every step is tried first, and is not taken if the objective falls.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import dot, inverse_root, select, tangent, unit
from ..core.method import Objective, Problem, Rule
from .quasi_newton import LONGEST_STEP, bfgs_update

# Lengths are those of tangents to the unit sphere, so they are about angles in radians.
_PROBE = 0.1  # the first quasi-Newton step, which measures the curvature and leaves a minimum
_SHORT = 0.02  # a plain step below this must be shrinking, or it is only slow
_SHRINKING = 0.9  # the largest ratio of a step to the one before that counts as converging
_PLAIN_STEPS = 50
_ROUNDINGS = 8  # of the objective's value, within which two values cannot be told apart
_SETTLED = 2  # converging quasi-Newton steps in a row, after which a short step means a maximum


class _Point(NamedTuple):
    w: Array
    value: Array
    gradient: Array

    @property
    def slope(self) -> Array:
        """The gradient along the sphere."""
        return tangent(self.w, self.gradient)


class _Climb(NamedTuple):
    point: _Point  # the highest so far
    steps: Array
    plain: Array  # whether the step is still w ← gradient
    length: Array  # of the last step that was tried
    inverse: Array  # the estimate of minus the inverse Hessian; zero until the probe has been tried
    radius: Array  # the longest quasi-Newton step to try next
    settled: Array  # evidence that a short step means a maximum, counted up to `_SETTLED`


def climb(problem: Problem, objective: Objective) -> Rule:
    """The rule that maximises `objective`. Its value never falls from one step to the next, except by rounding."""
    zero = jnp.zeros_like(problem.z[:, 0])
    eps = float(jnp.finfo(zero.dtype).eps)
    negligible = eps**0.5  # a step that changes the value at a maximum by about one rounding
    generic = unit(jnp.where(problem.alive, jnp.cos(jnp.arange(len(zero), dtype=zero.dtype)), 0.0))

    def at(w: Array) -> _Point:
        return _Point(w, objective.value(w), objective.gradient(w))

    def step(w: Array, last: _Climb) -> tuple[Array, _Climb]:
        first = last.steps == 0
        here = jax.lax.cond(first, at, lambda _: last.point, w)
        plain_leap, usable = _plain_leap(here)
        length = _norm(plain_leap)
        shrinking = ~first & ((length < _SHRINKING * last.length) | (length < _ROUNDINGS * eps))
        promising = shrinking | (length > jnp.where(first, negligible, _SHORT))
        plain = last.plain & usable & promising & (last.steps < _PLAIN_STEPS)

        probing = ~plain & jnp.all(last.inverse == 0)
        probe = _PROBE * unit(tangent(here.w, jnp.where(_norm(here.slope) > 0, unit(here.slope), generic)))
        newton = _newton_leap(here, last.inverse)
        shortened = newton * jnp.minimum(1, last.radius * inverse_root(jnp.sum(newton**2)))
        leap = jnp.where(plain, plain_leap, jnp.where(probing, probe, shortened))
        trial, length = at(unit(here.w + leap)), _norm(leap)
        rose = _rose(here, trial, eps)
        best = select(rose, trial, here)

        learns = ~plain & (length > _ROUNDINGS * eps) & jnp.isfinite(trial.gradient).all()
        inverse = jax.lax.stop_gradient(jnp.where(learns, _learn(last.inverse, here, trial), last.inverse))
        converging = rose & ~probing & (_norm(_newton_leap(best, inverse)) < _SHRINKING * length)
        at_rest = jnp.where(plain, shrinking & rose, ~rose & (length < negligible) | (length < _ROUNDINGS * eps))
        settled = jnp.where(at_rest, _SETTLED, jnp.where(converging & ~plain, last.settled + 1, 0))
        radius = jnp.where(rose | plain, LONGEST_STEP, length / 2)
        # The loop reports a direction that is zero or not finite as STALLED.
        stalled = first & ~(jnp.isfinite(here.value) & jnp.isfinite(here.gradient).all() & jnp.any(here.gradient != 0))
        state = _Climb(best, last.steps + 1, plain & rose, length, inverse, radius, settled)
        return jnp.where(stalled, 0.0, best.w), state

    def limit(w: Array) -> Array:
        # The slope a little way off gives the objective's scale, so that the derivative keeps its digits.
        scale = _norm(at(unit(jax.lax.stop_gradient(w) + _PROBE * generic)).slope)
        return w + tangent(w, objective.gradient(w)) / jnp.where(scale > 0, scale, 1.0)

    def judge(state: _Climb, still: Array) -> tuple[_Climb, Array]:
        return state, still & (state.settled >= _SETTLED)

    count, nothing = jnp.zeros((), jnp.int32), zero[0]
    start = _Climb(_Point(zero, nothing, zero), count, jnp.array(True), nothing, jnp.diag(zero), nothing, count)
    return Rule(objective, step, limit, start, judge)


def _norm(v: Array) -> Array:
    return jnp.linalg.norm(jax.lax.stop_gradient(v))


def _plain_leap(point: _Point) -> tuple[Array, Array]:
    """The step w ← gradient as a tangent, and whether it points uphill."""
    radial = jnp.sum(point.w * point.gradient)
    return point.slope / jnp.where(radial > 0, radial, 1.0), radial > 0


def _newton_leap(point: _Point, inverse: Array) -> Array:
    return tangent(point.w, dot(inverse, point.slope))


def _rose(before: _Point, after: _Point, eps: float) -> Array:
    """Whether the objective rose. If rounding hides the change, as under a large offset, the slopes decide."""
    change, rounding = after.value - before.value, _ROUNDINGS * eps * (jnp.abs(before.value) + _norm(before.gradient))
    uphill = jnp.sum((before.slope + after.slope) * (after.w - before.w)) >= 0
    return jnp.isfinite(after.gradient).all() & ((change > rounding) | ((change >= -rounding) & uphill))


def _learn(inverse: Array, before: _Point, after: _Point) -> Array:
    """The inverse Hessian after a trial, whether or not it rose. The first trial sets its scale."""
    moved, fall = tangent(after.w, after.w - before.w), tangent(after.w, before.slope - after.slope)
    guess = _norm(moved) * inverse_root(jnp.sum(fall**2)) * jnp.eye(len(moved), dtype=moved.dtype)
    return bfgs_update(jnp.where(jnp.all(inverse == 0), guess, inverse), moved, fall)
