import jax
import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax import Status, methods
from tests import oracles
from tests.oracles import TAU, correlation

pytestmark = pytest.mark.fast
GABSE = methods.gabse()


def test_the_fields_agree_with_each_other_and_with_the_mixing(mixed):
    x = mixed.x + 40
    one = fj.extract(x, GABSE, TAU)
    source = np.asarray(one.source)
    np.testing.assert_allclose([source.mean(), source.var()], [0, 1], atol=1e-5)
    np.testing.assert_allclose(np.asarray(one.filter) @ (x - x.mean(axis=1, keepdims=True)), source, atol=1e-4)
    np.testing.assert_allclose(one.pattern, mixed.mixing[:, 0], atol=0.1)
    shaped = np.log(np.cosh(source))
    assert float(one.objective) == pytest.approx(np.mean(shaped[TAU:] * shaped[:-TAU]), rel=1e-4)


def test_the_sign_follows_the_skew_or_the_reference(mixed):
    assert np.corrcoef(fj.extract(-mixed.x, GABSE, TAU).source, mixed.sources[0])[0, 1] > 0.99
    assert (
        np.corrcoef(fj.extract(mixed.x, GABSE, TAU, reference=-mixed.reference).source, mixed.sources[0])[0, 1] < -0.99
    )


@pytest.mark.parametrize("convert", [np.ndarray.tolist, lambda x: (1000 * x).astype(np.int16)], ids=["list", "int16"])
def test_lists_and_integers_are_accepted(mixed, convert):
    assert correlation(fj.extract(convert(mixed.x), GABSE, TAU).source, mixed.sources[0]) > 0.99


def test_a_run_that_did_not_converge_says_so(mixed):
    one = fj.extract(mixed.x, GABSE, TAU, key=jax.random.key(0), max_iter=2)
    assert (bool(one.converged), int(one.iterations), int(one.status)) == (False, 2, Status.MAX_ITER)
    assert "max_iter" in Status(int(one.status)).advice


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: {"x": np.where(x > 5, np.nan, x)}, "NaN or infinite"),
        (lambda x: {"x": np.where(x > 5, np.inf, x)}, "NaN or infinite"),
        (lambda x: {"x": x.T}, r"pass x\.T"),
        (lambda x: {"x": x[:, :5], "tau": 1}, "too few samples"),
        (lambda x: {"x": x[0]}, "channels, samples"),
        (lambda x: {"x": x + 1j}, "real numbers"),
        (lambda x: {"x": 0 * x}, "flat"),
        (lambda x: {"tau": 0}, "outside 1 to 999"),
        (lambda x: {"tau": 1000}, "outside 1 to 999"),
        (lambda x: {"tau": None}, "needs a delay"),
        (lambda x: {"method": methods.gabse}, "calling a factory"),
        (lambda x: {"method": methods.reference_mse()}, "needs a reference"),
        (lambda x: {"reference": x[0, :-1]}, "length"),
        (lambda x: {"reference": np.ones(1000)}, "constant"),
        (lambda x: {"init": np.zeros(4)}, "zero start"),
        (lambda x: {"init": np.ones(3)}, "each of 4 channels"),
        (lambda x: {"init": np.ones(4), "key": 0}, "only one"),
        (lambda x: {"tol": -1}, "tol"),
    ],
)
def test_bad_input_names_its_cause(mixed, change, cause):
    with pytest.raises(ValueError, match=cause):
        fj.extract(**({"x": mixed.x, "method": GABSE, "tau": TAU} | change(mixed.x)))


def test_bad_input_under_vmap_spoils_only_its_own_run(mixed):
    x, reference = np.stack([mixed.x] * 6), np.stack([mixed.reference] * 6)
    tau, init = np.full(6, TAU), np.ones((6, 4))
    x[1, 0, 0], x[2], tau[3], reference[4], init[5] = np.inf, 3.0, 1000, 1.0, 0.0

    def run(x, tau, reference, init):
        return fj.extract(x, methods.reference_correlation(), tau, reference=reference, init=init)

    batch = jax.jit(jax.vmap(run))(x, tau, reference, init)
    names = [Status(int(status)).name for status in batch.status]
    assert names == ["CONVERGED", "NONFINITE_DATA", "FLAT_DATA", "BAD_DELAY", "BAD_REFERENCE", "BAD_START"]
    assert correlation(batch.source[0], mixed.sources[0]) > 0.99
    assert not np.asarray(batch.source[1:]).any()


def test_new_numbers_compile_nothing(mixed, compilations):
    fj.extract(mixed.x[:, :777], methods.kurtosis_autocorrelation(100), TAU)
    assert compilations
    compilations.clear()
    fj.extract(mixed.x[:, 1:778], methods.kurtosis_autocorrelation(50.5), TAU + 1, tol=1e-4, max_iter=30)
    assert not compilations


def test_a_learning_curve_takes_the_same_steps(mixed):
    z, w = oracles.whitened(mixed.x), np.full(4, 0.5)
    curve = fj.learning_curve(mixed.x, GABSE, TAU, init=w, iterations=5, metric=lambda one: one.weights)
    for seen in np.asarray(curve):
        assert abs(seen @ w) == pytest.approx(1, abs=1e-5)
        w = oracles.unit(oracles.gabse(z, w, TAU, "logcosh"))
    assert curve.shape == (6, 4)


@pytest.mark.slow
def test_deflation_and_back_projection(mixed):
    parts = fj.deflate(mixed.x, [(GABSE, TAU), (methods.autocorrelation(), 83)])
    for source, filter_, truth in zip(parts.source, np.asarray(parts.filter), mixed.sources, strict=False):
        assert correlation(source, truth) > 0.99
        assert correlation(filter_ @ mixed.x, source) > 0.9999
    assert correlation(*parts.source) < 1e-4
    np.testing.assert_allclose(fj.back_project(mixed.x, mixed.sources), mixed.x, atol=1e-3)
    expected = np.outer(mixed.mixing[:, 0], mixed.sources[0])
    assert np.std(fj.back_project(mixed.x, parts.source[0]) - expected) < 0.1 * expected.std()


def test_references_and_the_estimated_delay(mixed):
    expected = oracles.standardised(oracles.pulses(TAU, 1000, 7, 2))
    np.testing.assert_allclose(fj.reference_from_period(TAU, 1000, phase=7), expected, atol=1e-4)
    np.testing.assert_allclose(fj.reference_from_beats(range(7, 1050, TAU), 1000), expected, atol=1e-4)
    assert fj.estimate_tau(mixed.x, fs=110) == TAU
    assert fj.estimate_tau(mixed.x, fs=110, bpm=(70, 90)) == 83
