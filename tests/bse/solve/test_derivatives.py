"""Derivatives against finite differences, in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

import fecg_jax as fj
from fecg_jax import methods
from tests import oracles
from tests.catalogue import METHODS, parameters
from tests.oracles import TAU, finite_difference

pytestmark = pytest.mark.usefixtures("float64")
TIGHT = {"tol": 1e-26, "max_iter": 2000}
PROBE = np.cos(np.arange(1000.0) ** 1.5)
GABSE = methods.gabse()


def check(function, at, mode="reverse"):
    """``function`` maps the pytree ``at`` to a number. Each leaf is moved in a random direction."""
    flat, restore = ravel_pytree(jax.tree.map(lambda leaf: np.asarray(leaf, float), at))
    flat, direction = np.asarray(flat), np.random.default_rng(0).normal(size=flat.shape)
    if mode == "reverse":
        run = jax.jit(jax.value_and_grad(lambda flat: function(restore(flat))))
        slope = np.asarray(run(flat)[1]) @ direction
    else:
        run = jax.jit(lambda flat: jax.jvp(lambda flat: function(restore(flat)), (flat,), (direction,)))
        slope = float(run(flat)[1])
    assert abs(slope) > 1e-6
    assert slope == pytest.approx(finite_difference(lambda flat: run(flat)[0], flat, direction), rel=1e-5)


def summary(one):
    return jnp.sum(one.source @ PROBE) + one.filter.sum() + one.pattern.sum() + one.objective.sum()


@pytest.mark.parametrize("name", parameters(name for name in METHODS if name != "semibse"))
@pytest.mark.slow
def test_every_smooth_method(mixed, name):
    def function(at):
        return summary(fj.extract(at["x"], METHODS[name], at["tau"], reference=at["reference"], **TIGHT))

    reference = mixed.reference if METHODS[name].needs_reference else None
    check(function, {"x": mixed.x, "tau": TAU + 0.3, "reference": reference})


@pytest.mark.fast
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_whole_delay(mixed, mode):
    check(lambda x: summary(fj.extract(x, GABSE, TAU, **TIGHT)), mixed.x, mode)


def scaled_logcosh(scale, u):
    return jnp.logaddexp(scale * u, -scale * u) - jnp.log(2.0)


@pytest.mark.parametrize(
    "method",
    [methods.gabse(Partial(scaled_logcosh, 1.3)), methods.reference_mse(mu=0.7)],
    ids=["learnable contrast", "mu"],
)
def test_a_methods_parameters(mixed, method):
    check(lambda method: summary(fj.extract(mixed.x, method, TAU, reference=mixed.reference, **TIGHT)), method)


@pytest.mark.slow
def test_hessian_and_jacfwd(mixed):
    def function(p):
        return summary(fj.extract(mixed.x + p[0] * np.roll(mixed.x, 3, 1), methods.gabse("square"), p[1], **TIGHT))

    at, slope = np.array([0.1, TAU + 0.3]), jax.jit(jax.jacfwd(function))
    expected = np.stack([finite_difference(slope, at, axis) for axis in np.eye(2)])
    np.testing.assert_allclose(jax.jit(jax.hessian(function))(at), expected, rtol=1e-5)


def test_whitening(mixed):
    check(lambda x: jnp.sum(fj.whiten(x).signals @ PROBE) + fj.whiten(x).matrix.sum(), mixed.x)


@pytest.mark.slow
def test_deflation(mixed):
    check(lambda x: summary(fj.deflate(x, [(GABSE, TAU), (methods.autocorrelation(), 83)], **TIGHT)), mixed.x)


@pytest.mark.slow
def test_a_sweep(mixed):
    check(lambda x: fj.sweep(x, GABSE, [TAU - 1, TAU], starts=3, **TIGHT).best().filter.sum(), mixed.x)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["semibse", "kurtosis_autocorrelation"])
def test_unrolled(mixed, name):
    def function(at):
        return fj.extract(at[0], at[1], TAU, init=[0.5, -0.3, 0.7, 0.4], unroll=4).filter.sum()

    check(function, (mixed.x, METHODS[name]))


@pytest.mark.slow
@pytest.mark.parametrize("unroll", [None, 3])
def test_separation(mixed, unroll):
    check(lambda x: jnp.sum(fj.separate(x, methods.sobi(6), unroll=unroll, **TIGHT).sources[0] @ PROBE), mixed.x)


@pytest.mark.slow
def test_white_rank_deficient_and_bad_data_under_vmap(mixed):
    batch = np.stack([mixed.x, oracles.whitened(mixed.x), mixed.x[[0, 1, 2, 2]], mixed.x * [[1], [1], [0], [1]]])
    slope = jax.grad(lambda x: fj.extract(x, GABSE, TAU, **TIGHT).source @ PROBE)
    slopes = jax.jit(jax.vmap(slope))(np.concatenate([batch, np.nan * batch[:1]]))
    assert np.isfinite(slopes).all()
    assert (np.abs(slopes[:4]).max(axis=(1, 2)) > 1e-3).all()
    np.testing.assert_allclose(slopes[1], jax.jit(slope)(batch[1]), atol=1e-8)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_iterations(mixed):
    def memory(**how):
        slope = jax.jit(jax.grad(lambda x: fj.extract(x, methods.gabse(), TAU, **how).source @ PROBE))
        return slope.lower(mixed.x).compile().memory_analysis().temp_size_in_bytes

    assert memory(max_iter=10) == memory(max_iter=100_000) < memory(unroll=200) / 3
