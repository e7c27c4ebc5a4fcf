"""Derivatives of a fixed point, by the implicit function theorem: no iteration is stored or replayed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import dot, inverse_root, tangent
from .linalg import dominant_vector, inverse


def as_root(residual: Callable[[Array], Array], solution: Array, valid: Array) -> Array:
    """Return ``solution`` with the derivative of a root of ``residual``, or with none where it is not ``valid``.

    ``residual`` may close over anything that is being differentiated. Both modes and higher orders work.
    """
    solution = jax.lax.stop_gradient(solution)

    def equation(flat: Array) -> Array:
        return jnp.where(valid, residual(flat.reshape(solution.shape)).ravel(), flat - solution.ravel())

    def solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
        inverted = inverse(jax.jacfwd(linear)(jnp.zeros(target.shape, target.dtype)))
        # A root that is not isolated has no derivative; zero keeps it from spoiling the rest of a batch.
        return dot(jnp.where(jnp.isfinite(inverted).all(), inverted, 0.0), target)

    root = jax.lax.custom_root(equation, solution.ravel(), lambda _, found: found, solve_linear)
    return root.reshape(solution.shape)


def as_fixed_point(direction: Callable[[Array], Array], w: Array, alive: Array, valid: Array) -> Array:
    """Return the unit vector ``w`` with the derivative of a solution of direction(w) ∥ w."""

    def residual(w: Array) -> Array:
        pull = jnp.where(alive, direction(w).astype(w.dtype), 0.0)
        pull = pull * inverse_root(jnp.sum(pull * pull))
        return tangent(w, pull) + w * (jnp.sum(w * w) - 1) / 4

    return as_root(residual, w, valid)


def top_eigenvector(matrix: Array, alive: Array) -> Array:
    """The leading eigenvector of a symmetric matrix. Its derivative stays finite when other eigenvalues repeat."""
    size = jax.lax.stop_gradient(jnp.abs(matrix).sum()) + 1e-6
    shifted = matrix + size * jnp.diag(jnp.where(alive, 2.0, 0.0).astype(matrix.dtype))
    w = jnp.where(alive, dominant_vector(jax.lax.stop_gradient(shifted)), 0.0)
    w = w * jnp.sign(w[jnp.argmax(jnp.abs(w))])
    return as_fixed_point(lambda w: dot(shifted, w), w, alive, alive.any())
