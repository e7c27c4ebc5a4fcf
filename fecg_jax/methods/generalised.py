"""Methods that look for a source whose contrast repeats after the delay."""

from ..core.contrasts import Contrast, ContrastLike, Power, as_contrast, derivative
from ..core.method import Method, Problem, Rule, stateless
from ..core.objectives import generalised_autocorrelation, moment, of_pair
from .compose import chain
from .independence import fastica


def gabse(contrast: ContrastLike = "logcosh") -> Method:
    """Maximise the generalised autocorrelation E[G(y) G(y_τ)] by w ← gradient (Zhang et al. 2009 eq. 3)."""
    return Method("gabse", _gabse, {"contrast": as_contrast(contrast)}, climbs=True)


def _gabse(problem: Problem, contrast: Contrast) -> Rule:
    return stateless(generalised_autocorrelation(problem, contrast))


def fastna(contrast: ContrastLike = "logcosh") -> Method:
    """An approximate Newton step for `gabse`: its gradient minus E[g′(y) G(y_τ) + G(y) g′(y_τ)] w.

    A reconstruction from the description in Li et al. 2016. It can end at any stationary point, not only a maximum.
    """
    return Method("fastna", _fastna, {"contrast": as_contrast(contrast)})


def _fastna(problem: Problem, contrast: Contrast) -> Rule:
    objective, bend = generalised_autocorrelation(problem, contrast), derivative(derivative(contrast))
    curvature = of_pair(problem, lambda y, past: bend(y) * contrast(past) + contrast(y) * bend(past))
    return stateless(objective, lambda w: objective.gradient(w) - curvature.value(w) * w)


def temporal_nongaussian(contrast: ContrastLike = "logcosh") -> Method:
    """Maximise E[G(y) G(y y_τ)]: a source that is both spiky and periodic (Li et al. 2016, algorithm 1)."""
    return Method("temporal_nongaussian", _temporal_nongaussian, {"contrast": as_contrast(contrast)}, climbs=True)


def _temporal_nongaussian(problem: Problem, contrast: Contrast) -> Rule:
    if isinstance(contrast, Power):
        return stateless(moment(problem, 2 * contrast.degree, contrast.degree))
    return stateless(of_pair(problem, lambda y, past: contrast(y) * contrast(y * past)))


def temporal_fastica(contrast: ContrastLike = "logcosh", refine: ContrastLike = "logcosh") -> Method:
    """`temporal_nongaussian` with ``contrast``, then `fastica` with ``refine`` (Li et al. 2016, algorithm 2)."""
    return chain(temporal_nongaussian(contrast), fastica(refine), name="temporal_fastica")
