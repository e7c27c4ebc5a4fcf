"""One instance of every method, for the tests that must hold for all of them."""

import jax.numpy as jnp
import optax
import pytest

from fecg_jax import methods


def _periodic_covariance(z, lag):
    return jnp.matmul(z, lag.delayed(z).T, precision="highest")[None]


_PARTS = {
    "accelerated": lambda: methods.accelerated(methods.gabse()),
    "chain": lambda: methods.chain(methods.autocorrelation(), methods.kurtosis()),
    "from_contrast": lambda: methods.from_contrast(lambda u: u**4),
    "from_matrices": lambda: methods.from_matrices(_periodic_covariance),
    "from_objective": lambda: methods.from_objective(lambda y, lag: lag.mean((y * lag.delayed(y)) ** 2)),
    "gradient_ascent": lambda: methods.gradient_ascent(optimizer=optax.sgd(0.2, momentum=0.3)),
    "wold": lambda: methods.wold(sources=2),
}
METHODS = {name: _PARTS.get(name, getattr(methods, name))() for name in methods.__all__}
# As test parameters. Each compiles its own programs, so all but one method of each paper are marked as slow.
_MAIN = "autocorrelation", "gabse", "reference_correlation", "temporal_fastica", "kurtosis_autocorrelation"


def parameters(names=METHODS):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in _MAIN)) for name in names]
