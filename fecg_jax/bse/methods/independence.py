"""Methods that find a non-Gaussian source. Some also use its autocorrelation to select it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.checks import as_scalar
from ..core.contrasts import Contrast, ContrastLike, Power, as_contrast, derivative
from ..core.method import Method, Objective, Problem, Rule, stateless, with_contrast
from ..core.objectives import expectation, moment
from .compose import PATIENCE, in_sequence
from .symmetric import symmetric_fastica


def fastica(contrast: ContrastLike = "logcosh") -> Method:
    """FastICA, the fixed-point algorithm for independent component analysis (Li et al. 2016, eq. 30).

    In `extract` it finds one source by the step w ← E[z g(y)] − E[g′(y)] w. The reported objective is the negentropy
    estimate (E[G(y)] − E[G(ν)])², where ν is a standard normal variable. In `separate` it runs symmetric FastICA, which
    finds all the sources at once.

    Args:
        contrast: the function G: "logcosh", "cube" or an elementwise function.

    Returns:
        The method. It needs no delay. If you pass one, it affects only the default starting point.

    Raises:
        ValueError: if the contrast is unknown or not elementwise, or is "linear" or "square", whose step is zero.
    """
    function = as_contrast(contrast)
    if isinstance(function, Power) and function.degree <= 2:
        raise ValueError(
            f"fastica's step is zero with the {contrast!r} contrast, because every direction of whitened data has "
            "the same mean and variance; use 'logcosh' or 'cube'"
        )
    return Method("fastica", _fastica, {"contrast": function}, needs_tau=False, unmix=symmetric_fastica)


def _fastica(problem: Problem, contrast: Contrast) -> Rule:
    mean = expectation(problem, contrast)
    nodes, weights = (jnp.asarray(v, problem.z.dtype) for v in np.polynomial.hermite_e.hermegauss(64))
    gaussian = jnp.sum(contrast(nodes) * weights) / weights.sum()
    second_derivative = derivative(derivative(contrast))

    def negentropy(w: Array) -> Array:
        return (mean.value(w) - gaussian) ** 2

    def direction(w: Array) -> Array:
        return mean.gradient(w) - jnp.mean(second_derivative(problem.source(w))) * w

    return with_contrast(stateless(Objective(negentropy, jax.grad(negentropy)), direction), contrast)


def kurtosis(normalised: bool = False, as_printed: bool = False) -> Method:
    """The fixed-point algorithm for kurtosis (Zhang & Yi 2006, eqs. 7 and 9).

    The step is w ← E[z y³] − 3w. The reported objective is the excess kurtosis divided by four.

    Args:
        normalised: use the step for the normalised kurtosis instead, w ← E[z y³]/E[y⁴] (eq. 9).
        as_printed: keep the term "− w" with which eq. 9 ends in the paper. It cancels the part of the step along w, so
            the iteration does not converge.

    Returns:
        The method. It needs no delay.

    Raises:
        ValueError: if `as_printed` is set without `normalised`.
    """
    if as_printed and not normalised:
        raise ValueError("as_printed applies to the normalised form only; pass normalised=True as well")
    return Method("kurtosis", _kurtosis, {}, (("normalised", normalised), ("as_printed", as_printed)), needs_tau=False)


def _kurtosis(problem: Problem, normalised: bool, as_printed: bool) -> Rule:
    second, fourth = moment(problem, 2, 0), moment(problem, 4, 0)

    def value(w: Array) -> Array:
        m2, m4 = second.value(w), fourth.value(w)
        return (m4 / jnp.maximum(m2, 1e-12) ** 2 - 3) / 4 if normalised else (m4 - 3 * m2**2) / 4

    def direction(w: Array) -> Array:
        cubic = fourth.gradient(w) / 4
        if not normalised:
            return cubic - 3 * w
        return cubic / jnp.maximum(jnp.sum(w * cubic), 1e-12) - (w if as_printed else 0.0)

    return stateless(Objective(value, jax.grad(value)), direction)


def kurtosis_autocorrelation(weight: float = 100.0) -> Method:
    """Select a source by its autocorrelation, and refine it by its kurtosis (Zhang & Yi 2006, eq. 14).

    Step k is w ← E[z y³] − 3w + λ S w, with λ = weight/(k + 1), so the autocorrelation dominates at first. λ is set to
    its limit, zero, when a step is within the tolerance and the kurtosis term is the larger one, or else after 100
    steps. The run can converge only in this last stage, and the derivative is that of this stage's fixed point. The
    reported objective is kurtosis/4 + weight · E[y y_τ].

    Args:
        weight: the first value of λ. The paper uses 50 to 200.

    Returns:
        The method. It needs a delay.

    Raises:
        ValueError: if `weight` is negative or not finite.
    """
    params = {"weight": as_scalar(weight, "weight", least=0)}
    return Method("kurtosis_autocorrelation", _scheduled, params, (("normalised", False), ("as_printed", False)))


def robust_kurtosis_autocorrelation(weight: float = 100.0, as_printed: bool = False) -> Method:
    """A form of `kurtosis_autocorrelation` that is less sensitive to outliers (Zhang & Yi 2006, eq. 15).

    The step is w ← E[z y³]/E[y⁴] + λ S w. λ decreases as in `kurtosis_autocorrelation`.

    Args:
        weight: the first value of λ.
        as_printed: keep the term "− w" with which eq. 15 ends in the paper. The iteration then does not converge.

    Returns:
        The method. It needs a delay.

    Raises:
        ValueError: if `weight` is negative or not finite.
    """
    params = {"weight": as_scalar(weight, "weight", least=0)}
    options = (("normalised", True), ("as_printed", as_printed))
    return Method("robust_kurtosis_autocorrelation", _scheduled, params, options)


def _scheduled(problem: Problem, weight: Array, normalised: bool, as_printed: bool) -> Rule:
    last_stage, periodic = _kurtosis(problem, normalised, as_printed), moment(problem, 1, 1)

    def value(w: Array) -> Array:
        return last_stage.objective.value(w) + weight * periodic.value(w)

    def step(w: Array, state: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        k, _ = state
        kurtosis_term, periodic_term = last_stage.limit(w), weight / (k + 1) * periodic.gradient(w)
        return kurtosis_term + periodic_term, (k + 1, jnp.sum(periodic_term**2) < jnp.sum(kurtosis_term**2))

    def judge(state: tuple[Array, Array], small_step: Array) -> tuple[tuple[Array, Array], Array]:
        return state, small_step & state[1]

    start = jnp.zeros((), problem.z.dtype), jnp.array(False)
    return in_sequence(
        Rule(Objective(value, jax.grad(value)), step, last_stage.limit, start, judge), last_stage, PATIENCE
    )
