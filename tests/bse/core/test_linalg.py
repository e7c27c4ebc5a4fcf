import jax
import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax.bse.core import linalg
from fecg_jax.bse.core.contrasts import derivative, logcosh


@pytest.mark.parametrize("size", [1, 6, 64])
def test_the_factorisations_agree_with_numpy(size):
    rng = np.random.default_rng(size)
    rotation, other = (np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(2))
    values = np.logspace(0, -2, size)
    positive, general = np.float32(rotation * values @ rotation.T), np.float32(rotation * values @ other)
    np.testing.assert_allclose(linalg.positive_inverse(positive[None])[0] @ positive, np.eye(size), atol=1e-4)
    np.testing.assert_allclose(linalg.inverse(general) @ general, np.eye(size), atol=1e-4)
    whitener = linalg.inverse_cholesky(jax.numpy.asarray(positive), jax.numpy.ones(size, bool))
    np.testing.assert_allclose(whitener, np.linalg.inv(np.linalg.cholesky(positive)), atol=1e-3)
    assert abs(linalg.dominant_vector(positive) @ np.float32(rotation[:, 0])) == pytest.approx(1, abs=1e-5)
    white = np.asarray(fj.whiten(rotation * values**2 @ other @ rng.normal(size=(size, 2000))).signals)
    np.testing.assert_allclose(white @ white.T / 2000, np.eye(size), atol=1e-4)  # at a condition of 1e4


def test_a_direction_that_is_lost_in_rounding_shows_in_the_rank():
    rng = np.random.default_rng(0)
    sources, mixing = rng.laplace(size=(3, 500)), rng.normal(size=(3, 3))
    for size, rank in ((1e-3, 3), (1e-7, 2)):
        x = mixing * [1, 1, size] @ sources
        results = (
            fj.extract(x, fj.methods.fastica()),
            fj.sweep(x, fj.methods.fastica()).best(),
            fj.separate(x, fj.methods.sobi(3)),
        )
        assert [int(result.rank) for result in results] == [rank] * 3


def test_logcosh_and_its_slope_to_the_last_digits(float64):
    u = np.concatenate([np.logspace(-12, 2.5, 2000), -np.linspace(0, 25, 2001)])
    np.testing.assert_allclose(logcosh(u), np.log1p(2 * np.sinh(u / 2) ** 2), rtol=4e-15)
    np.testing.assert_allclose(derivative(logcosh)(u), np.tanh(u), rtol=4e-15)
