"""The clocks of what `heart_rate` takes: traces at any rate, cardiotocograms, and beats in whole samples."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import fecg_jax as fj
from fecg_jax.results.spool import Spool
from tests.rhythms import analysis_of, bump, complexes_at, quiet

pytestmark = [pytest.mark.fast, pytest.mark.filterwarnings("error::RuntimeWarning")]
TIME = quiet(20)[0]
BPM = 140 + 3 * np.sin(TIME / 5) + bump(TIME, 600, 80, -40)
TOCOGRAM = 30 + 50 * np.sin(TIME / 60) ** 8


def cardiotocogram(**channels):
    return fj.io.Recording(np.array([*channels.values()]), 4.0, tuple(channels), ("",) * len(channels))


def timed_beats(rmssd_ms, count=400):
    return np.cumsum(0.4217 + np.random.default_rng(0).normal(0, rmssd_ms / 1000 / np.sqrt(2), count))


@pytest.mark.parametrize("fs", [0.5, 1, 4, 10])
def test_a_trace_has_its_own_clock(fs):
    time = np.arange(1200 * fs) / fs
    bpm, elapsed = np.interp(time, TIME, BPM), pd.to_timedelta(time, unit="s")
    indices = elapsed, pd.Timestamp("2020-01-01", tz="UTC") + elapsed, time + 7, pd.Index(time / 60, name="time (min)")
    for rate in [fj.heart_rate(trace=bpm, fs=fs), *(fj.heart_rate(trace=pd.Series(bpm, index)) for index in indices)]:
        assert (rate.duration, rate.clean_share, len(rate.trace)) == pytest.approx((1200, 1, 4800))
        assert rate.stv_ms == pytest.approx(fj.heart_rate(trace=BPM).stv_ms, rel=0.03)
        assert rate.decelerations.start.tolist() == [pytest.approx(608, abs=3)]


def test_rows_that_a_series_lacks_are_lost():
    series = pd.Series(BPM, pd.to_timedelta(TIME, unit="s"))
    rate = fj.heart_rate(trace=series.drop(series.index[400:800]))
    assert np.flatnonzero(np.isnan(rate.trace))[[0, -1]].tolist() == [401, 799]


def test_a_cardiotocogram_gives_its_fetal_channel():
    recording, expected = cardiotocogram(UC=TOCOGRAM, MHR=BPM / 2, FHR=BPM), fj.heart_rate(trace=BPM).trace
    np.testing.assert_array_equal(fj.heart_rate(recording).trace, expected)
    np.testing.assert_array_equal(fj.heart_rate(trace=recording).trace, expected)


def test_a_real_cardiotocogram_is_taken_and_real_tocograms_are_refused(data):
    recording = fj.io.read(data / "troubles/1001.hea", channels="all")
    assert fj.heart_rate(recording).figures == pytest.approx(
        fj.heart_rate(trace=recording.signals[0]).figures, nan_ok=True
    )
    tocograms = [np.fromfile(path, "u1", offset=4)[4::6] / 2 for path in (data / "fhrma").glob("*.fhr")]
    for tocogram in [recording.signals[1], *tocograms]:
        with pytest.raises(ValueError, match="tocogram"):
            fj.heart_rate(trace=tocogram)


@pytest.mark.parametrize(
    ("trace", "fs", "cause"),
    [
        (TOCOGRAM, None, "tocogram"),
        (pd.Series(BPM, name="TOCO"), None, "tocogram"),
        (cardiotocogram(UC=TOCOGRAM), None, "tocogram"),
        (cardiotocogram(FHR1=BPM, FHR2=BPM), None, "choose one"),
        (cardiotocogram(Abdomen=BPM), None, "analyze"),
        (cardiotocogram(FHR=BPM), 1, "leave out fs"),
        (pd.Series(BPM, pd.to_timedelta(TIME, unit="s")), 1, "leave out fs"),
        (pd.Series(BPM, pd.to_timedelta(TIME[::-1], unit="s")), None, "do not rise"),
        (BPM, 1e-6, "days"),
    ],
)
def test_a_bad_trace_is_refused(trace, fs, cause):
    with pytest.raises(ValueError, match=cause):
        fj.heart_rate(trace=trace, fs=fs)


@pytest.mark.parametrize("fs", [100, 250, 500])
def test_rounding_is_not_reported_as_variability(fs):
    still, lively = (fj.heart_rate(np.round(fs * timed_beats(rmssd)), fs) for rmssd in (0.5, 20))
    assert np.isnan(still.rmssd_ms)
    assert "not timed exactly enough" in still.reasons["rmssd_ms"]
    assert not still.hf_ms2 > 1
    assert lively.rmssd_ms == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize("offset", [0, 0.4, -3])
def test_beats_are_timed_between_samples_and_move_by_half_a_sample_at_most(offset, tmp_path):
    times, spool = timed_beats(3), Spool(tmp_path)
    spool.append(complexes_at(times, 250, 43_000))
    beats = np.round(250 * times + offset)
    rate = fj.heart_rate(dataclasses.replace(analysis_of(beats, 250, 43_000), source=spool))
    assert rate.rmssd_ms == pytest.approx(fj.heart_rate(times, 1).rmssd_ms, rel=0.05)  # rounding would add a third
    assert np.abs(250 * rate.intervals.time_s - beats).max() < 0.5 + 1e-9


def test_beats_that_are_not_on_peaks_stay_where_they_are():
    beats = np.round(250 * timed_beats(0.5))
    rate = fj.heart_rate(analysis_of(beats, 250, 43_000))
    np.testing.assert_array_equal(rate.intervals.time_s, beats / 250)
    assert np.isnan(rate.rmssd_ms)
