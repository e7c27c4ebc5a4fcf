"""Whatever is written reads back, here and in an independent reader, and replaces no other file."""

import warnings

import edfio
import numpy as np
import pandas as pd
import pytest
import wfdb

import fecg_jax as fj
from fecg_jax.io.recordings.objects import leads_of

MICROVOLTS = {"uV": 1, "µV": 1, "μV": 1, "mV": 1e3, "millivolts": 1e3, "nV": 1e-3, "V": 1e6, "": 1}
NAMES = ["A", "lead one", "2", "Rücken", "胎児", *(f"Abdominal electrode {n} (filtered)" for n in (1, 2))]
RATES = [128, 250, 102.4, 256.5, 1000 / 3, 1000.004, 2048.01]


def random_recording(seed):
    rng = np.random.default_rng(seed)
    leads, fs = rng.integers(1, 6), RATES[seed % len(RATES)]
    signals = rng.normal(size=(leads, rng.integers(600, 3000))) + rng.choice([0, 500], (leads, 1))
    signals *= 10 ** rng.uniform(-20, 20, (leads, 1))
    signals[1:2] = rng.choice([np.nan, 0, 3.5])
    signals[rng.random(signals.shape) < 0.005] = np.nan
    for start in (0, 300, -12):
        signals[:, start:][:, :12] = np.nan
    names, units = (tuple(rng.choice(options, leads).tolist()) for options in (NAMES, list(MICROVOLTS)))
    return fj.io.Recording(signals, float(fs), names, units)


def with_edfio(path):
    edf = edfio.read_edf(path)
    signals, fs = np.array([signal.data for signal in edf.signals]), edf.signals[0].sampling_frequency
    assert len(set(edf.labels)) == len(signals)
    for onset, duration, text in edf.annotations:
        kind, _, label = text.partition("@@")
        assert kind.startswith("BAD_ACQ_SKIP")
        rows = edf.labels.index(label) if label else slice(None)
        signals[rows, round(onset * fs) : round((onset + duration) * fs)] = np.nan
    return signals, fs, [signal.physical_dimension for signal in edf.signals]


def with_wfdb(path):
    record = wfdb.rdrecord(str(path.with_suffix("")))
    return record.p_signal.T, record.fs, [unit.replace("NU", "") for unit in record.units]


def with_pandas(path):
    table = pd.read_csv(path)
    units = table.columns[1:].str.extract(r"\((\w?V|millivolts)\)")[0].fillna("")
    return table.to_numpy().T[1:], (len(table) - 1) / table.iloc[-1, 0], list(units)


def with_numpy(path):
    with np.load(path) as arrays:
        return arrays["signals"], arrays["fs"], arrays["units"].tolist()


READERS = {".edf": with_edfio, ".hea": with_wfdb, ".csv": with_pandas, ".npz": with_numpy}


def in_microvolts(signals, units):
    return signals * np.array([[MICROVOLTS[unit]] for unit in units])


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("seed", range(14))
def test_values_times_gaps_and_units_read_back(tmp_path, monkeypatch, suffix, seed):
    for module in ("edf", "edf_writing"):
        monkeypatch.setattr(f"fecg_jax.io.formats.{module}.BLOCK_VALUES", 10 ** (seed % 2 * 6))
    recording, path = random_recording(seed), tmp_path / f"r{suffix}"
    expected = in_microvolts(recording.signals, recording.units)
    samples, size = expected.shape[1], np.abs(np.nan_to_num(expected)).max(axis=1, keepdims=True) + 1e-300
    fj.io.write(path, recording)
    ours = fj.io.read(path, channels="all")
    assert (ours.names, ours.units) == (recording.names, tuple("uV" if unit else "" for unit in recording.units))
    assert ours.signals.shape == expected.shape
    for signals, fs, units in ((ours.signals, ours.fs, ours.units), READERS[suffix](path)):
        assert abs(fs / recording.fs - 1) < (0.25 / samples if suffix == ".csv" else 1e-9)
        assert [bool(unit) for unit in units] == [bool(unit) for unit in recording.units]
        np.testing.assert_allclose(in_microvolts(signals[:, :samples], units) / size, expected / size, atol=1e-4)
        assert np.isnan(signals[:, samples:]).all()


def test_the_gaps_and_the_padding_of_edf_are_harmless_in_mne(tmp_path):
    mne = pytest.importorskip("mne")
    clean = 5000 + 20 * np.sin(np.arange(2600) / 100 + np.arange(2)[:, None])
    signals = clean.copy()
    signals[:, 500:512] = signals[1, 1500:1512] = np.nan
    fj.io.write(tmp_path / "r.edf", fj.io.Recording(signals, 1000.0, ("A", "B"), ("µV", "μV")))
    raw = mne.io.read_raw_edf(tmp_path / "r.edf", verbose="error")
    filled = raw.get_data(units="uV")
    np.testing.assert_allclose(filled, np.pad(clean, ((0, 0), (0, 400)), "edge"), atol=0.05)
    np.testing.assert_allclose(leads_of(raw, None).signals[:, :2600], signals, atol=40 / 2**16)


@pytest.mark.parametrize("fs", RATES)
def test_edf_records_stay_small_at_any_rate(tmp_path, fs):
    recording = fj.io.Recording(np.ones((64, 10)), fs, tuple(map(str, range(64))), ("uV",) * 64)
    with warnings.catch_warnings(action="error"):
        fj.io.write(tmp_path / "r.edf", recording)
    edf = edfio.read_edf(tmp_path / "r.edf")
    assert (edf.num_data_records, edf.data_record_duration <= 10) == (1, True)
    assert (tmp_path / "r.edf").stat().st_size < 2**20 + 2**15


def test_what_edf_cannot_hold_gets_a_warning(tmp_path):
    for fs, unit, cause in ((1000.00005, "uV", "a rate of 1000.00005"), (250, "furlongs/s", "furlongs/s")):
        with pytest.warns(UserWarning, match=cause):
            fj.io.write(tmp_path / "r.edf", fj.io.Recording(np.ones((1, 3 * 10**6)), fs, ("A",), (unit,)))


def test_a_wfdb_record_replaces_only_its_own_samples(tmp_path):
    np.savetxt(tmp_path / "d.dat", np.random.default_rng(0).normal(size=(500, 2)))
    text, recording = (tmp_path / "d.dat").read_bytes(), fj.io.read(tmp_path / "d.dat", fs=250)
    for header in (None, "d 1 250 9\nother.dat 16\n"):
        if header:
            (tmp_path / "d.hea").write_text(header)
        with pytest.raises(ValueError, match=r"would replace .*d\.dat"):
            fj.io.write(tmp_path / "d.hea", recording)
    assert (tmp_path / "d.dat").read_bytes() == text
    for sign in (1, -1):
        fj.io.write(tmp_path / "e.hea", fj.io.Recording(sign * recording.signals, 250, ("A", "B"), ("uV", "uV")))
    np.testing.assert_allclose(fj.io.read(tmp_path / "e").signals, -recording.signals, atol=1e-3)


def test_signals_that_do_not_match_their_names_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"shape \(500, 2\), with 2 names"):
        fj.io.write(tmp_path / "r.npz", fj.io.Recording(np.ones((500, 2)), 250, ("A", "B"), ("uV", "uV")))
