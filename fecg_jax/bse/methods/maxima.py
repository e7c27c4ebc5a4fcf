"""What the methods that maximise any objective share: the test for a constant, and the condition at a maximum."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import as_constant, dot, tangent, unit
from ..core.method import Objective, Problem

PROBE = 0.1  # radians; a step that is long enough to measure the curvature, and to escape from a minimum
_ROUNDINGS = 32  # a slope that is smaller than this many rounding errors of the gradient counts as zero
_MARGIN = 4  # a kink is looked for within this many times the tolerance of the solution


def generic_direction(problem: Problem) -> Array:
    """A fixed unit vector that no symmetry of the data favours."""
    return unit(jnp.where(problem.alive, jnp.cos(jnp.arange(len(problem.z), dtype=problem.z.dtype)), 0.0))


def with_noise_floor(problem: Problem, objective: Objective, of_source: Callable[[Array], Array]) -> Objective:
    """Let `is_flat` recognise an objective that is constant except for rounding, as E[y] and E[y²] are after whitening.

    `of_source` is the same objective as a function of y. The size of its gradient, and how that responds to a
    change in the last digits of y, give the size of the rounding errors.
    """
    w, rounding = generic_direction(problem), _ROUNDINGS * float(jnp.finfo(problem.z.dtype).eps)
    y = problem.source(w)
    gradient, nudged = as_constant(lambda: jax.vmap(jax.grad(of_source))(jnp.stack([y, y * (1 + rounding / 8)])))
    noise = len(y) ** 0.5 * jnp.maximum(rounding * jnp.linalg.norm(gradient), jnp.linalg.norm(nudged - gradient))
    constant = (jnp.linalg.norm(tangent(w, dot(problem.z, gradient))) < noise) & (problem.alive.sum() > 1)
    return objective._replace(noise=jnp.where(constant, noise, 0.0))


def is_flat(objective: Objective, w: Array, gradient: Array) -> Array:
    """Whether the gradient at `w` gives no direction to go in."""
    return jnp.all(gradient == 0) | (jnp.linalg.norm(tangent(w, gradient)) < objective.noise)


def stationary(problem: Problem, objective: Objective, w: Array) -> Array:
    """A rule's `limit` for a maximum of `objective`. It is zero, which means no derivative, if that lies on a kink."""
    scale, smooth = as_constant(lambda: _surroundings(problem, objective, w))
    # Divide by the slope at a nearby point, so that the derivative is accurate for an objective of any scale.
    return smooth.astype(w.dtype) * (w + tangent(w, objective.gradient(w)) / jnp.where(scale > 0, scale, 1.0))


def _surroundings(problem: Problem, objective: Objective, w: Array) -> tuple[Array, Array]:
    """The size of the slope one probe away from the maximum `w`, and whether the objective is smooth at `w`."""
    across = unit(tangent(w, generic_direction(problem)))
    near = _MARGIN * jnp.sqrt(jnp.maximum(2 * problem.limits.tol, 4 * float(jnp.finfo(w.dtype).eps))).astype(w.dtype)

    def slope_at(distance: Array) -> Array:
        moved = unit(w + distance * across)
        return tangent(moved, objective.gradient(moved))

    distances = jnp.stack([-near, 0 * near, near, jnp.full_like(near, PROBE)])
    (before, _, after, far), (_, bend, _, _) = jax.jvp(jax.vmap(slope_at), (distances,), (jnp.ones_like(distances),))
    # The second derivative does not see a kink, but the change of the slope across it does.
    curvature, change = dot(bend, across), dot(after - before, across) / (2 * near)
    return jnp.abs(far).max(), ~(change < curvature - jnp.abs(curvature))
