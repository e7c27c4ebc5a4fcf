"""Stretches at another rate: false ones are left out, and real ones become events or spells."""

import dataclasses

import numpy as np
import pytest

import fecg_jax as fj
from bench import heart_rate as bench
from tests.rhythms import analysis_of, beats_of, complexes_at, plateau, quiet, rate_of

pytestmark = [pytest.mark.fast, pytest.mark.filterwarnings("error::RuntimeWarning")]
SOURCES = pytest.mark.parametrize("source", ["trace", "beats"])


def counts(rate):
    return rate.figures["accelerations"], rate.figures["decelerations"]


@SOURCES
@pytest.mark.parametrize("factor", [0.5, 2, 0.6, 0.72])
@pytest.mark.parametrize(("starts", "seconds"), [(range(100, 1100, 190), 5), (range(90, 1100, 170), 12), ([90], 1000)])
def test_half_twice_and_the_maternal_rate_are_left_out(source, factor, starts, seconds):
    _, bpm = quiet(20)
    expected = rate_of(bpm, source).stv_ms
    for start in starts:
        bpm[4 * start : 4 * (start + seconds)] *= factor
    rate = rate_of(bpm, source)
    assert (counts(rate), rate.bradycardia_s, rate.tachycardia_s) == ((0, 0), 0, 0)
    assert np.nanmax(np.abs(rate.trace - 140)) < 15
    assert rate.clean_share == pytest.approx(1 - len(starts) * seconds / 1200, abs=0.02)
    assert rate.stv_ms == pytest.approx(expected, rel=0.1)


@SOURCES
@pytest.mark.parametrize("depth", [40, 70])
def test_a_steep_true_fall_stays(source, depth):
    time, bpm = quiet(20)
    rate = rate_of(bpm + plateau(time, 500, 60, -depth, ramp=3), source)
    assert rate.clean_share > 0.995
    assert rate.decelerations.amplitude.tolist() == [pytest.approx(depth, abs=4)]


def test_halving_within_a_tachycardia_and_doubling_within_a_deceleration_are_left_out():
    time, bpm = quiet(60)
    true = bpm + plateau(time, 300, 120, -70) + plateau(time, 2000, 1200, 80, ramp=60)
    factors = 1 + plateau(time, 350, 8, 1, ramp=0.01) + sum(plateau(time, at, 40, -0.5, 0.01) for at in (2300, 2800))
    np.testing.assert_array_equal(fj.heart_rate(trace=true * factors).trace, np.where(factors == 1, true, np.nan))


def test_the_rate_may_be_anywhere_after_a_long_loss():
    time, bpm = quiet(60)
    rate = fj.heart_rate(trace=np.select([time < 1500, time < 2400], [bpm, 0], bpm - 45))
    assert (rate.clean_share, rate.bradycardia_s) == (0.75, 1200)


@pytest.mark.parametrize("change", ["half", "twice"])
def test_a_sudden_rate_stays_only_if_the_ecg_shows_it(change):
    sinus = beats_of(quiet(3)[1])
    inside = sinus[150:250]
    beats = np.setdiff1d(sinus, inside[::2]) if change == "half" else np.union1d(sinus, inside + 0.214)
    analysis = analysis_of(np.round(250 * beats), 250, 45_000)
    real, false = (dataclasses.replace(analysis, source=complexes_at(times, 250, 45_000)) for times in (beats, sinus))
    assert fj.heart_rate(real).clean_share > 0.97
    assert counts(fj.heart_rate(real)) == ((0, 1) if change == "half" else (1, 0))
    maternal = dataclasses.replace(real, maternal_beats=real.fetal_beats[140:260])
    for rate in map(fj.heart_rate, (false, analysis, *[maternal] * (change == "half"))):
        assert counts(rate) == (0, 0)
        assert rate.intervals.left_out[170] == "false signal"


def test_most_false_signal_of_real_doppler_traces_is_told_from_the_true(data):
    kept = bench.count_kept(data / "fhrma-false")
    for half in (kept[::2], kept[1::2]):
        false, true = bench.percent_kept(half)
        assert (false < 60, true > 96.5) == (True, True)


@pytest.mark.parametrize(
    ("minutes", "start", "length", "change"),
    [(40, 34, 6, -25), (20, 11, 9, -25), (30, 22, 8, 25), (30, -1, 9, -25), (10, 1, 8, -60), (10, 2, 8, -45)],
)
def test_a_change_of_under_ten_minutes_is_an_event_wherever_it_lies(minutes, start, length, change):
    time, bpm = quiet(minutes)
    rate = fj.heart_rate(trace=bpm + plateau(time, 60 * start, 60 * length, change))
    assert counts(rate) == ((0, 1) if change < 0 else (1, 0))
    (event,) = (rate.decelerations if change < 0 else rate.accelerations).itertuples()
    assert [event.start, event.stop] == pytest.approx([60 * max(start, 0), 60 * (start + length)], abs=20)
    assert (rate.baseline_bpm, rate.bradycardia_s) == (pytest.approx(140, abs=2), 0)


@pytest.mark.parametrize("period", [5, 10, 20, 50, 90])
def test_a_deceleration_that_is_mostly_lost_has_its_measured_share(period):
    time, bpm = quiet(30)
    lost = (time > 510) & (time < 800) & ((time - 510) % period < 0.6 * period)
    (event,) = fj.heart_rate(trace=np.where(lost, 0, bpm + plateau(time, 500, 300, -60))).decelerations.itertuples()
    assert [event.start, event.stop] == pytest.approx([500, 815], abs=5)
    assert event.measured_share == pytest.approx(1 - lost.sum() / 4 / 315, abs=0.02)


@SOURCES
@pytest.mark.parametrize("start", [-15, 500, 1065])
@pytest.mark.parametrize("change", [-70, -40, 40])
def test_twelve_minutes_at_another_rate_are_a_spell(source, start, change):
    time, bpm = quiet(30)
    rate = rate_of(bpm + plateau(time, start, 735, change), source)
    expected = [720, 0] if change < 0 else [0, 720]
    assert [rate.bradycardia_s, rate.tachycardia_s] == pytest.approx(expected, rel=0.05)
    assert rate.table()[["bradycardia_s", "tachycardia_s"]].sum().sum() == rate.bradycardia_s + rate.tachycardia_s
    assert rate.baseline_bpm == pytest.approx(140, abs=2)
    if change < 0:
        assert rate.stv_ms == pytest.approx(rate_of(bpm, source).stv_ms, rel=0.05)


def test_a_heart_that_is_slow_throughout_keeps_its_variability_and_a_loss_is_no_bradycardia():
    time, bpm = quiet(30)
    rate = fj.heart_rate(trace=np.where((time >= 600) & (time < 900), 0, bpm / 2))
    assert rate.bradycardia_s == 1500
    assert rate.stv_ms == pytest.approx(2 * fj.heart_rate(trace=bpm).stv_ms, rel=0.03)


def test_brief_dips_do_not_hide_a_low_variability():
    time, bpm = quiet(10)
    dipped = bpm + sum(plateau(time, start, 10, -depth, ramp=5) for start, depth in ((80, 50), (270, 35), (440, 20)))
    assert fj.heart_rate(trace=dipped).stv_ms == pytest.approx(fj.heart_rate(trace=bpm).stv_ms, rel=0.2)


def test_stv_agrees_with_wolfs_program(data):
    differences = bench.stv_differences(data / "fhrma")
    assert (abs(np.median(differences)) < 4, np.mean(abs(differences) < 10) >= 0.7) == (True, True)
