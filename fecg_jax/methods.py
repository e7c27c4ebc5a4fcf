"""The extraction methods, and the functions with which to build your own.

Each function returns a `Method`, which you pass to `extract`, `extract_fetus`, `sweep`, `deflate` or `separate`.

The formulas use this notation:

- z is the whitened data, and y = w·z is the source for a unit vector of weights w. Every step ends by normalising w.
- y_τ is y delayed by τ samples, and E is the mean over the samples.
- R = E[z z_τᵀ] is the lagged covariance matrix, and S = R + Rᵀ.
- G is the contrast function, and g is its derivative. A `contrast` argument is "linear", "square", "cube", "logcosh"
  or any elementwise JAX function. To give it traced parameters, wrap it in `jax.tree_util.Partial`.
"""

from .bse.methods.baselines import oracle, random_filter, start_only
from .bse.methods.compose import chain, from_contrast, from_objective
from .bse.methods.generalised import fastna, gabse, temporal_fastica, temporal_nongaussian
from .bse.methods.independence import fastica, kurtosis, kurtosis_autocorrelation, robust_kurtosis_autocorrelation
from .bse.methods.optimisers import gradient_ascent, semibse
from .bse.methods.quasi_newton import accelerated
from .bse.methods.reference import reference_correlation, reference_mse
from .bse.methods.second_order import autocorrelation, bcbse, lag_eigenvector, macbse
from .bse.methods.separators import from_matrices, jade, lajd, periodic_components, sobi, wold

__all__ = [
    "accelerated",
    "autocorrelation",
    "bcbse",
    "chain",
    "fastica",
    "fastna",
    "from_contrast",
    "from_matrices",
    "from_objective",
    "gabse",
    "gradient_ascent",
    "jade",
    "kurtosis",
    "kurtosis_autocorrelation",
    "lag_eigenvector",
    "lajd",
    "macbse",
    "oracle",
    "periodic_components",
    "random_filter",
    "reference_correlation",
    "reference_mse",
    "robust_kurtosis_autocorrelation",
    "semibse",
    "sobi",
    "start_only",
    "temporal_fastica",
    "temporal_nongaussian",
    "wold",
]
