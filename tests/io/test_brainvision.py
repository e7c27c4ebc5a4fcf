"""BrainVision files that the tests write, with the spellings that the format allows."""

import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax.io.formats import brainvision

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COUNTS = np.random.default_rng(0).integers(-2000, 2000, (3, 1000)).astype("<i2")
PAUSED = np.insert(COUNTS.astype(float), [500] * 500, np.nan, axis=1)
HEADER = """Brain Vision Data Exchange Header File Version 1.0
; Data created by a recorder
[Common Infos]
DataFile=r.eeg
MarkerFile=r.vmrk
DataFormat=BINARY
DataOrientation=MULTIPLEXED
NumberOfChannels=3
DataPoints=1000
SamplingInterval=4000
[Binary Infos]
BinaryFormat=INT_16
[Channel Infos]
Ch1=A,,1,µV
Ch2=B,,1,µV
Ch3=C,,1,µV
[Coordinates]
Ch1=1,90,0
[Comment]
SamplingInterval=1
"""
START, RESUMED = "Mk1=New Segment,,1,1,0,20240506100000000000", "Mk2=New Segment,,501,1,0,20240506100004000000"
BY_TIME, BY_CHANNEL, VECTORIZED = COUNTS.T.tobytes(), COUNTS.tobytes(), ("MULTIPLEXED", "VECTORIZED")


def read(folder, *changes, samples=BY_TIME, markers=(START,), encoding="utf-8"):
    header = HEADER
    for old, new in changes:
        assert old in header
        header = header.replace(old, new)
    (folder / "r.vhdr").write_bytes(header.encode(encoding))
    (folder / "r.eeg").write_bytes(samples)
    if markers:
        (folder / "r.vmrk").write_text("\n".join(["[Marker Infos]", "; Mk9=New Segment,,9,1,0", *markers]))
    return fj.io.read(folder / "r.vhdr")


@pytest.mark.parametrize(
    "change",
    [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("=", " = "),
        ("=3\n", '="3"\n'),
        ("Infos", "infos"),
        ("INT_16", "int_16"),
        ("BinaryFormat=INT_16", ""),
        ("DataPoints=1000", "DataPoints=0"),
        ("=4000", "=4.0e3"),
        (",1,µV", ","),
        (",1,µV", ", 0.001, mV"),
        ("=r.", "=$b."),
        ("=r.", "=C:\\Vision\\Raw Files\\R."),
    ],
    ids=repr,
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_spellings_of_a_header(tmp_path, change, encoding):
    recording = read(tmp_path, change, encoding=encoding)
    assert (recording.fs, recording.names, recording.warnings) == (250, ("A", "B", "C"), ())
    np.testing.assert_allclose(recording.signals, COUNTS)


@pytest.mark.parametrize("lost", [1, 300, 1200])
@pytest.mark.parametrize("block", [999, 10**6])
def test_a_vectorized_file_that_was_cut_keeps_its_leads_aligned(tmp_path, monkeypatch, lost, block):
    monkeypatch.setattr(brainvision, "BLOCK_VALUES", block)
    recording = read(tmp_path, VECTORIZED, samples=BY_CHANNEL[: -2 * lost])
    np.testing.assert_array_equal(recording.signals.ravel(), [*COUNTS.ravel()[:-lost], *[np.nan] * lost])
    assert "truncated" in recording.warnings[0]


def test_a_cut_vectorized_file_of_unknown_length_is_refused(tmp_path):
    with pytest.raises(ValueError, match="truncated; add DataPoints"):
        read(tmp_path, VECTORIZED, ("DataPoints=1000", ""), samples=BY_CHANNEL[:-200])


@pytest.mark.parametrize(
    ("changes", "samples", "length", "warning"),
    [
        ([], BY_TIME[:-600], 900, "truncated"),
        ([("DataPoints=1000", "")], BY_TIME[:-3], 999, "truncated"),
        ([], BY_TIME + bytes(60), 1000, "10 more samples"),
        ([VECTORIZED], BY_CHANNEL + bytes(60), 1000, "10 more samples"),
        ([("INT_16", "INT_16\nDataOffset=10\nTrailerSize=8")], bytes(10) + BY_TIME + bytes(8), 1000, ""),
    ],
    ids=["cut", "cut inside a sample", "longer", "longer, vectorized", "offset and trailer"],
)
def test_a_file_whose_size_differs_from_its_samples(tmp_path, changes, samples, length, warning):
    recording = read(tmp_path, *changes, samples=samples)
    np.testing.assert_array_equal(recording.signals, COUNTS[:, :length])
    assert [warning in note for note in recording.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    "marker",
    [
        "Mk2 = New Segment, , 501, 1, 0, 20240506100004000000 ",
        "  mk2=new segment,resumed\\1 again,501,,,20240506100004000000",
        "Mk12=NewSegment,,501,1,-1,20240506100004000",
        "Mk2=New Segment,,501,1,0,20240506100004,",
        f"{RESUMED}\nMk3=New Segment,,501,1,0\nMk4=Stimulus,S  1,700,1,0",
    ],
)
def test_spellings_of_a_marker(tmp_path, marker):
    np.testing.assert_array_equal(read(tmp_path, markers=(START, marker)).signals, PAUSED)


@pytest.mark.parametrize("marker", ["Mk2=New Segment,,501", f"Mk2=New Segment,,501,1,0,{'0' * 20}"])
def test_a_pause_of_unknown_length_is_one_second(tmp_path, marker):
    np.testing.assert_array_equal(
        read(tmp_path, markers=(START, marker)).signals, np.delete(PAUSED, range(500, 750), 1)
    )


@pytest.mark.parametrize("change", [("=r.vmrk", "=old.vmrk"), ("=r.", "=old."), ("MarkerFile=r.vmrk", "")])
def test_renamed_files_are_found_beside_the_header(tmp_path, change):
    recording = read(tmp_path, change, markers=(START, RESUMED))
    np.testing.assert_array_equal(recording.signals, PAUSED)
    assert any("read instead" in note for note in recording.warnings) == ("old" in change[1])
    assert fj.io.find_recordings([tmp_path, tmp_path / "r.eeg"]) == [tmp_path / "r.vhdr"]
    np.testing.assert_array_equal(fj.io.read(tmp_path / "r.eeg").signals, PAUSED)


def test_a_missing_marker_file_is_reported(tmp_path):
    assert "r.vmrk is missing" in read(tmp_path, markers=()).warnings[0]
    (tmp_path / "r.vmrk").touch()
    assert "or empty" in read(tmp_path, markers=()).warnings[0]


@pytest.mark.parametrize("unit", ["µS", "uS", "S", "ARU", "°C", "N", "mg", "mmHg", "l/min", "furlongs"])
def test_a_channel_that_is_not_a_voltage_is_left_out(tmp_path, unit):
    recording = read(tmp_path, ("C,,1,µV", f"Aux1,,1,{unit}"))
    assert (recording.names, recording.left_out) == (("A", "B"), ("Aux1",))


def test_leads_in_an_unknown_unit_are_not_displaced_by_one_voltage(tmp_path):
    assert read(tmp_path, ("µV", "digits"), ("C,,1,digits", "C,,1,V")).names == ("A", "B", "C")


def test_a_spectrum_is_refused(tmp_path):
    with pytest.raises(ValueError, match="FREQUENCYDOMAIN"):
        read(tmp_path, ("DataFormat", "DataType=FREQUENCYDOMAIN\nDataFormat"))
