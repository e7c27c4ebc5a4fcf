import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fecg_jax.runtime import compiling

pytestmark = pytest.mark.fast


def test_a_long_program_is_compiled_with_options_of_its_own(monkeypatch):
    monkeypatch.setattr(compiling, "_LONG_PROGRAM", 2)
    x = np.arange(5, dtype=np.float32)
    short, long = jax.jit(jnp.sin).trace(x), jax.jit(lambda x: jnp.sin(x) * jnp.cos(x)).trace(x)
    assert ["xla_backend_optimization_level" in compiling._options_for(one) for one in (short, long)] == [False, True]
    np.testing.assert_allclose(compiling.compiled(long)(x), np.sin(2 * x) / 2, atol=1e-6)
