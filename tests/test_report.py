import dataclasses
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import fecg_jax as fj
from fecg_jax.report.strip import rate_limits
from tests import rhythms


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_long_lead_keeps_its_peak(ax):
    lead = np.random.default_rng(0).normal(size=10**6)
    lead[654_321] = 50
    assert fj.report.plot_leads(lead, 1000, ax=ax) is ax
    time, values = ax.lines[0].get_data()
    assert len(time) < 10_000
    assert time[values.argmax()] == pytest.approx(654.3, abs=0.5)


def test_beats_are_drawn_where_they_are(ax):
    fj.report.plot_beats(np.arange(1000.0), [100, 300, 900], 100, reference=[110], span=(0, 5), ax=ax)
    assert ax.lines[1].get_xydata().tolist() == [[1, 100], [3, 300]]
    assert ax.lines[2].get_xdata().tolist() == [1.1]


def test_heart_rates_with_a_lost_stretch(ax, short):
    analysis = dataclasses.replace(short.analysis, fetal_beats=np.array([0, 500, 9000]), lost=np.array([[1000, 8000]]))
    fj.report.plot_heart_rate(analysis, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [120, np.nan])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 0]) == {1, 8}


def test_learning_curves_are_averaged_over_trials(ax):
    fj.report.plot_learning_curves({"mine": [[4, 2], [2, 0]]}, ax=ax)
    assert ax.lines[0].get_ydata().tolist() == [3, 1]


def test_the_figure_shows_the_clean_ecg_with_a_gap_where_the_fetus_is_lost(short):
    analysis = dataclasses.replace(short.analysis, lost=np.array([[4000, 6000]]))
    axes = {ax.get_title("left"): ax for ax in fj.report.analysis_figure(analysis, short.recording).axes}
    (time, height), clean = axes["Clean fetal ECG"].lines[0].get_data(), fj.denoise(analysis).signals[0]
    drawn = np.isfinite(height)
    assert time[~drawn][[0, -1]] == pytest.approx([4, 6], abs=0.01)
    assert np.corrcoef(height[drawn], clean[np.round(time[drawn] * 1000).astype(int)])[0, 1] > 0.9


def test_the_page_warns_of_a_rate_that_looks_wrong(short):
    assert "sampling rate" not in fj.report.html_report(short.analysis, short.recording)
    assert "sampling rate" in fj.report.html_report(dataclasses.replace(short.analysis, fs=2000.0), short.recording)


def test_the_strip_has_a_fixed_scale(short):
    beats = np.concatenate([np.arange(0, 4001, 500), np.arange(8000, 12_000, 400)])
    analysis = dataclasses.replace(short.analysis, fetal_beats=beats, lost=np.array([[4200, 7800]]))
    page = fj.report.html_report(analysis, dataclasses.replace(short.recording, uterine=np.arange(48.0)))
    # A unit is 0.1 mm: 3 cm a minute is 5 units a second, and 120 and 150 bpm are 3 and 2 cm below 210.
    assert re.findall(r"M(\d+) (\d+)", re.search(r'"line fetus" d="([^"]*)', page)[1]) == [("0", "300"), ("40", "200")]
    assert 'class="lost" d="M21 0H39' in page
    assert "line uterine" in page


def test_the_strip_shows_the_baseline_and_shades_the_events():
    analysis = rhythms.long_analysis()
    page = fj.report.html_report(analysis, fj.io.Recording(analysis.fetal_ecg, analysis.fs, ("A",), ("uV",)))
    sheets = page.split('<path class="lost"')[1:]
    shaded = [(at, kind) for at, sheet in enumerate(sheets) for kind in re.findall(r'"shade (\w+)', sheet)]
    assert shaded == [(1, "acceleration"), (4, "deceleration")]  # a sheet holds 3 minutes
    heights = [int(re.search(r'"line baseline fetus" d="M0 (\d+)', sheet)[1]) for sheet in sheets]
    np.testing.assert_allclose(heights, (210 - 140) / 30 * 100, atol=4)
    assert "<th>Decelerations<td>1" in page
    assert "Figures for each 10 minutes" in page


def test_the_grid_and_the_plot_reach_down_to_a_very_slow_fetus(ax, short):
    slow = dataclasses.replace(short.analysis, fetal_beats=np.arange(100, 12_000, 2000))
    assert '"line fetus" d="M1 600' in fj.report.html_report(slow, short.recording)  # 30 bpm is 6 cm below 210
    assert fj.report.plot_heart_rate(slow, ax=ax).get_ylim()[0] < 25


@pytest.mark.parametrize(("bpm", "top"), [(200, 210), (215, 240), (280, 300), (330, 300)])
def test_the_grid_is_widened_only_as_far_as_a_fast_fetus_needs(bpm, top):
    assert rate_limits(np.append(np.full(1000, 140), np.full(40, bpm))) == (50, top)


def test_a_heart_rate_is_plotted_with_its_events(ax):
    fj.report.plot_heart_rate(fj.heart_rate(rhythms.long_analysis()), ax=ax)
    middles = {bars.get_label(): bars.get_paths()[0].get_extents().intervalx.mean() for bars in ax.collections}
    assert middles == pytest.approx({"acceleration": 270, "deceleration": 810}, abs=3)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 140, atol=1.5)


def test_a_summary_is_drawn_with_its_bands(ax):
    over = {"kind": ["a", "b"], "x": [1, 2, 3]}
    summary = fj.summarize({"y": np.arange(6.0).reshape(2, 3, 1) + np.array([-1, 0, 1])}, over)
    fj.report.plot_summary(summary, "x", "y", ax=ax)
    assert [(line.get_label(), list(line.get_ydata())) for line in ax.lines] == [("a", [0, 1, 2]), ("b", [3, 4, 5])]
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(-4.303 / 3**0.5, abs=0.01)  # Student


def test_a_summary_has_a_panel_for_each_setting_of_its_other_axes():
    over = {"kind": ["a", "b"], "noise": [1, 2], "x": [1, 2, 3]}
    summary = fj.summarize(np.arange(36.0).reshape(2, 2, 3, 3), over)
    assert [ax.get_title() for ax in fj.report.plot_summary(summary, "x", by="noise").figure.axes] == ["a", "b"]


def test_an_irregular_rhythm_is_counted_and_marked_and_traces_have_a_scale(short):
    steps = np.full(27, 420)
    steps[[4, 5, 11, 12, 19]] = 290, 500, 300, 510, 840
    analysis = dataclasses.replace(short.analysis, fetal_beats=np.cumsum(steps))
    assert (analysis.early_beats.tolist(), analysis.pauses.tolist()) == (
        analysis.fetal_beats[[4, 11]].tolist(),
        [analysis.fetal_beats[18:20].tolist()],
    )
    page = fj.report.html_report(analysis, short.recording)
    assert ("2 early beats and 1 pauses" in page, page.count("l-8 -22h16z"), "no cardiologist" in page) == (
        True,
        2,
        True,
    )
    assert "rhythm is irregular" not in fj.report.html_report(short.analysis, short.recording)
    bigeminy = dataclasses.replace(short.analysis, fetal_beats=np.cumsum([500, 310] * 14))
    assert (len(bigeminy.early_beats), len(bigeminy.pauses)) == (14, 0)

    ax = fj.report.plot_leads(np.tile([0.0, 70.0], 50), 100, units=["uV"])
    assert (ax.texts[0].get_text(), np.ptp(ax.lines[1].get_ydata())) == ("50 µV", pytest.approx(0.9 * 50 / 70))
