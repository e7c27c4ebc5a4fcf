import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

import fecg_jax as fj
from bench import heart_rate as bench
from tests.rhythms import analysis_of, beats_of, bump, clock, plateau, rate_of

pytestmark = [pytest.mark.fast, pytest.mark.filterwarnings("error::RuntimeWarning")]
VARIABILITY = bench.VARIABILITY


def lively(seconds=600, seed=0):
    """Beats at 1 kHz, with slow waves and beat-to-beat noise."""
    time = clock(seconds)
    times = beats_of(140 + 4 * np.sin(time / 9) + 2 * np.sin(time / 2.3) + np.sin(time * 1.7))
    return np.round(1000 * times + np.random.default_rng(seed).normal(0, 1.5, len(times))).astype(int)


def variability(rate):
    return [rate.figures[name] for name in VARIABILITY]


def left_out(rate):
    reasons = rate.intervals.left_out[1:]
    return reasons[reasons != ""].to_dict()


def test_each_fault_is_left_out_with_its_reason():
    steps = np.full(200, 400)
    steps[[20, 21]] = 280, 470
    steps[60] = 800
    steps[100] = 5000
    steps[[140, 141]] = 450, 350  # a beat that was placed 50 ms late
    beats = np.cumsum(steps)
    rate = fj.heart_rate(np.append(beats, beats[180] + 150), 1000)
    assert left_out(rate) == {
        20: "early beat",
        21: "after an early beat",
        60: "missed beat or pause",
        100: "lost signal",
        140: "irregular",
        141: "early beat",
        142: "after an early beat",
        181: "false beat",
    }
    assert rate.intervals.loc[182, ["rr_ms", "nn_ms"]].tolist() == pytest.approx([250, 400])
    np.testing.assert_allclose([rate.stv_ms, rate.ltv_ms, rate.rmssd_ms, rate.sdnn_ms], 0, atol=1e-6)
    np.testing.assert_allclose(rate.trace[np.isfinite(rate.trace)], 150)
    assert rate.clean_share == pytest.approx(192 * 400 / beats[-1])


@pytest.mark.parametrize("offset", range(3, 430, 17))
def test_a_false_beat_anywhere_in_an_interval_changes_nothing(offset):
    beats = np.arange(200) * 430
    rate = fj.heart_rate(np.append(beats, beats[90] + offset), 1000)
    np.testing.assert_allclose([rate.stv_ms, rate.rmssd_ms, rate.sdnn_ms], 0, atol=1e-6)


@pytest.mark.parametrize(("beside", "offset"), [(91, -80), (91, -50), (92, 50), (92, 80)])
def test_a_false_beat_does_not_stretch_an_interval_between_two_gaps(beside, offset):
    beats = np.arange(300) * 430
    rate = fj.heart_rate(np.append(np.delete(beats, [90, 93]), beats[beside] + offset), 1000)
    np.testing.assert_allclose([rate.stv_ms, rate.rmssd_ms, rate.sdnn_ms], 0, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_missed_and_false_beats_move_no_figure_by_a_tenth(seed):
    assert bench.changes(lively(seed=seed), 1000, np.random.default_rng(seed), trials=4).max() < 10


def test_ectopic_beats_move_no_figure_by_a_tenth():
    beats = lively()
    steps = np.diff(beats, prepend=0)
    steps[30::70] -= 130
    steps[31::70] += 70
    rate = fj.heart_rate(np.cumsum(steps), 1000)
    assert rate.figures["early_beats"] == len(steps[30::70])
    np.testing.assert_allclose(variability(rate), variability(fj.heart_rate(beats, 1000)), rtol=0.1)


def test_beats_within_a_lost_stretch_never_enter_a_figure():
    beats, lost = lively(), [[200_000, 245_000]]
    outside = beats[(beats < 200_000) | (beats >= 245_000)]
    garbage = np.union1d(outside, np.arange(200_100, 245_000, 300))
    empty, full = (fj.heart_rate(analysis_of(some, 1000, 600_000, lost)) for some in (outside, garbage))
    assert full.figures == pytest.approx(empty.figures, rel=1e-3)
    assert np.isnan(full.trace[800:980]).all()
    assert full.clean_share == pytest.approx(555 / 600, abs=0.003)


def test_many_lost_packets_cost_their_intervals_and_no_figure():
    beats, starts = lively(), np.arange(1000, 599_000, 2900)
    lost = np.column_stack([starts, starts + 40])
    hidden = ((beats[:, None] >= lost[:, 0]) & (beats[:, None] < lost[:, 1])).any(axis=1)
    rate = fj.heart_rate(analysis_of(beats[~hidden], 1000, 600_000, lost))
    assert list(left_out(rate).values()) == ["lost signal"] * len(lost)
    assert rate.figures["pauses"] == 0
    np.testing.assert_allclose(variability(rate), variability(fj.heart_rate(beats, 1000)), rtol=0.1)


@pytest.mark.parametrize("pattern", [(500, 310), (414, 359), (430, 300, 520)])
@pytest.mark.parametrize("count", [149, 150])
def test_a_patterned_rhythm_has_its_mean_rate_and_no_variability(pattern, count):
    beats = np.cumsum(np.resize(pattern, count) + np.random.default_rng(0).integers(-3, 4, count))
    analysis = dataclasses.replace(analysis_of(beats, 1000, beats[-1] + 1), maternal_beats=2 * beats)
    assert analysis.fetal_bpm == pytest.approx(60_000 / np.mean(pattern), abs=1)
    assert analysis.maternal_bpm == pytest.approx(30_000 / np.mean(pattern), abs=1)
    assert np.isnan([analysis.stv_ms, fj.heart_rate(analysis).rmssd_ms]).all()


@pytest.mark.parametrize("bpm", [30, 45, 280])
def test_very_slow_and_very_fast_hearts_are_clean(bpm):
    beats = beats_of(bpm * (1 + 0.03 * np.sin(clock(600) / 8)))
    rate = fj.heart_rate(np.delete(beats, 100), 1)
    assert list(left_out(rate)) == [100]
    assert rate.figures["pauses"] == 1
    assert rate.baseline_bpm == pytest.approx(bpm, rel=0.01)
    assert rate.stv_ms == pytest.approx(60_000 / bpm * 0.03 * 3.75 / 8 * 2 / np.pi, rel=0.1)  # the mean slope of a sine
    assert ("too slow" in rate.reasons["hf_ms2"]) == (bpm < 90)


def test_the_figures_agree_with_neurokit():
    with warnings.catch_warnings(action="ignore"):
        neurokit = pytest.importorskip("neurokit2")
        beats, bands = lively(), {"vlf": (0.03, 0.15), "lf": (0.15, 0.5), "hf": (0.5, 1.0), "vhf": (1.0, 2.0)}
        times = neurokit.hrv_time(beats, 1000).iloc[0]
        powers = neurokit.hrv_frequency(beats, 1000, normalize=False, **bands).iloc[0]
    rate = fj.heart_rate(beats, 1000)
    assert [rate.rmssd_ms, rate.sdnn_ms] == pytest.approx([times.HRV_RMSSD, times.HRV_SDNN])
    expected = [powers.HRV_VLF, powers.HRV_LF, powers.HRV_HF]
    assert [rate.lf_ms2, rate.mf_ms2, rate.hf_ms2] == pytest.approx(expected, rel=0.1)


def test_a_sine_has_half_its_squared_amplitude_in_its_band():
    time = 0.4 * np.arange(1500)
    steps = 400 + sum(size * np.sin(2 * np.pi * hertz * time) for size, hertz in ((8, 0.08), (4, 0.3), (2, 0.62)))
    rate = fj.heart_rate(np.cumsum(steps), 1000)
    assert [rate.lf_ms2, rate.mf_ms2, rate.hf_ms2] == pytest.approx([32, 8, 2], rel=0.05)
    assert rate.sdnn_ms == pytest.approx(np.sqrt(32 + 8 + 2), rel=0.01)


def test_a_brief_gap_does_not_lower_the_weight_of_the_liveliest_minute():
    time = clock(300)
    beats = beats_of(140 + bump(time, 130, 40, 12) * np.sin(time / 2))
    gapped = fj.heart_rate(beats[(beats < 172) | (beats > 175)], 1)
    assert gapped.lf_ms2 == pytest.approx(fj.heart_rate(beats, 1).lf_ms2, rel=0.03)


def test_dawes_redman_worked_by_hand():
    epochs = np.tile([400.0, 406, 410, 404], (20, 4))  # changes of 6, 4, 6, 4: in a minute, (8 × 6 + 7 × 4) / 15
    trace = np.repeat(60_000 / epochs.ravel(), 15)
    expected = pytest.approx([76 / 15, 10])
    assert variability(fj.heart_rate(trace=trace))[:2] == expected
    trace[5 * 240 : 7 * 240] += bump(clock(120), 0, 120, -40)
    trace[10 * 240 : 11 * 240] = np.append(np.repeat([130, 150, 135, 155], 25), np.zeros(140))  # over half lost
    assert variability(fj.heart_rate(trace=trace))[:2] == expected
    # A minute that stays above the baseline has no range of its own, but is extended to the baseline.
    raised = fj.heart_rate(trace=np.repeat([120.0] * 10 + [150] + [120] * 9, 240))
    assert [raised.stv_ms, raised.ltv_ms] == pytest.approx([0, (500 - 400) / 20], abs=0.01)


@pytest.mark.parametrize("source", ["trace", "beats"])
def test_events_follow_figo(source):
    time = clock(3600)
    level = 135 + time / 360
    bpm = level + 2 * np.sin(time / 3) + np.random.default_rng(0).normal(0, 0.7, len(time))
    events = [(300, 40, 25), (700, 30, 22), (1100, 200, 30), (1700, 60, -35), (2100, 300, -50)]
    too_small = [(2700, 90, 10), (2900, 90, -10), (3100, 10, 25), (3300, 10, -30)]
    bpm += sum(bump(time, *event) for event in events + too_small)
    rate = rate_of(bpm, source)
    found = pd.concat([rate.accelerations, rate.decelerations])
    assert (len(rate.accelerations), len(rate.decelerations)) == (3, 2)
    for event, (start, length, size) in zip(found.itertuples(), events, strict=True):
        assert [event.start, event.stop] == pytest.approx([start, start + length], abs=0.2 * length)
        assert [event.peak, event.amplitude] == pytest.approx([level[4 * start] + size, abs(size)], abs=4)
    assert np.abs(rate.baseline - level[: len(rate.baseline)]).max() < 5


@pytest.mark.parametrize(("minutes", "events"), [(4, 1), (11, 0), (25, 0)])
@pytest.mark.parametrize("change", [-40, 25])
def test_a_change_of_over_ten_minutes_moves_the_baseline(minutes, events, change):
    time = clock(4800)
    rate = fj.heart_rate(trace=140 + 2 * np.sin(time / 3) + plateau(time, 1500, 60 * minutes, change, ramp=10))
    assert len(rate.accelerations) + len(rate.decelerations) == events
    assert rate.baseline[4 * (1500 + 30 * minutes)] == pytest.approx(140 + change * (not events), abs=5)


def test_losses_and_spikes_in_a_trace_are_no_events():
    bpm = 140 + np.sin(clock(3000))
    bpm[1000:1030] = 70
    bpm[2000:2400], bpm[4000:7000] = 0, np.nan
    before = bpm.copy()
    rate = fj.heart_rate(trace=bpm)
    np.testing.assert_array_equal(bpm, before)
    assert (len(rate.decelerations), np.isnan(rate.trace).sum(), np.isnan(rate.baseline).sum()) == (0, 3430, 3000)
    assert np.isnan(variability(rate)[2:]).all()
    assert "4 Hz" in rate.reasons["rmssd_ms"]


def test_the_table_measures_each_window():
    quiet, other = np.cumsum(np.tile([398, 402], 750)), lively(400)
    rate = fj.heart_rate(analysis_of(np.append(quiet, 600_000 + other), 1000, 1_300_000, [[1_000_000, 1_300_000]]))
    table = rate.table(window=600)
    assert table[["start", "stop"]].to_numpy().tolist() == [[0, 600], [600, 1200], [1200, 1300]]
    np.testing.assert_allclose(table.clean_share, [1, 2 / 3, 0], atol=0.005)
    np.testing.assert_allclose(table.rmssd_ms, [4, fj.heart_rate(other, 1000).rmssd_ms, np.nan], rtol=0.02)
    assert (table.note[0], "stv_ms, ltv_ms: needs 30 s" in table.note[2]) == ("", True)
    assert rate.table(None).loc[0, list(rate.figures)].to_dict() == rate.figures
    with pytest.raises(ValueError, match="in seconds"):
        rate.table(0)


@pytest.mark.parametrize("count", [0, 1, 2, 3, 10])
def test_too_little_signal_gives_nan_and_a_reason(count):
    for rate in (
        fj.heart_rate(430 * np.arange(count), 1000),
        fj.heart_rate(trace=[140] * count),
        fj.heart_rate(trace=[0] * count),
    ):
        assert np.isnan([rate.baseline_bpm, *variability(rate)]).all()
        assert all(rate.reasons[name] for name in ("baseline_bpm", "accelerations", *VARIABILITY))
        assert (len(rate.table()), len(rate.accelerations), len(rate.baseline)) == (1, 0, len(rate.trace))
        assert "STV nan" in repr(rate)


@pytest.mark.parametrize("seed", range(4))
def test_any_mess_of_beats_and_losses_gives_figures_or_reasons(seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        kinds = [430, 430, 310, 860, 15, 2900, 700_000]
        steps = rng.choice(kinds, rng.choice([2, 5, 40, 600]), p=rng.dirichlet([8, 1, 0.3, 0.3, 0.3, 0.1, 0.001]))
        beats = np.cumsum(steps + rng.integers(0, 12, len(steps))) // 10
        lost = np.sort(rng.integers(0, beats[-1], 2 * rng.integers(4)))
        rate = fj.heart_rate(analysis_of(beats, 100, beats[-1] + rng.integers(1, 9000), lost))
        assert all(np.isnan(value) == bool(rate.reasons[name]) for name, value in rate.figures.items())
        assert (rate.intervals.nn_ms.isna() == (rate.intervals.left_out != "")).all()
        table = rate.table(rng.uniform(20, 200))
        assert np.average(table.clean_share, weights=table.stop - table.start) == pytest.approx(rate.clean_share)


def test_beats_may_come_in_any_form():
    beats = lively(100)
    expected = pytest.approx(fj.heart_rate(beats, 1000).figures, nan_ok=True)
    shuffled = np.random.default_rng(0).permutation(np.append(beats, beats[:3]))
    for given in (
        list(beats),
        pd.Series(beats),
        beats[:, None],
        np.append(beats, [-1] * 300),
        shuffled,
        beats.astype("u4"),
    ):
        assert fj.heart_rate(given, 1000).figures == expected
    assert fj.heart_rate(beats / 1000, 1).figures == expected


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((), {}, "exactly one"),
        (([1, 2],), {"trace": [140]}, "exactly one"),
        ((lively(60),), {}, "sampling rate"),
        ((lively(60), -1), {}, "positive"),
        ((lively(60), 1), {}, "seconds with fs=1"),
        ((lively(60) / 1000, 1000), {}, "seconds with fs=1"),
        ((np.diff(lively(60)), 1000), {}, "cumulative sum"),
        ((np.full(100, 430), 1000), {}, "cumulative sum"),
        ((lively(60) / 1000 + 1.7e9, 1), {}, "start of the recording"),
        (([0, np.nan, 800], 1000), {}, "NaN"),
        ((np.ones((2, 50)), 1000), {}, "shape"),
        (("a01.fqrs", 1000), {}, "is a str"),
        ((), {"trace": [560] * 99}, "convert it to bpm"),
        ((), {"trace": [140] * 99, "fs": 0}, "positive"),
    ],
)
def test_bad_input_is_refused(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        fj.heart_rate(*arguments, **options)


def test_an_analysis_gives_the_same_figures():
    beats = np.delete(lively(), 500)
    analysis, rate = analysis_of(beats, 1000, beats[-1] + 1), fj.heart_rate(beats, 1000)
    assert [analysis.stv_ms, analysis.ltv_ms, analysis.baseline_bpm] == pytest.approx(
        [rate.stv_ms, rate.ltv_ms, 140], rel=1e-2
    )


def test_one_missed_beat_does_not_hide_the_low_variability_of_a18(data):
    beats = fj.io.read_beats(data / "cinc2013/a18.fqrs")
    whole, missed = (analysis_of(some, 1000, 60_000) for some in (beats, np.delete(beats, 22)))
    assert whole.stv_ms < 3
    assert [missed.stv_ms, missed.ltv_ms] == pytest.approx([whole.stv_ms, whole.ltv_ms], rel=0.1)


def test_a_real_bigeminy_has_one_rate_wherever_it_is_cut(data):
    beats = fj.io.read_beats(data / "ninfea/9.fqrs")  # model-labelled
    for part in (beats, beats[1:], beats[:-1], beats[2:]):
        assert analysis_of(part, 2048, beats[-1] + 1).fetal_bpm == pytest.approx(149, abs=1)


def test_events_agree_with_the_experts(data):
    fitted, set_aside = bench.fhrma(data / "fhrma")
    counts = np.array([bench.count_events(trace) for trace in fitted + set_aside])
    accelerations, decelerations = bench.f_scores(counts)
    assert (accelerations > 0.68, decelerations > 0.78) == (True, True)
    accelerations, decelerations = bench.f_scores(counts[len(fitted) :])
    assert (accelerations > 0.66, decelerations > 0.64) == (True, True)
