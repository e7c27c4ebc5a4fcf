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


def test_beats_at_two_resolutions_are_scored_in_seconds():
    fj.io.write_beats("fine.fqrs", [400, 840, 1300], 1000)
    fj.io.write_beats("coarse.qrs", [100, 210, 325], 250)
    for extra in ("", "--fs 1000"):
        assert json.loads(fecg(f"score fine.fqrs coarse.qrs --json {extra}").stdout)["f1"] == 1


@pytest.mark.parametrize("fs", [250, 500, 1024])
def test_milliseconds_with_no_header_are_not_scored_as_samples(fs):
    seconds = np.cumsum(np.random.default_rng(0).uniform(0.42, 0.46, 140))
    fj.io.write_beats("a.fqrs", np.round(seconds * fs), fs)
    np.savetxt("ms.txt", np.round(1000 * seconds), "%d")
    for files in ("a.fqrs ms.txt", "ms.txt a.fqrs"):
        assert "Error: ms.txt: its beats were read as samples" in fecg(f"score {files}", code=1).stderr
        assert json.loads(fecg(f"score {files} --fs 1000 --json").stdout)["f1"] == 1


def test_a_name_outside_the_code_page_of_the_output_is_escaped(short, tmp_path):
    (tmp_path / "in").mkdir()
    fj.io.write("in/胎児.npz", short.recording)
    fj.io.write_beats("in/胎児.fqrs", short.analysis.fetal_beats, 1000)
    for command in ("analyze in -o out --no-report", "score out in"):
        result = CliRunner(charset="cp1252").invoke(main, command, catch_exceptions=False)
        assert (result.exit_code, r"\u80ce\u5150" in result.stdout) == (0, True)


def test_rows_on_standard_input():
    made = fj.simulate.abdominal(1)
    rows = [f"{i / 1000},{a},{b},{c},{d}" for i, (a, b, c, d) in enumerate(np.asarray(made.signals).T[:35_000])]
    rows[9000] = "oops"
    result = CliRunner().invoke(main, "analyze - --fs 1000", "\n".join(["time,A,B,C,D", *rows]), catch_exceptions=False)
    updates = [json.loads(line) for line in result.stdout.splitlines()]
    assert [update["until"] for update in updates] == [25_000, 29_000, 35_000]
    beats = np.concatenate([update["fetal_beats"] for update in updates])
    assert fj.metrics.score_beats(beats, made.fetal_beats[made.fetal_beats < 35_000], 1000).f1 > 0.99
    assert "line 9002" in result.stderr


@pytest.mark.slow
def test_sweep_picks_the_fetus_of_daisy(data, daisy):
    output = fecg(["sweep", str(data / "daisy/foetal_ecg.dat"), "--taus", "100:146"]).stdout
    assert "112 samples, a heart rate of 133.9 bpm" in output
    assert abs(np.corrcoef(fj.io.read("foetal_ecg-sweep.csv").signals[0], daisy[1])[0, 1]) > 0.97
    assert image.imread("foetal_ecg-sweep.png").std() > 0.05


@pytest.mark.parametrize(
    ("command", "code", "cause"),
    [
        ("analyze nowhere.edf", 1, "no such file"),
        ("analyze -", 2, "--fs"),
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
