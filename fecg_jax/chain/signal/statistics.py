"""Robust statistics, and ways to reduce many leads that do not depend on their order or sign."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ...bse.core.arrays import dot
from ...bse.core.linalg import inverse_cholesky, principal_rows
from ..shapes import Scalar, Signals

TINY = 1e-9  # This is added to a divisor that may be zero. The chain's signals are scaled to about one.
LOADING = 1e-4  # Diagonal loading, as a fraction of a lead's power. It is above rounding errors, and below any signal.
_HALVINGS = 20  # The number of bisection steps for a median. They narrow its range to a millionth.
_SHARE_STEPS = 100  # The level of a quantile is rounded to hundredths.
_MOST_COUNTED = 512  # Up to this many values, counting their ranks is faster than XLA's sort.


def positive_quantile(values: Float[Array, "*rows n"], share: float, otherwise: float = 1.0) -> Float[Array, "*rows"]:
    """A quantile of the positive values on the last axis, so that dead stretches and empty slots do not count."""
    if values.shape[-1] > _MOST_COUNTED:
        count = jnp.sum(values > 0, axis=-1, keepdims=True)
        larger = jnp.floor((1 - share) * jnp.maximum(count - 0.5, 0)).astype(int)
        return jnp.where(count[..., 0] > 0, -jnp.take_along_axis(jnp.sort(-values), larger, axis=-1)[..., 0], otherwise)
    # The quantile is the smallest value that is exceeded by less than a fraction 1 − share of the positive values.
    # One sum counts both the larger values and the positive ones.
    allowed, others = round(_SHARE_STEPS * (1 - share)), values[..., :, None]
    excess = jnp.sum(_SHARE_STEPS * (others > values[..., None, :]) - allowed * (others > 0), axis=-2, dtype=jnp.int32)
    found = jnp.min(jnp.where(2 * excess <= -allowed, values, jnp.inf), axis=-1)
    return jnp.where(found < jnp.inf, found, otherwise)


def positive_median(values: Float[Array, "*rows n"], otherwise: float = 1.0) -> Float[Array, "*rows"]:
    """The median of the positive values on the last axis."""
    return positive_quantile(values, 0.5, otherwise)


def median_of(values: Float[Array, "*rows n"], counted: Bool[Array, " n"]) -> Float[Array, "*rows"]:
    """The median of the `counted` values on the last axis, with no derivative. Bisection is faster than XLA's sort."""
    values, half = jax.lax.stop_gradient(values), counted.sum().astype(values.dtype) / 2
    reach, values = jnp.abs(values).max(axis=-1), jnp.where(counted, values, jnp.inf)

    def count_up_to(limit: Array) -> Array:
        return jnp.sum(values <= limit[..., None], axis=-1, dtype=jnp.int32).astype(values.dtype)

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        above, step = state
        return jnp.where(count_up_to(above - step) >= half, above - step, above), step / 2

    lower = jax.lax.fori_loop(0, _HALVINGS, halve, (reach, reach))[0]
    following = jnp.minimum(jnp.where(values > lower[..., None], values, jnp.inf).min(axis=-1), reach)
    return jnp.where(count_up_to(lower) > half, lower, (lower + following) / 2)


def weighted_mean(values: Array, weights: Array) -> Array:
    """The weighted mean over the last axis. It is zero where all the weights are zero."""
    return jnp.sum(values * weights, axis=-1) / (jnp.sum(weights, axis=-1) + TINY)


def capping_weights(energy: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    """Weights that cap each `energy` at the median, so that an artefact cannot dominate a mean."""
    usual = positive_median(energy)[..., None]
    # The derivative of `maximum` tests for equality, which fails if XLA computes the energy twice with other rounding.
    return jnp.where(energy > 0, usual / jnp.where(energy > usual, energy, usual), 0)


def mean_period(shape: Signals, rate: float) -> Scalar:
    """The width of a complex: the period in seconds of the sine wave with the same ratio of curvature to slope."""
    slope = jnp.diff(shape)
    return 2 * jnp.pi / rate * jnp.sqrt((jnp.sum(slope**2) + TINY**2) / (jnp.sum(jnp.diff(slope) ** 2) + TINY**2))


def whitener(covariance: Float[Array, "leads leads"]) -> Float[Array, "leads leads"]:
    """The matrix that decorrelates the leads. It is regularised, so a nearly empty direction is not amplified."""
    powers = jnp.diagonal(covariance)
    return inverse_cholesky(covariance + LOADING * jnp.diag(powers), powers > 0)


def in_canonical_order(x: Signals) -> Signals:
    """Sort the leads by peakedness and make their skew positive, so that their order and polarity have no effect."""
    fixed = jax.lax.stop_gradient(x)
    peakedness = jnp.mean(fixed**2, axis=1) / (jnp.mean(jnp.abs(fixed), axis=1) ** 2 + TINY)
    index = np.arange(len(x))
    ahead = (peakedness > peakedness[:, None]) | ((peakedness == peakedness[:, None]) & (index < index[:, None]))
    signs = jnp.where(jnp.sum(fixed**3, axis=1) < 0, -1.0, 1.0)
    return dot((ahead.sum(axis=1) == index[:, None]) * signs, x)


def leading_rows(gram: Float[Array, "leads leads"], count: int) -> Float[Array, "{count} leads"]:
    """Orthonormal rows that approximately span the leading eigenvectors."""
    return principal_rows(gram, jnp.eye(count, len(gram), dtype=gram.dtype))


def reduce_leads(x: Signals, limit: int) -> Float[Array, "fewer samples"]:
    """Reduce the leads to their first `limit` principal components, if there are more leads than that.

    The components are mixed evenly again, so that a source appears on several of them, as it does on real leads.
    """
    if len(x) <= limit:
        return x
    x, centres = in_canonical_order(x), np.arange(limit) + 0.5
    even_mixing = (np.sqrt(2 / limit) * np.cos(np.pi / limit * np.outer(centres, centres))).astype(x.dtype)  # DCT-IV
    return dot(dot(jnp.asarray(even_mixing), leading_rows(dot(x, x.T), limit)), x)
