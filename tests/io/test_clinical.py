"""WFDB and EDF files that the tests write byte by byte."""

import warnings

import edfio
import numpy as np
import pytest
import wfdb

import fecg_jax as fj
from fecg_jax.io.formats import edf as edf_reader
from fecg_jax.io.formats import wfdb as wfdb_reader

COUNTS = np.random.default_rng(0).integers(-2000, 2000, (2, 1000)).astype("<i2")


def record(folder, top="r 2 500 1000", gain="10/uV", file="r.dat", name="r.hea", more="", leads="AB", encoding="utf-8"):
    COUNTS[: len(leads)].T.tofile(folder / file)
    lines = [top, *(f"{file} 16 {gain} 16 0 0 0 0 {lead}" for lead in leads), more]
    (folder / name).write_text("\n".join(lines), encoding=encoding)
    return folder / name


@pytest.mark.parametrize(
    "spelling",
    [
        {"gain": "10/µV"},
        {"gain": "10/μV"},
        {"gain": "10/µV", "encoding": "latin-1"},
        {"gain": "1E+4(0)/mV"},
        {"gain": "1.e4"},
        {"top": "r 2 5e2/1000(3) 1000"},
        {"top": "r 2 500 0 0:0:0 0/0/0"},
        {"top": "r 2 500"},
        {"top": "visite.é 2 500 1000", "file": "visite.é.dat", "name": "visite.é.HEA"},
        {"more": "\n# a comment\n\x1a"},
    ],
    ids=str,
)
def test_spellings_of_a_wfdb_header(tmp_path, spelling):
    recording = fj.io.read(record(tmp_path, **spelling))
    assert (recording.fs, recording.names, recording.units) == (500, ("A", "B"), ("uV", "uV"))
    np.testing.assert_allclose(recording.signals, COUNTS / 10)


def test_an_odd_unit_and_an_extra_line(tmp_path):
    with pytest.warns(UserWarning, match="1 lines after"):
        recording = fj.io.read(record(tmp_path, gain="2.5e-1(4)/a.u.", more="recorded by the ward"))
    assert recording.units == ("a.u.", "a.u.")
    np.testing.assert_allclose(recording.signals, (COUNTS - 4) * 4.0)


def test_a_record_in_segments(tmp_path):
    (tmp_path / "layout.hea").write_text("layout 2 500 0\n~ 0 10/uV 16 0 0 0 0 B\n~ 0 10/uV 16 0 0 0 0 A\n")
    record(tmp_path, "S1 2 500 1000", file="S1.DAT", name="S1.HEA")
    record(tmp_path, "s2 1 500", "10000/mV", "s2.dat", "s2.hea", leads="A")
    (tmp_path / "whole.hea").write_text("whole/4 2 500\nlayout 0\ns1 1000\n~ 300\nS2 1000\n")
    expected = np.hstack([COUNTS[::-1], np.full((2, 300), np.nan), [np.full(1000, np.nan), COUNTS[0]]]) / 10
    np.testing.assert_allclose(fj.io.read(tmp_path / "whole.hea").signals, expected)
    assert fj.io.find_recordings([tmp_path]) == [tmp_path / "whole.hea"]


def test_packed_samples_in_many_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(wfdb_reader, "BLOCK_VALUES", 333)
    signals = np.vstack([COUNTS, COUNTS[:1] // 2]).T / 10
    wfdb.wrsamp("r", 500, ["uV"] * 3, list("ABC"), p_signal=signals, fmt=["212"] * 3, write_dir=str(tmp_path))
    expected = wfdb.rdrecord(str(tmp_path / "r")).p_signal.T
    np.testing.assert_allclose(fj.io.read(tmp_path / "r", channels="C,A").signals, expected[[2, 0]])


@pytest.mark.parametrize(
    ("storage", "dtype"), [("16", "<i2"), ("61", ">i2"), ("160", "<u2"), ("80", "u1"), ("32", "<i4"), ("16+6", "<i2")]
)
def test_plain_integers_read_as_in_the_wfdb_package(tmp_path, monkeypatch, storage, dtype):
    monkeypatch.setattr(wfdb_reader, "BLOCK_VALUES", 333)
    limits, (kind, plus, offset) = np.iinfo(dtype), storage.partition("+")
    counts = np.random.default_rng(0).integers(limits.min, limits.max, (400, 5))
    counts[7, 1] = limits.min
    (tmp_path / "r.dat").write_bytes(bytes(int(offset or 0)) + counts.astype(dtype).tobytes())
    lines = [
        f"r.dat {kind}x{n}{plus}{offset} 10(3)/uV 16 0 0 0 0 {name}\n" for n, name in zip("212", "ABC", strict=True)
    ]
    (tmp_path / "r.hea").write_text("r 3 250 400\n" + "".join(lines))
    a, _, c = wfdb.rdrecord(str(tmp_path / "r"), smooth_frames=False).e_p_signal
    assert np.isnan(a[15])
    np.testing.assert_allclose(fj.io.read(tmp_path / "r", channels="C,A").signals, [c, a])


def test_a_cardiotocogram_is_read_whole_and_is_sent_to_heart_rate(tmp_path):
    bpm = 140 + COUNTS[0] / 200
    record(tmp_path, "r 2 4 1000", gain="10/bpm", leads=("FHR", "UC"))
    (tmp_path / "t.csv").write_text(
        "time (s),FHR (bpm),Toco\n" + "".join(f"{i / 4},{x},{x}\n" for i, x in enumerate(bpm))
    )
    for name, names in (("r.hea", ("FHR", "UC")), ("t.csv", ("FHR", "Toco"))):
        recording = fj.io.read(tmp_path / name)
        assert (recording.fs, recording.names, recording.units[0]) == (4, names, "bpm")
        with pytest.raises(ValueError, match=r"cardiotocogram.*fj.heart_rate\(fj.io.read\(path\)\)"):
            fj.analyze(recording)
    np.testing.assert_allclose(recording.signals[0], bpm)
    errors = [outcome.error for outcome in fj.io.analyze_files(tmp_path, tmp_path / "out")]
    assert ["fj.heart_rate(fj.io.read(path))" in error for error in errors] == [True, True]
    assert fj.io.read(record(tmp_path, leads=("FHR", "Abdomen"))).names == ("Abdomen",)


def edf(path, *changes):
    options = {"physical_dimension": "uV", "physical_range": (-3276.8, 3276.7)}
    leads = [edfio.EdfSignal(x / 10, 250, label=name, **options) for x, name in zip(COUNTS, "AB", strict=True)]
    content = edfio.Edf(leads, annotations=[]).to_bytes()
    for old, new in changes:
        assert old in content
        content = content.replace(old, new, 1)
    path.write_bytes(content)
    return path


def test_a_greek_mu_in_edf(tmp_path):
    recording = fj.io.read(edf(tmp_path / "r.edf", (b"uV ", "μV".encode()), (b"uV", b"\xb5V")))
    assert recording.units == ("uV", "uV")


def test_a_calibration_that_cannot_be_read_gives_counts_and_says_so(tmp_path):
    with pytest.warns(UserWarning, match="A has no usable calibration"):
        recording = fj.io.read(edf(tmp_path / "r.edf", (b"-3276.8", b"unknown"), (b"-3276.8", b"-3276,8")))
    assert recording.units == ("", "uV")
    np.testing.assert_allclose(recording.signals, COUNTS / [[1], [10]], atol=0.11)


@pytest.mark.parametrize("block", [1, 10**6])
def test_the_gaps_of_a_discontinuous_edf_are_missing_samples(tmp_path, monkeypatch, block):
    monkeypatch.setattr(edf_reader, "BLOCK_VALUES", block)
    with pytest.warns(UserWarning, match="discontinuous"):
        signals = fj.io.read(edf(tmp_path / "r.edf", (b"EDF+C", b"EDF+D"), (b"+3\x14\x14", b"+5\x14\x14"))).signals
    np.testing.assert_allclose(signals, np.insert(COUNTS / 10, [750] * 500, np.nan, axis=1), atol=0.11)


@pytest.mark.parametrize(("leads", "places"), [("AA", [1, 2]), ("AB", [1, 0]), ("A", [1])])
def test_signals_of_a_segment_that_share_a_name_keep_their_order(tmp_path, leads, places):
    (tmp_path / "layout.hea").write_text("layout 3 500 0\n" + "".join(f"~ 0 10/uV 16 0 0 0 0 {x}\n" for x in "BAA"))
    record(tmp_path, f"r {len(leads)} 500 1000", leads=leads)
    (tmp_path / "whole.hea").write_text("whole/2 3 500\nlayout 0\nr 1000\n")
    with warnings.catch_warnings(action="ignore"):
        recording = fj.io.read(tmp_path / "whole.hea")
    expected = np.full((3, 1000), np.nan)
    expected[places] = COUNTS[: len(leads)] / 10
    np.testing.assert_allclose(recording.signals, expected)
    assert len(recording.warnings) == (leads != "AA")  # with one of two signals, it is not certain which


@pytest.mark.parametrize(
    ("names", "leads"),
    [
        (("EHG1", "EHG2"), ("EHG1", "EHG2")),
        (("Uterine EMG", "Toco"), ("Uterine EMG",)),
        (("ehg_1", "Thorax"), ("ehg_1", "Thorax")),
        (("EHG", "Abdomen"), ("Abdomen",)),
    ],
)
def test_an_electrohysterogram_is_a_lead_if_there_is_no_other_from_the_abdomen(tmp_path, names, leads):
    assert fj.io.read(record(tmp_path, leads=names)).names == leads


def test_a_slow_electrohysterogram_is_refused_with_the_cause(tmp_path):
    with pytest.raises(ValueError, match="sampled at 20 Hz, and a fetal ECG needs 100 Hz"):
        fj.io.read(record(tmp_path, "r 2 20 1000", leads=("EHG1", "EHG2")))
