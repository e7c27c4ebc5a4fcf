"""Orthogonal joint diagonalisation by Jacobi rotations (Cardoso and Souloumiac 1996)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import dot
from .implicit import as_root
from .loop import Limits, Run, begin, converge, unrolled
from .status import Status, code


def joint_diagonalise(matrices: Array, alive: Array, limits: Limits, unroll: int | None = None) -> Run:
    """Find the rotation V that makes V M Vᵀ as diagonal as possible for all matrices M. V is the result's `w`.

    `matrices` has shape `(count, n, n)`. Each matrix is symmetric, and zero in the rows that are not `alive`. One
    iteration rotates every pair of rows. The run has converged when all angles θ of an iteration have 1 − cos θ < tol.
    """
    size = matrices.shape[-1]
    first = begin(jnp.eye(size, dtype=matrices.dtype), (), code(0))
    pairs = jnp.asarray(np.transpose(np.triu_indices(size, 1)), jnp.int32)

    def sweep_pairs(matrices: Array, run: Run) -> Run:
        (rotation, _), angles = jax.lax.scan(_rotate, (run.w, _transform(run.w, matrices)), pairs)
        converged = 0.5 * jnp.max(angles**2, initial=0) < limits.tol
        return Run(
            rotation, (), run.iterations + 1, jnp.where(converged, code(Status.CONVERGED), code(Status.MAX_ITER))
        )

    if unroll is not None:
        return unrolled(lambda run: sweep_pairs(matrices, run), first, unroll, lambda _: None)[0]

    def stationarity(rotation: Array) -> Array:
        transformed = _transform(rotation, matrices)
        diagonal = jnp.diagonal(transformed, axis1=1, axis2=2)
        gradient = jnp.sum(transformed * (diagonal[:, :, None] - diagonal[:, None, :]), axis=0)
        gradient = jnp.where(alive[:, None] & alive[None], gradient, rotation)
        return jnp.triu(gradient, 1) + jnp.tril(dot(rotation, rotation.T) - first.w)

    run = converge(lambda run: sweep_pairs(jax.lax.stop_gradient(matrices), run), first, limits)
    return run._replace(w=as_root(stationarity, run.w, alive.any()))


def _transform(rotation: Array, matrices: Array) -> Array:
    return dot(dot(rotation[None], matrices), rotation.T[None])


def _rotate(carry: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], Array]:
    """Rotate one pair of rows by the angle that is best for all the matrices together."""
    rotation, matrices = carry
    p, q = pair
    gap, off = matrices[:, p, p] - matrices[:, q, q], 2 * matrices[:, p, q]
    turns = jnp.any(off != 0)
    angle = jnp.arctan2(2 * jnp.sum(gap * off), jnp.where(turns, jnp.sum(gap**2 - off**2), 1.0)) / 4
    cos, sin = jnp.cos(angle), jnp.sin(angle)

    def turn_rows(m: Array) -> Array:
        upper, lower = m[..., p, :], m[..., q, :]
        return m.at[..., p, :].set(cos * upper + sin * lower).at[..., q, :].set(cos * lower - sin * upper)

    return (turn_rows(rotation), turn_rows(turn_rows(matrices).mT)), angle
