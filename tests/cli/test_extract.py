"""`fecg extract`, and the warnings of `fecg sweep`."""

import dataclasses
import inspect
import re
import warnings

import numpy as np
import pytest
import wfdb
from click.testing import CliRunner
from matplotlib import image

import fecg_jax as fj
from fecg_jax.chain.fetus.periodicity import periodicity
from fecg_jax.cli import extraction, main
from tests import oracles


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fecg(command, code=0):
    result = CliRunner().invoke(main, command, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def test_extract_writes_the_source_the_beats_and_a_plot(short):
    fj.io.write("strip.csv", short.recording)
    result = fecg("extract strip.csv --method reference_correlation -o out")
    true = np.asarray(fj.simulate.abdominal(1).fetal_beats)
    beats = fj.io.read_beats("out/strip-reference_correlation-beats.csv")
    source = fj.io.read("out/strip-reference_correlation-source.csv")
    assert fj.metrics.score_beats(beats, true[true < 12_000], 1000).f1 > 0.95
    assert (source.signals.shape, source.fs) == ((1, 12_000), 1000)
    assert np.median(source.signals[0, beats]) > 3
    assert image.imread("out/strip-reference_correlation.png").std() > 0.05
    assert f"Beats: {len(beats)} in the source" in result.stdout
    assert not result.stderr


@pytest.mark.parametrize(
    ("command", "table"),
    [("extract", "gabse-source"), pytest.param("sweep --taus 420:424", "sweep", marks=pytest.mark.slow)],
)
def test_outputs_replace_only_those_of_the_same_input_and_are_no_inputs(short, tmp_path, command, table):
    for folder, gain in (("p01", 1), ("p02", -2)):
        (tmp_path / folder).mkdir()
        fj.io.write(f"{folder}/rec.npz", dataclasses.replace(short.recording, signals=gain * short.recording.signals))
    fecg(f"{command} p01/rec.npz")
    first = {file: file.stat().st_ino for file in tmp_path.glob("rec-*")}
    for _ in range(2):
        fecg(f"{command} p02/rec.npz")
    assert first == {file: file.stat().st_ino for file in tmp_path.glob("rec-*")}
    assert {file.name for file in tmp_path.glob("*rec-*") if file.name[0] == "p"} == {f"p02-{x.name}" for x in first}
    with warnings.catch_warnings(action="error"):
        assert [path.as_posix() for path in fj.io.find_recordings(".")] == ["p01/rec.npz", "p02/rec.npz"]
    for again in ("analyze", command):
        assert "an output of fecg-jax" in fecg(f"{again} rec-{table}.csv", 1).stderr


def test_extract_writes_no_beats_when_there_is_no_fetus(short, tmp_path):
    fj.io.write("r.npz", short.recording)
    fecg("extract r.npz")
    assert (tmp_path / "r-gabse-beats.csv").exists()
    adult = np.asarray(fj.simulate.abdominal(1, fetus=False).signals)[:, :12_000]
    for signals in (adult, np.random.default_rng(0).normal(size=adult.shape)):
        fj.io.write("r.npz", dataclasses.replace(short.recording, signals=signals))
        assert re.search(r"no fetal rhythm in the source of gabse: \w", fecg("extract r.npz").stdout)
        assert {file.name for file in tmp_path.glob("r-*")} == {"r-gabse.png", "r-gabse-source.csv"}


def test_extract_offers_every_method_that_needs_no_argument():
    def is_complete(name):
        parameters = inspect.signature(getattr(fj.methods, name)).parameters.values()
        return all(parameter.default is not parameter.empty for parameter in parameters)

    assert set(extraction.METHODS) == set(filter(is_complete, fj.methods.__all__)) - {"oracle"}  # it needs the truth
    assert "takes no contrast" in fecg("extract any.edf --method wold --contrast cube", 2).stderr


def test_sweep_warns_only_when_its_answer_is_doubtful(mixed):
    np.savetxt("mixture.txt", mixed.x.T)
    np.savetxt("noise.txt", np.random.default_rng(0).normal(size=mixed.x.T.shape))
    assert not fecg(f"sweep mixture.txt --fs 250 --taus {oracles.TAU - 4}:{oracles.TAU + 4}").stderr
    at_edge = fecg(f"sweep mixture.txt --fs 250 --taus {oracles.TAU}:{oracles.TAU + 8}").stderr
    assert ("edge" in at_edge, "no periodicity" in at_edge, "fecg extract" in at_edge) == (True, False, True)
    in_noise = fecg(f"sweep noise.txt --fs 250 --taus {oracles.TAU}:{oracles.TAU + 8}").stderr
    assert ("no periodicity" in in_noise, "fecg extract" in in_noise) == (True, True)


def test_wander_and_hum_are_not_periodic_at_a_heart_rate():
    time = np.arange(2500)
    assert periodicity(np.sin(time / 300), 110) < 0.05
    assert periodicity(np.sin(2 * np.pi * time / 5), 110) < 0.05
    assert periodicity(oracles.pulses(110, 2500, 20, 2), 110) > 0.9


@pytest.mark.slow
def test_a_raw_minute_misleads_sweep_but_not_extract(data):
    path = str(data / "cinc2013/a04.hea")
    assert "fecg extract" in fecg(["sweep", path, "--contrast", "square"]).stderr
    fecg(["extract", path])
    true = wfdb.rdann(path.removesuffix(".hea"), "fqrs").sample
    assert fj.metrics.score_beats(fj.io.read_beats("a04-gabse-beats.csv"), true, 1000).f1 > 0.98
