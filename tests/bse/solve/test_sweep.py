import jax
import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax import Status, methods
from tests.catalogue import METHODS
from tests.oracles import TAU, correlation

TAUS = [TAU - 1, TAU, 83]
SQUARE = methods.gabse("square")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("gabse", marks=pytest.mark.fast),
        "reference_mse",
        "temporal_fastica",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("kurtosis_autocorrelation", "from_objective", "accelerated")
        ),
    ],
)
def test_each_run_equals_extract_from_its_start(float64, mixed, name):
    options = {"reference": mixed.reference if METHODS[name].needs_reference else None, "max_iter": 40}
    grid = fj.sweep(mixed.x, METHODS[name], TAUS, starts=7, key=jax.random.key(0), width=3, **options)
    assert grid.filter.shape == (3, 7, 4)
    for i, j in np.ndindex(3, 7):
        one = fj.extract(mixed.x, METHODS[name], TAUS[i], init=np.asarray(grid.init)[i, j], **options)
        for field in ("filter", "objective", "iterations", "status"):
            np.testing.assert_allclose(np.asarray(getattr(grid, field))[i, j], getattr(one, field), atol=1e-7)


def test_moments_give_the_answers_of_the_samples(float64, mixed):
    on_moments, on_samples = (
        fj.sweep(mixed.x, methods.gabse(contrast), TAUS, starts=1100, key=0) for contrast in ("square", lambda u: u * u)
    )
    np.testing.assert_allclose(on_moments.filter, on_samples.filter, atol=1e-8)
    np.testing.assert_array_equal(on_moments.iterations, on_samples.iterations)


@pytest.mark.fast
def test_a_second_call_compiles_nothing(mixed, compilations):
    fj.sweep(mixed.x[:, :888], SQUARE, range(45, 50), starts=5, key=jax.random.key(0))
    assert compilations
    key = jax.random.key(1)
    compilations.clear()
    fj.sweep(mixed.x[:, :888], methods.gabse("square"), range(30, 60), starts=5, key=key, tol=1e-4, max_iter=9)
    assert not compilations


@pytest.mark.fast
def test_batches_of_recordings_and_bad_delays_under_vmap(mixed):
    x = np.stack([mixed.x, mixed.x[::-1], np.nan * mixed.x])
    grids = jax.jit(jax.vmap(lambda x, taus: fj.sweep(x, SQUARE, taus, starts=4), (0, None)))(x, np.array([0, 49, TAU]))
    assert (np.asarray(grids.status[:2, 0]) == Status.BAD_DELAY).all()
    assert (np.asarray(grids.status[2]) == Status.NONFINITE_DATA).all()
    best = grids.best()
    assert best.tau[:2].tolist() == [TAU, TAU]
    assert correlation(np.asarray(best.filter[1]) @ x[1], mixed.sources[0]) > 0.99


def test_the_chunk_size_and_the_width_change_nothing(mixed):
    first, second = (
        fj.sweep(mixed.x, SQUARE, range(48, 53), starts=9, key=0, **how) for how in ({}, {"chunk_size": 3, "width": 2})
    )
    np.testing.assert_allclose(first.objective, second.objective, rtol=1e-4)


def test_daisy_picks_the_fetus_unaided(daisy):
    x, fetus = daisy
    best = fj.sweep(x, methods.gabse(), range(100, 146)).best()
    assert best.tau == 112
    assert correlation(np.asarray(best.filter) @ x, fetus) >= 0.97


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"taus": []}, "not empty"),
        ({"taus": [5, 1000]}, "tau = 1000"),
        ({"taus": TAUS, "starts": 0}, "starts"),
        ({"taus": TAUS, "starts": np.zeros((2, 4))}, "zero start"),
    ],
)
def test_bad_input_names_its_cause(mixed, options, cause):
    with pytest.raises(ValueError, match=cause):
        fj.sweep(mixed.x, SQUARE, **options)


def test_a_rough_start_ends_at_a_maximum_of_the_exact_objective(mixed):
    x, exact = mixed[0], fj.methods.gabse()
    method = fj.methods.accelerated(exact, rough=fj.methods.gabse("square"))
    grid = fj.sweep(x, method, [112], starts=4, key=0)
    for init, objective in zip(grid.init[0], grid.objective[0].tolist(), strict=True):
        one = fj.extract(x, method, 112, init=init)
        assert one.objective == pytest.approx(objective, rel=1e-4)
        assert fj.extract(x, exact, 112, init=one.weights + 0.01).objective == pytest.approx(objective, rel=1e-3)
