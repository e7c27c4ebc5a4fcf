"""`from_objective` and `from_contrast` maximise any smooth objective."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import fecg_jax as fj
from fecg_jax import methods
from tests import oracles
from tests.oracles import TAU, unit


def blend(y, lag, weights, offset):
    """One compiled objective for all the cases. The last term is constant on the sphere, but not off it."""
    past, power = lag.delayed(y), jnp.mean(y**2)
    terms = [lag.mean((y - past) ** 2), lag.mean(y * past), jnp.mean(y**4) / power**2, lag.mean(y**2 * past**2)]
    return jnp.stack([*terms, jnp.mean(y**3), power]) @ weights + offset


def expected_blend(z, w, weights):
    y = unit(w) @ z
    now, past = y[TAU:], y[:-TAU]
    terms = [(now - past) ** 2, now * past, y**4, now**2 * past**2, y**3]
    return np.array([term.mean() for term in terms]) @ weights[:-1]


CASES = {
    "prediction error": ([-1, 0, 0, 0, 0, 0], 0),
    "least periodic": ([0, -1, 0, 0, 0, 0], 0),
    "no gradient along w": ([0, 0, 1, 0, 0, 0], 0),
    "least kurtosis": ([0, 0, -1, 0, 0, 0], 0),
    "odd": ([0, 0, 0, 0, -1, 0], 0),
    "large offset": ([-1, 0, 0, 0, 0, 0], 1e6),
    "negative offset": ([0, 0, 0, 1, 0, 0], -1e3),
    "tiny": ([-1e-9, 0, 0, 0, 0, 0], 0),
    "huge": ([0, 0, 0, -1e9, 0, 0], 0),
    "steep along w": ([0, 1, 0, 0, 0, 1e3], 0),
    "falling along w": ([0, 0, 0, 1, 0, -100], 0),
}


@pytest.mark.parametrize("case", CASES)
def test_every_run_ends_at_a_maximum_above_its_start(mixed, case):
    weights, offset = np.array(CASES[case][0], float), float(CASES[case][1])
    method, z = methods.from_objective(blend, weights=weights, offset=offset), oracles.whitened(mixed.x)
    weights = weights / np.abs(weights[:-1]).max()
    eigenvectors = np.linalg.eigh(oracles.symmetric(z, TAU))[1]  # where the autocorrelation has no slope
    for start in [*np.random.default_rng(0).normal(size=(12, 4)), eigenvectors[:, 0], eigenvectors[:, -1]]:
        run = fj.extract(mixed.x, method, TAU, init=start)
        w = np.asarray(run.weights, float)
        reached = expected_blend(z, w, weights)
        nearest_maximum = -optimize.minimize(lambda w: -expected_blend(z, w, weights), w).fun
        assert run.converged
        assert case == "odd" or np.mean((w @ z) ** 3) > 0
        assert reached >= expected_blend(z, start, weights) - 1e-5
        assert reached == pytest.approx(nearest_maximum, rel=1e-3, abs=1e-3)


def test_no_step_goes_down(mixed):
    method = methods.from_objective(lambda y, lag: -lag.mean((y - lag.delayed(y)) ** 2))
    curve = np.asarray(fj.learning_curve(mixed.x, method, TAU, key=0, iterations=30))
    assert np.diff(curve).min() > -1e-5
    assert curve[-1] > curve[0] + 0.5


def test_an_objective_of_the_papers_follows_their_steps(mixed):
    own = methods.from_objective(lambda y, lag: lag.mean(y**2 * lag.delayed(y) ** 2))
    z, w = oracles.whitened(mixed.x), unit(np.array([0.5, -0.3, 0.7, 0.4]))
    found = np.asarray(fj.extract(mixed.x, own, TAU, init=w, max_iter=3).weights)
    for _ in range(3):
        w = unit(oracles.gabse(z, w, TAU, "square"))
    np.testing.assert_allclose(found * np.sign(found @ w), w, atol=1e-5)


def test_a_concave_contrast_finds_the_flattest_source():
    rng = np.random.default_rng(0)
    sources = np.stack([rng.uniform(-1, 1, 2000), rng.laplace(size=2000), rng.normal(size=2000)])
    run = fj.extract(rng.normal(size=(3, 3)) @ sources, methods.from_contrast(lambda u: -(u**4)))
    assert oracles.correlation(run.source, sources[0]) > 0.99


def test_a_constant_objective_stalls(mixed):
    for weights in np.zeros(6), np.full(6, np.nan), np.eye(6)[5], -1e6 * np.eye(6)[5]:
        method = methods.from_objective(blend, weights=weights, offset=0.0)
        assert int(fj.extract(mixed.x, method, TAU, init=np.ones(4)).status) == fj.Status.STALLED


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        methods.from_contrast("linear"),
        methods.accelerated(methods.from_objective(lambda y: jnp.mean(y**2) / jnp.var(y))),
        methods.gradient_ascent(methods.from_objective(lambda y: 1)),
    ],
    ids=lambda method: method.name,
)
def test_a_constant_stalls_however_it_is_maximised(mixed, method):
    assert int(fj.extract(mixed.x, method).status) == fj.Status.STALLED


def test_an_odd_objective_of_y_alone_keeps_its_sign_and_needs_no_delay(mixed):
    run = fj.extract(mixed.x, methods.from_objective(lambda y, sign=-1: sign * jnp.mean(y**3)))
    assert run.converged
    assert float(run.objective) == pytest.approx(-np.mean(np.asarray(run.source) ** 3), rel=1e-4)
    assert run.objective > 1


@pytest.mark.parametrize(
    ("objective", "cause"),
    [(lambda y, lag: lag.mean(y * lag.delayed(y)), "needs a delay"), (lambda y, _: y**4, "one number")],
)
def test_an_objective_that_cannot_run_says_why(mixed, objective, cause):
    with pytest.raises(ValueError, match=cause):
        fj.extract(mixed.x, methods.from_objective(objective))


@pytest.mark.slow
def test_the_derivative_through_the_steps_agrees_with_finite_differences(mixed, float64):
    probe = np.random.default_rng(0).normal(size=mixed.x.shape[1])

    @jax.jit
    @jax.value_and_grad
    def loss(b):
        method = methods.from_objective(lambda y, lag, b: -lag.mean((y**2 - b * lag.delayed(y)) ** 2), b=b)
        return fj.extract(mixed.x, method, TAU, key=0, tol=1e-24, unroll=60).source @ probe

    np.testing.assert_allclose(loss(0.5)[1], (loss(0.5001)[0] - loss(0.4999)[0]) / 2e-4, rtol=1e-3)
