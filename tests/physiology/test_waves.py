import dataclasses

import jax
import numpy as np
import pytest

import fecg_jax as fj
from bench.waves import abdomen_and_scalp, sweep


def waves(seed=1, **options):
    simulated = fj.simulate.abdominal(seed, **{"snr_db": 12} | options)
    return fj.delineate(fj.analyze(simulated.signals, simulated.fs))


@pytest.mark.parametrize(("pr", "qrs", "qt"), [(100, 50, 240), (120, 40, 200), (90, 60, 280)])
def test_the_simulators_intervals_are_found(pr, qrs, qt):
    found = waves(pr_ms=pr, qrs_ms=qrs, qt_ms=qt, t_height=0.2)
    np.testing.assert_allclose([found.pr_ms, found.qrs_ms, found.qt_ms], [pr, qrs, qt], atol=14)
    assert found.qtc_ms == pytest.approx(found.qt_ms / (60 / 140) ** 0.5, rel=0.03)
    assert found.uncertainty["qt_ms"] < 8


@pytest.mark.parametrize(("bpm", "pr", "qt"), [(140, 100, 320), (200, 100, 210), (110, 100, 400), (140, 170, 240)])
def test_long_intervals_are_measured_as_long(bpm, pr, qt):
    simulated = fj.simulate.abdominal(1, fetal_bpm=bpm, pr_ms=pr, qt_ms=qt)
    found = fj.delineate(fj.analyze(simulated))
    np.testing.assert_allclose([found.pr_ms, found.qt_ms], [pr, qt], atol=10)
    beat = np.asarray(simulated.fetal_ecg)[:, simulated.fetal_beats[5] + np.arange(-40, qt - 24)]
    t_height = np.linalg.norm(beat[:, 40 + round((qt - 24) * 160 / 216)])
    assert found.t_qrs == pytest.approx(t_height / np.linalg.norm(np.ptp(beat[:, :80], axis=1)), rel=0.2)


@pytest.mark.slow
def test_over_all_rates_and_intervals_the_answers_are_right_and_their_uncertainty_covers_the_error():
    errors, uncertainties, overlaps = sweep(range(16))
    answered = np.isfinite(errors)
    assert answered[overlaps].all(axis=1).any()  # the T wave runs into the next P wave
    assert answered.mean(axis=0).min() >= 0.75
    assert np.abs(errors[answered]).max() < 20
    assert np.mean(np.abs(errors[answered]) < 2 * uncertainties[answered]) > 0.9


def test_a_t_wave_that_reaches_the_next_qrs_is_not_measured():
    found = waves(fetal_bpm=160, qt_ms=380)
    assert np.isnan([found.qt_ms, found.qtc_ms, found.limits_ms["t_end"]]).all()
    assert "edge" in found.reasons["qt_ms"]


def test_the_intervals_depend_neither_on_where_the_qrs_is_marked_nor_on_a_repeated_lead():
    analysis = fj.analyze(fj.simulate.abdominal(1, snr_db=12, qt_ms=300))

    def intervals(**change):
        found = fj.delineate(dataclasses.replace(analysis, **change))
        return [found.pr_ms, found.qrs_ms, found.qt_ms, found.uncertainty["qt_ms"]]

    for shift in (-30, 30):
        assert intervals(fetal_beats=analysis.fetal_beats + shift) == pytest.approx(intervals(), abs=3)
    ecg = analysis.fetal_ecg * np.array([[1], [1], [1], [0]])
    assert intervals(fetal_ecg=ecg[[0, 1, 2, 0]]) == pytest.approx(intervals(fetal_ecg=ecg), abs=3)


@pytest.mark.parametrize("record", ["r04", "r08"])
def test_the_qt_agrees_with_the_scalp_leads(data, record):
    abdomen, scalp = abdomen_and_scalp(data / "adfecgdb" / f"{record}.edf")
    assert abs(abdomen.qt_ms - scalp.qt_ms) < min(14, 2 * abdomen.uncertainty["qt_ms"])


def test_t_over_qrs_follows_the_t_wave_and_no_wave_gives_no_figure():
    low, high, none = (waves(t_height=height) for height in (0.1, 0.2, 0))
    assert high.t_qrs / low.t_qrs == pytest.approx(2, rel=0.2)
    assert np.isnan([none.qt_ms, none.t_qrs]).all()
    assert (none.reasons["qt_ms"], none.reasons["qrs_ms"]) == ("the wave is not above the noise", "")
    assert waves(fetus=False).reasons["qrs_ms"] == "too few regular beats"


def test_ectopic_beats_stay_out_of_the_average():
    simulated = fj.simulate.abdominal(1, snr_db=12)
    analysis = fj.analyze(simulated.signals, simulated.fs)
    ecg = analysis.fetal_ecg.copy()
    ecg[:, analysis.fetal_beats[3:-1:8, None] + np.arange(-25, 26)] *= -1.5
    plain, spoilt = fj.delineate(analysis), fj.delineate(dataclasses.replace(analysis, fetal_ecg=ecg))
    assert 100 < spoilt.beats <= len(analysis.fetal_beats) - len(analysis.fetal_beats[3:-1:8])
    residue = np.abs(spoilt.beat - plain.beat) / np.ptp(plain.beat)
    assert residue[:, plain.time < 0.34].max() < 0.01
    assert residue.max() < 0.05  # the next QRS comes at uneven times, so its mean changes with any choice of beats


def test_a_wave_that_cannot_be_measured_is_no_error_under_debug_nans(short):
    few = dataclasses.replace(short.analysis, fetal_beats=short.analysis.fetal_beats[:5])
    slots = np.pad(few.fetal_beats, (0, 3), constant_values=-1)
    fields = dict.fromkeys(field.name for field in dataclasses.fields(fj.Detection))
    detection = fj.Detection(**fields | {"fetal_ecg": few.fetal_ecg[:1, :3000], "fetal_slots": slots, "fs": 1000.0})
    with jax.debug_nans(True):
        assert fj.delineate(short.analysis).qrs_ms == pytest.approx(50, abs=14)
        results = [fj.delineate(few), fj.delineate(detection)]
    for result in results:
        assert (np.isnan(result.qrs_ms), result.reasons["qrs_ms"]) == (True, "too few regular beats")


def test_the_trend_shows_a_qt_that_lengthens():
    x = np.hstack([fj.simulate.abdominal(1, snr_db=12, qt_ms=qt, t_height=0.2).signals for qt in (220, 270)])
    np.testing.assert_allclose(fj.delineate(fj.analyze(x, 1000)).trend.qt_ms, [220, 270], atol=12)
