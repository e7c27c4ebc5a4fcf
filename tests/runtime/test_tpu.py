"""The loop that replaces `vmap` on a TPU. It runs here on the CPU, and is compared with plain JAX."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax._runtime.tpu import in_turn_on_tpu

X = np.random.default_rng(0).normal(size=(3, 5, 7)).astype(np.float32)


def plain(x, gain):
    return {"sum": jnp.sum(jnp.sin(gain * x) ** 2), "peak": jnp.argmax(x), "shared": 2 * gain}


def wrapped(x, gain):
    return in_turn_on_tpu(lambda: plain(x, gain))


def total(function):
    return lambda x, gain: jnp.sum(function(x, gain)["sum"])


TRANSFORMATIONS = {
    "none": lambda f: f,
    "vmap": lambda f: jax.vmap(f, (1, None)),
    "vmap of vmap": lambda f: jax.vmap(jax.vmap(f, (0, None)), (2, None)),
    "vmap of the other argument": lambda f: lambda x, gain: jax.vmap(f, (None, 0))(x, gain * jnp.arange(4.0)),
    "grad of vmap": lambda f: jax.grad(total(jax.jit(jax.vmap(f, (0, None)))), (0, 1)),
    "vmap of grad": lambda f: jax.vmap(jax.grad(total(f), (0, 1)), (0, None)),
    "hessian": lambda f: jax.hessian(total(jax.vmap(f, (0, None))), 1),
}


@pytest.mark.fast
@pytest.mark.parametrize("branch", ["tpu", "default"])
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_the_results_are_those_of_plain_jax(name, branch, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda items, **branches: branches[branch](items))
    found, expected = (TRANSFORMATIONS[name](function)(X, 0.7) for function in (wrapped, plain))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6), found, expected)


@pytest.mark.slow
def test_a_tpu_takes_recordings_in_turn_and_a_gpu_together(monkeypatch):
    monkeypatch.setenv("FECG_LAYOUT", "accelerator")
    traced = jax.jit(jax.vmap(lambda x: fj.detect(x, 500))).trace(jax.ShapeDtypeStruct((37, 2, 5000), np.float32))

    def are_batched(platform):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        return {shape.startswith("37x") for shape in re.findall(r"stablehlo\.fft .*?\(tensor<(\w+)", text)}

    assert are_batched("tpu") == {False}
    assert are_batched("cuda") == {True}


@pytest.mark.slow
def test_the_chain_has_the_same_gradient_in_both_layouts(monkeypatch):
    x = fj.simulate.abdominal(1, 10, 500).signals

    def gradient():
        return jax.jit(jax.grad(lambda x: jnp.sum(fj.detect(x, 500).source ** 4)))(x)

    expected = gradient()
    monkeypatch.setenv("FECG_LAYOUT", "accelerator")
    assert np.linalg.norm(gradient() - expected) < 0.01 * np.linalg.norm(expected)
