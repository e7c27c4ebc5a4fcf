"""`analyze` on the objects that users hold."""

import numpy as np
import pandas as pd
import pytest
import wfdb

import fecg_jax as fj

NAMES = ["Abdomen_1", "Abdomen_2", "Abdomen_3", "Abdomen_4"]


def assert_same(analysis, short, names=NAMES):
    np.testing.assert_allclose(analysis.fetal_beats, short.analysis.fetal_beats, atol=1)
    np.testing.assert_allclose(analysis.average_beat, short.analysis.average_beat, atol=0.5)  # in µV
    assert analysis.lead_names == tuple(names)


def test_a_recording_and_a_wfdb_record(short):
    assert_same(fj.analyze(short.recording), short, "ABCD")
    x = short.recording.signals.T / 1000
    record = wfdb.Record(
        p_signal=np.hstack([x[:, :2], x]), fs=1000, sig_name=["Direct_1", "Resp", *NAMES], units=["mV"] * 6
    )
    assert_same(fj.analyze(record), short)


def test_an_mne_raw_and_its_annotations(short):
    mne = pytest.importorskip("mne")
    x = short.recording.signals * 1e-6
    info = mne.create_info(
        ["STI 014", "Direct_1", "loose", *NAMES], 1000, ["stim", "ecg", "ecg", "ecg", "ecg", "eeg", "eeg"]
    )
    info["bads"] = ["loose"]
    raw = mne.io.RawArray(np.vstack([x[:3], x]), info, first_samp=5000, verbose=False)
    assert_same(analysis := fj.analyze(raw), short)
    events = mne.events_from_annotations(
        raw.set_annotations(analysis.to_annotations()), {"fetal beat": 1}, verbose=False
    )[0]
    np.testing.assert_array_equal(events[:, 0] - raw.first_samp, analysis.fetal_beats)


def test_a_dataframe(short):
    table = pd.DataFrame(short.recording.signals.T / 1000, columns=[f"{name} (mV)" for name in NAMES]).astype("Float64")
    table.iloc[100, 0] = pd.NA
    assert_same(fj.analyze(table.assign(note="a", counter=pd.array(range(12_000), "Int64")), 1000), short)
    assert_same(fj.analyze(table.assign(**{"Time (ms)": np.arange(12_000.0)})), short)
    assert_same(fj.analyze(table.set_index(pd.date_range("2024", periods=12_000, freq="ms"))), short)
    for wrong, cause in (
        (table, "pass it as fs"),
        (table.assign(time=np.arange(12_000.0) ** 2), "evenly"),
        ("a.edf", "io.read"),
    ):
        with pytest.raises(ValueError, match=cause):
            fj.analyze(wrong)


def test_the_beats_as_a_dataframe(short):
    table, beats = short.analysis.to_dataframe(), short.analysis.fetal_beats
    assert (table["sample"].tolist(), list(table)) == (beats.tolist(), ["sample", "time_s", "bpm", "confidence"])
    np.testing.assert_allclose(table["bpm"], 60 / table["time_s"].diff())
