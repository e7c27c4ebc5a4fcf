import jax
import numpy as np
import pytest
from scipy import stats

import fecg_jax as fj

OVER = {
    "scale": [1.0, 2.0, 5.0],
    "reduce": {"mean": jax.numpy.mean, "max": jax.numpy.max},
    "size": [3, 7],
    "shift": [0, 10],
}


def trial(key, scale, reduce, size, shift):
    return {
        "value": reduce(scale * jax.random.uniform(key, (size,))) + jax.numpy.float32(shift),
        "pair": jax.numpy.ones(2),
    }


@pytest.mark.fast
def test_every_point_gets_the_same_keys_and_a_checkpoint(tmp_path, compilations):
    fj.monte_carlo(jax.random.normal, 0, 2)
    compilations.clear()
    fj.monte_carlo(trial, 0, 4, over=OVER, checkpoint=tmp_path)
    assert len(compilations) == 1
    results = fj.monte_carlo(trial, 0, 6, over=OVER, checkpoint=tmp_path)
    assert (results["value"].shape, results["pair"].shape) == ((3, 2, 2, 2, 6), (3, 2, 2, 2, 6, 2))
    draws = np.array([jax.random.uniform(jax.random.fold_in(jax.random.key(0), i), (7,)) for i in range(6)])
    np.testing.assert_allclose(results["value"][2, 1, 1, 0], 5 * draws.max(axis=1), rtol=1e-6)
    np.testing.assert_allclose(results["value"][1, 0, 1, 1], 2 * draws.mean(axis=1) + 10, rtol=1e-6)
    np.testing.assert_array_equal(fj.load_study(tmp_path)["value"], results["value"])
    with pytest.raises(ValueError, match="different grid"):
        fj.monte_carlo(trial, 0, 6, over=OVER | {"scale": [1.0, 2.0, 6.0]}, checkpoint=tmp_path)


@pytest.mark.parametrize("over", [{"a": []}, {"a": 3}, {"a": "xy"}, [1, 2]])
def test_a_bad_grid_is_refused(over):
    with pytest.raises(ValueError, match="over"):
        fj.monte_carlo(lambda key, a: a, 0, 2, over=over)


def test_the_summary_agrees_with_scipy():
    values, status = np.random.default_rng(0).normal(size=(2, 50)), np.zeros((2, 50), int)
    values[1, :3], status[1, 3:5], status[0, 0] = np.nan, fj.Status.FLAT_DATA, fj.Status.MAX_ITER
    over = {"method": [fj.methods.gabse(), fj.methods.bcbse()]}
    table, sound = fj.summarize({"x": values, "hit": values > 1, "status": status}, over), values[1, 5:]
    assert (table["method"].tolist(), table["x.failed"].tolist()) == (["gabse", "bcbse"], [0, 5])
    expected = sound.mean(), *stats.ttest_1samp(sound, 0).confidence_interval(), np.median(sound)
    expected += tuple(stats.quantile_test(sound).confidence_interval())
    names = "mean", "low", "high", "median", "median_low", "median_high"
    np.testing.assert_allclose([table[f"x.{name}"][1] for name in names], expected)
    assert fj.summarize(np.zeros(1000, bool))["high"][0] == pytest.approx(1 - 0.025**0.001)
    with pytest.raises(ValueError, match="check over"):
        fj.summarize(values, {"a": [1, 2, 3]})


def test_a_value_out_of_range_is_refused_before_it_is_traced():
    def beats(key, fetal_bpm):
        return fj.simulate.abdominal(key, 2, 100, fetal_bpm=fetal_bpm).fetal_slots

    with pytest.raises(ValueError, match=r"fetal_bpm = 1400.*from 30 to 300"):
        fj.monte_carlo(beats, 0, 2, over={"fetal_bpm": [120, 1400, 160]})
