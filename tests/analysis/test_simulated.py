import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import fecg_jax as fj
from fecg_jax.chain.types import Frame
from fecg_jax.steps import Settings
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
        {"fetal_bpm": 260},
        {"fetal_bpm": 160, "maternal_bpm": 80},
        {"deceleration": 70},
        {"movement": 2.0},
        {"mains_db": 10, "mains_hz": 60, "wander_db": 20},
        {"fetal_db": 3},
        {"spikes": 1, "spike_jitter": 0.1, "pops": 10, "bursts": 2, "fading": 1, "ectopics": 0.1},
        {"snr_db": 40, "variability": 0, "fetal_bpm": 137},
    ],
    ids=str,
)
@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(("fs", "leads"), [(100, 4), (333.3, 4), (4000, 4), (1000, 1), (250, 64)])
def test_rates_and_numbers_of_leads(fs, leads):
    made = simulate(2, 15, fs, leads, snr_db=8)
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
    assert analysis.lost_reasons == ("no signal" if kind in ("missing", "flat") else "noise",)
    assert np.isnan(analysis.fetal_rate).sum() == 1
    outside = truth.fetal_beats[(truth.fetal_beats < 20_000) | (truth.fetal_beats > 35_000)]
    assert fj.metrics.score_beats(analysis.fetal_beats, outside, truth.fs).f1 > 0.96


TICKS = np.arange(60_000) % 420 < 3
NULLS = {
    "white": lambda rng: rng.normal(size=(4, 60_000)),
    "brown": lambda rng: np.cumsum(rng.normal(size=(4, 60_000)), axis=1),
    "heavy-tailed": lambda rng: signal.lfilter([1], [1, -0.7], rng.standard_t(1.5, size=(4, 60_000))),
    "paced, in flutter": lambda rng: simulate(int(rng.integers(1000)), fetus=False, pacing=1, flutter=0.1).signals,
    "a machine's ticks": lambda rng: (
        np.asarray(simulate(1, fetus=False).signals) + 30 * rng.normal(size=(4, 1)) * TICKS
    ),
    "no fetus": lambda rng: simulate(int(rng.integers(1000)), fetus=False, maternal_bpm=rng.uniform(60, 130)).signals,
}


@pytest.mark.parametrize("kind", NULLS)
def test_no_heartbeat_is_invented(kind):
    for seed in range(5):
        analysis = fj.analyze(NULLS[kind](np.random.default_rng(seed)), 1000)
        assert (analysis.found, len(analysis.fetal_beats), analysis.coverage) == (False, 0, 0)
        assert analysis.reason


@pytest.mark.slow
def test_a_new_length_or_number_compiles_nothing_and_seams_lose_nothing(truth, compilations):
    long = simulate(3, 190, movement=3.0, snr_db=10)
    x = np.asarray(long.signals)
    assert {Frame.holding(n, 1000, Settings()).wide / 500 for n in range(5000, 60_001, 7)} == {15, 30, 60}
    for seconds in (15, 30, 60):
        fj.analyze(x[:, : 1000 * seconds], long.fs)
    compilations.clear()
    for samples in (7321, 15_002, 15_009, 29_500, 30_009, 47_000):
        fj.analyze(x[:, :samples], long.fs, settings=Settings(min_margin=5, rounds=3, memory=7.5))
    fj.analyze(x[:, :9000], long.fs, settings=Settings(segment=120))
    at_the_seam = long.fetal_beats[np.searchsorted(long.fetal_beats, 55_000)] - 54_000
    for shift in (0, *range(at_the_seam - 2, at_the_seam + 3)):
        beats, inside = fj.analyze(x[:, shift:], long.fs).fetal_beats + shift, long.fetal_beats > shift + 100
        np.testing.assert_allclose(beats[beats > shift + 100], long.fetal_beats[inside], atol=20)
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("name", ["reference_correlation", "lajd"])
def test_other_extractors(truth, name):
    assert f1(fj.analyze(truth.signals, truth.fs, method=METHODS[name]), truth) > 0.99


def test_no_fetus_is_believed_where_the_mother_is_hidden(truth):
    def hidden(leads, settings):
        mother = fj.steps.find_mother(leads, settings)
        is_early = np.arange(len(mother.noise)) < 20 * 250
        return mother._replace(noise=jnp.where(is_early, mother.noise, mother.height / 2))

    beats = fj.analyze(truth.signals, truth.fs, chain=fj.Chain(find_mother=hidden)).fetal_beats
    assert 19 < beats[-1] / truth.fs < 21
    assert len(beats) == np.sum(truth.fetal_beats < beats[-1] + 50)


@pytest.mark.parametrize(("missing", "believed"), [(1, True), (6, False)])
def test_no_fetus_is_believed_where_the_mother_is_gone(truth, missing, believed):
    x, hers = np.array(truth.signals), truth.maternal_beats[30 : 32 + missing]
    start, stop = (hers[0] + hers[1]) // 2, (hers[-2] + hers[-1]) // 2
    x[:, start:stop] = truth.fetal_ecg[:, start:stop] + np.random.default_rng(0).normal(size=(4, stop - start))
    level = np.asarray(truth.signals - truth.fetal_ecg)[:, [start, stop]]
    x[:, start:stop] += np.linspace(*level.T, stop - start).T
    beats = fj.analyze(x, truth.fs).fetal_beats
    assert np.any((beats > start) & (beats < stop)) == believed
    outside = truth.fetal_beats[(truth.fetal_beats < hers[0]) | (truth.fetal_beats > hers[-1])]
    assert fj.metrics.score_beats(beats, outside, truth.fs).false_negatives <= 2


def test_a_window_of_noise_proposes_no_beats(truth):
    def as_proposed(noise, beats, settings):
        return fj.steps.Rhythm(beats, *3 * [noise.valid.astype(float)])

    x = np.array(truth.signals)
    x[:, 15_000:30_000] -= truth.fetal_ecg[:, 15_000:30_000]
    beats = fj.analyze(x, truth.fs, chain=fj.Chain(refine=as_proposed, judge=fj.steps.believe_all)).fetal_beats
    assert not np.any((beats > 15_100) & (beats < 29_900))
    others = truth.fetal_beats[(truth.fetal_beats < 15_000) | (truth.fetal_beats > 30_000)]
    assert fj.metrics.score_beats(beats, others, truth.fs).f1 > 0.97


def test_a_fetus_that_one_lead_sees_is_a_fetus(truth):
    x = np.array(truth.signals - truth.fetal_ecg)
    x[1] += 2 * np.asarray(truth.fetal_ecg)[np.argmax(np.std(truth.fetal_ecg, axis=1))]
    assert f1(fj.analyze(x, truth.fs), truth) > 0.98


@pytest.mark.slow
def test_confidence_is_about_the_share_of_beats_that_are_right():
    right, confidence = [], []
    for made in (simulate(seed, snr_db=-18) for seed in range(30)):
        analysis = fj.analyze(made.signals, made.fs)
        matched = fj.metrics.match_beats(analysis.fetal_beats, made.fetal_beats, made.fs)[:, 0]
        right += np.isin(np.arange(len(analysis.fetal_beats)), matched).tolist()
        confidence += analysis.confidence.tolist()
    doubtful = np.array(confidence) < 0.97
    assert doubtful.sum() > 100
    assert np.mean(right, where=doubtful) == pytest.approx(np.mean(confidence, where=doubtful), abs=0.07)


@pytest.mark.slow
def test_implausible_results_are_warned_of():
    with pytest.warns(UserWarning, match="rate") as caught:
        # A narrow QRS, because at half its rate a usual one is as wide as an adult's P wave, and is refused.
        fj.analyze(simulate(1, fetal_bpm=130, maternal_bpm=100, mains_db=-10, qrs_ms=26).signals, 500)
    assert all(any(sign in str(one.message) for one in caught) for sign in ("both hearts", "QRS", "hum at 25 Hz"))
    with pytest.warns(UserWarning, match="like a fetus's"):
        fj.analyze(simulate(1, fetal_bpm=165, maternal_bpm=130).signals, 1000)
    assert fj.analyze(simulate(1, mains_db=-10).signals, 1000).warnings == ()


@pytest.mark.slow
def test_twins_keep_their_places_where_their_rates_cross(truth):
    made = simulate(4, 130, fetal_bpm=150, twin_bpm=138, deceleration=35, snr_db=8)
    first = fj.analyze(made.signals, made.fs, fetuses=2)
    scores = [
        [fj.metrics.score_beats(one.fetal_beats, true, made.fs).f1 for true in (made.fetal_beats, made.twin_beats)]
        for one in (first, first.twin)
    ]
    assert max(min(np.diag(scores)), min(np.diag(scores[::-1]))) > 0.97
    alone = fj.analyze(truth.signals, truth.fs, fetuses=2)
    assert (alone.twin, f1(alone, truth) > 0.99) == (None, True)


@pytest.mark.slow
def test_a_classical_canceller_can_stand_in(truth):
    settings = Settings(canceller=fj.cancellers.template())
    plain, other = (fj.analyze(truth.signals, truth.fs, settings=one) for one in (Settings(), settings))
    assert f1(other, truth) > 0.95
    assert np.std(other.fetal_ecg - truth.fetal_ecg) > np.std(plain.fetal_ecg - truth.fetal_ecg)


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


def test_a_muscles_motor_unit_is_too_fast_for_a_heart():
    def found(interval):
        steps = interval * (1 + 0.02 * np.random.default_rng(0).normal(size=200))
        return fj.analyze(simulate(0, weeks=38, snr_db=8, fetal_times=np.cumsum(steps))).found

    assert (found(0.17), found(0.22)) == (False, True)
