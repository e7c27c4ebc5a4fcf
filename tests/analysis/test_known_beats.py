"""Fetal beats that the user gives."""

import numpy as np
import pytest

import fecg_jax as fj

FS = 1000


@pytest.fixture(scope="module")
def truth():
    return fj.simulate.abdominal(1)


def test_they_come_back_unchanged_even_in_a_gap_and_where_the_chain_finds_nothing(truth):
    x = np.tile(np.asarray(truth.signals - 0.97 * truth.fetal_ecg), 2)
    x[:, 30_000:32_000] = np.nan
    given = np.append(truth.fetal_beats, truth.fetal_beats[truth.fetal_beats < 40_000] + 60_000) + 7
    assert not fj.analyze(x, FS).found
    analysis = fj.analyze(x, FS, fetal_beats=given)
    np.testing.assert_array_equal(analysis.fetal_beats, given)
    assert (analysis.found, analysis.lost_reasons) == (True, ("no signal", "noise"))
    np.testing.assert_allclose(analysis.lost / FS, [[30, 32], [100, 120]], atol=1)
    assert analysis.fetal_bpm == pytest.approx(60 * FS / np.median(np.diff(given)), abs=1)
    slots = np.asarray(fj.detect(x[:, :60_000], FS, fetal_beats=truth.fetal_slots).fetal_slots)
    np.testing.assert_array_equal(slots[slots >= 0], truth.fetal_beats)


def test_the_mean_beat_is_taken_at_them(truth):
    analysis = fj.analyze(truth, fetal_beats=truth.fetal_beats)
    true = analysis.fetal_ecg[:, truth.fetal_beats[2:-2, None] + np.arange(-200, 301)].mean(axis=1)
    assert np.corrcoef(analysis.average_beat.ravel(), true.ravel())[0, 1] > 0.99
    assert fj.analyze(truth, fetal_beats=[]).reason == "no fetal beats were given"


def test_beats_that_cannot_be_right_are_refused(truth):
    beats = truth.fetal_beats
    for given, cause in ((beats / FS, "not seconds"), (2 * beats, "there are 60000 samples"), ([1, np.nan], "NaN")):
        with pytest.raises(ValueError, match=f"fetal_beats.*{cause}"):
            fj.analyze(truth, fetal_beats=given)
    with pytest.raises(ValueError, match="one fetus"):
        fj.analyze(truth, fetal_beats=beats, fetuses=2)
