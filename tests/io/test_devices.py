"""The files that devices' users report trouble with, each made here from known leads."""

import warnings
from datetime import UTC, datetime, timedelta, timezone

import edfio
import numpy as np
import pandas as pd
import pytest
import scipy.io

import fecg_jax as fj

FS, COUNT = 250, 1500
LEADS = np.random.default_rng(0).normal(size=(2, COUNT)).round(2) * 20
TIME = np.arange(COUNT) / FS


def read(path, text=None):
    if text is not None:
        path.write_text(text, encoding="utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fj.io.read(path)


def assert_leads(recording, expected=LEADS, atol=1e-3):
    assert recording.fs == FS
    np.testing.assert_allclose(recording.signals, expected, atol=atol)


def paused(at, samples):
    return np.insert(LEADS, [at] * samples, np.nan, axis=1)


def edf_of(*others, names=("Abdomen_1", "Abdomen_2"), **options):
    leads = [edfio.EdfSignal(x, FS, label=name, physical_dimension="uV") for x, name in zip(LEADS, names, strict=True)]
    return edfio.Edf([*others, *leads], **options)


@pytest.mark.parametrize("names", [("Abdomen_1", "Abdomen_2"), ("Ch1", "Ch2")])
@pytest.mark.parametrize("other", ["Load cell", "Aux"])
def test_a_faster_channel_does_not_displace_the_leads(tmp_path, names, other):
    fast = edfio.EdfSignal(np.sin(np.arange(4 * COUNT)), 4 * FS, label=other, physical_dimension="V")
    edf_of(fast, names=names).write(tmp_path / "r.edf")
    assert_leads(recording := read(tmp_path / "r.edf"), atol=0.01)
    assert recording.left_out == (other,)


@pytest.mark.parametrize("records", [b"6 ", b"-1"])
def test_an_edf_that_was_cut_off_gives_its_whole_records(tmp_path, records):
    whole = edf_of().to_bytes()
    (tmp_path / "r.edf").write_bytes(whole[:236] + records + whole[238:-1300])
    assert_leads(recording := read(tmp_path / "r.edf"), LEADS[:, :1000], atol=0.01)
    assert "truncated" in recording.warnings[0]


def test_beats_come_from_annotations_and_from_nothing_else(tmp_path):
    notes = [(0.2, "QRS"), (0.3, "eyes closed"), (0.4, "mQRS"), (0.64, "qrs")]
    edf_of(annotations=[edfio.EdfAnnotation(at, None, text) for at, text in notes]).write(tmp_path / "r.edf")
    assert (fj.io.read_beats(tmp_path / "r.edf").tolist(), fj.io.beat_rate(tmp_path / "r.edf")) == ([50, 160], FS)
    edf_of().write(tmp_path / "bare.edf")
    np.savetxt(tmp_path / "table.csv", np.c_[TIME, LEADS.T], delimiter=",", header="time,a,b", comments="")
    (tmp_path / "samples.bin").write_bytes(np.append(LEADS[0], 0).astype("<i2").tobytes())
    for name in ("bare.edf", "table.csv", "samples.bin"):
        with pytest.raises(ValueError, match=r"recording|not a WFDB annotation"):
            fj.io.read_beats(tmp_path / name, FS)


COUNTERS = {
    "CytonSerial": (np.arange(COUNT) + 9) % 256,
    "CytonSerialDaisy": 2 * np.arange(COUNT) % 256,
    "GanglionBLE": 101 + np.arange(COUNT) // 2 % 100,
    "GanglionBLE, early": np.arange(COUNT) % 201,
}


@pytest.mark.parametrize("board", COUNTERS)
@pytest.mark.parametrize("lost", [0, 4, 256, 300, 600])
def test_openbci_rows_keep_their_places(tmp_path, board, lost):
    arrivals = 1.7e9 + np.ceil(TIME * 10) / 10  # in bursts
    arrivals[1200:] = np.maximum(arrivals[1200:], arrivals[1200] + 1.1)  # and the computer stalls once
    rows = [
        f"{count}.0, {a}, {b}, 0.01, {time:.4f}\n"
        for count, a, b, time in zip(COUNTERS[board], *LEADS, arrivals, strict=True)
    ]
    head = f"%OpenBCI Raw EXG Data\n%Sample Rate = 250 Hz\n%Board = OpenBCI_GUI$Board{board}\n"
    head += "Sample Index, EXG Channel 0, EXG Channel 1, Accel Channel 0, Timestamp\n0.0, 0.0, 0.0, 0.0, 0.0\n"
    recording = read(tmp_path / "r.txt", head + "".join(rows[:500] + rows[500 + lost :]))
    assert_leads(recording, np.where((np.arange(COUNT) >= 500) & (np.arange(COUNT) < 500 + lost), np.nan, LEADS))
    assert len(recording.warnings) == bool(lost)


def clock(form, start, offsets=(0, 0)):
    zones = [timezone(timedelta(hours=offsets[int(time >= 3)])) for time in TIME]
    moments = [(start + timedelta(seconds=time)).astimezone(zone) for time, zone in zip(TIME, zones, strict=True)]
    return [moment.strftime(form) for moment in moments]


def before(hour):
    return datetime(2024, 3, 31, hour, tzinfo=UTC) - timedelta(seconds=3)


CLOCKS = {
    "past one": clock("%m/%d/%Y %I:%M:%S.%f %p", before(1)),
    "past noon": clock("%I:%M:%S.%f %p", before(12)),
    "past midnight": [time.lower() for time in clock("%I:%M:%S.%f%p", before(0))],
    "with no AM": clock("%I:%M:%S.%f", before(13)),
    "summer time": clock("%Y-%m-%dT%H:%M:%S.%f%z", before(1), (1, 2)),
    "winter time": clock("%H:%M:%S.%f%z", before(6), (-4, -5)),
    "with a month's name": clock("%d-%b-%Y %I:%M:%S.%f %p", before(1)),
    "with a zone's name": [
        time.replace("+0200", " CEST").replace("+0100", " CET") for time in clock("%F %T.%f%z", before(1), (2, 1))
    ],
    "a 12-hour clock at midnight, with dates": clock("%d/%m/%Y %I:%M:%S.%f", before(0)),
    "a new year": clock("%m/%d/%y %H:%M:%S.%f", datetime(2023, 12, 31, 23, 59, 57, tzinfo=UTC)),
    "drifting": (TIME + 0.012 * np.sin(np.pi * TIME / 6)).round(6),
}


@pytest.mark.parametrize("kind", CLOCKS)
def test_clock_times_give_one_even_time_base(tmp_path, kind):
    assert_leads(
        read(
            tmp_path / "r.csv",
            "time,A,B\n" + "".join(f"{t},{a},{b}\n" for t, a, b in zip(CLOCKS[kind], *LEADS, strict=True)),
        )
    )


DATED = [
    ("time", "%Y-%m-%d %H:%M:%S.%f"),
    ("time", "%d/%m/%Y %H:%M:%S.%f"),
    ("time", "%m/%d/%Y %I:%M:%S.%f %p"),
    ("time", "%d-%b-%y %H:%M:%S.%f"),
    ("time", "[%H:%M:%S.%f %d/%m/%Y]"),
    ("time", "[%H:%M:%S.%f %j]"),
    ("Date,Time", "%Y-%m-%d,%H:%M:%S.%f"),
    ("Date,Time", "%d.%m.%Y,%H:%M:%S.%f"),
]


@pytest.mark.parametrize(("header", "form"), DATED)
@pytest.mark.parametrize("pause", [2, 50_000, 86_400, 7 * 86_400 + 10])
def test_the_date_counts_in_a_pause(tmp_path, header, form, pause):
    start = datetime(2024, 2, 1, 23, 59, 55) if pause == 2 else datetime(2024, 2, 1, 9)
    stamps = [(start + timedelta(seconds=time + pause * (time >= 4))).strftime(form) for time in TIME.tolist()]
    text = f"{header},A,B\n" + "".join(f"{t},{a},{b}\n" for t, a, b in zip(stamps, *LEADS, strict=True))
    if pause == 2:
        assert_leads(read(tmp_path / "r.csv", text), paused(1000, 500))
        return
    for reader in (lambda: read(tmp_path / "r.csv", text), lambda: fj.analyze(pd.read_csv(tmp_path / "r.csv"))):
        with pytest.raises(ValueError, match=f"jumps by {pause} after data row 1000"):
            reader()


def test_an_elapsed_time_may_jump_by_a_day(tmp_path):
    rows = (f"{24 * (t >= 4)}:00:{t:06.3f},{a}\n" for t, a in zip(TIME, LEADS[0], strict=True))
    with pytest.raises(ValueError, match="jumps by 86400"):
        read(tmp_path / "r.csv", "time,A\n" + "".join(rows))


@pytest.mark.parametrize("error", [-3e-3, 3e-3])
def test_a_drifting_clock_that_is_rounded_to_the_sample_loses_no_rows(tmp_path, error):
    times = np.round(TIME * (1 + error) * FS) / FS
    rows = "".join(f"{t:.3f},{a},{b}\n" for t, a, b in zip(times, *LEADS, strict=True))
    recording = read(tmp_path / "r.csv", "time,A,B\n" + rows)
    assert_leads(recording)
    assert "drifts" in recording.warnings[0]


def test_a_change_of_rate_is_no_drift(tmp_path):
    with pytest.raises(ValueError, match="not evenly spaced"):
        read(
            tmp_path / "r.csv",
            "time,A\n"
            + "".join(f"{t:.6f},{a}\n" for t, a in zip(np.maximum(TIME, 1.2 * TIME - 0.6), LEADS[0], strict=True)),
        )


TEXTS = {
    "Shimmer": (
        '"sep=\t"\nS_Timestamp_Unix_CAL\tS_ECG_EMG_Status1_CAL\tS_ECG_LA-RA_CAL\tS_ECG_LL-RA_CAL\t\nms\tno_units\tmV\tmV\t\n',
        lambda t, a, b: f"{1.7e12 + 1000 * t:.3f}\t128.0\t{a / 1000:.6f}\t{b / 1000:.6f}\t",
    ),
    "a rate with zeros": ("Sampling frequency: 250.000 Hz\nA\tB\n", lambda t, a, b: f"{a}\t{b}"),
    "a rate in a sentence": ("Recorded at 250.000 Hz\nA\tB\n", lambda t, a, b: f"{a}\t{b}"),
    "the same in German": ("Sampling rate: 250,0000 Hz\nA;B\n", lambda t, a, b: f"{a:.2f};{b:.2f}".replace(".", ",")),
    "units in the cells": ("time,A,B\n", lambda t, a, b: f"{t:.3f} s,{a:.2f} uV,{b / 1000:.6f}mV"),
    "units that change": (
        "",
        lambda t, a, b: f"{1000 * t:.0f} ms {a:.2f} µV " + (f"{b:.2f} uV" if b < 0 else f"{b * 1e-6:.4e} V"),
    ),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text(tmp_path, kind):
    head, row = TEXTS[kind]
    assert_leads(
        read(tmp_path / "r.csv", head + "".join(row(*values) + "\n" for values in zip(TIME, *LEADS, strict=True)))
    )


@pytest.mark.parametrize(("date", "gap"), [("20240506100006000000", 500), ("20240506100004000000", 0), ("", 250)])
def test_a_pause_in_brainvision_is_a_gap(tmp_path, date, gap):
    LEADS.T.astype("<f4").tofile(tmp_path / "r.eeg")
    (tmp_path / "r.vmrk").write_text(
        f"[Marker Infos]\nMk1=New Segment,,1,1,0,20240506100000000000\nMk2=New Segment,,1001,1,0,{date}\n"
    )
    header = "[Common Infos]\nDataFile=r.eeg\nMarkerFile=r.vmrk\nNumberOfChannels=2\nSamplingInterval=4000\n"
    header += "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\nCh1=A,,1,µV\nCh2=B,,1,µV\n"
    assert_leads(read(tmp_path / "r.vhdr", header), paused(1000, gap))


def test_labchart_and_acqknowledge_mat_files(tmp_path):
    slow, starts = np.arange(60.0), np.array([[1, 2041], [1001, 2541], [2001, 3041]])
    labchart = {
        "data": np.concatenate([*LEADS[:, :1000] / 1000, slow[:40], *LEADS[:, 1000:] / 1000, slow[40:]]),
        "datastart": starts,
        "dataend": starts + np.array([[1000, 500], [1000, 500], [40, 20]]) - 1,
        "titles": ["A   ", "B   ", "Toco"],
        "samplerate": [[FS, FS], [FS, FS], [10, 10]],
        "unittext": ["%", "mV"],
        "unittextmap": [[2, 2], [2, 2], [1, 1]],
        "blocktimes": [738_000.5, 738_000.5 + 6 / 86_400],
    }
    biopac = {
        "data": LEADS.T / 1e6,
        "isi": 4.0,
        "isi_units": "ms",
        "labels": ["A", "B"],
        "units": ["Volts"] * 2,
        "start_sample": 0,
    }
    for variables, expected in ((labchart, paused(1000, 500)), (biopac, LEADS)):
        scipy.io.savemat(tmp_path / "r.mat", variables)
        assert_leads(recording := read(tmp_path / "r.mat"), expected)
        assert (recording.names, recording.units) == (("A", "B"), ("uV", "uV"))


def simple_block(number, leads, start=0.0, **more):
    """The variables of one block in LabChart's simple format."""
    titles, times = ["A    ", "B    ", "Scalp"][: len(leads)], start + np.arange(len(leads[0])) / FS
    block = {"data": leads, "titles": titles, "units": ["V"] * len(leads), "ticktimes": times, **more}
    return {f"{name}_block{number}": value for name, value in block.items()}


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("version", ["4", "5"])
def test_labcharts_16_bit_counts_are_scaled(tmp_path, count, version):
    scale = np.array([[1e-8, 0], [5e-9, 100]])[:count]
    counts = np.round(1e-6 * LEADS[:count] / scale[:, :1] - scale[:, 1:]).astype(np.int16)
    scipy.io.savemat(tmp_path / "r.mat", simple_block(1, counts, scale=scale), format=version)
    assert_leads(read(tmp_path / "r.mat"), LEADS[:count])


@pytest.mark.filterwarnings("ignore:.*a new block")
@pytest.mark.parametrize(("start", "gap"), [(0, 250), (4, 0), (6, 500)])
def test_labcharts_blocks_keep_their_names_rate_and_units(tmp_path, start, gap):
    volts = 1e-6 * LEADS[[0, 1, 0]]
    scipy.io.savemat(tmp_path / "r.mat", simple_block(2, volts[:, :1000]) | simple_block(10, volts[:, 1000:], start))
    for block, expected in ((None, paused(1000, gap)), ("data_block2", LEADS[:, :1000]), ("10", LEADS[:, 1000:])):
        assert_leads(recording := fj.io.read(tmp_path / "r.mat", variable=block), expected)
        assert (recording.names, recording.units, recording.left_out) == (("A", "B"), ("uV", "uV"), ("Scalp",))


def test_labchart_blocks_that_differ_need_a_choice(tmp_path):
    scipy.io.savemat(tmp_path / "r.mat", simple_block(1, LEADS[:1]) | simple_block(2, 1e-6 * LEADS))
    for block, cause in ((None, "--variable: data_block1, data_block2"), ("data_block3", "no block named")):
        with pytest.raises(ValueError, match=cause):
            fj.io.read(tmp_path / "r.mat", variable=block)
    assert_leads(fj.io.read(tmp_path / "r.mat", variable="data_block2"))


SCP = b"\x12\x34\0\x20\0\0\x56\x78\0\0\x88\0\0\0\x14\x14%b\0\0\x88\0\0\0\x07\0\0\0"
AECG = '<?xml version="1.0"?>\n<!-- %s -->\n<%sAnnotatedECG xmlns="urn:hl7-org:v3">\n<digits>1 2 3</digits>\n'
UNREAD = {
    "r.scp": (SCP % b"SCPECG", "SCP-ECG"),
    "unsigned.dat": (SCP % bytes(6), "SCP-ECG"),
    "r.ecg": (b"ISHNE1.0" + bytes(999), "ISHNE"),
    "r.xml": ((AECG % ("a long licence " * 99, "")).encode("utf-8-sig"), "HL7 aECG"),
    "utf-16.txt": ((AECG % ("", "hl7:")).encode("utf-16"), "HL7 aECG"),
    "other.xml": (b'<?xml version="1.0"?>\n<ecg>1 2 3</ecg>\n', "the XML format"),
}


@pytest.mark.parametrize("name", UNREAD)
@pytest.mark.parametrize("reader", ["read", "read_beats"])
def test_the_standard_ecg_formats_are_named(tmp_path, name, reader):
    content, cause = UNREAD[name]
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        getattr(fj.io, reader)(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "head", "cure"), [("r.xdf", b"XDF:", "XDF.*pyxdf"), ("r.dat", b"TDSm", "TDMS.*nptdms")]
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, head, cure):
    (tmp_path / name).write_bytes(head + bytes(range(256)))
    with pytest.raises(ValueError, match=cure):
        fj.io.read(tmp_path / name)


def test_the_real_ones(data):
    clean = fj.io.read(data / "devices/clean.csv").signals
    gaps = {"openbci-lost-rows.txt": 300, "paused.vhdr": 500}
    for path in fj.io.find_recordings(data / "devices"):
        recording = read(path)
        known = np.isfinite(recording.signals[0])
        expected = clean if path.name == "paused.vhdr" else clean[:, : len(known)][:, known]
        assert (recording.fs, np.sum(~known)) == (250, gaps.get(path.name, 0)), path
        np.testing.assert_allclose(recording.signals[:, known], expected, atol=0.01, err_msg=str(path))


def test_the_real_troubles(data):
    clean = fj.io.read(data / "devices/clean.csv").signals
    cut, pause = clean.copy(), np.insert(clean, [1500] * 500, np.nan, axis=1)
    cut[-1, -300:] = np.nan
    special = {
        "cut.vhdr": cut,
        "renamed.vhdr": pause,
        "labchart-blocks.mat": np.c_[clean, np.full((4, FS), np.nan), clean],
    }
    others = "heart-block", "1001", "swapped", "not-lost"
    paths = [path for path in fj.io.find_recordings(data / "troubles") if path.stem not in others]
    assert len(paths) == 7
    for path in paths:
        assert_leads(read(path), special.get(path.name, clean), atol=0.51)
