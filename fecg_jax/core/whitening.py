"""Whitening that keeps its shape, its digits and its derivative on ill-conditioned and rank-deficient data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from .arrays import centre, covariance, dot, inverse_root, peak
from .checks import as_signals
from .linalg import inverse_cholesky

# A direction is dead when it is no larger than this many roundings: of the stored samples, and of the factorisation.
_STORAGE_ROUNDINGS = 4.0
_FACTOR_ROUNDINGS = 24.0


class Whitened(NamedTuple):
    """Whitened data.

    Attributes:
        signals: ``(channels, samples)``, equal to ``matrix @ (x - mean[:, None])``.
        matrix: ``(channels, channels)``, lower triangular. A channel that adds nothing to those before it (flat,
            duplicated, or the last of an average reference) has a zero row.
        mean: ``(channels,)``.
    """

    signals: Array
    matrix: Array
    mean: Array

    @property
    def rank(self) -> Array:
        """The number of independent channels."""
        return jnp.sum(jnp.any(self.matrix != 0, axis=-1), axis=-1)


def whiten(x: ArrayLike) -> Whitened:
    """Centre and decorrelate ``(channels, samples)``. Data that is already white stays as it is.

    >>> white = whiten([[1, 2, 4, 8, 3, 1], [5, 5, 5, 5, 5, 5], [0, 1, 0, 2, 7, 1]])
    >>> int(white.rank), white.signals.shape
    (2, (3, 6))
    """
    x, offset = as_signals(x)
    white = whiten_array(x)
    return white._replace(mean=white.mean + offset)


@jax.jit
def whiten_array(x: Array) -> Whitened:
    """`whiten`, for an array that has been checked."""
    centred = centre(x)
    rough = _orthogonalise(*jax.lax.stop_gradient((x, centred)))
    z = dot(rough, centred)
    # This Cholesky pass removes the rounding of the first and carries the whole derivative. Its matrix is near the
    # identity, so it is well conditioned whatever the data; eigh's derivative would be NaN there.
    refine = inverse_cholesky(covariance(z, z), jnp.any(rough != 0, axis=1))
    return Whitened(dot(refine, z), dot(refine, rough), x.mean(axis=1))


def _orthogonalise(x: Array, centred: Array) -> Array:
    """Gram-Schmidt on the R of the data's QR, which unlike the covariance does not square the condition number."""
    channels, samples = x.shape
    scale = peak(centred)
    columns = _triangle(centred / scale) / samples**0.5
    spread = jnp.linalg.norm(columns, axis=1)
    level = jnp.hypot(spread, x.mean(axis=1) / scale[:, 0])
    grain = float(jnp.finfo(x.dtype).eps) * (_STORAGE_ROUNDINGS * level + _FACTOR_ROUNDINGS * spread)
    identity = jnp.eye(channels, dtype=x.dtype)

    def add_channel(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, filters = found
        rest, weights = columns[i], identity[i]
        for _ in range(2):  # twice is enough to restore orthogonality
            overlap = dot(basis, rest)
            rest, weights = rest - dot(overlap, basis), weights - dot(overlap, filters)
        power = jnp.sum(rest**2)
        gain = jnp.where(power > jnp.sum((weights * grain) ** 2), inverse_root(power), 0.0)
        return basis.at[i].set(gain * rest), filters.at[i].set(gain * weights)

    _, filters = jax.lax.fori_loop(0, channels, add_channel, (0 * identity, 0 * identity))
    return filters / scale.T


def _triangle(rows: Array) -> Array:
    """The L of rows = L Q, by modified Gram-Schmidt, whose triangle is as accurate as Householder's."""
    index = jnp.arange(len(rows), dtype=jnp.int32)

    def project_out(rest: Array, i: Array) -> tuple[Array, Array]:
        row = rest[i]
        products = jnp.sum(rest * row[None], axis=1)  # summed as a tree, which keeps more digits than a product
        gain = inverse_root(products[i])
        column = jnp.where(index >= i, products * gain, 0.0)
        return rest - (column * gain)[:, None] * row[None], column

    return jax.lax.scan(project_out, rows, index)[1].T
