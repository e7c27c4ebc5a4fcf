"""The papers' scores. They are pure JAX, and blind to the sign, scale and order that separation cannot recover."""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array
from numpy.typing import ArrayLike

from ..core.arrays import dot, standardise, unit


def correlation(estimate: ArrayLike, benchmark: Any) -> Array:
    """The magnitude of the correlation along the last axis; leading axes broadcast. Zero for a constant."""
    a, b = _standardised(estimate, benchmark)
    return jnp.abs(jnp.mean(a * b, axis=-1))


def snr_db(estimate: ArrayLike, source: ArrayLike) -> Array:
    """−10 log₁₀ E[(s − ŝ)²], with both at unit variance and their signs aligned (Zhang et al. 2009)."""
    a, b = _standardised(estimate, source)
    error = jnp.minimum(jnp.mean((a - b) ** 2, axis=-1), jnp.mean((a + b) ** 2, axis=-1))
    return -10 * jnp.log10(jnp.maximum(error, float(jnp.finfo(error.dtype).eps) ** 2))


def performance_index(filter: ArrayLike, mixing: ArrayLike) -> Array:
    """Σ\\|p\\| / max\\|p\\| − 1 for p = filter @ mixing: zero when the filter passes one source alone, whichever it is.

    ``filter`` is ``(..., channels)``. The index assumes sources of equal variance.

    >>> float(performance_index([2.0, -0.5], [[1.0, 0.0], [0.0, 1.0]]))
    0.25
    """
    gains = jnp.abs(_gains(filter, mixing))
    return gains.sum(axis=-1) / gains.max(axis=-1) - 1


def wold_index(unmixing: Any, mixing: ArrayLike) -> Array:
    """10 log₁₀ ‖P − I‖² for P = unmixing @ mixing, once its rows are ordered and scaled to a diagonal of ones.

    This is eq. 38 of Aghabozorgi & Almodarresi 2006 for one trial; lower is better. The paper averages the squared
    norm over trials before it takes the logarithm.
    """
    gains = _gains(unmixing, mixing)
    if gains.ndim != 2 or gains.shape[0] != gains.shape[1]:
        raise ValueError(f"unmixing @ mixing has shape {gains.shape}, but needs one row for each source")
    gains, tiny = unit(gains), float(jnp.finfo(gains.dtype).eps) ** 2
    others = dot(gains**2, 1 - jnp.eye(len(gains), dtype=gains.dtype))
    error = jnp.where(gains != 0, others / jnp.maximum(gains**2, tiny), 1 / tiny)
    rows, columns = optax.assignment.hungarian_algorithm(jnp.minimum(error, 1e4))
    return 10 * jnp.log10(jnp.maximum(error[rows, columns].sum(), tiny))


def _floats(*values: Any) -> list[Array]:
    return [jnp.asarray(value).astype(float) for value in values]


def _standardised(first: Any, second: Any) -> list[Array]:
    a, b = _floats(first, second)
    if not a.ndim or a.shape[-1:] != b.shape[-1:]:
        raise ValueError(f"the signals have shapes {a.shape} and {b.shape}, but need the same length on the last axis")
    return jnp.broadcast_arrays(standardise(a), standardise(b))


def _gains(filter: ArrayLike, mixing: ArrayLike) -> Array:
    a, b = _floats(filter, mixing)
    if b.ndim != 2 or a.shape[-1:] != b.shape[:1]:
        raise ValueError(f"a filter of shape {a.shape} does not fit a (channels, sources) mixing of shape {b.shape}")
    return dot(a, b)
