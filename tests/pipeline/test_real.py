import numpy as np
import pytest
from scipy import signal

import fecg_jax as fj


def f1(recording, reference, channels=None):
    leads = fj.io.read(recording, channels=channels)
    return fj.metrics.score_beats(
        fj.analyze(leads.signals, leads.fs).fetal_beats, fj.io.read_beats(reference), leads.fs
    ).f1


@pytest.mark.parametrize(("channels", "mean", "least"), [(None, 0.996, 0.95), ("1-2", 0.99, 0.9)])
def test_cinc2013(data, channels, mean, least):
    records = [path for path in sorted(data.glob("cinc2013/*.hea")) if path.stem not in ("a33", "a38")]
    scores = [f1(path, path.with_suffix(".fqrs"), channels) for path in records]
    assert len(scores) == 35
    assert np.mean(scores) >= mean
    assert min(scores) >= least


@pytest.mark.parametrize("name", ["r01", "r04", "r08"])
def test_adfecgdb(data, name):
    assert f1(data / f"adfecgdb/{name}.edf", data / f"adfecgdb/{name}.edf.qrs") >= 0.995


def test_all_beats_of_daisy(daisy):
    x, fetus = daisy
    beats = signal.find_peaks(np.abs(fetus), height=3, distance=50)[0]
    assert fj.metrics.score_beats(fj.analyze(x, 250).fetal_beats, beats, 250)[:3] == (22, 0, 0)


@pytest.mark.parametrize("name", ["ecgca300", "ecgca900"])
def test_nifecgdb_has_a_fetus_on_the_abdomen_and_none_on_the_chest(data, name):
    path = data / f"nifecgdb/{name}.edf"
    whole, chest = (fj.analyze(fj.io.read(path, channels=leads).signals, 1000) for leads in (None, "Thorax*"))
    assert whole.maternal_bpm + 25 < whole.fetal_bpm < 180
    # The annotations of her beats skip some, so only those that they have can be checked.
    assert fj.metrics.score_beats(whole.maternal_beats, fj.io.read_beats(f"{path}.qrs"), 1000).sensitivity > 0.99
    assert not chest.found


def test_nifeadb_has_a_plausible_rate(data):
    recording = fj.io.read(data / "nifeadb/ARR_07")
    analysis = fj.analyze(recording.signals, recording.fs)
    assert analysis.maternal_bpm + 25 < analysis.fetal_bpm < 180
