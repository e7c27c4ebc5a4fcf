import jax
import numpy as np
import optax
import pytest

import fecg_jax as fj
from fecg_jax import methods
from tests import oracles
from tests.catalogue import METHODS, parameters
from tests.oracles import TAU, correlation

TESTED_ELSEWHERE = "from_matrices", "oracle", "random_filter", "start_only"


@pytest.mark.parametrize("name", parameters(name for name in METHODS if name not in TESTED_ELSEWHERE))
def test_finds_a_periodic_source_under_jit_and_vmap(name):
    cases = [oracles.known_mixture(2000, seed) for seed in range(3)]
    x = np.stack([case.x for case in cases])
    x[2, 1, 5] = np.nan
    reference = cases[0].reference if METHODS[name].needs_reference else None
    run = jax.jit(jax.vmap(lambda x, method: fj.extract(x, method, TAU, reference=reference), (0, None)))
    found = run(x, METHODS[name])
    for source, case in zip(found.source[:2], cases, strict=False):
        assert np.corrcoef(source, case.sources[0])[0, 1] > 0.95
    assert found.converged[:2].all() or name == "semibse"  # whose fixed rate on |error| never settles
    assert int(found.status[2]) == fj.Status.NONFINITE_DATA


@pytest.mark.parametrize(
    "name",
    [
        "gabse",
        "reference_mse",
        "reference_correlation",
        "temporal_nongaussian",
        "temporal_fastica",
        "kurtosis_autocorrelation",
        "robust_kurtosis_autocorrelation",
    ],
)
def test_daisy_from_the_default_start(daisy, name):
    x, fetus = daisy
    beats = np.flatnonzero(
        (np.abs(fetus) > 3) & (np.abs(fetus) == np.max([np.roll(abs(fetus), k) for k in range(-20, 21)], 0))
    )
    assert len(beats) == 22
    reference = fj.reference_from_beats(beats, 2500) if METHODS[name].needs_reference else None
    one = fj.extract(x, METHODS[name], 112, reference=reference)
    assert one.converged
    assert correlation(one.source, fetus) >= 0.97


@pytest.mark.parametrize("name", ["kurtosis_autocorrelation", "robust_kurtosis_autocorrelation"])
def test_a_schedule_does_not_stop_in_its_capture_stage(daisy, name):
    assert correlation(fj.extract(daisy[0], METHODS[name], 114, tol=1e-5).source, daisy[1]) > 0.97


def test_the_mixing_matrix_does_not_matter(mixed):
    rng, first = np.random.default_rng(3), fj.extract(mixed.x, METHODS["gabse"], TAU)
    for _ in range(5):
        other = fj.extract(rng.normal(size=(4, 4)) @ mixed.sources, METHODS["gabse"], TAU)
        np.testing.assert_allclose(other.source, first.source, atol=2e-3)


@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_gradient_ascent_takes_any_optimiser(mixed, optimizer):
    with jax.numpy_dtype_promotion("standard"):  # optax needs it
        method = methods.gradient_ascent(methods.gabse(), optimizer)
        one = fj.extract(mixed.x, method, TAU, init=[0.5, -0.3, 0.7, 0.4], tol=1e-9, max_iter=500)
    assert correlation(one.source, mixed.sources[0]) > 0.99


def test_accelerated_runs_end_at_maxima_in_fewer_steps(daisy):
    x, fetus = daisy
    z = oracles.whitened(x)
    plain, fast = (fj.sweep(x, METHODS[name], [106, 112, 130], starts=32, key=1) for name in ("gabse", "accelerated"))
    assert fast.converged.all()
    assert fast.iterations.mean() < plain.iterations.mean() / 2
    found = [sum(correlation(f @ x, fetus) > 0.9 for f in np.asarray(grid.filter[1])) for grid in (plain, fast)]
    assert found[1] >= found[0] > 0
    weights = np.asarray(fast.filter).reshape(-1, 8) @ np.linalg.inv(oracles.whitener(x))
    for w, tau in zip(weights, np.asarray(fast.tau).ravel(), strict=True):

        def gradient(w, tau=tau):
            return oracles.gabse(z, w, tau, "logcosh")

        hessian = np.stack([oracles.finite_difference(gradient, w, axis) for axis in np.eye(8)])
        basis, height = np.linalg.svd(w[None])[2][1:], w @ gradient(w)
        assert np.linalg.norm(basis @ gradient(w)) < 5e-3 * height
        assert np.linalg.eigvalsh(basis @ hessian @ basis.T).max() < height * 1.001


@pytest.mark.fast
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: methods.gabse("tanh"), "unknown contrast"),
        (lambda: methods.gabse(lambda u: u.sum()), "elementwise"),
        (lambda: methods.fastica("square"), "step is zero"),
        (lambda: methods.accelerated(methods.kurtosis_autocorrelation()), "fixed objective"),
        (lambda: methods.sobi([0, 1]), "lags"),
        (lambda: methods.gradient_ascent(optimizer="adam"), "optax"),
    ],
)
def test_bad_arguments_name_their_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
