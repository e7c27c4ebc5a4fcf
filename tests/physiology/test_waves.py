import dataclasses

import jax
import numpy as np
import pytest

import fecg_jax as fj


def waves(seed=1, **options):
    made = fj.simulate.abdominal(seed, **{"snr_db": 12} | options)
    return fj.delineate(fj.analyze(made.signals, made.fs))


@pytest.mark.parametrize(("pr", "qrs", "qt"), [(100, 50, 240), (120, 40, 200), (90, 60, 280)])
def test_the_simulators_intervals_are_found(pr, qrs, qt):
    found = waves(pr_ms=pr, qrs_ms=qrs, qt_ms=qt, t_height=0.2)
    np.testing.assert_allclose([found.pr_ms, found.qrs_ms, found.qt_ms], [pr, qrs, qt], atol=14)
    assert found.qtc_ms == pytest.approx(found.qt_ms / (60 / 140) ** 0.5, rel=0.03)
    assert found.uncertainty["qt_ms"] < 8


def test_t_over_qrs_follows_the_t_wave_and_no_wave_gives_no_figure():
    low, high, none = (waves(t_height=height) for height in (0.1, 0.2, 0))
    assert high.t_qrs / low.t_qrs == pytest.approx(2, rel=0.2)
    assert np.isnan([none.qt_ms, none.t_qrs]).all()
    assert (none.reasons["qt_ms"], none.reasons["qrs_ms"]) == ("the wave is not above the noise", "")
    assert waves(fetus=False).reasons["qrs_ms"] == "too few regular beats"


def test_ectopic_beats_stay_out_of_the_average():
    made = fj.simulate.abdominal(1, snr_db=12)
    analysis = fj.analyze(made.signals, made.fs)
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
