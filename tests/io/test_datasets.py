import jax.numpy as jnp
import numpy as np
import pytest

import fecg_jax as fj

pytestmark = pytest.mark.fast


def write(path, seconds=5, fs=250.0, leads=2, first_beat=0.1, last_beat=None):
    """A recording with a pulse every 0.4 s, and the file of those beats."""
    path.parent.mkdir(parents=True, exist_ok=True)
    time, beats = np.arange(round(seconds * fs)) / fs, np.arange(first_beat, seconds, 0.4)
    pulses = 100 * np.exp(-(((time - beats[:, None]) / 0.02) ** 2)).sum(axis=0)
    signals = np.outer(np.arange(1, leads + 1), pulses)
    fj.io.write(path, fj.io.Recording(signals, fs, tuple("ABCD"[:leads]), ("uV",) * leads))
    fj.io.write_beats(path.with_suffix(".fqrs"), np.round(beats[:last_beat] * fs), fs)
    return signals


def assert_beats_are_on_the_pulses(data):
    for strip in data:
        beats = strip.fetal_slots[strip.fetal_slots >= 0]
        assert len(beats) == 5
        np.testing.assert_allclose(strip.signals[0, beats], 100, atol=3)


def test_recordings_become_strips_that_a_study_runs_over(tmp_path):
    signals = write(tmp_path / "a.hea")
    write(tmp_path / "b.csv", seconds=2, first_beat=0.2)
    data = fj.io.read_dataset(tmp_path, seconds=2)
    assert (data.signals.shape, data.fs, data.names) == ((3, 2, 500), 250, ("a", "a", "b"))
    assert (data.groups.tolist(), data.starts.tolist()) == ([0, 0, 1], [0, 500, 0])
    np.testing.assert_allclose(data.signals[1], signals[:, 500:1000], atol=0.01)
    assert_beats_are_on_the_pulses(data)
    first_beats = fj.monte_carlo(lambda key, item: jnp.float32(item.fetal_slots[0]) / item.fs, 0, data=data)
    np.testing.assert_allclose(first_beats, [0.1, 0.1, 0.2], rtol=1e-6)


def test_a_split_keeps_each_subject_on_one_side(tmp_path):
    for subject in range(4):
        for visit in ("first", "second"):
            write(tmp_path / f"s{subject}/{visit}.npz", first_beat=0.1 + 0.04 * subject)
    data = fj.io.read_dataset(tmp_path, 2, groups=lambda name: name.split("/")[0])
    assert_beats_are_on_the_pulses(data)  # so files of one name were paired within their folders
    splits = [[{name[:2] for name in side.names} for side in data.split(0.25, key)] for key in range(6)]
    assert all((len(train), len(test), train & test) == (3, 1, set()) for train, test in splits)
    assert len({min(test) for _, test in splits}) > 1
    assert list(map(len, data.split(0.25))) == [12, 4]
    mapped = fj.io.read_dataset(tmp_path, 4, groups={"s0/first": "x", "s3/second": "x"})
    assert mapped.groups.tolist() == [0, 1, 2, 3, 4, 5, 6, 0]


def test_whatever_is_changed_or_left_out_is_named(tmp_path):
    write(tmp_path / "fast.npz", fs=1000.0)
    write(tmp_path / "narrow.npz", leads=1)
    write(tmp_path / "half.npz", last_beat=5)
    write(tmp_path / "brief.npz", seconds=1)
    write(tmp_path / "bare.npz")
    (tmp_path / "labels").mkdir()
    (tmp_path / "bare.fqrs").unlink()
    (tmp_path / "narrow.fqrs").rename(tmp_path / "labels/narrow.fqrs")
    with pytest.warns(UserWarning, match="these recordings") as caught:
        data = fj.io.read_dataset(tmp_path, 2)
    assert [str(one.message).split(": ")[1] for one in caught] == ["bare", "fast", "brief", "half", "narrow"]
    assert (data.names, data.fs) == (("fast", "fast", "half", "narrow", "narrow"), 250)
    assert np.isnan(data.signals).all(axis=2).sum(axis=1).tolist() == [0, 0, 0, 1, 1]
    assert_beats_are_on_the_pulses(data)


@pytest.mark.filterwarnings("ignore:these recordings")
def test_a_folder_without_strips_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no recording with a file of fetal beats"):
        fj.io.read_dataset(tmp_path)
    write(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="lasts 5 s"):
        fj.io.read_dataset(tmp_path)
    with pytest.raises(ValueError, match="names none"):
        fj.io.read_dataset(tmp_path, 2, groups={"a.npz": 1})
    with pytest.raises(ValueError, match="two subjects"):
        fj.io.read_dataset(tmp_path, 2).split()


def test_a_real_data_set_keeps_its_beats_and_leaves_out_the_scalp_lead(data):
    import wfdb

    strips = fj.io.read_dataset(data / "adfecgdb", seconds=60)
    assert (strips.signals.shape, strips.record_names) == ((15, 4, 60_000), ("r01", "r04", "r08"))
    first = strips[strips.records == 0]
    beats = (first.fetal_slots + first.starts[:, None])[first.fetal_slots >= 0]
    np.testing.assert_array_equal(beats, wfdb.rdann(str(data / "adfecgdb/r01.edf"), "qrs").sample)
