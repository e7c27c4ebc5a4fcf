"""A checkpoint whose grid or data grows, and studies over data."""

import shutil
from collections import Counter

import jax
import numpy as np
import pandas as pd
import pytest

import fecg_jax as fj
from fecg_jax._runtime.layout import route
from fecg_jax.studies.grids import positions, uncovered

pytestmark = pytest.mark.fast


def trial(key, scale, kind):
    return {"y": jax.numpy.float32(scale) * getattr(jax.random, kind)(key)}


def test_only_the_new_points_run(tmp_path):
    calls = Counter()

    def counted(key, scale, kind):
        jax.debug.callback(lambda scale: calls.update([(float(scale), kind)]), scale)
        return trial(key, scale, kind)

    fj.monte_carlo(counted, 0, 50, over={"scale": [1, 3], "kind": ["uniform"]}, checkpoint=tmp_path)
    over = {"scale": [3.0, 2.5, 1.0], "kind": ["normal", "uniform"]}
    calls.clear()
    grown = fj.monte_carlo(counted, 0, 50, over=over, checkpoint=tmp_path)
    replayed = {(1, "uniform"): 32, (3, "uniform"): 32}
    assert calls == {(scale, kind): 50 for scale in over["scale"] for kind in over["kind"]} | replayed

    fresh = fj.monte_carlo(trial, 0, 60, over=over)
    np.testing.assert_allclose(grown["y"], fresh["y"][..., :50], rtol=1e-6)
    extended = fj.monte_carlo(trial, 0, 60, over=over, checkpoint=tmp_path)
    np.testing.assert_allclose(extended["y"], fresh["y"], rtol=1e-6)
    stored = fj.load_study(tmp_path)
    jax.tree.map(np.testing.assert_array_equal, stored, extended)
    pd.testing.assert_frame_equal(fj.summarize(stored), fj.summarize(extended, over))
    pd.testing.assert_frame_equal(fj.compare(stored["y"], by="kind"), fj.compare(extended["y"], over, by="kind"))
    assert isinstance(stored["y"].mean(), np.float32)
    with pytest.raises(ValueError, match="another order"):
        fj.summarize(stored, over | {"scale": [1.0, 2.5, 3.0]})


def test_a_refused_study_adds_nothing_and_unfinished_points_hide_nothing(tmp_path):
    first, grown = ({"scale": scales, "kind": ["normal"]} for scales in ([1.0], [1.0, 2.0]))
    results = fj.monte_carlo(trial, 0, 6, over=first, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="different trial"):
        fj.monte_carlo(lambda key, scale, kind: trial(key, -scale, kind), 0, 6, over=grown, checkpoint=tmp_path)
    np.testing.assert_array_equal(fj.load_study(tmp_path)["y"], results["y"])

    fj.monte_carlo(trial, 0, 2, over=grown, checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="have 6 trials, but only 2"):
        assert fj.load_study(tmp_path)["y"].shape == (2, 1, 2)
    np.testing.assert_array_equal(fj.load_study(tmp_path, first)["y"], results["y"])

    shutil.rmtree(tmp_path / "added-0001")  # as if the study was killed before it made this folder
    with pytest.warns(UserWarning, match="only 0"):
        fj.load_study(tmp_path)
    resumed = fj.monte_carlo(trial, 0, 6, over=grown, checkpoint=tmp_path)
    np.testing.assert_allclose(resumed["y"], [results["y"][0], 2 * results["y"][0]], rtol=1e-6)


def test_the_new_blocks_cover_each_missing_point_once():
    rng, grid = np.random.default_rng(0), {"a": [0, 1, 2], "b": [0, 1, 2, 3], "c": ["x", "y"]}
    for _ in range(50):
        stored = [{name: [x for x in labels if rng.random() < 0.7] for name, labels in grid.items()} for _ in range(2)]
        covered = np.zeros((3, 4, 2), int)
        for block in stored:
            covered[positions(block, grid)] = 1
        for block in uncovered(grid, stored):
            covered[positions(block, grid)] += 1
        assert (covered == 1).all()


def on_item(key, item, gain):
    return gain * item["x"].sum() + jax.random.uniform(key)


DATA = {"x": np.random.default_rng(0).normal(size=(11, 3)).astype(np.float32)}
GAINS = {"gain": [1.0, 2.0]}


def expected():
    noise = np.array([jax.random.uniform(jax.random.fold_in(jax.random.key(0), i)) for i in range(11)])
    return np.outer([1, 2], DATA["x"].sum(axis=1)) + noise


def test_each_item_meets_its_own_key_in_any_layout_and_under_jit():
    def study(data, **options):
        return fj.monte_carlo(on_item, key=0, data=data, over=GAINS, **options)

    with route("cuda"):
        side_by_side = study(DATA)
    for results in (study(DATA), study(DATA, chunk_size=4, width=3), side_by_side, jax.jit(study)(DATA)):
        np.testing.assert_allclose(results, expected(), atol=1e-5)
    np.testing.assert_allclose(study(DATA, trials=2), expected()[:, :2], atol=1e-5)


def test_other_data_compiles_nothing(compilations):
    fj.monte_carlo(on_item, 0, data=DATA, over=GAINS)
    compilations.clear()
    results = fj.monte_carlo(on_item, 0, data={"x": DATA["x"] + 1}, over=GAINS)
    assert not compilations
    np.testing.assert_allclose(results, expected() + np.array([[3], [6]]), atol=1e-5)


def test_a_checkpoint_takes_more_items_but_no_changed_one(tmp_path):
    def study(x):
        return fj.monte_carlo(on_item, 0, data={"x": x}, over={"gain": [1.0]}, checkpoint=tmp_path)[0]

    x = np.tile(DATA["x"], (5, 1))
    study(x[:50])
    changed = x.copy()
    changed[45] += 1  # past the trials that are run again
    for other in (changed, x[:40]):
        with pytest.raises(ValueError, match="different data"):
            study(other)
    np.testing.assert_allclose(study(x), fj.monte_carlo(on_item, 0, data={"x": x}, over=GAINS)[0], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "number of trials"),
        ({"data": (np.ones(3), np.ones(4))}, "same first axis"),
        ({"data": [1, 2]}, "same first axis"),
        ({"data": "folder"}, "real numbers"),
        ({"data": np.ones(3), "trials": 4}, "has 3 items"),
    ],
)
def test_bad_data_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        fj.monte_carlo(lambda key, item: item, 0, **options)


def test_the_fetal_period_of_a_mixture_can_be_swept():
    def source(key, period):
        return fj.simulate.mixture(key, ("fetal",), samples=1000, fetal_period=period).sources[0]

    for period, (fetus,) in zip((90, 112), fj.monte_carlo(source, 0, 1, over={"period": [90, 112]}), strict=True):
        assert 50 + np.correlate(fetus, fetus, "full")[999 + 50 :].argmax() == period
    np.testing.assert_array_equal(source(0, 112), source(0, None))
    with pytest.raises(ValueError, match=r"fetal_period.*in samples"):
        source(0, 0.45)
