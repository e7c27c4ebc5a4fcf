"""Methods based on generalised autocorrelation: they find a source y for which G(y) repeats after the delay."""

from ..core.contrasts import Contrast, ContrastLike, Power, as_contrast, derivative
from ..core.method import Method, Problem, Rule, stateless, with_contrast
from ..core.objectives import generalised_autocorrelation, moment, of_pair
from .compose import chain
from .independence import fastica


def gabse(contrast: ContrastLike = "logcosh") -> Method:
    """Generalised autocorrelation blind source extraction (GABSE; Zhang et al. 2009, eq. 3).

    It maximises the generalised autocorrelation E[G(y) G(y_τ)] by the step w ← gradient.

    Args:
        contrast: the function G, by name or as an elementwise function. "square" is much faster than "logcosh" in a
            sweep, because its steps can be computed from the moments of the data.

    Returns:
        The method. It needs a delay.

    Raises:
        ValueError: if the contrast is unknown or not elementwise.

    Examples:
        >>> import fecg_jax as fj
        >>> x, sources, _ = fj.simulate.mixture(0)
        >>> extraction = fj.extract(x, fj.methods.gabse(), tau=112)
        >>> bool(fj.metrics.snr_db(extraction.source, sources[0]) > 20)
        True
    """
    return Method("gabse", _gabse, {"contrast": as_contrast(contrast)}, maximises=True)


def _gabse(problem: Problem, contrast: Contrast) -> Rule:
    return with_contrast(stateless(generalised_autocorrelation(problem, contrast)), contrast)


def fastna(contrast: ContrastLike = "logcosh") -> Method:
    """The fast nonlinear autocorrelation algorithm (FastNA): an approximate Newton method for the objective of `gabse`.

    The step is w ← ∇E[G(y) G(y_τ)] − E[g′(y) G(y_τ) + G(y) g′(y_τ)] w. It can converge to any stationary point, not
    only to a maximum. This is a reconstruction from the description in Li et al. 2016.

    Args:
        contrast: the function G, by name or as an elementwise function.

    Returns:
        The method. It needs a delay.

    Raises:
        ValueError: if the contrast is unknown or not elementwise.
    """
    return Method("fastna", _fastna, {"contrast": as_contrast(contrast)})


def _fastna(problem: Problem, contrast: Contrast) -> Rule:
    objective, second_derivative = generalised_autocorrelation(problem, contrast), derivative(derivative(contrast))
    curvature = of_pair(
        problem, lambda y, past: second_derivative(y) * contrast(past) + contrast(y) * second_derivative(past)
    )
    return with_contrast(stateless(objective, lambda w: objective.gradient(w) - curvature.value(w) * w), contrast)


def temporal_nongaussian(contrast: ContrastLike = "logcosh") -> Method:
    """Extract a source that is both non-Gaussian and periodic (Li et al. 2016, algorithm 1).

    It maximises E[G(y) G(y y_τ)] by the step w ← gradient.

    Args:
        contrast: the function G, by name or as an elementwise function.

    Returns:
        The method. It needs a delay.

    Raises:
        ValueError: if the contrast is unknown or not elementwise.
    """
    return Method("temporal_nongaussian", _temporal_nongaussian, {"contrast": as_contrast(contrast)}, maximises=True)


def _temporal_nongaussian(problem: Problem, contrast: Contrast) -> Rule:
    if isinstance(contrast, Power):
        objective = moment(problem, 2 * contrast.degree, contrast.degree)
    else:
        objective = of_pair(problem, lambda y, past: contrast(y) * contrast(y * past))
    return with_contrast(stateless(objective), contrast)


def temporal_fastica(contrast: ContrastLike = "logcosh", refine: ContrastLike = "logcosh") -> Method:
    """Select a source with `temporal_nongaussian`, and then refine it with `fastica` (Li et al. 2016, algorithm 2).

    The second stage does not use the delay, so the method tolerates an error of several samples in it.

    Args:
        contrast: the function G of the first stage, by name or as an elementwise function.
        refine: the function G of the second stage. It cannot be "linear" or "square".

    Returns:
        The method. It needs a delay.

    Raises:
        ValueError: if a contrast is unknown, not elementwise, or not allowed.
    """
    return chain(temporal_nongaussian(contrast), fastica(refine), name="temporal_fastica")
