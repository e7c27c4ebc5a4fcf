import dataclasses

import numpy as np
import pytest
from scipy import signal

import fecg_jax as fj
from fecg_jax.pipeline import Settings, Stages
from tests.catalogue import METHODS
from tests.oracles import correlation

simulate = fj.simulate.abdominal


def f1(analysis, truth):
    return fj.metrics.score_beats(analysis.fetal_beats, truth.fetal_beats, truth.fs).f1


@pytest.fixture(scope="module")
def truth():
    return simulate(1)


@pytest.mark.fast
def test_every_part_of_the_result(truth):
    analysis = fj.analyze(truth.signals, truth.fs)
    assert (analysis.found, analysis.reason, analysis.coverage) == (True, "", 1)
    score = fj.metrics.score_beats(analysis.fetal_beats, truth.fetal_beats, truth.fs)
    assert score.f1 > 0.995
    assert score.heart_rate_error_bpm < 1
    assert fj.metrics.score_beats(analysis.maternal_beats, truth.maternal_beats, truth.fs).f1 > 0.99
    assert analysis.fetal_bpm == pytest.approx(60_000 / np.median(np.diff(truth.fetal_beats)), abs=1)
    assert analysis.source[analysis.fetal_beats].mean() > 3
    assert analysis.quality.shape == (60,)
    assert analysis.quality.min() > 0.3
    # The average beat is the true one in shape and in µV, with its P and T waves.
    beats, child = analysis.fetal_beats[2:-2], np.asarray(truth.fetal_ecg)
    expected = child[:, beats[:, None] + np.arange(-200, 301)].mean(axis=1)
    expected -= child.mean(axis=1, keepdims=True)
    assert np.std(analysis.average_beat - expected) < 0.2 * expected.std()
    assert correlation(analysis.average_beat[:, 280:420].ravel(), expected[:, 280:420].ravel()) > 0.8


@pytest.mark.parametrize(
    "scenario",
    [
        {"fetal_bpm": 60, "maternal_bpm": 85},
        {"fetal_bpm": 240},
        {"fetal_bpm": 160, "maternal_bpm": 80},
        {"deceleration": 70},
        {"movement": 2.0},
        {"mains_db": 10, "mains_hz": 60, "wander_db": 20},
        {"fetal_db": 3},
        {"snr_db": 40, "variability": 0, "fetal_bpm": 137},
    ],
    ids=str,
)
def test_scenarios(scenario):
    made = [simulate(seed, **scenario) for seed in range(3)]
    assert np.mean([f1(fj.analyze(one.signals, one.fs), one) for one in made]) > 0.97


def test_a_slow_faint_rhythm_is_followed_to_the_end():
    made = simulate(16, fetal_bpm=60, maternal_bpm=85)
    assert f1(fj.analyze(made.signals, made.fs), made) > 0.97


def test_premature_beats_and_pauses_stay_where_they_fell():
    scores = []
    for seed in range(6):
        made = simulate(seed, premature=0.08, pauses=0.03)
        analysis, intervals = fj.analyze(made.signals, made.fs), np.diff(made.fetal_beats)
        early = made.fetal_beats[1:][intervals < 0.8 * np.median(intervals)]
        assert f1(analysis, made) >= 0.97
        scores.append(fj.metrics.score_beats(analysis.fetal_beats, early, made.fs, tolerance=0.02))
    assert sum(score.true_positives for score in scores) > 9 * sum(score.false_negatives for score in scores)


@pytest.mark.parametrize(("fs", "leads"), [(200, 4), (333.3, 4), (4000, 4), (500, 1), (500, 64)])
def test_rates_and_numbers_of_leads(fs, leads):
    made = simulate(2, 20, fs, leads, snr_db=8)
    assert f1(fj.analyze(made.signals, fs), made) > 0.97


@pytest.mark.parametrize("scale", [1e-30, 1e30, np.array([[1e-6], [1e3], [-1], [1]])], ids=["tiny", "huge", "mixed"])
def test_units_change_no_beat(truth, scale):
    x = np.asarray(truth.signals, float)
    plain, scaled = fj.analyze(x, truth.fs), fj.analyze(x * scale, truth.fs)
    np.testing.assert_allclose(scaled.fetal_beats, plain.fetal_beats, atol=3)
    np.testing.assert_allclose(scaled.fetal_ecg / scale, plain.fetal_ecg, atol=0.5)


def test_gaps_impulses_clipping_and_a_dead_lead(truth):
    x, rng = np.array(truth.signals), np.random.default_rng(0)
    x[0] = np.clip(x[0], *np.quantile(x[0], [0.01, 0.99]))
    x[1, rng.integers(0, 60_000, 12)] = 5000
    x[2, rng.integers(0, 59_000, 20)[:, None] + np.arange(30)] = np.nan
    x[3] = 7
    analysis = fj.analyze(x, truth.fs)
    assert f1(analysis, truth) > 0.98
    assert analysis.dead_leads.tolist() == [3]


@pytest.mark.parametrize("kind", ["missing", "flat", "faint noise", "noise", "loud noise", "mother only"])
def test_a_lost_stretch_is_marked_and_has_no_beats(truth, kind):
    x, inside = np.array(truth.signals), slice(20_000, 35_000)
    noise = 30 * np.random.default_rng(0).normal(size=(4, 15_000))
    mother = np.asarray(truth.signals - truth.fetal_ecg)[:, inside]
    noises = {"faint noise": noise / 10, "noise": noise, "loud noise": 10 * noise}
    x[:, inside] = {"missing": np.nan, "flat": 0, "mother only": mother, **noises}[kind]
    analysis = fj.analyze(x, truth.fs)
    np.testing.assert_allclose(analysis.lost, [[20_000, 35_000]], atol=1500)
    assert not np.any((analysis.fetal_beats > 20_500) & (analysis.fetal_beats < 34_500))
    assert not analysis.quality[22:33].any()
    assert np.isnan(analysis.fetal_rate).sum() == 1
    outside = truth.fetal_beats[(truth.fetal_beats < 20_000) | (truth.fetal_beats > 35_000)]
    assert fj.metrics.score_beats(analysis.fetal_beats, outside, truth.fs).f1 > 0.96


NULLS = {
    "white": lambda rng: rng.normal(size=(4, 30_000)),
    "brown": lambda rng: np.cumsum(rng.normal(size=(4, 30_000)), axis=1),
    "heavy-tailed": lambda rng: signal.lfilter([1], [1, -0.7], rng.standard_t(1.5, size=(4, 30_000))),
    "no fetus": lambda rng: simulate(int(rng.integers(1000)), fetus=False, maternal_bpm=rng.uniform(60, 130)).signals,
}


@pytest.mark.parametrize("kind", NULLS)
def test_no_heartbeat_is_invented(kind):
    for seed in range(5):
        analysis = fj.analyze(NULLS[kind](np.random.default_rng(seed)), 1000)
        assert (analysis.found, len(analysis.fetal_beats), analysis.coverage) == (False, 0, 0)
        assert analysis.reason


def test_a_new_length_compiles_nothing_and_seams_lose_nothing(truth, compilations):
    long = simulate(3, 190, movement=3.0, snr_db=10)
    x = np.asarray(long.signals)
    fj.analyze(truth.signals, truth.fs)
    compilations.clear()
    analysis, _ = fj.analyze(x, long.fs), fj.analyze(x[:, :7321], long.fs)
    assert not compilations
    assert len(analysis.fetal_beats) == len(long.fetal_beats)
    assert f1(analysis, long) == 1


@pytest.mark.parametrize("name", ["reference_correlation", "kurtosis", "lajd"])
def test_other_extractors(truth, name):
    assert f1(fj.analyze(truth.signals, truth.fs, method=METHODS[name]), truth) > 0.99


def test_a_stage_can_be_replaced(truth):
    def never(residual, rhythm, settings):
        return fj.pipeline.judge(residual, rhythm, dataclasses.replace(settings, min_snr=1000))

    assert not fj.analyze(truth.signals, truth.fs, stages=Stages(judge=never)).found


@pytest.mark.fast
@pytest.mark.parametrize(
    ("x", "fs", "cause"),
    [
        (np.ones((4, 3000)), 1000, "too short"),
        (np.ones((4, 9000)), 1000, "flat"),
        (np.full((4, 9000), np.nan), 1000, "missing"),
        (np.ones((9000, 4)), 1000, "transposed"),
        *((np.ones((4, 9000)), fs, "sampling rate") for fs in (0, -1, 50, 1e6, np.nan, None, "1000")),
    ],
)
def test_bad_recordings_get_a_clear_error(x, fs, cause):
    with pytest.raises(ValueError, match=cause):
        fj.analyze(x, fs)


def test_bad_settings_get_a_clear_error():
    with pytest.raises(ValueError, match="block"):
        Settings(block=0)
