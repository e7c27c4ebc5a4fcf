"""The expectations that methods are built from, each computed by its cheapest route."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import Scratch, covariance, dot
from .contrasts import Contrast, Power
from .lag import Lag, overlap_product
from .method import Objective, Problem

# Multiplications that one run spends on the samples, per channel and sample: some 50 iterations of two products,
# which run at a quarter of the speed of the large product that makes the moments.
_RUN_COST = 400
_LARGEST_FACTOR = 2**25  # elements in either factor of that product


def of_source(problem: Problem, objective: Callable[[Array, Lag], Array]) -> Objective:
    """Any ``objective(y, lag)``, differentiated by ``jax.grad``."""

    def value(w: Array) -> Array:
        return objective(problem.source(w), problem.lag).astype(w.dtype)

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
    plain = of_source(problem, lambda y, lag: lag.mean(contrast(y) * contrast(lag.delayed(y))))
    return _shared_contrast(problem, contrast) if problem.lag.whole else plain


def _shared_contrast(problem: Problem, contrast: Contrast) -> Objective:
    """For a whole delay G(y_τ) is G(y) shifted, so one evaluation of G serves both factors and the gradient."""
    tau, samples = problem.lag.tau, problem.lag.samples
    overlap = (samples - tau).astype(problem.z.dtype)

    def fused(w: Array, scratch: Scratch) -> tuple[Array, Array, Scratch]:
        # G(y) goes between two stretches of zeros that persist. Given a pad, XLA would compute G again for each slice.
        shaped, pull_back = jax.vjp(lambda w: contrast(problem.source(w)).astype(w.dtype), w)
        padded = jax.lax.dynamic_update_slice_in_dim(scratch.buffer, shaped, samples, 0)
        before, now, after = (jax.lax.dynamic_slice_in_dim(padded, samples + by, samples) for by in (-tau, 0, tau))
        return jnp.sum(now * before) / overlap, pull_back(before + after)[0] / overlap, Scratch(padded)

    blank = Scratch(jnp.zeros(3 * samples, problem.z.dtype))
    return Objective(lambda w: fused(w, blank)[0], lambda w: fused(w, blank)[1], fused, blank)


def moment(problem: Problem, now: int, past: int) -> Objective:
    """E[y^now y_τ^past]. Where it pays, the samples are summed once into a tensor that each step only contracts."""
    if not _moments_pay(problem, now, past):
        if past:
            return of_source(problem, lambda y, lag: lag.mean(y**now * lag.delayed(y) ** past))
        return of_source(problem, lambda y, _: jnp.mean(y**now))
    z, order, channels = problem.z, now + past, len(problem.z)
    if past:
        tensor = overlap_product(problem.lag, _products(z, now), _products(problem.lag.delayed(z), past))
        tensor = now * tensor.reshape(channels, -1) + past * tensor.reshape(-1, channels).T
    else:
        tensor = now * covariance(_products(z, now - now // 2), _products(z, now // 2))
    inner = order // 2
    matrix = tensor.reshape(-1, channels**inner).T

    def gradient(w: Array) -> Array:
        partial = dot(_products(w, inner), matrix).reshape(channels, -1)
        return jnp.sum(partial * _products(w, order - inner - 1)[None], axis=1)

    return Objective(lambda w: jnp.sum(w * gradient(w)) / order, gradient)


def _moments_pay(problem: Problem, now: int, past: int) -> bool:
    channels, samples = problem.z.shape
    size = channels ** (now + past)
    factor = channels ** (max(now, past) if past else now - now // 2) * samples
    cheap = size <= channels * min(2 * samples, _RUN_COST * problem.runs) and factor <= _LARGEST_FACTOR
    return now + past <= 2 or cheap


def _products(v: Array, degree: int) -> Array:
    """Every product of ``degree`` entries along the first axis."""
    result = jnp.ones_like(v[:1]) if degree == 0 else v
    for _ in range(degree - 1):
        result = (result[:, None] * v[None]).reshape(-1, *v.shape[1:])
    return result
