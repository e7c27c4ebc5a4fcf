import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import edfio
import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import wfdb

import fecg_jax as fj
from tests import processes

VALUES = np.random.default_rng(0).normal(size=(2, 1000)) * 50  # µV
NAMES = ["A", "B"]


def write_wfdb(path):
    signals = VALUES.T / [1000, 1]
    wfdb.wrsamp(path.stem, 250, ["mV", "uV"], NAMES, p_signal=signals, fmt=["16", "16"], write_dir=str(path.parent))


def write_edf(path, whole=edfio.Edf, part=edfio.EdfSignal):
    leads = [part(x / 1000, 250, label=name, physical_dimension="mV") for x, name in zip(VALUES, NAMES, strict=True)]
    whole(leads, annotations=[edfio.EdfAnnotation(1, None, "note")]).write(path)


def write_mat_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["ecg"], file["Fs"] = VALUES.T, [[250.0]]


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("session/leads", data=VALUES).attrs["sampling_rate"] = 250


def write_xlsx(path):
    book = openpyxl.Workbook()
    for row in [["time", *NAMES], *np.vstack([np.arange(1000) / 250, VALUES]).T.tolist()]:
        book.active.append(row)
    book.save(path)


WRITERS = {
    "r.h5": write_hdf5,
    "r.xlsx": write_xlsx,
    "r.hea": write_wfdb,
    "r.edf": write_edf,
    "r.bdf": lambda path: write_edf(path, edfio.Bdf, edfio.BdfSignal),
    "r.mat": lambda path: scipy.io.savemat(path, {"record": {"data": VALUES.T, "fs": 250, "labels": NAMES}}),
    "r73.mat": write_mat_73,
    "r.npz": lambda path: np.savez(path, signals=VALUES, fs=250),
    "r.npy": lambda path: np.save(path, VALUES.T),
}


@pytest.mark.fast
@pytest.mark.parametrize("name", WRITERS)
def test_what_other_libraries_write(tmp_path, name):
    WRITERS[name](tmp_path / name)
    recording = fj.io.read(tmp_path / name, fs=250 if name == "r.npy" else None)
    assert recording.fs == 250
    np.testing.assert_allclose(recording.signals, VALUES, atol=0.01)


@pytest.mark.parametrize("name", ["r", "r.dat"])
def test_wfdb_by_its_other_names(tmp_path, name):
    write_wfdb(tmp_path / "r.hea")
    assert fj.io.read(tmp_path / name).names == ("A", "B")


@pytest.mark.parametrize("damage", ["truncated", "empty", "garbage"])
@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_gets_one_line(tmp_path, name, damage):
    WRITERS[name](tmp_path / name)
    victim = tmp_path / ("r.dat" if name == "r.hea" and damage != "garbage" else name)
    whole = victim.read_bytes()
    garbage = np.random.default_rng(0).bytes(5000)
    victim.write_bytes({"truncated": whole[: len(whole) // 2], "empty": b"", "garbage": garbage}[damage])
    if damage == "truncated" and name.endswith("df"):  # its whole records are kept
        with pytest.warns(UserWarning, match="truncated"):
            assert 0 < fj.io.read(tmp_path / name).signals.shape[1] < 500
        return
    with pytest.raises(ValueError, match=rf"^{name}: [^\n]*(truncated|empty|is not a)[^\n]*$"):
        fj.io.read(tmp_path / name, fs=250)


def claim_in_wfdb(path):
    write_wfdb(path)
    path.write_text(path.read_text().replace("250 1000", "250 400000000"))


def claim_in_edf(path):
    write_edf(path)
    path.write_bytes(path.read_bytes()[:236] + b"99999999" + path.read_bytes()[244:])


def claim_in_npy(path):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (4, 10**8)})


def claim_in_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("ecg", (10**9, 8), "f8", chunks=True)


CLAIMS = {"r.hea": claim_in_wfdb, "r.edf": claim_in_edf, "r.npy": claim_in_npy, "r.mat": claim_in_hdf5}


@pytest.mark.parametrize("name", CLAIMS)
def test_a_false_claim_allocates_nothing_large(tmp_path, name):
    CLAIMS[name](tmp_path / name)
    read = fj.io.read
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="claims"):
            read(tmp_path / name, fs=250)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_the_limit_is_above_a_day_of_eight_leads():
    assert fj.io.MAX_VALUES > 24 * 3600 * 1000 * 8


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_no_pickle_is_loaded(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")] * 2)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "b.npz", signals=trap)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(trap))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(ValueError, match="pickle"):
            fj.io.read(tmp_path / name, fs=250)
    assert not (tmp_path / "sprung").exists()


def test_the_largest_sheet_is_read_when_sizes_are_not_stored(tmp_path):
    book = openpyxl.Workbook(write_only=True)
    book.create_sheet("empty")
    book.create_sheet("notes").append(["ward 7"])
    sheet = book.create_sheet("leads")
    for row in [NAMES, *VALUES.T.tolist()]:
        sheet.append(row)
    book.save(tmp_path / "r.xlsx")
    np.testing.assert_allclose(fj.io.read(tmp_path / "r.xlsx", fs=250).signals, VALUES)


def test_several_arrays_need_a_choice(tmp_path):
    np.savez(tmp_path / "r.npz", raw=VALUES, filtered=-VALUES, fs=250)
    with pytest.raises(ValueError, match="--variable"):
        fj.io.read(tmp_path / "r.npz")
    np.testing.assert_array_equal(fj.io.read(tmp_path / "r.npz", variable="filtered").signals, -VALUES)


@pytest.mark.parametrize("beats", [[0, 5, 1028, 2052, 70_000, 2**32], []])
def test_the_wfdb_package_reads_our_annotations(tmp_path, beats):
    for name in ("r.fqrs", "r.csv", "r.txt", "r.tsv"):
        fj.io.write_beats(tmp_path / name, beats, 500)
        assert fj.io.read_beats(tmp_path / name).tolist() == beats
        assert fj.io.beat_rate(tmp_path / name) == (500 if beats or name == "r.fqrs" else None)
    annotations = wfdb.rdann(str(tmp_path / "r"), "fqrs")
    assert (annotations.sample.tolist(), annotations.symbol, annotations.fs) == (beats, ["N"] * len(beats), 500)


@pytest.mark.parametrize("name", ["r.csv", "r.fqrs"])
def test_only_sample_indices_are_written_as_beats(tmp_path, name):
    fj.io.write_beats(tmp_path / name, [430.0, 5.0, -1, -1], 500)
    assert fj.io.read_beats(tmp_path / name).tolist() == [5, 430]
    for wrong in ([0.4, 0.9, 1.3], [5, np.nan], [5, np.inf], [-7, 5], [[5, 430]], [True, False]):
        with pytest.raises(ValueError, match="sample indices"):
            fj.io.write_beats(tmp_path / name, wrong, 500)
    with pytest.raises(ValueError, match="not written as"):
        fj.io.write_beats(tmp_path / "r.edf", [5], 500)


def test_beats_as_times_need_a_rate(tmp_path):
    (tmp_path / "beats.txt").write_text("0.5\n0.93\n1.4\n")
    assert fj.io.read_beats(tmp_path / "beats.txt", 1000).tolist() == [500, 930, 1400]
    with pytest.raises(ValueError, match="sampling rate"):
        fj.io.read_beats(tmp_path / "beats.txt")


def test_only_a_sampling_rate_is_taken_for_one(tmp_path):
    others = {"ecg": VALUES, "notch": {"freq": 50}, "fetus": {"rate": 140}}
    scipy.io.savemat(tmp_path / "r.txt", others | {"device": {"fs": 250}}, appendmat=False)
    assert fj.io.read(tmp_path / "r.txt").fs == 250
    scipy.io.savemat(tmp_path / "r.mat", others)
    with pytest.raises(ValueError, match="--fs"):
        fj.io.read(tmp_path / "r.mat")


def test_a_matlab_object_is_no_signal(tmp_path):
    with h5py.File(tmp_path / "r.mat", "w", userblock_size=512) as file:
        file.create_dataset("table", data=np.uint32([[3707764736, 2, 1, 1, 1, 1]])).attrs["MATLAB_class"] = "table"
    with pytest.raises(ValueError, match="object"):
        fj.io.read(tmp_path / "r.mat", fs=250)


def test_physionets_mat_files(tmp_path):
    counts = np.int16(np.round(10 * VALUES[[0, 0, 1]]) + 7)
    counts[1, 5] = -32768
    scipy.io.savemat(tmp_path / "rm.mat", {"val": counts}, format="4")
    assert np.argwhere(np.isnan(fj.io.read(tmp_path / "rm.mat", fs=250).signals)).tolist() == [[1, 5]]
    names = "Direct_1", "Lead A", "B"
    described = {
        "rm.info": "Sampling frequency: 250 Hz\nRow\tSignal\n" + "".join(f"1\t{name}\t10\t7\tuV\n" for name in names),
        "rm.hea": "rm 3 250 1000\n" + "".join(f"rm.mat 16+24 10(7)/uV 16 0 0 0 0 {name}\n" for name in names),
    }
    for name, text in described.items():
        (tmp_path / name).write_text(text)
        recording = fj.io.read(tmp_path / "rm.mat")
        assert (recording.fs, recording.names, len(fj.io.find_recordings([tmp_path]))) == (250, names[1:], 1)
        np.testing.assert_allclose(recording.signals, np.where(counts[1:] == -32768, np.nan, VALUES), atol=0.06)


@pytest.mark.parametrize("orientation", ["MULTIPLEXED", "VECTORIZED"])
def test_brainvision(tmp_path, orientation):
    (2 * (VALUES.T if orientation == "MULTIPLEXED" else VALUES)).astype("<f4").tofile(tmp_path / "r.eeg")
    (tmp_path / "r.vhdr").write_text(
        f"Brain Vision Data Exchange Header File\n[Common Infos]\nDataFile=r.eeg\nDataOrientation={orientation}\n"
        "NumberOfChannels=2\nSamplingInterval=4000\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n"
        "[Channel Infos]\nCh1=A,,0.5,µV\nCh2=B,,0.0005,mV\n[Comment]\n free text\n",
        encoding="utf-8",
    )
    recording = fj.io.read(tmp_path / "r.vhdr")
    assert recording.fs == 250
    np.testing.assert_allclose(recording.signals, VALUES, rtol=1e-6)


def test_reading_leaves_the_warnings_of_other_threads_alone(tmp_path, monkeypatch):
    WRITERS["r.mat"](tmp_path / "r.mat")
    load = scipy.io.loadmat

    def load_while_another_thread_warns(*arguments, **options):
        with ThreadPoolExecutor() as pool:
            pool.submit(warnings.warn, "elsewhere").result()
        return load(*arguments, **options)

    monkeypatch.setattr(scipy.io, "loadmat", load_while_another_thread_warns)
    with pytest.warns(UserWarning, match="^elsewhere$"):
        assert fj.io.read(tmp_path / "r.mat").warnings == ()


def test_a_library_is_imported_only_for_its_own_format(tmp_path):
    for name in ("r.hea", "r.edf", "r.npz"):
        WRITERS[name](tmp_path / name)
    script = """
import sys, fecg_jax as fj
for name in ("r.hea", "r.edf", "r.npz"):
    fj.io.write(f"{sys.argv[1]}/copy-{name}", fj.io.read(f"{sys.argv[1]}/{name}"))
fj.io.write_beats(f"{sys.argv[1]}/r.fqrs", [100, 210], 250)
fj.io.read_beats(f"{sys.argv[1]}/r.fqrs")
print({"wfdb", "edfio", "h5py", "openpyxl", "bioread", "scipy", "pandas", "jax"} & set(sys.modules))
"""
    assert processes.finish(processes.start("-c", script, tmp_path)).strip() == "set()"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_export_holds_the_same_leads(data):
    clean = fj.io.read(data / "exports/clean.csv").signals
    for path in fj.io.find_recordings([data / "exports"]):
        recording = fj.io.read(path)
        signals = recording.signals[:, np.isfinite(recording.signals).all(axis=0)]
        assert recording.fs == 500
        np.testing.assert_allclose((signals - 32768) / 10 if "opensignals" in path.name else signals, clean, atol=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_every_real_recording_opens(data):
    folders = [path for path in data.iterdir() if path.is_dir() and not path.name.startswith("fhrma")]
    recordings = {path.name: fj.io.read(path) for path in sorted(fj.io.find_recordings(folders))}
    expected = {"r01.edf": (4, 1000), "12.hea": (27, 2048), "SampleFECGDaISy.mat": (8, 250), "ecgca300.edf": (5, 1000)}
    assert {name: (len(recordings[name].signals), recordings[name].fs) for name in expected} == expected
    assert recordings["foetal_ecg_2497_rows.dat"].signals.shape == (8, 2500)
    from_text, from_wfdb = (fj.analyze(recordings[name].signals, 1000) for name in ("a01.csv", "a01.hea"))
    np.testing.assert_array_equal(from_text.fetal_beats, from_wfdb.fetal_beats)
    beats = [fj.io.read_beats(data / name) for name in ("cinc2013-text/a01.fqrs.txt", "cinc2013/a01.fqrs")]
    np.testing.assert_array_equal(*beats)
