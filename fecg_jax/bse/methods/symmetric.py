"""Symmetric FastICA (Hyvärinen 1999): every filter takes a one-unit step, and then all are orthogonalised together."""

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import dot
from ..core.contrasts import Contrast, derivative
from ..core.implicit import as_root
from ..core.linalg import nearest_rotation
from ..core.loop import Limits, Run, begin, converge, unrolled
from ..core.method import Problem
from ..core.status import Status, code


def symmetric_fastica(problem: Problem, limits: Limits, unroll: int | None, contrast: Contrast) -> Run:
    """Find the rotation W that separates the sources, starting from the identity. W is the result's `w`.

    The run has converged when every row of W turns by an angle θ with 1 − cos θ < tol.
    """
    slope = derivative(contrast)
    identity, both_alive = jnp.eye(len(problem.z), dtype=problem.z.dtype), problem.alive[:, None] & problem.alive[None]

    def step_matrix(w: Array, z: Array) -> Array:
        """Compute E[g(y) yᵀ] − diag E[g′(y)], which is the step in the coordinates of the sources."""
        y = dot(w, z)
        return dot(slope(y), y.T) / y.shape[1] - jnp.diag(derivative(slope)(y).mean(axis=1))

    def step(run: Run, z: Array) -> Run:
        w = nearest_rotation(jnp.where(both_alive, dot(step_matrix(run.w, z), run.w), identity))
        w = jnp.where(jnp.sum(w * run.w, axis=1, keepdims=True) < 0, -w, w)
        converged = 0.5 * jnp.max(jnp.sum((w - run.w) ** 2, axis=1)) < limits.tol
        return Run(w, (), run.iterations + 1, jnp.where(converged, code(Status.CONVERGED), code(Status.MAX_ITER)))

    def stationarity(w: Array) -> Array:
        matrix = step_matrix(w, problem.z)
        matrix = jnp.sign(jnp.diagonal(matrix))[:, None] * matrix
        return jnp.triu(jnp.where(both_alive, matrix - matrix.T, w), 1) + jnp.tril(dot(w, w.T) - identity)

    first = begin(identity, (), code(0))
    if unroll is not None:
        return unrolled(lambda run: step(run, problem.z), first, unroll, lambda _: None)[0]
    run = converge(lambda run: step(run, jax.lax.stop_gradient(problem.z)), first, limits)
    return run._replace(w=as_root(stationarity, run.w, problem.alive.any()))
