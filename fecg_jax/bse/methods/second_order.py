"""Second-order methods, which use only the lagged covariances of the data."""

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
    """Maximise the autocorrelation E[y y_τ] (Zhao et al. 2017, eq. 7; Zhang & Yi 2006, eq. 3).

    The step is w ← S w. This is a power iteration, so it finds the eigenvalue of largest magnitude, even if that is
    negative. `lag_eigenvector` always finds the most positive one.

    Returns:
        The method. It needs a delay.
    """
    return Method("autocorrelation", _autocorrelation, maximises=True)


def _autocorrelation(problem: Problem) -> Rule:
    return stateless(moment(problem, 1, 1))


def bcbse() -> Method:
    """The blind source extraction of Barros and Cichocki (BCBSE, also called AM).

    The step is w ← R w. Unlike `autocorrelation`, it does not symmetrise the lagged covariance. The reported objective
    is E[y y_τ]. This is a reconstruction from the description in the papers that compare with it.

    Returns:
        The method. It needs a delay.
    """
    return Method("bcbse", _bcbse)


def _bcbse(problem: Problem) -> Rule:
    matrix = lagged_covariance(problem.z, problem.lag.tau)
    return stateless(moment(problem, 1, 1), lambda w: dot(matrix, w))


def lag_eigenvector(multiples: int = 1) -> Method:
    """Take the leading eigenvector of S(τ) + S(2τ) + … as the weights (the method of Li and Liao).

    The result does not depend on the starting point. This is a reconstruction from the description in the papers that
    compare with it.

    Args:
        multiples: the number of terms in the sum.

    Returns:
        The method. It needs a delay.

    Raises:
        ValueError: if `multiples` is not a positive integer.
    """
    return Method("lag_eigenvector", _lag_eigenvector, options=(("multiples", as_count(multiples, "multiples")),))


def _lag_eigenvector(problem: Problem, multiples: int) -> Rule:
    matrix = _at_multiples(problem, multiples).sum(axis=0)
    top = top_eigenvector(matrix, problem.alive)
    return stateless(Objective(lambda w: dot(w, dot(matrix, w)) / 2, lambda w: dot(matrix, w)), lambda _: top)


def macbse(multiples: int = 3) -> Method:
    """Maximise the squared autocorrelations at several multiples of the delay (MACBSE).

    The objective is the sum over k of E[y(t) y(t − kτ)]², and the step is w ← Σₖ (wᵀ S(kτ) w) S(kτ) w. This is a
    reconstruction from the description in Li et al. 2016, and may well differ from the original.

    Args:
        multiples: the largest k.

    Returns:
        The method. It needs a delay.

    Raises:
        ValueError: if `multiples` is not a positive integer.
    """
    return Method("macbse", _macbse, options=(("multiples", as_count(multiples, "multiples")),), maximises=True)


def _macbse(problem: Problem, multiples: int) -> Rule:
    matrices = _at_multiples(problem, multiples)

    def value(w: Array) -> Array:
        return jnp.sum(dot(dot(matrices, w), w) ** 2) / 4

    return stateless(Objective(value, jax.grad(value)))


def _at_multiples(problem: Problem, multiples: int) -> Array:
    return jnp.stack([symmetric_covariance(problem.z, multiple(problem.lag.tau, k)) for k in range(1, multiples + 1)])
