"""One factory per method, and the parts to make your own from.

In the formulas z is the whitened data, y = w·z with |w| = 1, y_τ is y delayed by τ, g = G′, R = E[z z_τᵀ] and
S = R + Rᵀ. A ``contrast`` G is "linear", "square", "cube", "logcosh" or any elementwise function.
"""

from .compose import chain, from_contrast, from_objective
from .generalised import fastna, gabse, temporal_fastica, temporal_nongaussian
from .independence import fastica, kurtosis, kurtosis_autocorrelation, robust_kurtosis_autocorrelation
from .optimisers import gradient_ascent, semibse
from .quasi_newton import accelerated
from .reference import reference_correlation, reference_mse
from .second_order import autocorrelation, bcbse, lag_eigenvector, macbse
from .separators import lajd, periodic_components, sobi, wold

__all__ = [
    "accelerated",
    "autocorrelation",
    "bcbse",
    "chain",
    "fastica",
    "fastna",
    "from_contrast",
    "from_objective",
    "gabse",
    "gradient_ascent",
    "kurtosis",
    "kurtosis_autocorrelation",
    "lag_eigenvector",
    "lajd",
    "macbse",
    "periodic_components",
    "reference_correlation",
    "reference_mse",
    "robust_kurtosis_autocorrelation",
    "semibse",
    "sobi",
    "temporal_fastica",
    "temporal_nongaussian",
    "wold",
]
