import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from fecg_jax._runtime.staging import staged

pytestmark = pytest.mark.fast
X = np.arange(1, 4, dtype=np.float32)


def double(x):
    return 2 * x


def square(x):
    return x * x


def test_a_call_gets_its_own_step_when_the_order_changes():
    steps = [double, square]

    def program(call, x):
        return call(steps[1], call(steps[0], x))

    np.testing.assert_array_equal(staged(program, X), (2 * X) ** 2)
    steps.reverse()
    np.testing.assert_array_equal(staged(program, X), 2 * X**2)


def test_a_call_gets_code_for_its_own_shapes_when_they_change():
    def program(call, x):
        return call(double, x[:length])

    for length in (2, 3):
        np.testing.assert_array_equal(staged(program, X), 2 * X[:length])


def test_each_step_is_compiled_once_whatever_the_program_and_the_weights(compilations):
    def scaled(activation, weight, x):
        return weight * activation(x)

    def weakly_typed(x):
        return jnp.asarray(2.0)

    def program(call, weight, x):
        return call(Partial(scaled, jnp.tanh, weight), call(weakly_typed, x))

    staged(lambda call, x: call(double, x), X)
    compilations.clear()
    for weight in (1.0, 3.0):
        np.testing.assert_allclose(staged(program, weight, X), weight * np.tanh(2), rtol=1e-6)
    staged(lambda call, x: call(weakly_typed, call(double, x)), X)
    assert len(compilations) == 2


def test_every_step_is_traced_before_the_first_one_runs():
    events = []

    def first(x):
        jax.debug.callback(lambda: events.append("first ran"))
        return x

    def second(x):
        events.append("second traced")
        return x

    staged(lambda call, x: call(second, call(first, x)), X)
    jax.effects_barrier()
    assert events == ["second traced", "first ran"]
