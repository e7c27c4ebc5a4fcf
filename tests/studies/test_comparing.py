"""Failures, paired comparisons and their plots."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import fecg_jax as fj
from fecg_jax.report.studies import plot_summary

pytestmark = pytest.mark.fast
OVER = {"noise": [1, 2], "method": ["a", "base", "c"]}


@pytest.fixture
def scores():
    rng = np.random.default_rng(0)
    return 10 * rng.normal(size=30) + rng.normal(size=(2, 3, 30)) + np.array([[0.6, 0, 0.1], [2, 0, -0.7]])[..., None]


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    pyplot.close("all")


def test_a_method_that_always_fails_has_no_score():
    def trial(key, gain):
        x, sources, _ = fj.simulate.mixture(key, ("fetal", "gaussian"), samples=500)
        return fj.metrics.snr_db(fj.extract(gain * x, fj.methods.autocorrelation(), 112).source, sources[0])

    over = {"gain": [1.0, 0.0]}
    results = fj.monte_carlo(trial, 0, 4, over=over)
    table = fj.summarize(results, over)
    assert (table["failed"].tolist(), table["mean"].isna().tolist()) == ([0, 4], [False, True])
    row = fj.compare(results, over, by="gain").iloc[0]
    assert (row["failed"], row["pairs"], np.isnan(row["difference"]), np.isnan(row["p"])) == (4, 0, True, True)


def test_a_status_marks_the_numbers_below_it_as_failed():
    status = np.array([0, fj.Status.FLAT_DATA, fj.Status.NOISE])
    row = fj.summarize({"score": {"f1": np.array([1.0, 0, 0])}, "status": status}).iloc[0]
    assert (row["score.f1.mean"], row["score.f1.failed"]) == (0.5, 1)
    windows = np.array([[0, 0], [0, fj.Status.NO_SIGNAL], [fj.Status.BAD_DELAY, fj.Status.NO_SIGNAL]])
    row = fj.summarize({"f1": np.array([1.0, 0.5, 0]), "status": windows}).iloc[0]
    assert (row["f1.mean"], row["f1.failed"]) == (0.75, 1)


def test_runs_that_did_not_converge_are_counted_and_keep_their_scores():
    status = np.zeros((2, 5, 2), int)
    status[1, :3] = [[fj.Status.STALLED] * 2, [0, fj.Status.MAX_ITER], [fj.Status.MAX_ITER, 0]]
    status[0, 4, 0], scores = fj.Status.MAX_ITER, np.array([[0, 0, 0, 0, 0], [1, 2, np.nan, 3, 6]])
    results, over = {"snr": scores, "status": status}, {"method": ["old", "new"]}
    summary = fj.summarize(results, over)
    assert (summary["snr.unconverged"].tolist(), summary["snr.mean"].tolist()) == ([1, 2], [0, 3])
    assert fj.compare(results, over)["snr.unconverged"].tolist() == [3]
    assert "unconverged" in plot_summary(summary, "method").figure.legends[0].get_texts()[-1].get_text()


def test_a_comparison_agrees_with_scipy_and_with_holms_rule(scores):
    table = fj.compare(scores, OVER, by="method", baseline="base")
    assert table[["noise", "method"]].to_numpy().tolist() == [[1, "a"], [1, "c"], [2, "a"], [2, "c"]]
    pairs = [(scores[noise, method], scores[noise, 1]) for noise in (0, 1) for method in (0, 2)]
    wanted = [(np.mean(a - b), *stats.ttest_rel(a, b).confidence_interval()) for a, b in pairs]
    np.testing.assert_allclose(table[["difference", "low", "high"]], wanted)
    raw = np.array([stats.wilcoxon(a, b).pvalue for a, b in pairs])
    holm = [min(1, max(other * np.sum(raw >= other) for other in raw[raw <= p])) for p in raw]
    np.testing.assert_allclose(table["p"], holm)
    flipped = fj.compare(scores.swapaxes(0, 1), dict(reversed(OVER.items())), baseline="base")
    pd.testing.assert_frame_equal(flipped, table)


def test_a_pair_is_left_out_and_counted_if_either_run_failed(scores):
    scores[0, 0, :3], scores[0, 1, 2:4] = np.nan, np.inf
    row = fj.compare({"x": scores}, OVER, baseline="base").iloc[0]
    assert [row[f"x.{name}"] for name in ("pairs", "failed", "own_failed", "baseline_failed")] == [26, 4, 3, 2]
    assert row["x.difference"] == pytest.approx(np.mean(scores[0, 0, 4:] - scores[0, 1, 4:]))


def test_the_subject_is_the_unit(scores):
    repeats = np.arange(30) % 4 + 1
    strips, groups = np.repeat(scores, repeats, axis=-1), np.repeat([f"s{i}" for i in range(30)], repeats)
    pd.testing.assert_frame_equal(fj.compare(strips, OVER, groups=groups), fj.compare(scores, OVER))
    columns = ["mean", "low", "high", "median"]
    np.testing.assert_allclose(fj.summarize(strips, OVER, groups=groups)[columns], fj.summarize(scores, OVER)[columns])


def test_equal_methods_do_not_differ():
    over = {"method": [fj.methods.gabse(), fj.methods.bcbse()]}
    row = fj.compare(jnp.ones((2, 9), bool), over, baseline=over["method"][1]).iloc[0]
    assert [row[name] for name in ("method", "difference", "p")] == ["gabse", 0, 1]
    assert (
        row["low"] < -0.25 < 0.25 < row["high"]
    )  # with a true difference of 0.25, nine pairs all agree 7.5% of the time


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"by": "size"}, "must name an axis"), ({"baseline": "b"}, "one of the labels"), ({"groups": [1]}, "each of 30")],
)
def test_a_bad_comparison_is_refused(scores, options, cause):
    with pytest.raises(ValueError, match=cause):
        fj.compare(scores, OVER, **options)


@pytest.mark.parametrize("groups", [[1, np.nan, 2], ["a", np.nan, "b"], ["a", None, "b"], pd.array([1, None, 2])])
@pytest.mark.parametrize("table", [fj.summarize, fj.compare])
def test_a_missing_label_is_refused(table, groups):
    with pytest.raises(ValueError, match=r"no label.*trial 1"):
        table(np.ones((2, 3)), {"method": ["a", "b"]}, groups=groups)


def test_a_table_goes_into_latex_and_markdown(scores):
    table = fj.compare(scores, OVER, baseline="base")
    difference = f"{np.mean(scores[0, 0] - scores[0, 1]):.2f}"
    assert f"1 & a & {difference}" in table.to_latex(index=False, float_format="%.2f", escape=True)
    pytest.importorskip("tabulate")
    assert difference in table.to_markdown(index=False, floatfmt=".2f").splitlines()[2]


def test_each_further_axis_gets_panels_with_one_legend():
    over = {"size": [10, 20], "snr": [3, 1, 2], "method": ["a", "b"], "kind": ["u", "v", "w"]}
    values = np.random.default_rng(0).normal(size=(2, 3, 2, 3, 5))
    figure = plot_summary(fj.summarize({"y": values}, over), "snr").figure
    assert [ax.get_title() for ax in figure.axes] == [f"size = {n}, {kind}" for n in (10, 20) for kind in "uvw"]
    assert [[text.get_text() for text in legend.get_texts()] for legend in figure.legends] == [["a", "b"]]
    assert not any(ax.get_legend() for ax in figure.axes)
    np.testing.assert_allclose(figure.axes[4].lines[1].get_ydata(), values[1, [1, 2, 0], 1, 1].mean(axis=-1))


@pytest.mark.parametrize("x", ["noise", "method"])
def test_a_plot_shows_the_failures(scores, x):
    scores[0, 0, :7], scores[1, 2] = np.nan, np.nan
    for table in (fj.summarize(scores, OVER), fj.compare(scores, OVER, baseline="base")):
        ax = plot_summary(table, x)
        assert [text.get_text() for text in ax.texts] == ["7", "all failed"]
        assert "failed" in ax.figure.legends[0].get_texts()[-1].get_text()


def test_given_axes_get_a_line_for_each_setting(scores):
    ax = plot_summary(fj.summarize(scores, OVER), "noise", ax=pyplot.subplots()[1])
    assert [line.get_label() for line in ax.lines] == [text.get_text() for text in ax.get_legend().get_texts()]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], scores.mean(axis=-1).T)
