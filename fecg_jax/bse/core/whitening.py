"""Whitening for data that may be ill-conditioned or rank-deficient.

On such data, the output keeps its shape and its accuracy, and the derivative stays finite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._runtime.compiling import stored_jit
from .arrays import centre, covariance, dot, inverse_root, peak
from .checks import as_signals
from .linalg import inverse_cholesky
from .types import SignalsLike

# A direction is dropped if it is no larger than this many rounding errors of the stored samples and the factorisation.
_STORAGE_ROUNDINGS = 4.0
_FACTOR_ROUNDINGS = 24.0


class Whitened(NamedTuple):
    """Whitened data, and the transformation that produced it.

    Attributes:
        signals: the whitened signals, `(channels, samples)`. They equal `matrix @ (x - mean[:, None])`.
        matrix: the whitening matrix, `(channels, channels)`, lower triangular. A channel that depends linearly on the
            channels before it has a row of zeros. Examples are a flat channel, a duplicate, and the last channel of a
            recording with an average reference.
        mean: the mean of each input channel, `(channels,)`.
    """

    signals: Float[Array, "*batch channels samples"]
    matrix: Float[Array, "*batch channels channels"]
    mean: Float[Array, "*batch channels"]

    @property
    def rank(self) -> Array:
        """The number of linearly independent channels."""
        return jnp.sum(jnp.any(self.matrix != 0, axis=-1), axis=-1)


def whiten(x: SignalsLike) -> Whitened:
    """Centre the channels, and make them uncorrelated with unit variance.

    Data that is already white is unchanged. The function is pure, and works under `jit`, `vmap` and `grad`.

    Args:
        x: the signals, `(channels, samples)`, in any unit.

    Returns:
        The whitened signals, the whitening matrix and the mean. Linearly dependent channels become rows of zeros. You
        can pass the result to the extraction functions as `whitening=`.

    Raises:
        ValueError: if `x` has the wrong shape or too few samples, or is concrete and contains NaN or infinite values.

    Examples:
        >>> white = whiten([[1, 2, 4, 8, 3, 1], [5, 5, 5, 5, 5, 5], [0, 1, 0, 2, 7, 1]])
        >>> int(white.rank), white.signals.shape
        (2, (3, 6))
    """
    x, offset = as_signals(x)
    white = whiten_array(x)
    return white._replace(mean=white.mean + offset)


@stored_jit()
def whiten_array(x: Array) -> Whitened:
    """Whiten an array that has already been checked. See `whiten`."""
    centred = centre(x)
    rough = _orthogonalise(*jax.lax.stop_gradient((x, centred)))
    z = dot(rough, centred)
    # This second pass removes the rounding errors of the first, and carries the whole derivative. Its covariance is
    # close to the identity, so Cholesky is well conditioned for any data. The derivative of eigh would be NaN there.
    refine = inverse_cholesky(covariance(z, z), jnp.any(rough != 0, axis=1))
    return Whitened(dot(refine, z), dot(refine, rough), x.mean(axis=1))


def _orthogonalise(x: Array, centred: Array) -> Array:
    """Compute a first whitening matrix by Gram-Schmidt on the triangular factor of the data's QR decomposition.

    Unlike the covariance matrix, that factor does not square the condition number.
    """
    channels, samples = x.shape
    scale = peak(centred)
    columns = _triangle(centred / scale) / samples**0.5
    spread = jnp.linalg.norm(columns, axis=1)
    level = jnp.hypot(spread, x.mean(axis=1) / scale[:, 0])
    rounding = float(jnp.finfo(x.dtype).eps) * (_STORAGE_ROUNDINGS * level + _FACTOR_ROUNDINGS * spread)
    identity = jnp.eye(channels, dtype=x.dtype)

    def add_channel(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, filters = found
        rest, weights = columns[i], identity[i]
        for _ in range(2):  # twice is enough to restore orthogonality
            overlap = dot(basis, rest)
            rest, weights = rest - dot(overlap, basis), weights - dot(overlap, filters)
        power = jnp.sum(rest**2)
        gain = jnp.where(power > jnp.sum((weights * rounding) ** 2), inverse_root(power), 0.0)
        return basis.at[i].set(gain * rest), filters.at[i].set(gain * weights)

    _, filters = jax.lax.fori_loop(0, channels, add_channel, (0 * identity, 0 * identity))
    return filters / scale.T


def _triangle(rows: Array) -> Array:
    """The factor L in rows = L Q, by modified Gram-Schmidt, which gives L as accurately as Householder's method."""
    index = jnp.arange(len(rows), dtype=jnp.int32)

    def project_out(rest: Array, i: Array) -> tuple[Array, Array]:
        row = rest[i]
        products = jnp.sum(rest * row[None], axis=1)  # a pairwise sum is more accurate than a matrix product
        gain = inverse_root(products[i])
        column = jnp.where(index >= i, products * gain, 0.0)
        return rest - (column * gain)[:, None] * row[None], column

    return jax.lax.scan(project_out, rows, index)[1].T
