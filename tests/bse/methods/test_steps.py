"""Each method's first steps against the papers' formulas, in float64."""

import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax import methods
from tests import oracles
from tests.oracles import TAU, unit

pytestmark = pytest.mark.usefixtures("float64")
START = unit(np.array([0.5, -0.3, 0.7, 0.4]))
STEPS = 3


def check(mixed, method, expected, steps=STEPS):
    reference = mixed.reference if method.needs_reference else None
    w = np.asarray(fj.extract(mixed.x, method, TAU, init=START, reference=reference, tol=0, max_iter=steps).weights)
    np.testing.assert_allclose(w * np.sign(w @ expected), expected, atol=1e-9)


def iterate(mixed, step):
    z, w = oracles.whitened(mixed.x), START
    for k in range(STEPS):
        w = unit(step(z, w, k))
    return w


@pytest.mark.parametrize("contrast", oracles.CONTRASTS)
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("gabse", marks=pytest.mark.fast),
        pytest.param("fastna", marks=pytest.mark.slow),
        "temporal_nongaussian",
    ],
)
def test_generalised_autocorrelation(mixed, name, contrast):
    expected = iterate(mixed, lambda z, w, _: getattr(oracles, name)(z, w, TAU, contrast))
    check(mixed, getattr(methods, name)(contrast), expected)


@pytest.mark.parametrize(("contrast", "mu"), [("logcosh", None), ("square", None), ("square", 0.7)])
@pytest.mark.parametrize("factory", [methods.reference_mse, methods.reference_correlation])
def test_reference_methods(mixed, factory, contrast, mu):
    z, squared = oracles.whitened(mixed.x), factory is methods.reference_mse
    expected = oracles.with_reference(z, START, TAU, contrast, mixed.reference, squared, STEPS, mu)
    check(mixed, factory(contrast, mu), expected)


def multiples(z):
    return [oracles.symmetric(z, k * TAU) for k in (1, 2, 3)]


def ascent(z, w, _):
    gradient = oracles.temporal_nongaussian(z, w, TAU, "logcosh")
    return w + 0.2 * (gradient - w * (w @ gradient))


def scheduled(**form):
    return lambda z, w, k: oracles.kurtosis(z, w, **form) + 100 / (k + 1) * oracles.symmetric(z, TAU) @ w


RULES = {
    "autocorrelation": (methods.autocorrelation(), lambda z, w, _: oracles.symmetric(z, TAU) @ w),
    "bcbse": (methods.bcbse(), lambda z, w, _: oracles.lagged(z, TAU) @ w),
    "lag_eigenvector": (methods.lag_eigenvector(3), lambda z, w, _: np.linalg.eigh(sum(multiples(z)))[1][:, -1]),
    "macbse": (methods.macbse(), lambda z, w, _: sum((w @ s @ w) * s @ w for s in multiples(z))),
    "fastica": (methods.fastica(), lambda z, w, _: oracles.fastica(z, w, "logcosh")),
    "fastica cube": (methods.fastica("cube"), lambda z, w, _: oracles.fastica(z, w, "cube")),
    "kurtosis": (methods.kurtosis(), lambda z, w, _: oracles.kurtosis(z, w)),
    "kurtosis normalised": (methods.kurtosis(True), lambda z, w, _: oracles.kurtosis(z, w, True)),
    "kurtosis as printed": (methods.kurtosis(True, True), lambda z, w, _: oracles.kurtosis(z, w, True, True)),
    "eq. 14": (methods.kurtosis_autocorrelation(), scheduled()),
    "eq. 15": (methods.robust_kurtosis_autocorrelation(), scheduled(normalised=True)),
    "eq. 15 as printed": (
        methods.robust_kurtosis_autocorrelation(as_printed=True),
        scheduled(normalised=True, as_printed=True),
    ),
    "gradient_ascent": (methods.gradient_ascent(), ascent),
}


@pytest.mark.parametrize("name", RULES)
def test_other_rules(mixed, name):
    check(mixed, RULES[name][0], iterate(mixed, RULES[name][1]))


def test_semibse(mixed):
    check(mixed, methods.semibse(), oracles.semibse(oracles.whitened(mixed.x), START, TAU, STEPS))


def test_temporal_fastica_hands_over_after_its_first_stage(mixed):
    first = fj.extract(mixed.x, methods.temporal_nongaussian(), TAU, init=START)
    both = fj.extract(mixed.x, methods.temporal_fastica(), TAU, init=START, max_iter=int(first.iterations) + 1)
    expected = unit(oracles.fastica(oracles.whitened(mixed.x), np.asarray(first.weights), "logcosh"))
    assert abs(np.asarray(both.weights) @ expected) == pytest.approx(1, abs=1e-12)


def test_fastica_agrees_with_scikit_learn(mixed):
    one = fj.extract(mixed.x, methods.fastica(), TAU, tol=1e-14)
    assert oracles.correlation(one.source, oracles.sklearn_source(mixed.x, TAU)) > 1 - 1e-9
