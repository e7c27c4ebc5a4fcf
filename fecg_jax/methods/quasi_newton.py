"""A faster way to the maximum of a fixed objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.arrays import inverse_root, select, tangent, unit
from ..core.method import Method, Problem, Rule, bind, require_method

LONGEST_STEP = 0.7  # the longest step, as a tangent: 35 degrees
_FIRST_STEP = 3.0  # in plain fixed-point steps, which fall far short
_GROWTH = 4.0  # of the step along a direction in which the objective curves upwards


def accelerated(method: Method, rough: Method | None = None) -> Method:
    """Maximise ``method``'s objective by safeguarded quasi-Newton (BFGS) steps on the sphere.

    A step that lowers the objective is taken back and shortened, and steps lengthen where the objective curves
    upwards, so runs leave saddles and end at local maxima. An iteration costs one value and one gradient. From a given
    start the maximum may differ from the plain iteration's. The method must have a fixed objective that it climbs.

    With a ``rough`` method, each run first follows that one to its end, and ``iterations`` counts only the steps after
    it. A polynomial contrast works on moments and is nearly free: ``accelerated(gabse(), rough=gabse("square"))``.
    """
    parts = [method] if rough is None else [method, rough]
    for part in parts:
        require_method(part)
    if not method.climbs:
        raise ValueError(
            f"{method.name} does not climb one fixed objective, so it cannot be accelerated; use gabse, "
            "temporal_nongaussian, autocorrelation, macbse, a reference method with a fixed mu, or your own objective"
        )
    return Method(
        f"accelerated_{method.name}",
        _accelerated,
        {"method": method, "rough": rough},
        needs_tau=any(part.needs_tau for part in parts),
        needs_reference=any(part.needs_reference for part in parts),
    )


class _Search(NamedTuple):
    w: Array  # the best point so far, with its value and tangent gradient
    value: Array
    slope: Array
    inverse: Array  # the estimate of minus the inverse Hessian
    radius: Array
    trusted: Array  # whether the last trial rose and curved downwards, so that a short step means a maximum


def _apply(matrix: Array, v: Array) -> Array:
    return jnp.sum(matrix * v[None], axis=1)


def _outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None]


def bfgs_update(inverse: Array, moved: Array, fall: Array) -> Array:
    """The BFGS update, with a secant that is made to ask for a longer step where the curvature is not negative."""
    bend = jnp.sum(moved * fall)
    rho = jnp.where(bend > 0, 1 / jnp.where(bend > 0, bend, 1.0), 0.0)
    image = _apply(inverse, fall)
    change = (1 + rho * jnp.sum(fall * image)) * _outer(moved, moved) - _outer(moved, image) - _outer(image, moved)
    along = unit(moved)
    stretch = _GROWTH * jnp.sum(along * _apply(inverse, along)) * _outer(along, along)
    return inverse + jnp.where(bend > 0, rho * change, stretch)


def _accelerated(problem: Problem, method: Method, rough: Method | None) -> Rule:
    objective = bind(method, problem).objective
    zero = jnp.zeros_like(problem.z[:, 0])
    identity = jnp.eye(len(zero), dtype=zero.dtype)
    rounding = 8 * float(jnp.finfo(zero.dtype).eps)

    def step(w: Array, last: _Search) -> tuple[Array, _Search]:
        value, gradient = objective.value(w), objective.gradient(w)
        slope, first = tangent(w, gradient), last.radius == 0
        moved, fall = tangent(w, w - last.w), tangent(w, last.slope - slope)
        rose = first | (value >= last.value - rounding * jnp.abs(last.value))
        guess = _FIRST_STEP * inverse_root(jnp.sum(gradient**2)) * identity
        inverse = jnp.where(first, guess, bfgs_update(last.inverse, moved, fall))
        radius = jnp.where(rose, LONGEST_STEP, jnp.max(jnp.abs(moved)) / 2 + rounding)
        best = select(rose, (w, value, slope), last[:3])
        leap = tangent(best[0], _apply(inverse, best[2]))
        leap = leap * jnp.minimum(1, radius * inverse_root(jnp.sum(leap**2)))
        trusted = ~first & rose & (jnp.sum(moved * fall) >= -rounding * jnp.abs(value) * jnp.sum(jnp.abs(moved)))
        return best[0] + leap, _Search(best[0], best[1], best[2], inverse, radius.astype(w.dtype), trusted)

    def limit(w: Array) -> Array:
        return w + tangent(w, objective.gradient(w))

    start = _Search(zero, zero[0], zero, identity, zero[0], jnp.array(False))
    rule = Rule(objective, step, limit, start, lambda search, still: (search, still & search.trusted))
    return rule if rough is None else rule._replace(rough=bind(rough, problem))
