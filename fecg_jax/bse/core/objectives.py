"""The expectations that methods are built from, each computed in the cheapest way."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..._runtime.layout import by_platform
from .arrays import dot, materialised
from .contrasts import Contrast, Power, derivative
from .lag import Lag, chains, overlap_weights
from .method import Objective, Problem
from .moments import from_moments

# Multiplications that one run spends on the samples, per channel and sample: some 50 iterations of two products,
# which run at a quarter of the speed of the large product that makes the moments.
_RUN_COST = 400
_LARGEST_FACTOR = 2**25  # elements in either factor of that product


def of_source(problem: Problem, objective: Callable[[Array, Lag], Array]) -> Objective:
    """Any ``objective(y, lag)``, differentiated by ``jax.grad``."""

    def value(w: Array) -> Array:
        return objective(problem.source(w), problem.lag).astype(w.dtype)

    return Objective(value, jax.grad(value))


def of_pair(problem: Problem, function: Callable[[Array, Array], Array]) -> Objective:
    """E[function(y, y_τ)]. The data is delayed once, so that a step shifts nothing."""
    past, weights = problem.lag.delayed(problem.z), overlap_weights(problem.lag, problem.z.dtype)

    def value(w: Array) -> Array:
        return dot(function(problem.source(w), dot(w, past)).astype(w.dtype), weights)

    return Objective(value, jax.grad(value))


def expectation(problem: Problem, contrast: Contrast) -> Objective:
    """E[G(y)]."""
    if isinstance(contrast, Power):
        return moment(problem, contrast.degree, 0)
    return of_source(problem, lambda y, _: jnp.mean(contrast(y)))


def generalised_autocorrelation(problem: Problem, contrast: Contrast) -> Objective:
    """E[G(y) G(y_τ)]."""
    if isinstance(contrast, Power) and _moments_pay(problem, contrast.degree, contrast.degree):
        return moment(problem, contrast.degree, contrast.degree)
    if problem.lag.whole:
        return _shared_contrast(problem, contrast)
    return of_pair(problem, lambda y, past: contrast(y) * contrast(past))


def _shared_contrast(problem: Problem, contrast: Contrast) -> Objective:
    """For a whole delay G(y_τ) is G(y) shifted, so one evaluation of G serves both factors and the gradient.

    The samples are put in the order of `chains`. The shift is then a constant one, which XLA vectorises well.
    """
    times, follows = chains(problem.lag)
    z = problem.z[:, times]
    padded = jnp.pad(z, ((0, 0), (1, 1)), mode="edge")
    weights = jnp.pad(follows.astype(z.dtype), (0, 1)) / follows.sum().astype(z.dtype)

    def contrast_of(y: Array, *parts: slice) -> list[Array]:
        """G of some parts of y. A CPU computes G once and stores it. An accelerator saves that memory traffic."""

        def once() -> list[Array]:
            whole = materialised(contrast(y).astype(y.dtype))
            return [whole[part] for part in parts]

        return by_platform(once, lambda: [contrast(y[part]).astype(y.dtype) for part in parts])

    def value(w: Array) -> Array:
        now, past = contrast_of(dot(w, padded), slice(1, None), slice(-1))
        return dot(now * past, weights)

    def gradient(w: Array) -> Array:
        y = dot(w, padded)
        past, future = contrast_of(y, slice(-2), slice(2, None))
        neighbours = past * weights[:-1] + future * weights[1:]
        return dot(z, derivative(contrast)(y[1:-1]).astype(w.dtype) * neighbours)

    return Objective(value, gradient)


def moment(problem: Problem, now: int, past: int) -> Objective:
    """E[y^now y_τ^past]: from a tensor of moments where that pays, and otherwise from the samples."""
    if _moments_pay(problem, now, past):
        return from_moments(problem, now, past)
    if past:
        return of_pair(problem, lambda y, delayed: y**now * delayed**past)
    return of_source(problem, lambda y, _: jnp.mean(y**now))


def _moments_pay(problem: Problem, now: int, past: int) -> bool:
    channels, samples = problem.z.shape
    size = channels ** (now + past)
    factor = channels ** (max(now, past) if past else now - now // 2) * samples
    cheap = size <= channels * min(2 * samples, _RUN_COST * problem.runs) and factor <= _LARGEST_FACTOR
    return now + past <= 2 or cheap
