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


@pytest.mark.parametrize("name", parameters(name for name in METHODS if name not in ("semibse", "from_matrices")))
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


def rough_terms(y, lag, weights, power):
    """Kinks, and powers of samples that are exactly zero. Only the last term can hold a maximum on a kink."""
    past = lag.delayed(y)
    terms = [abs(y * past) ** power, jnp.maximum(y, 0) ** (power + 1), -(abs(y - past) ** power), abs(y * past)]
    terms += [jnp.linalg.norm(jnp.stack([y * past, y * lag.delayed(past)]), axis=0), jnp.sqrt(power - 1.25) * y**4]
    return jnp.stack([lag.mean(term) for term in [*terms, -abs(y - past)]]) @ weights


@jax.jit
@jax.value_and_grad
def rough_summary(at, weights):
    x, power = at[:-1].reshape(4, -1), at[-1]
    return summary(fj.extract(x, methods.from_objective(rough_terms, weights=weights, power=power), TAU, **TIGHT))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(18))
def test_objectives_with_kinks_and_powers(seed):
    rng = np.random.default_rng(seed)
    at = np.append(oracles.known_mixture(seed=seed).x, rng.uniform(1.3, 2.5))
    weights = np.eye(7)[seed % 6] + (seed >= 6) * np.append(rng.uniform(size=6), 0)
    direction = rng.normal(size=at.shape)
    expected = finite_difference(lambda at: rough_summary(at, weights)[0], at, direction, step=1e-7)
    assert rough_summary(at, weights)[1] @ direction == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weights", "power"),
    [(np.zeros(7), 1.5), (np.eye(7)[6], 1.5), (np.eye(7)[0] + np.eye(7)[5], 1.25)],
    ids=["constant", "maximum on a kink", "infinite slope"],
)
def test_a_derivative_that_does_not_exist_is_not_a_number(mixed, weights, power):
    value, gradient = rough_summary(np.append(mixed.x, power), weights)
    assert np.isfinite(value)
    assert not np.isfinite(gradient[-1])


def test_a_run_without_a_derivative_spoils_no_other_under_jit_vmap_and_grad(mixed):
    def contrast(gain, u):
        return gain * abs(u) ** 1.5

    @jax.jit
    @jax.value_and_grad
    def loss(x, counted):
        def run(gain):
            return fj.extract(x, methods.gabse(Partial(contrast, gain)), TAU + 0.5, **TIGHT).source @ PROBE

        return jax.vmap(run)(jnp.array([1.0, 0.0])) @ counted  # the second run stalls

    first, direction = np.array([1.0, 0.0]), np.random.default_rng(0).normal(size=mixed.x.shape)
    expected = finite_difference(lambda x: loss(x, first)[0], mixed.x, direction, step=1e-7)
    assert np.sum(loss(mixed.x, first)[1] * direction) == pytest.approx(expected, rel=1e-4)
    assert np.isnan(loss(mixed.x, 1 - first)[1]).all()


def test_whitening(mixed):
    check(lambda x: jnp.sum(fj.whiten(x).signals @ PROBE) + fj.whiten(x).matrix.sum(), mixed.x)


def test_deflation_under_jit_vmap_and_grad(mixed):
    def stages(x):
        return summary(fj.deflate(x, [(methods.autocorrelation(), tau) for tau in (TAU, 83)], **TIGHT))

    check(lambda x: jax.vmap(stages)(x).sum(), np.stack([mixed.x, mixed.x[::-1]]))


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
