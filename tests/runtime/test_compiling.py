import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fecg_jax._runtime import compiling, options
from tests import processes

pytestmark = pytest.mark.fast


def product(x):
    return jnp.sin(x) * jnp.cos(x)


def test_a_long_program_is_compiled_with_options_of_its_own(monkeypatch):
    monkeypatch.setattr(options, "_LONG_PROGRAM", 2)
    x = np.arange(5, dtype=np.float32)
    short, long = jax.jit(jnp.sin).trace(x), jax.jit(product).trace(x)
    assert ["xla_backend_optimization_level" in options.options_for(one) for one in (short, long)] == [False, True]
    np.testing.assert_allclose(compiling.compiled(compiling.Call(product, (), (x,)))(x), np.sin(2 * x) / 2, atol=1e-6)


def test_a_program_whose_constants_are_hidden_arguments_is_not_reused():
    script = """
import jax, numpy as np, fecg_jax as fj
for fill in (1, 2):
    table = np.append(0, np.full(299, fill)).astype(np.float32)
    print(*fj.monte_carlo(lambda key: jax.numpy.asarray(table)[jax.random.randint(key, (), 1, 300)], 0, 1))
"""
    output = processes.finish(processes.start("-c", script, JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS="1"))
    assert output.split() == ["1.0", "2.0"]
