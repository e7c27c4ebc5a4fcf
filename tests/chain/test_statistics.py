"""The robust levels against NumPy's."""

import jax
import numpy as np
import pytest

from fecg_jax.chain.signal import windows
from fecg_jax.chain.signal.statistics import median_of


@pytest.mark.parametrize("count", [1, 2, 7, 10, 40])
def test_the_median_of_some_values(count):
    rng = np.random.default_rng(count)
    values, counted = rng.normal(size=(2, 9, 40)).astype(np.float32), rng.permutation(40) < count
    values[1] = values[1].round()  # ties
    np.testing.assert_allclose(jax.jit(median_of)(values, counted), np.median(values[..., counted], axis=-1), atol=2e-5)


@pytest.mark.parametrize("length", [1, 40, 600])  # short rows compare all pairs, and long ones do not
def test_running_sums_and_maxima_equal_numpy_s(length):
    x = jax.numpy.asarray(np.random.default_rng(length).integers(-50, 50, (2, length)))
    np.testing.assert_array_equal(windows.running_sum(x), np.cumsum(x, axis=1))
    np.testing.assert_array_equal(windows.running_max(x), np.maximum.accumulate(x, axis=1))
    np.testing.assert_array_equal(windows.running_max(x, True), np.maximum.accumulate(x[:, ::-1], axis=1)[:, ::-1])
