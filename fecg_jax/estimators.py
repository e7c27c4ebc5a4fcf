"""The extraction methods as a scikit-learn transformer. As in scikit-learn, signals here are `(samples, leads)`."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .bse.core.method import Method
from .bse.core.status import Status
from .bse.core.types import DelayLike, KeyLike, WeightsLike
from .bse.solve.extraction import extract

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'fecg_jax.estimators needs scikit-learn 1.6 or later; install it with pip install "scikit-learn>=1.6"'
    ) from error

__all__ = ["SourceExtractor"]

_FLOATS = np.float64, np.float32  # any other type is converted to the first


class SourceExtractor(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Fit a spatial filter to one stretch of signals with `extract`, and apply it to any other.

    The rows of `X` are successive samples, so do not shuffle them before `fit`. To cross-validate, use a splitter that
    keeps their order, such as `TimeSeriesSplit`.

    Args:
        method: a method from `fecg_jax.methods`.
        tau, init, key, tol, max_iter: as in `extract`.

    Attributes:
        components_: the spatial filter, `(1, leads)`.
        mixing_: the amplitude of the source in each lead, `(leads, 1)`.
        mean_: the mean of each lead in the fitted stretch, `(leads,)`.
        objective_: the value of the method's objective at the solution.
        n_iter_: the number of steps that were taken.
        status_: how the run ended, as a `Status`.

    Examples:
        >>> import fecg_jax as fj
        >>> x, sources, _ = fj.simulate.mixture(0)
        >>> extractor = SourceExtractor(fj.methods.gabse(), tau=112).fit(x.T[:1500])
        >>> bool(fj.metrics.correlation(extractor.transform(x.T[1500:])[:, 0], sources[0, 1500:]) > 0.99)
        True
    """

    def __init__(
        self,
        method: Method,
        tau: DelayLike | None = None,
        *,
        init: WeightsLike | None = None,
        key: KeyLike | None = None,
        tol: float = 1e-6,
        max_iter: int = 200,
    ) -> None:
        self.method = method
        self.tau = tau
        self.init = init
        self.key = key
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Find the spatial filter. A run that does not converge gives a `ConvergenceWarning`.

        Args:
            X: the signals, `(samples, leads)`.
            y: the reference signal, `(samples,)`, for a method that needs one. Other methods ignore it, so the target
                of a pipeline never reaches a blind method.

        Returns:
            This estimator.

        Raises:
            ValueError: if there are too few samples for the leads, or for bad input as in `extract`.
        """
        signals = validate_data(self, X, dtype=_FLOATS)
        samples, leads = signals.shape
        if samples < leads + 2:
            raise ValueError(
                f"X has {samples} samples of {leads} leads, which is too few samples or a transposed array; "
                "an estimator takes (samples, leads)"
            )
        reference = y if self._needs_reference() else None
        if self._needs_reference() and y is None:
            raise ValueError(
                f"{self.method.name} requires y to be passed, but the target y is None; y is the reference"
            )
        result = extract(signals.T, reference=reference, **self.get_params(deep=False))
        self.components_ = np.array(result.filter, signals.dtype)[None]
        self.mixing_ = np.array(result.pattern, signals.dtype)[:, None]
        self.mean_ = signals.mean(axis=0, dtype=np.float64).astype(signals.dtype)
        self.objective_, self.n_iter_ = float(result.objective), int(result.iterations)
        self.status_, self._n_features_out = Status(int(result.status)), 1
        if not result.converged:
            warnings.warn(self.status_.advice, ConvergenceWarning, stacklevel=2)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Apply the fitted filter.

        Args:
            X: signals of the same leads, `(samples, leads)`, of any length.

        Returns:
            The source, `(samples, 1)`. On the fitted stretch it has zero mean and unit variance.

        Raises:
            ValueError: if the estimator is not fitted, or the leads differ from the fitted ones.
        """
        check_is_fitted(self, "components_")
        return (validate_data(self, X, dtype=_FLOATS, reset=False) - self.mean_) @ self.components_.T

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """Project a source back onto the leads.

        Args:
            X: the source, `(samples, 1)`.

        Returns:
            The source's contribution to each lead, plus the lead's mean, `(samples, leads)`.

        Raises:
            ValueError: if the estimator is not fitted, or `X` does not have one column.
        """
        check_is_fitted(self, "components_")
        source = check_array(X, dtype=_FLOATS)
        if source.shape[1] != 1:
            raise ValueError(f"X has {source.shape[1]} columns, but must be one source, as transform returns it")
        return source @ self.mixing_.T + self.mean_

    def _needs_reference(self) -> bool:
        return isinstance(self.method, Method) and self.method.needs_reference

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self._needs_reference()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
