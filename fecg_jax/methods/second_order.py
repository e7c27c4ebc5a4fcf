"""Methods that use lagged covariances alone."""

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import dot
from ..core.checks import as_count
from ..core.implicit import top_eigenvector
from ..core.lag import lagged_covariance, multiple, symmetric_covariance
from ..core.method import Method, Objective, Problem, Rule, stateless
from ..core.objectives import moment


def autocorrelation() -> Method:
    """Maximise E[y y_τ] by w ← S w (Zhao et al. 2017 eq. 7; Zhang & Yi 2006 eq. 3).

    A power iteration: it finds the eigenvalue of largest magnitude, which may be negative.
    """
    return Method("autocorrelation", _autocorrelation, climbs=True)


def _autocorrelation(problem: Problem) -> Rule:
    return stateless(moment(problem, 1, 1))


def bcbse() -> Method:
    """w ← R w, not symmetrised (Barros & Cichocki; also called AM). A reconstruction from the papers' description."""
    return Method("bcbse", _bcbse)


def _bcbse(problem: Problem) -> Rule:
    matrix = lagged_covariance(problem.z, problem.lag.tau)
    return stateless(moment(problem, 1, 1), lambda w: dot(matrix, w))


def lag_eigenvector(multiples: int = 1) -> Method:
    """The top eigenvector of S(τ) + S(2τ) + … + S(multiples·τ) (Li & Liao). A reconstruction; it ignores the start."""
    return Method("lag_eigenvector", _lag_eigenvector, options=(("multiples", as_count(multiples, "multiples")),))


def _lag_eigenvector(problem: Problem, multiples: int) -> Rule:
    matrix = _at_multiples(problem, multiples).sum(axis=0)
    top = top_eigenvector(matrix, problem.alive)
    return stateless(Objective(lambda w: dot(w, dot(matrix, w)) / 2, lambda w: dot(matrix, w)), lambda _: top)


def macbse(multiples: int = 3) -> Method:
    """Maximise Σ_k E[y y_kτ]² by w ← Σ_k (wᵀS(kτ)w) S(kτ) w.

    A reconstruction, with low confidence, from the description in Li et al. 2016.
    """
    return Method("macbse", _macbse, options=(("multiples", as_count(multiples, "multiples")),), climbs=True)


def _macbse(problem: Problem, multiples: int) -> Rule:
    matrices = _at_multiples(problem, multiples)

    def value(w: Array) -> Array:
        return jnp.sum(dot(dot(matrices, w), w) ** 2) / 4

    return stateless(Objective(value, jax.grad(value)))


def _at_multiples(problem: Problem, multiples: int) -> Array:
    return jnp.stack([symmetric_covariance(problem.z, multiple(problem.lag.tau, k)) for k in range(1, multiples + 1)])
