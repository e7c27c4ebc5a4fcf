"""Methods that look for a non-Gaussian source, alone or steered by its autocorrelation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.checks import as_scalar
from ..core.contrasts import Contrast, ContrastLike, Power, as_contrast, derivative
from ..core.method import Method, Objective, Problem, Rule, stateless
from ..core.objectives import expectation, moment
from .compose import PATIENCE, in_sequence
from .symmetric import symmetric_fastica


def fastica(contrast: ContrastLike = "logcosh") -> Method:
    """One-unit FastICA, w ← E[z g(y)] − E[g′(y)] w (Li et al. 2016 eq. 30).

    The objective is the negentropy estimate (E[G(y)] − E[G(ν)])², with ν standard normal. A delay is optional and
    steers only the default start. `separate` runs the symmetric algorithm, which finds all the sources at once.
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
    bend = derivative(derivative(contrast))

    def negentropy(w: Array) -> Array:
        return (mean.value(w) - gaussian) ** 2

    def direction(w: Array) -> Array:
        return mean.gradient(w) - jnp.mean(bend(problem.source(w))) * w

    return stateless(Objective(negentropy, jax.grad(negentropy)), direction)


def kurtosis(normalised: bool = False, as_printed: bool = False) -> Method:
    """w ← E[z y³] − 3w, or if ``normalised``, w ← E[z y³]/E[y⁴] (Zhang & Yi 2006 eqs. 7 and 9).

    The objective is the kurtosis over four. ``as_printed`` keeps the trailing "− w" of eq. 9, which cancels the step
    along w so that the iteration does not settle.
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
    """w ← E[z y³] − 3w + λ_k S w, with λ_k = weight/(k + 1) (Zhang & Yi 2006 eq. 14).

    The autocorrelation captures the source and the kurtosis refines it. Once the iterate is still with the kurtosis
    term the larger, or after 100 steps, λ takes its limit, zero. Only that fine stage can converge, and its fixed
    point is what is differentiated. The objective is kurtosis/4 + weight·E[y y_τ].
    """
    params = {"weight": as_scalar(weight, "weight", least=0)}
    return Method("kurtosis_autocorrelation", _scheduled, params, (("normalised", False), ("as_printed", False)))


def robust_kurtosis_autocorrelation(weight: float = 100.0, as_printed: bool = False) -> Method:
    """w ← E[z y³]/E[y⁴] + λ_k S w, which outliers sway less (Zhang & Yi 2006 eq. 15).

    The schedule is that of `kurtosis_autocorrelation`, and ``as_printed`` is as in `kurtosis`.
    """
    params = {"weight": as_scalar(weight, "weight", least=0)}
    options = (("normalised", True), ("as_printed", as_printed))
    return Method("robust_kurtosis_autocorrelation", _scheduled, params, options)


def _scheduled(problem: Problem, weight: Array, normalised: bool, as_printed: bool) -> Rule:
    fine, periodic = _kurtosis(problem, normalised, as_printed), moment(problem, 1, 1)

    def value(w: Array) -> Array:
        return fine.objective.value(w) + weight * periodic.value(w)

    def step(w: Array, state: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        k, _ = state
        spiky, repeating = fine.limit(w), weight / (k + 1) * periodic.gradient(w)
        return spiky + repeating, (k + 1, jnp.sum(repeating**2) < jnp.sum(spiky**2))

    def judge(state: tuple[Array, Array], still: Array) -> tuple[tuple[Array, Array], Array]:
        return state, still & state[1]

    start = jnp.zeros((), problem.z.dtype), jnp.array(False)
    return in_sequence(Rule(Objective(value, jax.grad(value)), step, fine.limit, start, judge), fine, PATIENCE)
