"""Factorisations of small matrices in plain JAX.

We avoid jaxlib's batched LAPACK calls, because they deadlock when two of them run at the same time.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import dot, inverse_root, materialised, unit

_MOST_SWEPT = 32  # rows; a larger matrix is faster to invert in two blocks


def inverse_cholesky(matrix: Array, alive: Array) -> Array:
    """The inverse Cholesky factor of a covariance matrix: the lower triangular matrix that whitens the data.

    Rows that are not `alive` are zero.
    """

    def add_row(i: Array, rows: Array) -> Array:
        overlap = dot(rows, matrix[i])
        row = jax.nn.one_hot(i, len(rows), dtype=rows.dtype) - dot(overlap, rows)
        return rows.at[i].set(row * inverse_root(jnp.where(alive[i], matrix[i, i] - dot(overlap, overlap), 0.0)))

    return jax.lax.fori_loop(0, len(matrix), add_row, jnp.zeros_like(matrix))


def _sweep(matrix: Array, k: Array) -> Array:
    """One step of Gauss-Jordan elimination in place, on the pivot `(k, k)` of each matrix."""
    on_row, on_column = (
        jnp.expand_dims(jnp.arange(matrix.shape[axis], dtype=k.dtype) == k, (*range(matrix.ndim - 2), across))
        for axis, across in ((-2, -1), (-1, -2))
    )
    row, column = (jax.lax.dynamic_slice_in_dim(matrix, k, 1, axis) for axis in (-2, -1))
    row = jnp.where(on_column, 1.0, row) / jax.lax.dynamic_slice_in_dim(row, k, 1, -1)
    row, column = materialised((row, column))  # or XLA repeats the division for each element
    return jnp.where(on_row, row, jnp.where(on_column, 0.0, matrix) - column * row)


def _swept(matrices: Array) -> Array:
    """Transform [A B] into [A⁻¹ A⁻¹B]. A must be positive definite, so no pivoting is needed. B may be empty."""
    steps = jnp.arange(matrices.shape[-2], dtype=jnp.int32)
    return jax.lax.scan(lambda matrix, k: (_sweep(matrix, k), None), matrices, steps, unroll=2)[0]


@jax.custom_jvp
def positive_inverse(matrices: Array) -> Array:
    """Invert positive definite matrices on the last two axes. For a nearly singular matrix, use `inverse`."""
    if matrices.shape[-1] <= _MOST_SWEPT:
        return _swept(matrices)
    half = matrices.shape[-1] // 2
    upper, solved = jnp.split(_swept(matrices[..., :half, :]), [half], axis=-1)
    schur_complement = matrices[..., half:, half:] - dot(matrices[..., half:, :half], solved)
    lower = _swept(schur_complement)
    corner = -dot(solved, lower)
    return jnp.block([[upper - dot(corner, solved.mT), corner], [corner.mT, lower]])


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """Invert one square matrix, with partial pivoting. A singular matrix gives NaN or infinite values."""
    steps = jnp.arange(len(matrix), dtype=jnp.int32)

    def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        matrix, order = state
        best = jnp.argmax(jnp.where(steps >= k, jnp.abs(matrix[:, k]), -1.0)).astype(k.dtype)
        swap = jnp.where(steps == k, best, jnp.where(steps == best, k, steps))
        return (_sweep(matrix[swap], k), order[swap]), None

    swept, order = jax.lax.scan(step, (matrix, steps), steps)[0]
    return jnp.zeros_like(swept).at[:, order].set(swept)


for _invert in (positive_inverse, inverse):
    _invert.defjvps(lambda change, inverted, _: -dot(inverted, dot(change, inverted)))


def dominant_vector(matrix: Array) -> Array:
    """The leading eigenvector of a positive semidefinite matrix, which is squared once for each bit of precision."""

    def square(_: Array, power: Array) -> Array:
        power = dot(power, power.T)
        return power * inverse_root(jnp.sum(power * power))

    scaled = matrix / jnp.maximum(jnp.abs(matrix).max(), jnp.finfo(matrix.dtype).tiny)
    power = jax.lax.fori_loop(0, jnp.finfo(matrix.dtype).nmant + 4, square, scaled)
    return unit(power[jnp.argmax(jnp.diagonal(power))])


def nearest_rotation(matrix: Array) -> Array:
    """Compute (M Mᵀ)^(−1/2) M, the orthogonal matrix nearest to M, by Newton-Schulz iteration.

    Each step multiplies a small singular value by 1.5, so two steps are enough for each bit of precision.
    """

    def step(_: Array, rows: Array) -> Array:
        return 1.5 * rows - 0.5 * dot(dot(rows, rows.T), rows)

    return jax.lax.fori_loop(0, 2 * jnp.finfo(matrix.dtype).nmant, step, matrix * inverse_root(jnp.sum(matrix**2)))


def principal_rows(gram: Array, start: Array, steps: int = 4) -> Array:
    """Approximate the leading eigenvectors of `gram` as orthonormal rows.

    It runs a few differentiable steps of power iteration from `start`.
    """

    def orthonormalise(i: Array, rows: Array) -> Array:
        row, earlier = rows[i], jnp.where(jnp.arange(len(rows), dtype=i.dtype)[:, None] < i, rows, 0.0)
        rest = row - dot(dot(earlier, row), earlier)
        rest = rest - dot(dot(earlier, rest), earlier)
        return rows.at[i].set(unit(rest))

    loaded = gram / (jnp.trace(gram) + 1e-12) + 1e-6 * jnp.eye(len(gram), dtype=gram.dtype)
    return jax.lax.fori_loop(
        0, steps, lambda _, rows: jax.lax.fori_loop(0, len(rows), orthonormalise, dot(rows, loaded)), start
    )
