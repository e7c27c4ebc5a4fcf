"""Files of beats: text in every unit, WFDB annotations with comments, and the annotations of EDF+."""

import datetime
import struct
import warnings

import edfio
import numpy as np
import pytest
import wfdb

import fecg_jax as fj

FS = 250
BEATS = 50 + np.cumsum(np.random.default_rng(0).integers(105, 116, 25))
SECONDS = BEATS / FS


def rows(form, header=""):
    """Format each beat. The fields are its sample `n`, its time `s`, `ms`, `us`, `min` or `h`, and its number `i`."""
    fields = (
        {"n": n, "s": s, "ms": 1e3 * s, "us": 1e6 * s, "min": s / 60, "h": s / 3600, "i": i, "flag": int(i != 7)}
        for i, (n, s) in enumerate(zip(BEATS, SECONDS, strict=True))
    )
    return header + "\n" * bool(header) + "".join(form.format(**one) + "\n" for one in fields)


def written(folder, content, name="beats.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


TEXTS = {
    **{name: rows("{ms:.0f}", name) for name in ("time (ms)", "t_ms", "Time [msec]", "milliseconds", "TIME (mS)")},
    **{name: rows("{ms:.0f}", name) for name in ("r_peak_ms_corrected", "msec_peak", "Sample (ms)")},
    **{name: rows("{us:.0f}", name) for name in ("time (µs)", "time_us", "Time in microseconds", "onset [microsec]")},
    **{name: rows("{min:.6f}", name) for name in ("time (min)", "Minutes", "t/min", "Time (m)")},
    **{name: rows("{h:.8f}", name) for name in ("time (h)", "elapsedHours", "time\nhr")},
    **{name: rows("{n}.25", name) for name in ("sample", "r_peak_index", "time (samples)", "Sample(s)")},
    "a title with an s": rows("{n}", "The device's marks"),
    "seconds": rows("{s}"),
    "seconds with their unit": rows("{ms:.0f} ms"),
    "a clock": rows("0:{s:06.3f}"),
    "samples with decimals": rows("{n:.18e}"),
    "decimal commas": rows("{s:.3f}").replace(".", ","),
    "decimal commas and flags": rows("{s:.3f};{flag}", "time;ok").replace(".", ","),
    **{f"flags after {mark!r}": rows(f"{{n}}{mark}{{flag}}") for mark in "\t ,;"},
    "times and flags": rows("{s}\t{flag}"),
    "numbered": rows("{i},{n}"),
    "numbered by pandas": rows("{i},{n}", ",0"),
    "numbered, with names": rows("{i},{s}", "index,time"),
    "with intervals": rows("{flag}44{i},{ms:.0f}", "RR (ms),peak (ms)"),
    "with the mother's": rows("{n}0,{n}", "maternal_sample,fetal_sample"),
    "with labels": rows("{n},fetal\n{n}0,maternal", "sample,kind"),
    "with yes and no": rows("{n},{flag}").replace(",1\n", ",Y\n").replace(",0\n", ",N\n"),
    "with more words than numbers": rows("{ms:.0f},fetal.,good", "time (ms),label,quality"),
    "from rdann": "0:00.072 18 + 0 0 0\t(N\n" + rows("    0:{s:06.3f} {n:8d}     N    0    0    0"),
    "on one line": ",".join(map(str, BEATS)),
    "UTF-16": rows("{n}").encode("utf-16"),
}


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("name", ["beats.csv", "beats.txt", "r.fqrs"])
def test_spellings_of_a_list_of_beats(tmp_path, kind, name):
    with warnings.catch_warnings(action="error", category=UserWarning):
        np.testing.assert_array_equal(fj.io.read_beats(written(tmp_path, TEXTS[kind], name), FS), BEATS)


@pytest.mark.parametrize(
    ("content", "unit"),
    [(rows("{n}.25"), "samples"), (rows("{ms:.0f}", "time"), "milliseconds"), (rows("{us:.0f}", "t"), "microseconds")],
    ids=["samples", "ms", "µs"],
)
def test_a_unit_that_is_not_stated_is_inferred_and_reported(tmp_path, content, unit):
    with pytest.warns(UserWarning, match=f"read as {unit}, which gives 13. bpm"):
        np.testing.assert_array_equal(fj.io.read_beats(written(tmp_path, content), FS), BEATS)


@pytest.mark.parametrize(
    ("content", "fs", "cause"),
    [
        (rows("{ms:.0f}.5"), 500, "may be samples or milliseconds; name the column"),
        (rows("{min:.6f}", "time"), FS, "too close together.*name the column with its unit"),
        (rows("{n}.25"), None, "sampling rate is needed"),
        (rows("44{flag}", "RR (ms)"), FS, "intervals"),
        (rows("{ms:.0f},a", "time (ms),note\nn/a,a"), FS, "line 2"),
        (rows("{ms:.0f}", "time (ms)\nx170"), FS, "line 2"),
        (rows("{i},{flag}{n}", "index,lead"), FS, "2 columns"),
        (rows("{n},{n}{flag}"), FS, "2 columns"),
        ("".join(f"{4 * i},{np.sin(i):.3f}\n" for i in range(99)), FS, "it is a recording"),
    ],
    ids=[
        "two units fit",
        "minutes",
        "no rate",
        "intervals",
        "a bad first row",
        "a bad row that would hide the unit",
        "a numbered signal",
        "two lists",
        "a recording",
    ],
)
def test_an_ambiguous_list_is_refused_with_the_cause(tmp_path, content, fs, cause):
    with pytest.raises(ValueError, match=cause):
        fj.io.read_beats(written(tmp_path, content), fs)


@pytest.mark.parametrize("cell", ["17O", "l70", "1x0", "#VALUE!", "#N/A", "####", "n/a", "NaN", "?", "Err:502"])
@pytest.mark.parametrize(
    ("form", "header"), [("{n}", ""), ("{n}", "sample\n"), ("{n},{flag}", ""), ("{s};1", "peak;ok\n")]
)
def test_a_damaged_first_beat_is_refused(tmp_path, cell, form, header):
    first = form.format(n=cell, s=cell, flag=1)
    with pytest.raises(ValueError, match=f"line {1 + bool(header)}, .* is not a beat"):
        fj.io.read_beats(written(tmp_path, f"{header}{first}\n{rows(form)}"), FS)


@pytest.mark.parametrize(
    ("header", "step", "swing"),
    [
        ("time (s),FHR (bpm)", 0.25, 5),
        ("time (s),FHR (bpm)", 0.25, 0),
        ("time,Heart rate", 1, 0),
        ("time (ms),HR", 250, 5),
        ("time (s),bpm", 3 / 7, 5),
        ("time (s),Herzfrequenz", 0.25, 5),
    ],
)
def test_a_heart_rate_trace_is_not_a_list_of_beats(tmp_path, header, step, swing):
    trace = "".join(f"{step * i:.4f},{140 + swing * np.sin(i / 9):.2f}\n" for i in range(99))
    with pytest.raises(ValueError, match="not a list of beats"):
        fj.io.read_beats(written(tmp_path, f"{header}\n{trace}"), FS)


@pytest.mark.parametrize("beats", [BEATS, 110 * np.arange(1, 26)], ids=["varying", "steady"])
def test_beats_may_come_with_their_own_rate_and_intervals(tmp_path, beats):
    steps = np.diff(beats, prepend=beats[0] - 110) / FS
    content = "".join(f"{n / FS},{60 / step:.1f},{1000 * step},80\n" for n, step in zip(beats, steps, strict=True))
    path = written(tmp_path, "time (s),FHR (bpm),nn_ms,maternal_bpm\n" + content)
    np.testing.assert_array_equal(fj.io.read_beats(path, FS), beats)


@pytest.mark.parametrize(
    ("content", "warning"),
    [(rows("{us:.0f}"), "s apart"), (rows("{ms:.0f}", "time (s)"), "s apart"), (rows("17000000{s:06.3f}"), "first")],
    ids=["not samples", "not seconds", "Unix times"],
)
def test_implausible_beats_get_a_warning(tmp_path, content, warning):
    with pytest.warns(UserWarning, match=warning):
        fj.io.read_beats(written(tmp_path, content), FS)


@pytest.mark.parametrize(("fs", "form"), [(360, "{:.3f}"), (256.5, "{:.6f}")])
@pytest.mark.parametrize(("label", "scale"), [("time_s", 1), ("time (min)", 1 / 60), ("time", 1000)])
def test_samples_beside_times_give_the_rate(tmp_path, fs, form, label, scale):
    content = f"sample,{label}\n" + "".join(f"{n + 1},{float(form.format(n / fs)) * scale}\n" for n in BEATS)
    assert fj.io.beat_rate(written(tmp_path, content)) == fs


def test_skipped_and_sorted_rows_are_reported(tmp_path):
    for content, warning in ((rows("{n},QRS") + "9,cough\n", "'cough'"), (rows("{n}") + f"{BEATS[0]}\n", "order")):
        with pytest.warns(UserWarning, match=warning):
            assert set(fj.io.read_beats(written(tmp_path, content))) == set(BEATS)


def test_lists_of_beats_are_not_recordings(tmp_path):
    for number, content in enumerate(TEXTS.values()):
        written(tmp_path, content, f"{number}_Fetal_R.txt")
    leads = np.random.default_rng(0).integers(-99, 99, 500)
    recordings = [
        written(tmp_path, "".join(f"{lead}\n" for lead in leads), "a_R.txt"),
        written(tmp_path, "".join(f"{4000 * i + lead + 99}\t{lead}\n" for i, lead in enumerate(leads)), "b_R.txt"),
        written(tmp_path, "time,amplitude\n" + "".join(f"{4 * i},{x}\n" for i, x in enumerate(leads)), "c.csv"),
        written(tmp_path, "time,A\n" + "".join(f"{4 * i},{x // 20}\n" for i, x in enumerate(leads)), "faint.csv"),
        written(tmp_path, "".join(f"{i / FS}\t0\n" for i in range(500)), "flat.txt"),
    ]
    assert fj.io.find_recordings(tmp_path) == recordings
    with pytest.raises(ValueError, match="list of beats"):
        fj.io.read(written(tmp_path, rows("{n}\t{flag}")), fs=FS)


def word(code, data=0):
    return struct.pack("<H", 1024 * code + data)


def comment(text):
    return word(22) + word(63, len(text)) + text + b"\0" * (len(text) % 2)


@pytest.mark.parametrize(
    ("comments", "fs"),
    [
        ([b"## checked"], None),
        ([b"## checked", b"## time resolution: 360"], 360),
        ([b"## time resolution: 2.5e+02\0", b"## time resolution: 9", b"caf\xe9"], 250),
        ([b"## annotation type definitions", b"42 x a mark"], None),
    ],
)
def test_comments_in_wfdb_annotations(tmp_path, comments, fs):
    beats = b"".join(word(1, step) for step in np.diff(BEATS, prepend=0))
    path = written(tmp_path, b"".join(map(comment, comments)) + beats + word(0), "r.fqrs")
    assert (fj.io.read_beats(path).tolist(), fj.io.beat_rate(path)) == (BEATS.tolist(), fs)


def test_annotations_that_the_wfdb_package_writes(tmp_path):
    samples, fields = np.array([0, 18, 500, 1524, 70_000, 70_001, 2**25]), np.arange(7)
    wfdb.wrann(
        "r", "atr", samples, list("N+V~A|N"), fields, fields, fields, ["", "(AFIB", "", "ab", "", "", ""],
        fs=128.5, write_dir=str(tmp_path),
    )  # fmt: skip
    assert fj.io.read_beats(tmp_path / "r.atr").tolist() == [0, 500, 70_000, 2**25]
    assert fj.io.beat_rate(tmp_path / "r.atr") == 128.5


def annotated(leads=1, start=None):
    marks = [edfio.EdfAnnotation(time, 0.05 if i % 2 else None, "QRS") for i, time in enumerate(SECONDS)]
    signals = [edfio.EdfSignal(np.sin(np.arange(12 * FS)), FS, label="A")] * leads
    return edfio.Edf(signals, annotations=[*marks, edfio.EdfAnnotation(1, None, "remark")], starttime=start).to_bytes()


@pytest.mark.parametrize(
    "remark", ["gerät".encode(), "geräte".encode("latin-1"), "胎動あ".encode("sjis"), b"a\nb\x14cd"]
)
def test_a_remark_in_any_encoding_does_not_hide_the_beats_of_edf(tmp_path, remark):
    path = written(tmp_path, annotated().replace(b"remark", remark), "r.edf")
    assert (fj.io.read_beats(path).tolist(), fj.io.beat_rate(path)) == (BEATS.tolist(), FS)


def test_edf_that_starts_within_a_second_has_no_signals_or_was_cut_off(tmp_path):
    for content in (annotated(start=datetime.time(9, 0, 0, 500_000)), annotated(leads=0)):
        np.testing.assert_array_equal(fj.io.read_beats(written(tmp_path, content, "r.edf"), FS), BEATS)
    with pytest.warns(UserWarning, match="truncated"):
        beats = fj.io.read_beats(written(tmp_path, annotated()[:-100], "r.edf"))
    np.testing.assert_array_equal(beats, BEATS[SECONDS < 11])


def test_real_annotations_agree_with_the_wfdb_package(data):
    for name in ("troubles/noted.fqrs", "troubles/remark.edf", "troubles/flagged_Fetal_R.txt"):
        assert len(fj.io.read_beats(data / name)) == 25
    for path in [*data.glob("mitdb/*.atr"), *data.glob("qtdb/*.q1c"), *data.glob("*db/*.qrs")]:
        expected = wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
        beats = expected.sample[np.isin(expected.symbol, list("NLRBAaJSVrFejnE/fQ?!"))]
        assert (fj.io.read_beats(path).tolist(), fj.io.beat_rate(path)) == (beats.tolist(), expected.fs), path
