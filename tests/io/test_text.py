import numpy as np
import pytest

import fecg_jax as fj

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
    "titles": "Exported on 3 May 2024, ward 7\n\n# note\n" + table(),
    "units row": table().replace("B\n", "B\ns,uV,uV\n", 1),
    "quoted header": table(header=('"time"', '"A"', '"B"')),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in table().splitlines()),
    "trailing separators": table().replace("\n", ",\n"),
    "empty rows at the end": table() + ",,\n\n",
    "milliseconds": table(header=("time (ms)", "A", "B"), time=lambda t: f"{1000 * t:.0f}"),
    "clock past midnight": table(time=lambda t: f"23:59:{59 + t:06.3f}" if t < 1 else f"00:00:{t - 1:06.3f}"),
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
        (table()[:-9], "truncated"),
        ("just\nwords\n", "no numbers"),
    ],
    ids=["word", "long row", "time back", "cut", "prose"],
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
