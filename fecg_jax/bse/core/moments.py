"""Polynomial objectives from a tensor of moments, so that a step no longer depends on the number of samples."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import covariance, dot
from .lag import overlap_product
from .method import Objective, Problem


def from_moments(problem: Problem, now: int, past: int) -> Objective:
    """E[y^now y_τ^past]. The samples are summed once, and each step only contracts the sums with w."""
    z, order, channels = problem.z, now + past, len(problem.z)
    left, right = (now, past) if past else (now - now // 2, now // 2)
    if past:
        sums = overlap_product(problem.lag, _monomials(z, left), _monomials(problem.lag.delayed(z), right))
    else:
        sums = covariance(_monomials(z, left), _monomials(z, right))
    tensor = sums[np.ix_(_positions(channels, left), _positions(channels, right))]
    tensor = now * tensor.reshape(channels, -1) + past * tensor.reshape(-1, channels).T
    # The gradient is this tensor times w on all its other axes: half of them in one matrix product, then the rest.
    inner, outer = order // 2, order - order // 2 - 1
    tensor = _merged(tensor.reshape(channels, -1, channels**inner).swapaxes(0, 1), channels, outer)
    matrix = _merged(tensor.reshape(-1, channels**inner).T, channels, inner)

    def gradient(w: Array) -> Array:
        partial = dot(_monomials(w, inner), matrix).reshape(-1, channels)
        return jnp.sum(partial * _monomials(w, outer)[:, None], axis=0)

    return Objective(lambda w: jnp.sum(w * gradient(w)) / order, gradient)


def _monomials(v: Array, degree: int) -> Array:
    """The products of ``degree`` entries along the first axis. Pairs are formed once, by rolls; a gather is slower."""
    if degree < 2:
        return v if degree else jnp.ones_like(v[:1])
    pairs = jnp.concatenate([v * jnp.roll(v, -by, axis=0) for by in range(len(v) // 2 + 1)])
    return (pairs[:, None] * _monomials(v, degree - 2)[None]).reshape(-1, *v.shape[1:])


def _positions(channels: int, degree: int) -> np.ndarray:
    """Where `_monomials` has each ordered product of ``degree`` channels."""
    if degree < 2:
        return np.arange(channels**degree, dtype=np.int32)
    first, second = np.indices((channels, channels), np.int32)
    by = (second - first) % channels
    pairs = np.where(by <= channels // 2, by * channels + first, (channels - by) * channels + second)
    rest = _positions(channels, degree - 2)
    return (pairs.reshape(-1, 1) * (rest.max() + 1) + rest).ravel()


def _merged(coefficients: Array, channels: int, degree: int) -> Array:
    """From the coefficients of the ordered products, on the first axis, to those of `_monomials`."""
    if degree < 2:
        return coefficients
    positions = _positions(channels, degree)
    # A matrix product adds in a fixed order, which a scatter on a GPU does not.
    return dot(jnp.asarray(positions == np.arange(positions.max() + 1)[:, None], coefficients.dtype), coefficients)
