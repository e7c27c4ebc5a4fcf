import csv
import dataclasses
import json
import shutil
import time

import edfio
import numpy as np
import pandas as pd
import pytest

import fecg_jax as fj
from tests import processes, rhythms


@pytest.fixture(scope="module")
def long_analysis():
    return rhythms.long_analysis()


@pytest.fixture
def inputs(tmp_path, short):
    (tmp_path / "in/deeper").mkdir(parents=True)
    fj.io.write(tmp_path / "in/a.npz", short.recording)
    fj.io.write(tmp_path / "in/deeper/a.hea", short.recording)
    return tmp_path / "in"


def statuses(*arguments, **options):
    return [outcome.status for outcome in fj.io.analyze_files(*arguments, **{"report": False} | options)]


def test_an_analysis_loads_back_whole(tmp_path, short):
    fj.io.save(tmp_path, short.analysis, short.recording, edf=True, report=False)
    named = dataclasses.replace(short.analysis, lead_names=tuple("ABCD"))
    np.testing.assert_equal(dataclasses.asdict(fj.io.load(tmp_path)), dataclasses.asdict(named))
    source, *leads = edfio.read_edf(tmp_path / "signals.edf").signals
    np.testing.assert_allclose(source.data, short.analysis.source, atol=1e-3)
    assert [lead.label for lead in leads] == [*"ABCD", *(f"{name} clean" for name in "ABCD")]
    expected = np.vstack([short.analysis.fetal_ecg, fj.denoise(short.analysis).signals])
    np.testing.assert_allclose([lead.data for lead in leads], expected, atol=1e-2)


def test_saving_replaces_only_earlier_results(tmp_path, short, monkeypatch):
    for name in ("beats.csv", "summary.json", "signals.edf"):
        (tmp_path / name).write_text("mine")
        with pytest.raises(ValueError, match=f"{name} would be replaced"):
            fj.io.save(tmp_path, short.analysis, edf=True)
        assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
        (tmp_path / name).unlink()
    (tmp_path / "signals.edf").write_text("mine")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("fecg_jax.results.saving.write_signals", lambda *_: 1 / 0)
        fj.io.save(tmp_path, short.analysis)
    for names in ((), tuple("WXYZ")):
        summary = fj.io.save(tmp_path, dataclasses.replace(short.analysis, lead_names=names))
        assert (fj.io.load(tmp_path).lead_names, summary["leads"]) == (names, list(names or "1234"))
    assert (tmp_path / "signals.edf").read_text() == "mine"


def test_the_tables_hold_the_clean_intervals_the_windows_and_the_events(tmp_path, long_analysis):
    twin = dataclasses.replace(long_analysis, fetal_beats=np.arange(100, 150_000, 40), lost=np.empty((0, 2), int))
    summary = fj.io.save(tmp_path, dataclasses.replace(long_analysis, twin=twin), provenance={"name": "=a"})
    beats = pd.read_csv(tmp_path / "beats.csv")
    assert list(beats) == ["sample", "time_s", "rr_ms", "nn_ms", "confidence"]
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "beats.csv", delimiter=",", skiprows=1), beats)
    np.testing.assert_array_equal(fj.io.read_beats(tmp_path / "beats.csv"), long_analysis.fetal_beats)
    assert fj.io.beat_rate(tmp_path / "beats.csv") == 100
    np.testing.assert_allclose(beats.rr_ms[1:], 10 * np.diff(long_analysis.fetal_beats))
    assert beats.index[beats.nn_ms.isna()].tolist() == [0, *beats.index[beats.rr_ms > 800]]
    assert (beats.confidence == 0.9).all()

    windows = pd.read_csv(tmp_path / "windows.csv")
    assert windows[["name", "fetus", "start", "stop"]].to_numpy().tolist() == [
        ["'=a", fetus, start, min(start + 600, 1500)] for fetus in (1, 2) for start in (0, 600, 1200)
    ]
    assert windows.decelerations.tolist() == [0, 1, 0, 0, 0, 0]
    assert windows.pauses.tolist() == [1, 0, 0, 0, 0, 0]
    np.testing.assert_allclose(windows.clean_share[:3], [1, 1, 0.9], atol=0.01)
    np.testing.assert_allclose(windows.baseline_bpm, [140] * 3 + [150] * 3, atol=1)
    events = pd.read_csv(tmp_path / "events.csv")
    assert events.kind.tolist() == ["acceleration", "deceleration"]
    np.testing.assert_allclose(events.peak, [165, 100], atol=2)
    assert (summary["accelerations"], summary["twin"]["accelerations"], summary["twin"]["stv_ms"]) == (1, 0, 0)
    assert list(pd.read_csv(tmp_path / "rates.csv"))[:4] == ["time_s", "fetal_bpm", "maternal_bpm", "twin_bpm"]


@pytest.mark.parametrize("beats", [[], [50], [50, 93]])
def test_an_analysis_with_hardly_any_beats_is_saved(tmp_path, long_analysis, beats):
    few = dataclasses.replace(long_analysis, found=False, fetal_beats=np.array(beats, int))
    summary = fj.io.save(tmp_path, few, edf=True)
    assert (summary["stv_ms"], "needs 30 s" in summary["rate_note"]) == (None, True)
    assert fj.io.read_beats(tmp_path / "beats.csv").tolist() == beats
    assert pd.read_csv(tmp_path / "events.csv").empty


@pytest.mark.parametrize("fs", [100.0, 102.4])
def test_the_edf_marks_the_beats_in_every_piece(tmp_path, long_analysis, monkeypatch, fs):
    monkeypatch.setattr("fecg_jax.io.formats.edf_writing.BLOCK_VALUES", 70_000)
    analysis = dataclasses.replace(long_analysis, fs=fs, found=False)  # so that no clean ECG is compiled
    fj.io.save(tmp_path, analysis, edf=True)
    np.testing.assert_array_equal(fj.io.read_beats(tmp_path / "signals.edf"), analysis.fetal_beats)
    raw = pytest.importorskip("mne").io.read_raw_edf(tmp_path / "signals.edf", verbose="error")
    marks, expected = raw.annotations[raw.annotations.description != "BAD_ACQ_SKIP padding"], analysis.to_annotations()
    assert (raw.ch_names, raw.info["sfreq"]) == (["source", "1"], fs)
    assert list(marks.description) == list(expected.description)
    np.testing.assert_allclose([marks.onset, marks.duration], [expected.onset, expected.duration], atol=1e-5)
    assert edfio.read_edf(tmp_path / "signals.edf").is_continuous


def test_format_1_opens_and_a_later_one_is_refused(tmp_path):
    """This is format 1 as it was released. Do not change it to suit the code."""
    summary = {"format": "fecg-jax analysis", "version": 1, "found": True, "reason": "", "fs": 200.0}
    arrays = {
        "fetal_beats": [10, 110, 210],
        "maternal_beats": [50, 250],
        "lost": [[300, 400]],
        "source": np.ones(400),
        "fetal_ecg": np.ones((2, 400)),
        "average_beat": np.ones((2, 3)),
        "average_time": [-0.005, 0, 0.005],
        "quality": [0.9, 0.0],
        "dead_leads": [1],
    }
    np.savez(tmp_path / "signals.npz", version=1, fs=200.0, names=["A", "B"], units=["uV", "uV"], **arrays)
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    analysis = fj.io.load(tmp_path / "summary.json")
    assert (analysis.fetal_bpm, analysis.maternal_bpm, analysis.coverage) == (120, 60, 0.75)
    assert (np.isnan(analysis.confidence).tolist(), analysis.lost_reasons, analysis.twin) == ([True] * 3, ("",), None)
    assert analysis.lead_names == ("A", "B")
    for name, value in arrays.items():
        np.testing.assert_array_equal(getattr(analysis, name), value)
    (tmp_path / "summary.json").write_text(json.dumps(summary | {"version": 2}))
    with pytest.raises(ValueError, match="upgrade"):
        fj.io.load(tmp_path)


def test_only_what_changed_is_redone(tmp_path, inputs, short):
    out = tmp_path / "out"
    assert statuses([inputs], out) == ["analysed", "analysed"]
    assert statuses([inputs], out) == ["up to date", "up to date"]
    fj.io.write(inputs / "a.npz", dataclasses.replace(short.recording, signals=-short.recording.signals))
    assert statuses([inputs], out) == ["analysed", "up to date"]
    (out / "a/beats.csv").write_text("")
    assert statuses([inputs], out) == ["analysed", "up to date"]
    assert statuses([inputs], out, fs=1000) == ["analysed", "analysed"]


@pytest.mark.slow  # other settings compile the chain again
def test_other_settings_are_redone(tmp_path, inputs):
    for settings in (fj.steps.Settings(), fj.steps.Settings(rounds=2)):
        assert statuses([inputs], tmp_path / "out", settings=settings) == ["analysed", "analysed"]


def test_no_input_is_overwritten_and_results_are_not_inputs(inputs):
    before = {path: path.read_bytes() for path in inputs.rglob("*.*")}
    assert statuses([inputs], inputs) == ["analysed", "analysed"]
    assert statuses([inputs], inputs) == ["up to date", "up to date"]
    assert all(path.read_bytes() == content for path, content in before.items())
    (inputs / "deeper/summary.csv").write_text("mine")
    with pytest.raises(ValueError, match="would be overwritten"):
        statuses([inputs / "a.npz"], inputs / "deeper")


def test_names_stay_text(tmp_path, short):
    names = ("<script>alert(1)</script>", "=1+1", r"$\frac$", "_x")
    fj.io.write(tmp_path / "=<img src=x>.npz", dataclasses.replace(short.recording, names=names))
    (tmp_path / "<b>.csv").write_text("<i>")
    assert statuses([tmp_path], tmp_path / "out", report=True, channels="2,1,3,4") == ["failed", "analysed"]
    pages = "".join(page.read_text() for page in (tmp_path / "out").rglob("*.html"))
    assert "&lt;script&gt;" in pages
    assert not any(tag in pages for tag in ("<script", "<img src=x", "<b>.csv", "://"))
    with (tmp_path / "out/summary.csv").open() as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert any("=1+1" in cell for cell in cells)
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells)


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path, inputs, short):
    for copy in "bcdef":
        shutil.copy(inputs / "a.npz", inputs / f"{copy}.npz")
    out = tmp_path / "out"
    run = processes.start("-m", "fecg_jax", "analyze", inputs, "-o", out, "--no-report")
    while run.poll() is None and not (out / "b/beats.csv").exists():
        time.sleep(0.001)
    run.kill()
    run.communicate()
    resumed = statuses([inputs], out)
    assert (resumed[0], resumed[-1]) == ("up to date", "analysed")
    for name in "abcdef":
        np.testing.assert_array_equal(fj.io.load(out / name).fetal_beats, short.analysis.fetal_beats)


@pytest.mark.slow
def test_a_long_file_streams_to_what_analyze_gives(tmp_path):
    made, seen = fj.simulate.abdominal(2, twin_bpm=155, snr_db=10), []
    signals = np.tile(made.signals, 3)[:, :170_500]
    fj.io.write(tmp_path / "r.edf", fj.io.Recording(signals, 1000.0, tuple("ABCD"), ("uV",) * 4))
    options = {"fetuses": 2, "edf": True, "progress": lambda *given: seen.append(given[1:])}
    (outcome,) = fj.io.analyze_files([tmp_path / "r.edf"], tmp_path / "out", **options)
    whole = fj.analyze(fj.io.read(tmp_path / "r.edf"), fetuses=2)
    np.testing.assert_equal(dataclasses.asdict(fj.io.load(outcome.folder)), dataclasses.asdict(whole))
    assert seen == [(54, 171), (102, 171), (150, 171), (170.5, 171)]
    written = np.array([signal.data[:170_500] for signal in edfio.read_edf(outcome.folder / "signals.edf").signals])
    np.testing.assert_allclose(written[0], whole.source, atol=1e-3)
    np.testing.assert_allclose(
        written[5:], np.vstack([fj.denoise(one).signals for one in (whole, whole.twin)]), atol=0.01
    )
    rates = np.genfromtxt(outcome.folder / "rates.csv", delimiter=",", names=True)
    assert np.nanmedian(rates["twin_bpm"]) == pytest.approx(whole.twin.fetal_bpm, abs=1)
    np.testing.assert_array_equal(rates["time_s"], np.arange(682) / 4)
    with (tmp_path / "out/summary.csv").open() as file:
        row = next(csv.DictReader(file))
    assert float(row["stv_ms"]) == pytest.approx(whole.stv_ms, abs=0.01)
    assert float(row["twin_rmssd_ms"]) == pytest.approx(fj.heart_rate(whole.twin).rmssd_ms, abs=0.01)
