"""The robust levels against NumPy's."""

import jax
import numpy as np
import pytest

from fecg_jax.chain.signal.statistics import median_of


@pytest.mark.parametrize("count", [1, 2, 7, 10, 40])
def test_the_median_of_some_values(count):
    rng = np.random.default_rng(count)
    values, counted = rng.normal(size=(2, 9, 40)).astype(np.float32), rng.permutation(40) < count
    values[1] = values[1].round()  # ties
    np.testing.assert_allclose(jax.jit(median_of)(values, counted), np.median(values[..., counted], axis=-1), atol=2e-5)
