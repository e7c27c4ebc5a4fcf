import bz2
import gzip
import json
import lzma
import re
import warnings

import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax.io.text import parsing

VALUES = np.round(np.random.default_rng(0).normal(size=(2, 600)) * 50, 2)
TIME = np.arange(600) / 250


def table(separator=",", header=("time", "A", "B"), time=lambda t: f"{t:.3f}"):
    rows = [[time(t), *(f"{value:.2f}" for value in row)] for t, row in zip(TIME, VALUES.T, strict=True)]
    return "".join(separator.join(row) + "\n" for row in [*([header] if header else []), *rows])


def read(tmp_path, content, name="leads.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return fj.io.read(tmp_path / name, **options)


def with_line(number, line):
    lines = table().splitlines(keepends=True)
    return "".join([*lines[: number - 1], line, *lines[number:]])


ORDINARY = {
    **{f"separator {separator!r}": table(separator) for separator in (",", ";", "\t", "|", " ", "   ", ", ")},
    **{encoding: table().encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": table(header=("time", "A (µV)", "B (µV)")).encode("cp1252"),
    "CRLF": table().replace("\n", "\r\n"),
    "CR": table().replace("\n", "\r"),
    "no last line end": table().rstrip(),
    "decimal commas": table(";").replace(".", ","),
    "negatives in brackets": re.sub(r"-([\d.]+)", r"(\1)", table()),
    "a minus sign after the number": re.sub(r"-([\d.]+)", r"\1-", table()),
    "full-width brackets": table(header=("time", "A（µV）", "B_uv")),
    "titles": "Exported on 3 May 2024, ward 7\n\n# note\n" + table(),
    "units row": table().replace("B\n", "B\ns,uV,uV\n", 1),
    "quoted header": table(header=('"time"', '"A"', '"B"')),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in table().splitlines()),
    "trailing separators": table().replace("\n", ",\n"),
    "empty rows at the end": table() + ",,\n\n",
    "milliseconds": table(header=("time (ms)", "A", "B"), time=lambda t: f"{1000 * t:.0f}"),
    "clock past midnight": table(time=lambda t: f"23:59:{59 + t:06.3f}" if t < 1 else f"00:00:{t - 1:06.3f}"),
    "dates and a total": table(header=("date,time", "A", "B"), time=lambda t: f"31.05.2024,9:00:{t:06.3f}")
    + "Sum,,7,9\n",
    "a row for each lead": "\n".join(map(",".join, zip(*(row.split(",") for row in table().split()), strict=True))),
}


@pytest.mark.fast
@pytest.mark.parametrize("kind", ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_one(tmp_path, kind):
    recording = read(tmp_path, ORDINARY[kind], "LEADS.CSV")
    assert (recording.fs, recording.names) == (250, ("A", "B"))
    np.testing.assert_allclose(recording.signals, VALUES)


@pytest.mark.parametrize("mark", ["", "-", "NaN", "NA", "#N/A", "null"])
def test_a_missing_value_is_nan(tmp_path, mark):
    signals = read(tmp_path, with_line(12, f"0.040,{mark},1\n")).signals
    assert np.argwhere(np.isnan(signals)).tolist() == [[0, 10]]


def test_a_damaged_first_row_is_not_taken_for_the_header(tmp_path):
    column = "".join(f"{value}\n" for value in VALUES[0])
    for mark in ("n/a", "#VALUE!"):
        recording = read(tmp_path, f"A (mV)\n{mark}\n{column}", fs=250)
        np.testing.assert_allclose(recording.signals[0], [np.nan, *(1000 * VALUES[0])])
    with pytest.raises(ValueError, match="line 1 has '17O'"):
        read(tmp_path, f"17O\n{column}", fs=250)
    with pytest.raises(ValueError, match="line 2 has 'about 6'"):
        read(tmp_path, "time,A\n0,about 6\n0.004,7\n0.008,5\n0.012,3\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_micro_sign_survives_wherever_the_sample_of_the_encoding_ends(tmp_path, monkeypatch, encoding):
    content = "Zeit,Rücken\n" + "".join(f"{t:.3f},{a:.2f} µV\n" for t, a in zip(TIME, VALUES[0], strict=True))
    for size in range(400, 480, 12):
        monkeypatch.setattr("fecg_jax.io.decoding._SAMPLE_BYTES", size)
        recording = read(tmp_path, content.encode(encoding))
        assert (recording.names, recording.units) == (("Rücken",), ("uV",))


def test_missing_rows_are_a_gap_and_not_a_shift(tmp_path):
    with pytest.warns(UserWarning, match="1 rows are missing"):
        signals = read(tmp_path, with_line(12, "")).signals
    np.testing.assert_allclose(signals, np.where(np.arange(600) == 10, np.nan, VALUES))


def test_leads_come_in_one_unit(tmp_path):
    recording = read(tmp_path, table(header=("time", "A [mV]", "B [uV]")))
    assert recording.units == ("uV", "uV")
    np.testing.assert_allclose(recording.signals, VALUES * [[1000], [1]])


def test_the_rate_is_never_guessed(tmp_path):
    bare = "".join(f"{a} {b}\n" for a, b in VALUES.T)
    with pytest.raises(ValueError, match="--fs"):
        read(tmp_path, bare)
    assert read(tmp_path, bare, fs=300).fs == 300
    assert read(tmp_path, "# Sampling rate: 1 kHz\n" + bare).fs == 1000
    with pytest.warns(UserWarning, match="250 Hz, and 500 Hz is used"):
        assert read(tmp_path, table(), fs=500).fs == 500


def test_an_ambiguous_comma_is_asked_about(tmp_path):
    content = "".join(f"{value:.2f}\n".replace(".", ",") for value in VALUES[0])
    with pytest.raises(ValueError, match="--decimal"):
        read(tmp_path, content, fs=250)
    np.testing.assert_allclose(read(tmp_path, content, fs=250, decimal=",").signals, VALUES[:1])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (with_line(500, "1.992,oops,1\n"), "line 500 has 'oops'"),
        (with_line(500, "1.992,1,2,3,4\n"), "line 500 has more than 3"),
        (with_line(500, "0.5,1,2\n"), "time goes back"),
        ("just\nwords\n", "no numbers"),
    ],
    ids=["word", "long row", "time back", "prose"],
)
def test_a_damaged_table_names_the_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("channels", "names"),
    [
        (None, "Abd_1 Abd_2"),
        ("abd*", "Abd_1 Abd_2"),
        ("Abd_2,4", "Abd_2 Resp"),
        ("2-3", "Abd_1 Abd_2"),
        ([3, "Abd_1"], "Abd_2 Abd_1"),
    ],
)
def test_choosing_channels(tmp_path, channels, names):
    content = "Direct_1,Abd_1,Abd_2,Resp\n" + "".join(f"{a},{b},{-a},{-b}\n" for a, b in VALUES.T)
    recording = read(tmp_path, content, fs=250, channels=channels)
    assert recording.names == tuple(names.split())
    assert "Direct_1" in recording.left_out
    with pytest.raises(ValueError, match="its channels are Direct_1"):
        read(tmp_path, content, fs=250, channels="chest")


@pytest.mark.parametrize("cut", [2, 5, 9, 16])
def test_a_last_line_that_stops_short_is_skipped(tmp_path, cut):
    with pytest.warns(UserWarning, match="stops short"):
        np.testing.assert_allclose(read(tmp_path, table()[:-cut]).signals, VALUES[:, :-1])


@pytest.mark.parametrize(
    ("header", "time"),
    [
        ("milliSec", lambda t: f"{1000 * t:.0f}"),
        ("Time (microsec)", lambda t: f"{1e6 * t:.0f}"),
        ("timestamp", lambda t: f"{1e9 * t:.0f}"),
        ("min", lambda t: f"{t / 60:.7f}"),
        ("Elapsed time (hours)", lambda t: f"{t / 3600:.8f}"),
        ("'Elapsed time'", lambda t: f"'0:{t:06.3f}'"),
        ("'Time and date'", lambda t: f"'[09:00:{t:06.3f} 01/02/2011]'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("separator", [",", "\t"])
def test_units_and_forms_of_time(tmp_path, header, time, separator):
    recording = read(tmp_path, table(separator, (header, "A", "B"), time))
    assert (recording.fs, recording.names) == (250, ("A", "B"))
    np.testing.assert_allclose(recording.signals, VALUES)


def test_times_without_a_name_that_are_rounded_below_the_step(tmp_path):
    values = np.tile(VALUES, 10)
    recording = read(tmp_path, "".join(f"{i / 2048:.3f},{a},{b}\n" for i, (a, b) in enumerate(values.T)))
    assert recording.fs == 2048
    np.testing.assert_allclose(recording.signals, values)


@pytest.mark.parametrize("burst", [0.1, 0.24])
def test_times_that_come_in_bursts(tmp_path, burst):
    with warnings.catch_warnings(action="ignore"):
        recording = read(
            tmp_path, table(time=lambda t: f"{(t + 1e-9) // burst * burst + (t + 1e-9) % burst / 100:.5f}")
        )
    assert recording.fs == 250
    np.testing.assert_allclose(recording.signals, VALUES)


def test_columns_are_judged_by_name_and_by_content(tmp_path):
    rows, slow = np.arange(600), 20 + np.sin(TIME)
    columns = {
        "Indirect_1": VALUES[0],
        "k": rows % 16,
        "Non-direct_2": VALUES[1],
        "x": rows % 97 == 0,
        "y": rows // 40 % 4,
    }
    columns |= {"Other": VALUES[0], "IUP": slow, "Uterus": slow, "Direct_1": VALUES[1]}
    content = (
        ",".join(columns) + "\n" + "".join(",".join(map(str, row)) + "\n" for row in np.transpose([*columns.values()]))
    )
    recording = read(tmp_path, content, fs=250)
    assert recording.names == ("Indirect_1", "Non-direct_2")
    np.testing.assert_allclose(recording.signals, VALUES)
    np.testing.assert_allclose(recording.uterine[:9], 20 + np.sin(np.arange(9) / 4 + 0.125), atol=0.01)


def test_an_early_gap_does_not_make_a_marker_a_lead(tmp_path):
    lines = [f"{i / 250},{a},{int(i % 97 == 96)}\n" for i, a in enumerate(VALUES[0]) if i not in (5, 6)]
    with pytest.warns(UserWarning, match="2 rows are missing"):
        assert read(tmp_path, "time,A,x\n" + "".join(lines)).names == ("A",)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_compressed_text(tmp_path, packer):
    np.testing.assert_allclose(read(tmp_path, packer.compress(table().encode()), "r.csv.gz").signals, VALUES)


def test_a_table_in_many_chunks_keeps_its_gaps_and_its_clock(tmp_path, monkeypatch):
    monkeypatch.setattr(parsing, "BLOCK_VALUES", 0)  # which leaves a thousand rows to a chunk
    kept, values = np.delete(np.arange(3000), [998, 999, 1000, 2500]), np.tile(VALUES[0], 5)
    clocks = [f"23:59:{55 + i / 250:06.3f}" if i < 1250 else f"00:00:{i / 250 - 5:06.3f}" for i in kept]
    with pytest.warns(UserWarning, match="4 rows are missing"):
        signals = read(tmp_path, "time,A\n" + "".join(map("{},{}\n".format, clocks, values[kept]))).signals
    np.testing.assert_allclose(signals[0], np.where(np.isin(np.arange(3000), kept), values, np.nan))


def rows(form, scale=1.0):
    return [
        form.format(*(scale * pair), i=i, t=i / 250, wrapped=i % 256, ms=4 * i) + "\n"
        for i, pair in enumerate(VALUES.T)
    ]


LABCHART = "Interval=\t4 ms\nExcelDateTime=\t{}\tday\nChannelTitle=\tA\tB\tScalp\nRange=\t2.000 mV\t2.000 mV\t10 V\n"
SIGNALS = {"column": ["nSeq", "DI", "CH1", "CH2"], "label": ["A", "B"], "sampling rate": 250}
DEVICES = {
    "OpenBCI": [
        "%OpenBCI Raw EXG Data\n%Sample Rate = 250 Hz\nSample Index, EXG 0, EXG 1, Other, Timestamp\n",
        *rows("{wrapped}.0, {}, {}, 192.0, 1700000000.0"),
    ],
    "early OpenBCI": [
        "%OpenBCI Raw EEG Data\n%Sample Rate = 250.0 Hz\n%First Column = SampleIndex\n",
        *rows("{wrapped}, {}, {}, 0.1, 0.2, 0.9, 12:00:01.000, 1557936000000"),
    ],
    "OpenSignals": [
        f"# OpenSignals Text File Format\n# {json.dumps({'x': SIGNALS})}\n# EndOfHeader\n",
        *rows("{wrapped}\t0\t{}\t{}\t"),
    ],
    "AcqKnowledge": [
        "a.acq\n4 msec/sample\n2 channels\nA\nmV\nB\nmV\nmilliSec,CH1,CH2,\n,600,600,\n",
        *rows("{ms},{},{},", 1e-3),
    ],
    "AcqKnowledge without time": [
        "a.acq\n4 msec/sample\n2 channels\nA\nVolts\nB\nVolts\nCH1\tCH2\n600\t600\n",
        *rows("{}\t{}", 1e-6),
    ],
    "LabChart": [LABCHART.format(45000), *rows("{t}\t{}\t{}\t1.5\t#* a comment", 1e-3)],
}


@pytest.mark.parametrize("device", DEVICES)
def test_the_exports_of_devices(tmp_path, device):
    recording = read(tmp_path, "".join(DEVICES[device]), "r.txt")
    assert (recording.fs, recording.warnings) == (250, ())
    np.testing.assert_allclose(recording.signals, VALUES)


def test_a_wrapping_counter_shows_lost_rows(tmp_path):
    with pytest.warns(UserWarning, match="3 rows are missing"):
        signals = read(tmp_path, "".join(np.delete(DEVICES["OpenBCI"], [256, 257, 258])), "r.txt").signals
    np.testing.assert_allclose(signals, np.where(np.isin(np.arange(600), [255, 256, 257]), np.nan, VALUES))


def test_labchart_blocks_keep_their_distance(tmp_path):
    block = "".join(rows("{t}\t{}\t{}\t1.5", 1e-3))
    with pytest.warns(UserWarning, match="a new block"):
        signals = read(tmp_path, LABCHART.format(45000) + block + LABCHART.format(45000 + 4 / 86400) + block).signals
    np.testing.assert_allclose(signals, np.hstack([VALUES, np.full((2, 400), np.nan), VALUES]))
