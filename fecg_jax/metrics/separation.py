"""The papers' scores for separated sources.

They are pure JAX, and ignore the sign, scale and order of the sources, which blind separation cannot recover.
A run that fails under a transformation returns zeros, and every score of such a run is NaN.
"""

import jax.numpy as jnp
import optax
from jax import Array
from numpy.typing import ArrayLike

from ..bse.core.arrays import dot, standardise, unit


def correlation(estimate: ArrayLike, benchmark: ArrayLike) -> Array:
    """The absolute value of the correlation between two signals.

    Args:
        estimate: `(..., samples)`.
        benchmark: `(..., samples)`. The leading axes of the two broadcast.

    Returns:
        A value from 0 to 1 for each pair. It is NaN if either signal is constant, as the source of a failed run is.

    Raises:
        ValueError: if the signals differ in length.

    >>> round(float(correlation([1.0, 2.0, 3.0], [6.0, 4.0, 2.0])), 3)
    1.0
    """
    a, b = _standardised(estimate, benchmark)
    return _nan_if_constant(jnp.abs(jnp.mean(a * b, axis=-1)), a, b)


def snr_db(estimate: ArrayLike, source: ArrayLike) -> Array:
    """The signal-to-noise ratio −10 log₁₀ E[(s − ŝ)²] of Zhang et al. 2009.

    Both signals are first scaled to unit variance, and their signs are aligned.

    Args:
        estimate: `(..., samples)`.
        source: the true source, `(..., samples)`. The leading axes of the two broadcast.

    Returns:
        Decibels for each pair; an unrelated source scores −3. It is NaN if either signal is constant, as the source
        of a failed run is.

    Raises:
        ValueError: if the signals differ in length.
    """
    a, b = _standardised(estimate, source)
    error = jnp.minimum(jnp.mean((a - b) ** 2, axis=-1), jnp.mean((a + b) ** 2, axis=-1))
    return _nan_if_constant(-10 * jnp.log10(jnp.maximum(error, float(jnp.finfo(error.dtype).eps) ** 2)), a, b)


def performance_index(filter: ArrayLike, mixing: ArrayLike) -> Array:
    """The index `sum(|p|) / max(|p|) − 1` for `p = filter @ mixing`. It assumes sources of equal variance.

    Args:
        filter: `(..., channels)`.
        mixing: the true mixing matrix, `(channels, sources)`.

    Returns:
        A value for each filter: zero if it passes only one source, whichever that is. It is NaN for the zero filter
        of a failed run.

    Raises:
        ValueError: if the shapes do not fit.

    >>> float(performance_index([2.0, -0.5], [[1.0, 0.0], [0.0, 1.0]]))
    0.25
    """
    gains = jnp.abs(_gains(filter, mixing))
    largest = gains.max(axis=-1)
    return jnp.where(largest > 0, gains.sum(axis=-1) / jnp.where(largest > 0, largest, 1.0) - 1, jnp.nan)


def wold_index(unmixing: ArrayLike, mixing: ArrayLike) -> Array:
    """The index 10 log₁₀ ‖P − I‖² for `P = unmixing @ mixing`, with its rows ordered and scaled to a diagonal of ones.

    This is eq. 38 of Aghabozorgi & Almodarresi 2006 for one trial. The paper averages the squared norm over trials
    before it takes the logarithm.

    Args:
        unmixing: `(sources, channels)`.
        mixing: the true mixing matrix, `(channels, sources)`.

    Returns:
        Decibels; lower is better. It is NaN if a row of `unmixing` is zero or not finite, as after a failed run.

    Raises:
        ValueError: if the product is not a square matrix.
    """
    gains = _gains(unmixing, mixing)
    if gains.ndim != 2 or gains.shape[0] != gains.shape[1]:
        raise ValueError(f"unmixing @ mixing has shape {gains.shape}, but needs one row for each source")
    succeeded = jnp.isfinite(gains).all() & (gains != 0).any(axis=1).all()
    gains, tiny = unit(jnp.where(succeeded, gains, 1.0)), float(jnp.finfo(gains.dtype).eps) ** 2
    others = dot(gains**2, 1 - jnp.eye(len(gains), dtype=gains.dtype))
    error = jnp.where(gains != 0, others / jnp.maximum(gains**2, tiny), 1 / tiny)
    rows, columns = optax.assignment.hungarian_algorithm(jnp.minimum(error, 1e4))
    return jnp.where(succeeded, 10 * jnp.log10(jnp.maximum(error[rows, columns].sum(), tiny)), jnp.nan)


def _nan_if_constant(score: Array, a: Array, b: Array) -> Array:
    """`a` and `b` are standardised, which turns a constant into zeros."""
    return jnp.where((a != 0).any(axis=-1) & (b != 0).any(axis=-1), score, jnp.nan)


def _floats(*values: ArrayLike) -> list[Array]:
    return [jnp.asarray(value).astype(float) for value in values]


def _standardised(first: ArrayLike, second: ArrayLike) -> list[Array]:
    a, b = _floats(first, second)
    if not a.ndim or a.shape[-1:] != b.shape[-1:]:
        raise ValueError(f"the signals have shapes {a.shape} and {b.shape}, but need the same length on the last axis")
    return jnp.broadcast_arrays(standardise(a), standardise(b))


def _gains(filter: ArrayLike, mixing: ArrayLike) -> Array:
    a, b = _floats(filter, mixing)
    if b.ndim != 2 or a.shape[-1:] != b.shape[:1]:
        raise ValueError(f"a filter of shape {a.shape} does not fit a (channels, sources) mixing of shape {b.shape}")
    return dot(a, b)
