import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fecg_jax import Lag, Status
from fecg_jax.bse.core.contrasts import derivative, logcosh
from fecg_jax.bse.core.joint import joint_diagonalise
from fecg_jax.bse.core.loop import Limits

pytestmark = pytest.mark.fast


@pytest.mark.parametrize(("dtype", "limit"), [(np.float32, 5e-6), (np.float64, 1e-14)])
def test_logcosh_keeps_its_relative_accuracy(dtype, limit):
    u = np.concatenate([np.logspace(-8, 2.5, 3000), -np.linspace(0.01, 12, 3000)]).astype(dtype)
    exact = np.log1p(2 * np.sinh(u.astype(float) / 2) ** 2)
    with jax.enable_x64(dtype == np.float64):
        np.testing.assert_allclose(jax.jit(logcosh)(u), exact, rtol=limit)
        np.testing.assert_allclose(derivative(logcosh)(jnp.asarray(u)), np.tanh(u.astype(float)), rtol=limit)


def test_a_delay_does_not_wrap_around():
    y, lag = jnp.arange(1.0, 7.0), Lag(jnp.int32(2), 6)
    np.testing.assert_array_equal(lag.delayed(y), [0, 0, 1, 2, 3, 4])
    assert lag.mean(y) == pytest.approx(4.5)


def test_a_fractional_delay_interpolates():
    time = np.arange(200, dtype=np.float32)
    delayed = Lag(jnp.float32(7.3), 200).delayed(jnp.sin(time / 5))
    np.testing.assert_allclose(delayed[10:], np.sin((time[10:] - 7.3) / 5), atol=2e-4)


def test_joint_diagonaliser_recovers_a_known_rotation():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    matrices = np.stack([rotation @ np.diag(rng.normal(size=5)) @ rotation.T for _ in range(4)]).astype(np.float32)
    run = jax.jit(joint_diagonalise)(matrices, np.ones(5, bool), Limits(1e-10, 50))
    assert int(run.status) == Status.CONVERGED
    np.testing.assert_allclose(np.abs(np.asarray(run.w) @ rotation).max(axis=1), 1, atol=1e-5)
