"""`analyze` on the objects that users hold."""

import warnings

import numpy as np
import pandas as pd
import pytest
import wfdb

import fecg_jax as fj
from fecg_jax.io.recordings.objects import leads_of

NAMES = ["Abdomen_1", "Abdomen_2", "Abdomen_3", "Abdomen_4"]
LEADS = np.random.default_rng(0).normal(size=(2, 1500)).round(2) * 20  # µV at 250 Hz
TIME = np.arange(1500) / 250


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


def assert_leads(held, expected=LEADS, fs=None):
    leads = leads_of(held, fs)
    assert (leads.fs, leads.names) == (250, ("A", "B"))
    np.testing.assert_allclose(leads.signals, expected, atol=1e-3)


def paused(samples):
    return np.insert(LEADS, [1000] * samples, np.nan, axis=1)


def frame(index=None, **columns):
    return pd.DataFrame({**columns, "A": LEADS[0], "B [mV]": LEADS[1] / 1000}, index)


DATES = pd.Timestamp("2024-05-06 23:59:57", tz="UTC") + pd.to_timedelta(4 * np.arange(1500), "ms")
UNITS = {"time": 1, "Time [msec]": 1e-3, "t_us": 1e-6, "time (µs)": 1e-6, "Minutes": 60, "time (h)": 3600}
UNITS |= {"timestamp": 1e-9, "timehours": 3600}
FRAMES = {
    **{name: frame(**{name: TIME / unit}) for name, unit in UNITS.items()},
    "a named index": frame(pd.Index(TIME / 60, name="t (min)")),
    "an index named only by its unit": frame(pd.Index(TIME / 60, name="offset_min")),
    **{f"a last column {name}": frame().assign(**{name: 1000 * TIME}) for name in ("ts", "offset_ms", "Epoch")},
    "a count of epochs": frame(time=TIME).assign(epoch=TIME // 2),
    "an index of seconds": frame(TIME),
    "an index of dates": frame(DATES),
    "a level of an index": frame(pd.MultiIndex.from_product([["one"], DATES - DATES[0]])),
    "dates as text": frame(when=DATES.strftime("%Y-%m-%d %H:%M:%S.%f")),
    "times of day": frame(time=DATES.time),
    "a row of units": frame(time=TIME / 60).set_axis([["time", "A", "'B'"], ["min", "uV", "'mV'"]], axis=1),
    "other dates": frame(time=TIME, start_time=DATES[0], day=DATES[0]),
    "numbers as text": frame(time=TIME).astype(str),
    "another quantity": frame(time=TIME, **{"Aux (µS)": LEADS[0]}),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_the_times_of_a_dataframe_give_its_rate_and_its_gaps(kind):
    assert_leads(FRAMES[kind])
    kept = (TIME < 2) | (TIME >= 3)
    for fs in (None, 250):
        with pytest.warns(UserWarning, match="250 rows are missing"):
            assert_leads(FRAMES[kind][kept], np.where(kept, LEADS, np.nan), fs)


@pytest.mark.parametrize(
    ("name", "unit"),
    [("time", 60), ("time", 3600), ("time (1/100 s)", 0.01), ("t [10 ms]", 0.01), ("time_ticks", 2**-15)],
)
def test_times_in_an_unclear_unit_give_no_rate(tmp_path, name, unit):
    table = frame(**{name: TIME / unit})
    table.to_csv(tmp_path / "r.csv", index=False)
    for read in (lambda: leads_of(table, None), lambda: fj.io.read(tmp_path / "r.csv")):
        with pytest.raises(ValueError, match=r"the unit of its times, which rise by .*, is unclear"):
            read()
    with warnings.catch_warnings(action="error"):
        assert_leads(table, fs=250)


@pytest.mark.parametrize("fs", [4000, 8000, 10_000, 20_000])
def test_a_high_rate_is_not_taken_for_minutes(fs):
    assert leads_of(frame(time=np.arange(1500) / fs), None).fs == fs


def test_row_numbers_show_dropped_rows_but_not_a_rate():
    with pytest.warns(UserWarning, match="3 rows are missing"):
        assert_leads(frame().drop([7, 8, 9]), np.where(np.isin(range(1500), [7, 8, 9]), np.nan, LEADS), 250)
    assert_leads(frame(2 * np.arange(1500)), fs=250)
    assert_leads(frame([*range(500), *range(1000)]), fs=250)
    with pytest.raises(ValueError, match="pass it as fs"):
        leads_of(frame(2 * np.arange(1500)), None)


def test_fs_overrides_times_that_say_nothing_but_not_times_that_go_back():
    with pytest.warns(UserWarning, match="does not rise; the rows are taken as evenly spaced"):
        assert_leads(frame(time=0.0), fs=250)
    with pytest.warns(UserWarning, match="the rows are taken as evenly spaced"):
        assert_leads(frame(time=TIME + 0.003 * np.random.default_rng(0).normal(size=1500)), fs=250)
    with pytest.raises(ValueError, match="time goes back"):
        leads_of(frame(time=TIME % 4), 250)


def test_joins_and_pauses_in_an_mne_raw_are_gaps():
    mne = pytest.importorskip("mne")

    def raw(leads, *mark):
        new = mne.io.RawArray(1e-6 * leads, mne.create_info(["A", "B"], 250, "eeg"), first_samp=77, verbose=False)
        return new.set_annotations(mne.Annotations(*mark)) if mark else new

    def without(seconds):
        longer = raw(np.insert(LEADS, [1000] * round(250 * seconds), 0, axis=1))
        return mne.concatenate_raws([longer.copy().crop(0, 4, include_tmax=False), longer.crop(4 + seconds)])

    with warnings.catch_warnings(action="error", category=UserWarning):
        assert_leads(without(0))
    for held, samples in ((without(2), 500), (raw(LEADS, 4, 1.5, "boundary"), 375)):
        with pytest.warns(UserWarning, match="gap"):
            assert_leads(held, paused(samples))
    joined = mne.concatenate_raws([raw(LEADS[:, :1000]), raw(LEADS[:, 1000:])])
    for held in (joined, raw(LEADS, [0, 4], 0.004, "New Segment/")):
        with pytest.warns(UserWarning, match="joined at 4 s"):
            assert_leads(held, np.where(abs(np.arange(1500) - 999.5) < 75, np.nan, LEADS))
    assert_leads(joined.copy().crop(4), LEADS[:, 1000:])
    assert_leads(raw(LEADS, 4, 1, "BAD_ACQ_SKIP"), np.where((TIME >= 4) & (TIME < 5), np.nan, LEADS))
    assert_leads(raw(LEADS, 4, 1, "near the boundary"))


@pytest.mark.filterwarnings("ignore:.*joined at")
def test_no_interval_spans_a_join_of_unknown_length(short):
    mne = pytest.importorskip("mne")
    halves = np.split(1e-6 * short.recording.signals, 2, axis=1)
    raws = [mne.io.RawArray(half, mne.create_info(NAMES, 1000, "ecg"), verbose=False) for half in halves]
    analysis, whole = fj.analyze(mne.concatenate_raws(raws)), short.analysis.fetal_beats
    assert fj.metrics.score_beats(analysis.fetal_beats, whole[abs(whole - 6000) > 300], 1000).f1 > 0.95
    assert np.isnan(analysis.fetal_rate[np.searchsorted(analysis.fetal_beats, 6000) - 1])


def test_a_raw_from_discontinuous_edf_warns_that_its_pauses_are_lost(tmp_path):
    mne, path = pytest.importorskip("mne"), tmp_path / "r.edf"
    fj.io.write(path, fj.io.Recording(LEADS, 250.0, ("A", "B"), ("uV", "uV")))
    with warnings.catch_warnings(action="error", category=UserWarning):
        leads_of(mne.io.read_raw(path, verbose="error"), None)
    path.write_bytes(path.read_bytes()[:192] + b"EDF+D" + path.read_bytes()[197:])
    with pytest.warns(UserWarning, match="closes up the pauses; use io.read"):
        leads_of(mne.io.read_raw(path, verbose="error"), None)


def test_a_multi_frequency_wfdb_record_gives_its_full_rate_or_advice(tmp_path):
    frames = np.c_[(10 * LEADS[0]).reshape(-1, 5), (10 * LEADS[1]).reshape(-1, 5), np.arange(300) % 7]
    frames.round().astype("<i2").tofile(tmp_path / "r.dat")
    lines = [f"r.dat 16x{count} 10/uV 16 0 0 0 0 {name}\n" for count, name in ((5, "A"), (5, "B"), (1, "Resp"))]
    (tmp_path / "r.hea").write_text("r 3 50 300\n" + "".join(lines))
    for physical in (True, False):
        assert_leads(wfdb.rdrecord(str(tmp_path / "r"), physical=physical, smooth_frames=False))
        with pytest.raises(ValueError, match=r"stored at 250 Hz.*smooth_frames=False"):
            leads_of(wfdb.rdrecord(str(tmp_path / "r"), physical=physical), None)
