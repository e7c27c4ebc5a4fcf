"""Derivatives of a fixed point by the implicit function theorem, which needs no stored or repeated iterations."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import dot, inverse_root, tangent
from .linalg import dominant_vector, inverse

_ROUNDINGS = 64  # a fixed point is not isolated if its Jacobian is within this many rounding errors of a singular one


def as_root(residual: Callable[[Array], Array], solution: Array, valid: Array, largest: float = jnp.inf) -> Array:
    """Return `solution`, differentiable as a root of `residual`. Unless it is `valid`, it is a constant.

    `residual` may close over any value that is being differentiated. Forward mode, reverse mode and higher orders work.
    The derivative is NaN if the Jacobian has no inverse whose entries are all below `largest`.
    """
    solution = jax.lax.stop_gradient(solution)

    def equation(flat: Array) -> Array:
        return jnp.where(valid, residual(flat.reshape(solution.shape)).ravel(), flat - solution.ravel())

    def solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
        jacobian = jax.jacfwd(linear)(jnp.zeros(target.shape, target.dtype))
        inverted = inverse(jax.lax.stop_gradient(jacobian))
        exists = jnp.all(jnp.abs(inverted) < largest)

        def forward(_: object, change: Array) -> Array:
            return jnp.where(exists, dot(inverted, change), jnp.nan)

        def backward(_: object, cotangent: Array) -> Array:
            # A run that the loss does not use must not spoil the gradient of the others, with which it shares inputs.
            missing = jnp.where(jnp.any(cotangent != 0), jnp.nan, cotangent)
            return jnp.where(exists, dot(cotangent, inverted), missing)

        return jax.lax.custom_linear_solve(partial(dot, jnp.where(exists, jacobian, 0.0)), target, forward, backward)

    root = jax.lax.custom_root(equation, solution.ravel(), lambda _, found: found, solve_linear)
    return root.reshape(solution.shape)


def as_fixed_point(direction: Callable[[Array], Array], w: Array, alive: Array, valid: Array) -> Array:
    """Return the unit vector `w`, differentiable as a solution of "direction(w) is parallel to w".

    Every w solves this for a direction of zero, so the derivative is then NaN.
    """

    def residual(w: Array) -> Array:
        unit_step = jnp.where(alive, direction(w).astype(w.dtype), 0.0)
        unit_step = unit_step * inverse_root(jnp.sum(unit_step * unit_step))
        return tangent(w, unit_step) + w * (jnp.sum(w * w) - 1) / 4

    return as_root(residual, w, valid, 1 / (_ROUNDINGS * float(jnp.finfo(w.dtype).eps)))


def top_eigenvector(matrix: Array, alive: Array) -> Array:
    """The leading eigenvector of a symmetric matrix. Its derivative is finite even if other eigenvalues are equal."""
    size = jax.lax.stop_gradient(jnp.abs(matrix).sum()) + 1e-6
    shifted = matrix + size * jnp.diag(jnp.where(alive, 2.0, 0.0).astype(matrix.dtype))
    w = jnp.where(alive, dominant_vector(jax.lax.stop_gradient(shifted)), 0.0)
    w = w * jnp.sign(w[jnp.argmax(jnp.abs(w))])
    return as_fixed_point(lambda w: dot(shifted, w), w, alive, alive.any())
