"""Quasi-Newton (BFGS) steps on the unit sphere, which maximise a fixed objective in fewer iterations."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.arrays import inverse_root, select, tangent, unit
from ..core.method import Method, Problem, Rule, bind, require_method
from .maxima import is_flat, stationary

LONGEST_STEP = 0.7  # the length of the longest step in the tangent plane, which is an angle of 35 degrees
_FIRST_STEP = 3.0  # the first step as a multiple of the plain step w ← gradient, which is much too short
_GROWTH = 4.0  # how quickly the step grows along a direction in which the objective curves upwards


def accelerated(method: Method, rough: Method | None = None) -> Method:
    """Maximise another method's objective in fewer iterations, by quasi-Newton (BFGS) steps on the unit sphere.

    A step that lowers the objective is undone and shortened. Steps grow where the objective curves upwards, so a run
    leaves saddle points and ends at a local maximum. From the same start, this may be a different maximum from the one
    that the plain method finds. Each iteration evaluates the objective and its gradient once.

    Args:
        method: a method that maximises one fixed objective: `gabse`, `temporal_nongaussian`, `autocorrelation`,
            `macbse`, a reference method with a fixed `mu`, or the result of `from_objective` or `from_contrast`.
        rough: a cheaper method that is run to its end first, to give the starting point. The result's `iterations`
            does not count its steps. A polynomial contrast suits this, because it works on the moments of the data.

    Returns:
        The method. It needs a delay, or a reference, if `method` or `rough` does.

    Raises:
        ValueError: if an argument is not a `Method`, or `method` has no fixed objective.

    Examples:
        >>> import fecg_jax as fj
        >>> fj.methods.accelerated(fj.methods.gabse(), rough=fj.methods.gabse("square")).name
        'accelerated_gabse'
    """
    parts = [method] if rough is None else [method, rough]
    for part in parts:
        require_method(part)
    if not method.maximises:
        raise ValueError(
            f"{method.name} does not maximise one fixed objective, so it cannot be accelerated; use gabse, "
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
    radius: Array  # the longest step that is allowed; zero before the first step
    trusted: Array  # the objective rose and the curvature was negative, so a short step now indicates a maximum


def _apply(matrix: Array, v: Array) -> Array:
    return jnp.sum(matrix * v[None], axis=1)


def _outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None]


def bfgs_update(inverse: Array, displacement: Array, slope_drop: Array) -> Array:
    """Update the estimate of minus the inverse Hessian from a step and the decrease of the gradient over that step.

    Where the curvature is not negative, the BFGS formula does not apply. The estimate is then enlarged along the step,
    so that the next step is longer.
    """
    curvature = jnp.sum(displacement * slope_drop)
    rho = jnp.where(curvature > 0, 1 / jnp.where(curvature > 0, curvature, 1.0), 0.0)
    image = _apply(inverse, slope_drop)
    change = (
        (1 + rho * jnp.sum(slope_drop * image)) * _outer(displacement, displacement)
        - _outer(displacement, image)
        - _outer(image, displacement)
    )
    along = unit(displacement)
    stretch = _GROWTH * jnp.sum(along * _apply(inverse, along)) * _outer(along, along)
    return inverse + jnp.where(curvature > 0, rho * change, stretch)


def _accelerated(problem: Problem, method: Method, rough: Method | None) -> Rule:
    inner = bind(method, problem)
    objective, zero = inner.objective, jnp.zeros_like(problem.z[:, 0])
    identity = jnp.eye(len(zero), dtype=zero.dtype)
    rounding = 8 * float(jnp.finfo(zero.dtype).eps)

    def step(w: Array, last: _Search) -> tuple[Array, _Search]:
        value, gradient = objective.value(w), objective.gradient(w)
        slope, first = tangent(w, gradient), last.radius == 0
        displacement, slope_drop = tangent(w, w - last.w), tangent(w, last.slope - slope)
        increased = first | (value >= last.value - rounding * jnp.abs(last.value))
        guess = _FIRST_STEP * inverse_root(jnp.sum(gradient**2)) * identity
        inverse = jnp.where(first, guess, bfgs_update(last.inverse, displacement, slope_drop))
        radius = jnp.where(increased, LONGEST_STEP, jnp.max(jnp.abs(displacement)) / 2 + rounding)
        best = select(increased, (w, value, slope), last[:3])
        proposal = tangent(best[0], _apply(inverse, best[2]))
        proposal = proposal * jnp.minimum(1, radius * inverse_root(jnp.sum(proposal**2)))
        trusted = (
            ~first
            & increased
            & (jnp.sum(displacement * slope_drop) >= -rounding * jnp.abs(value) * jnp.sum(jnp.abs(displacement)))
        )
        direction = jnp.where(first & is_flat(objective, w, gradient), 0.0, best[0] + proposal)
        return direction, _Search(best[0], best[1], best[2], inverse, radius.astype(w.dtype), trusted)

    def judge(search: _Search, small_step: Array) -> tuple[_Search, Array]:
        return search, small_step & search.trusted

    start = _Search(zero, zero[0], zero, identity, zero[0], jnp.array(False))
    rule = Rule(objective, step, partial(stationary, problem, objective), start, judge, signed=inner.signed)
    return rule if rough is None else rule._replace(rough=bind(rough, problem))
