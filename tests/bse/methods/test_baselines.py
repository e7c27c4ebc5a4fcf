"""The floors and the ceiling."""

import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax import methods
from tests import oracles, processes
from tests.oracles import TAU, correlation


def test_start_only_returns_the_most_periodic_direction(mixed):
    z, start = oracles.whitened(mixed.x), fj.extract(mixed.x, methods.start_only(), TAU)
    assert correlation(start.source, np.linalg.eigh(oracles.symmetric(z, TAU))[1][:, -1] @ z) > 1 - 1e-6
    assert (int(start.status), int(start.iterations)) == (fj.Status.CONVERGED, 0)


def test_a_random_filter_is_uniform_on_the_sphere(mixed):
    runs = [fj.extract(mixed.x, methods.random_filter(), key=key) for key in range(300)]
    weights = np.array([run.weights for run in runs])
    np.testing.assert_allclose(weights.T @ weights / 300, np.eye(4) / 4, atol=0.05)
    assert all(run.converged for run in runs)
    np.testing.assert_allclose(fj.extract(mixed.x, methods.random_filter(), TAU).weights, weights[0], atol=1e-6)


def test_the_oracle_is_the_least_squares_filter_under_any_whitening(mixed):
    x = mixed.x + np.random.default_rng(1).normal(size=mixed.x.shape)
    best = np.linalg.lstsq((x - x.mean(axis=1, keepdims=True)).T, mixed.sources[0])[0]
    for whitening in oracles.whitener(x), np.eye(4):
        found = fj.extract(x, methods.oracle(), reference=mixed.sources[0], whitening=whitening)
        np.testing.assert_allclose(found.filter, best / np.std(best @ x), atol=1e-4)
        assert found.converged


@pytest.mark.slow
def test_an_extraction_imports_neither_optax_nor_scipy():
    script = """
import sys, fecg_jax as fj
fj.methods.gabse(), fj.extract, fj.sweep, fj.metrics.snr_db
print(sorted({"optax", "scipy.fft", "scipy.interpolate", "sklearn"} & set(sys.modules)))
"""
    assert processes.finish(processes.start("-c", script)).strip() == "[]"
