"""Delayed signals, and means over the samples where a signal overlaps its delayed copy."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import dot


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BeatDelays:
    """A delay that varies from sample to sample. `delays_from_beats` returns one.

    Attributes:
        delays: the delay of each sample, in samples, `(samples,)`.
        weights: the weight of each sample in a mean, `(samples,)`. It is zero if there is no earlier sample to pair
            it with.
    """

    delays: Array
    weights: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lag:
    """A delay, with the two operations that an objective needs: `lag.delayed(y)` and `lag.mean(values)`.

    The objective that you give to `methods.from_objective` receives a `Lag`. Delayed signals do not wrap around.

    Attributes:
        tau: the delay in samples, the result of `delays_from_beats`, or None. A floating-point delay is interpolated
            with a Catmull-Rom spline, which is exact at whole delays and has a continuous derivative in `tau`.
        samples: the length of the signals.

    Examples:
        >>> lag, y = Lag(tau=2, samples=4), jnp.array([1.0, 2.0, 3.0, 4.0])
        >>> lag.delayed(y).tolist()
        [0.0, 0.0, 1.0, 2.0]
        >>> float(lag.mean(y * lag.delayed(y)))  # (3 * 1 + 4 * 2) / 2
        5.5
    """

    tau: Any
    samples: int = field(metadata={"static": True})

    @property
    def whole(self) -> bool:
        """True if the delay has an integer type."""
        return not isinstance(self.tau, BeatDelays) and bool(jnp.issubdtype(jnp.result_type(self.tau), jnp.integer))

    def delayed(self, y: Array) -> Array:
        """Delay a signal along its last axis.

        Args:
            y: `(..., samples)`.

        Returns:
            y(t − tau), with the shape of `y`. With a constant delay, it is zero before the signal begins.

        Raises:
            ValueError: if the run was given no delay.
        """
        if self.tau is None:
            raise ValueError("the method needs a delay; pass tau=, or taus= to sweep, the period in samples")
        if self.whole:
            return shift(y, self.tau)
        following = isinstance(self.tau, BeatDelays)
        tau = self.tau.delays if following else self.tau
        whole = jnp.floor(tau)
        f, k = jnp.broadcast_to((tau - whole).astype(y.dtype), y.shape), whole.astype(jnp.int32)
        a, b, c, d = ((_each_shifted if following else shift)(y, k + offset) for offset in (-1, 0, 1, 2))
        return b + 0.5 * f * (c - a + f * (2 * a - 5 * b + 4 * c - d + f * (3 * (b - c) + d - a)))

    def mean(self, values: Array) -> Array:
        """Average over the samples where a signal overlaps its delayed copy, which are those with t ≥ tau.

        With no delay, it averages over all the samples.

        Args:
            values: `(samples,)`.

        Returns:
            The mean, as a scalar.
        """
        return jnp.mean(values) if self.tau is None else jnp.sum(values * overlap_weights(self, values.dtype))


def overlap_weights(lag: Lag, dtype: Any) -> Array:
    """The weight of each sample in a mean over the samples where a signal overlaps its delayed copy."""
    if isinstance(lag.tau, BeatDelays):
        inside = lag.tau.weights.astype(dtype)
    else:
        inside = jnp.clip(jnp.arange(1, lag.samples + 1, dtype=dtype) - jnp.asarray(lag.tau).astype(dtype), 0, 1)
    inside = inside * inside * (3 - 2 * inside)  # the edge sample of a fractional delay fades in smoothly
    return inside / jnp.maximum(inside.sum(), 1)


def shift(y: Array, by: Array) -> Array:
    """Delay the last axis by a non-negative whole number. Slicing a padded array is much faster than `jnp.roll`."""
    samples = y.shape[-1]
    padded = jnp.pad(y, [(0, 0)] * (y.ndim - 1) + [(samples, 0)])
    return jax.lax.dynamic_slice_in_dim(padded, jnp.maximum(samples - by, 0), samples, axis=-1)


def _each_shifted(y: Array, by: Array) -> Array:
    return jnp.take(y, jnp.arange(len(by), dtype=by.dtype) - by, axis=-1, mode="clip")


def multiple(tau: Any, times: int, offset: Any = 0) -> Any:
    """The delay that spans `times` periods plus `offset` samples."""
    if not isinstance(tau, BeatDelays):
        return jnp.abs(times * tau + jnp.asarray(offset).astype(jnp.result_type(tau)))
    once, total = Lag(tau, len(tau.delays)), tau
    for _ in range(times - 1):
        earlier = jnp.clip(once.delayed(total.weights), 0, 1)
        total = BeatDelays(tau.delays + once.delayed(total.delays), tau.weights * earlier)
    return BeatDelays(total.delays + jnp.asarray(offset).astype(tau.delays.dtype), total.weights)


def chains(lag: Lag) -> tuple[Array, Array]:
    """Order the samples as 0, τ, 2τ, …, 1, 1 + τ, …, so that a delay of τ becomes a shift by one place.

    Returns the sample indices in that order, and a mask that is True where a sample is τ later than the one before it.
    """
    tau, place = jnp.asarray(lag.tau).astype(jnp.int32), jnp.arange(lag.samples, dtype=jnp.int32)
    length, longer = jnp.divmod(lag.samples, tau)  # the first `longer` chains have one extra sample
    is_long = place < longer * (length + 1)
    chain, link = jnp.divmod(jnp.where(is_long, place, place - longer), jnp.where(is_long, length + 1, length))
    return chain + link * tau, link > 0


def overlap_product(lag: Lag, present: Array, past: Array) -> Array:
    """Compute E[present pastᵀ] over the overlap. Both are `(channels, samples)`, and `past` is already delayed."""
    return dot(present * overlap_weights(lag, present.dtype)[None], past.T)


def lagged_covariance(z: Array, tau: Array) -> Array:
    """Compute R(τ) = E[z(t) z(t − τ)ᵀ]. It is zero if the delay is so long that no samples overlap."""
    lag = Lag(tau, z.shape[-1])
    return overlap_product(lag, z, lag.delayed(z))


def symmetric_covariance(z: Array, tau: Array) -> Array:
    """Compute S(τ) = R(τ) + R(τ)ᵀ, where R is `lagged_covariance`."""
    matrix = lagged_covariance(z, tau)
    return matrix + matrix.T
