import jax
import numpy as np
import pytest

import fecg_jax as fj
from tests import oracles

pytestmark = pytest.mark.fast


def error(white):
    z = np.asarray(white.signals, float)
    alive = np.asarray(white.matrix).any(axis=1)
    return np.abs(z @ z.T / z.shape[1] - np.diag(alive)).max()


def test_matches_the_cholesky_whitener(float64, mixed):
    white = fj.whiten(mixed.x)
    np.testing.assert_allclose(white.matrix, oracles.whitener(mixed.x), atol=1e-9)
    np.testing.assert_allclose(white.signals, oracles.whitened(mixed.x), atol=1e-9)
    np.testing.assert_allclose(white.mean, mixed.x.mean(axis=1), atol=1e-12)


@pytest.mark.parametrize(("dtype", "limit"), [(np.float32, 1e-5), (np.float64, 1e-13)])
def test_ill_conditioned_mixing_keeps_every_source(mixed, dtype, limit):
    rng = np.random.default_rng(1)
    for _ in range(20):
        u, _, vt = np.linalg.svd(rng.normal(size=(4, 4)))
        with jax.enable_x64(dtype == np.float64):
            white = fj.whiten((u * np.logspace(0, -4, 4) @ vt @ mixed.sources).astype(dtype))
            assert (int(white.rank), white.signals.dtype) == (4, dtype)
        assert error(white) < limit
        kept = np.linalg.norm(np.asarray(white.signals) @ mixed.sources.T / 1000, axis=0)
        np.testing.assert_allclose(kept, 1, atol=1e-3)


def test_units_and_offsets_do_not_matter(mixed):
    x = mixed.x * np.array([[1e-18], [1.0], [1e3], [1e18]]) + np.array([[0], [1e7], [-1e9], [0]])
    np.testing.assert_allclose(fj.whiten(x).signals, oracles.whitened(mixed.x), atol=2e-4)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: np.vstack([np.full(1000, 0.1), x[1:]]),
        lambda x: np.vstack([x[:2], 1000 * x[:1], x[3:]]),
        lambda x: x - x.mean(axis=0),
    ],
    ids=["flat", "duplicated", "average reference"],
)
def test_dead_directions_are_masked_with_no_change_of_shape(mixed, spoil, wide):
    with jax.enable_x64(wide):
        white = jax.jit(fj.whiten)(spoil(mixed.x))
        assert (int(white.rank), white.signals.shape) == (3, (4, 1000))
    assert error(white) < 1e-5


def test_the_callers_whitening_is_used(mixed):
    only_the_second = np.linalg.inv(mixed.mixing)[1:2]
    one = fj.extract(mixed.x, fj.methods.gabse(), oracles.TAU, whitening=only_the_second)
    assert oracles.correlation(one.source, mixed.sources[1]) > 0.9999
