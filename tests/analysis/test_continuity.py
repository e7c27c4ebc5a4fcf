"""One fetus throughout a long recording, and no more false fetuses than in a short one."""

import numpy as np
import pytest

import fecg_jax as fj
from bench import cases

FS, MINUTE = 1000, 60_000


@pytest.fixture(scope="module")
def parts():
    """A mother with her noise, and two fetuses that lie differently and beat at 135 and 160 bpm."""
    first, second = fj.simulate.abdominal(1, fetal_bpm=135), fj.simulate.abdominal(2, fetal_bpm=160)
    return np.asarray(first.signals - first.fetal_ecg), first, second


def repeated(recording, minutes):
    beats = recording.fetal_beats + MINUTE * np.arange(minutes)[:, None]
    return np.tile(recording.fetal_ecg, minutes), beats.ravel()


def test_the_first_twin_is_followed_when_the_second_is_stronger_and_lost_when_it_is_gone(parts):
    mother, (first, beats), (second, _) = np.tile(parts[0], 5), repeated(parts[1], 5), repeated(parts[2], 5)
    time = np.arange(5 * MINUTE) / FS
    x = mother + first * (time < 200) + 1.5 * second * first.std() / second.std() * (time > 65)
    with pytest.warns(UserWarning, match="second fetus"):
        analysis = fj.analyze(x, FS)
    score = fj.metrics.score_beats(analysis.fetal_beats, beats[beats < 200 * FS], FS)
    assert (score.precision > 0.98, score.sensitivity > 0.95) == (True, True)
    assert (analysis.lost_reasons[-1], analysis.lost[-1, 1]) == ("other fetus", 5 * MINUTE)
    monitor = fj.Monitor(FS, 4)
    live = np.concatenate([monitor.push(x[:, : 130 * FS]).fetal_beats, monitor.finish().fetal_beats])
    assert fj.metrics.score_beats(live, beats[beats < 130 * FS], FS).f1 > 0.95


@pytest.mark.filterwarnings("error")
def test_a_fetus_that_turns_during_a_loss_is_followed_again(parts):
    mother, first, _ = parts
    ecg = np.asarray(first.fetal_ecg)
    analysis = fj.analyze(np.hstack([mother + ecg, mother, mother, mother - ecg[::-1]]), FS)
    beats = np.append(first.fetal_beats, first.fetal_beats + 3 * MINUTE)
    assert fj.metrics.score_beats(analysis.fetal_beats, beats, FS).f1 > 0.97


@pytest.mark.slow
def test_one_clear_minute_at_the_end_of_an_hour_is_found(parts):
    mother, first, _ = parts
    analysis = fj.analyze(np.hstack([np.tile(mother, 59), first.signals]), FS)
    assert fj.metrics.score_beats(analysis.fetal_beats, first.fetal_beats + 59 * MINUTE, FS).f1 > 0.97


@pytest.mark.parametrize("name", ["sel33", "sele0203"])
def test_a_brief_rhythm_in_a_long_recording_of_an_adult_is_no_fetus(data, name):
    (adult,) = (case for case in cases.adults("qtdb") if case.name == name)
    assert not fj.analyze(adult.signals, adult.fs).found


def test_what_follows_a_fetus_that_stops_must_be_the_same_heart(data):
    (adult,) = (case for case in cases.adults("qtdb") if case.name == "sele0203")
    half = adult.signals.shape[1] // 2
    child = fj.simulate.abdominal(0, half / adult.fs, adult.fs, 2)
    x, ecg = adult.signals.copy(), np.asarray(child.fetal_ecg)
    x[:, :half] += 0.25 * cases.qrs_height(x[0], adult.fs) / np.abs(ecg).max() * ecg
    beats = fj.analyze(x, adult.fs).fetal_beats
    assert fj.metrics.score_beats(beats, child.fetal_beats, adult.fs).f1 > 0.95
    assert beats[-1] < half + adult.fs
