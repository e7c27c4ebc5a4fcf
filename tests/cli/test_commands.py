import json

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib import image

import fecg_jax as fj
from fecg_jax.cli import main


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fecg(command, code=0):
    result = CliRunner().invoke(main, command, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


@pytest.mark.fast
def test_demo():
    assert float(fecg("demo").stdout.split("F1 ")[1].split("%")[0]) > 99
    assert image.imread("fecg-demo.png").std() > 0.05


def test_simulate_analyze_score(tmp_path):
    fecg("simulate in/child.edf --seed 3")
    fecg("simulate in/none --no-fetus")
    (tmp_path / "in/broken.edf").write_bytes((tmp_path / "in/child.edf").read_bytes()[:5000])
    result = fecg("analyze in -o out --json", code=1)
    broken, child, none = map(json.loads, result.stdout.splitlines())
    assert "truncated" in broken["error"]
    assert "Error: in/broken.edf: it is truncated" in result.stderr
    assert child["found"]
    assert child["fetal_beats"] == fj.io.load("out/child").fetal_beats.tolist()
    assert (none["found"], none["fetal_beats"], none["error"]) == (False, [], None)
    assert len((tmp_path / "out/summary.csv").read_text().splitlines()) == 4
    for detected in ("out/child", "out/child/beats.fqrs"):
        assert json.loads(fecg(f"score {detected} in/child.fqrs --json").stdout)["f1"] > 0.99
    assert "exists" in fecg("simulate in/child.edf", code=1).stderr


def test_sweep_picks_the_fetus_of_daisy(data, daisy):
    output = fecg(["sweep", str(data / "daisy/foetal_ecg.dat"), "--taus", "100:146"]).stdout
    assert "112 samples, a heart rate of 133.9 bpm" in output
    assert abs(np.corrcoef(fj.io.read("foetal_ecg-sweep.csv").signals[0], daisy[1])[0, 1]) > 0.97
    assert image.imread("foetal_ecg-sweep.png").std() > 0.05


@pytest.mark.parametrize(
    ("command", "code", "cause"),
    [
        ("analyze nowhere.edf", 1, "no such file"),
        ("analyze empty", 1, "no recordings"),
        ("sweep table.txt", 1, "--fs"),
        ("sweep table.txt --fs 250 --taus 100:900", 1, "tau"),
        ("sweep table.txt --taus 9:3", 2, "START:STOP"),
        ("score beats.txt beats.txt", 1, "--fs"),
        ("simulate a.wav", 1, ".edf"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, command, code, cause):
    (tmp_path / "empty").mkdir()
    np.savetxt("table.txt", np.random.default_rng(0).normal(size=(500, 3)))
    np.savetxt("beats.txt", [100, 500, 900], "%d")
    assert cause in fecg(command, code).stderr
