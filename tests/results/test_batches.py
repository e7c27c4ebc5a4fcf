"""Errors and resuming in a batch, and the scores of a whole folder."""

import json
import tracemalloc
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from jax.tree_util import Partial

import fecg_jax as fj
from fecg_jax._runtime.fingerprints import fingerprint
from fecg_jax.cli import main
from fecg_jax.results import provenance


def statuses(tmp_path, **options):
    return [one.status for one in fj.io.analyze_files([tmp_path / "in"], tmp_path / "out", report=False, **options)]


def test_an_error_in_one_analysis_is_that_files_outcome(short, tmp_path):
    def refusing(signals, frame, settings):
        if len(signals) == 1:
            raise IndexError("it needs two leads")
        return fj.steps.condition(signals, frame, settings)

    (tmp_path / "in").mkdir()
    fj.io.write(tmp_path / "in/a.npz", fj.io.Recording(short.recording.signals[:1], 1000.0, ("A",), ("uV",)))
    fj.io.write(tmp_path / "in/b.npz", short.recording)
    assert statuses(tmp_path, chain=fj.Chain(condition=refusing)) == ["failed", "analysed"]
    assert "IndexError: it needs two leads" in (tmp_path / "out/summary.csv").read_text()
    for name in "ab":
        fj.io.write_beats(tmp_path / f"in/{name}.fqrs", short.analysis.fetal_beats, 1000)
    assert fj.io.score_files(tmp_path / "out", tmp_path / "in").table["f1"].tolist() == [0, 1]


@pytest.fixture
def batch(short, tmp_path):
    (tmp_path / "in").mkdir()
    fj.io.write(tmp_path / "in/a.npz", short.recording)
    return tmp_path


def confidence(batch):
    return pytest.approx(fj.io.load(batch / "out/a").confidence.max())


def scaled_judge(weight, *given):
    verdict = fj.steps.believe_all(*given)
    return verdict._replace(confidence=verdict.confidence * weight)


def test_the_packages_own_steps_are_redone_only_for_other_weights_or_another_release(batch, monkeypatch):
    other = fj.Chain(judge=jax.tree.map(lambda leaf: leaf * np.float32(0.99), fj.Chain().judge))
    found = [statuses(batch, chain=chain)[0] for chain in (None, fj.Chain(), other, other)]
    assert found == ["analysed", "up to date", "analysed", "up to date"]
    monkeypatch.setattr(provenance, "release", lambda: "other code at the same version")
    assert statuses(batch, chain=other) + statuses(batch, chain=other) == ["analysed", "up to date"]


def test_a_step_of_the_users_is_up_to_date_only_under_its_tag_and_with_the_same_leaves(batch):
    runs = [(1.0, "one"), (1.0, "one"), (0.9, "one"), (0.9, "two"), (0.9, None), (0.9, None)]
    found = [statuses(batch, chain=fj.Chain(judge=Partial(scaled_judge, weight)), tag=tag)[0] for weight, tag in runs]
    assert found == ["analysed", "up to date", "analysed", "analysed", "analysed", "analysed"]
    assert " at 0x" not in (batch / "out/a/summary.json").read_text()


@pytest.mark.parametrize("wrap", [lambda step: step, jax.jit], ids=["plain", "jitted"])
def test_a_batch_runs_a_step_as_it_is_now(batch, wrap):
    weights = SimpleNamespace(gain=1.0)
    chain = fj.Chain(judge=wrap(lambda *given: scaled_judge(weights.gain, *given)))
    for weights.gain in (1.0, 0.9):
        assert (statuses(batch, chain=chain), confidence(batch)) == (["analysed"], weights.gain)


def test_a_batch_runs_the_users_steps_on_concrete_values_under_disable_jit(batch):
    seen = []

    def judge(*given):
        verdict = scaled_judge(1.0, *given)
        seen.append(float(verdict.confidence.max()))
        return verdict

    with jax.disable_jit():
        assert (statuses(batch, chain=fj.Chain(judge=judge)), seen) == (["analysed"], [1.0])


def test_a_fingerprint_is_complete_only_for_the_packages_own_code():
    class Subclass(type(fj.Chain().judge)):
        pass

    def imitation(*given):
        return fj.steps.cancel(*given)

    imitation.__module__, imitation.__name__ = fj.steps.cancel.__module__, fj.steps.cancel.__name__
    own = [fj.Chain(), fj.Chain(judge=fj.steps.believe_all), fj.cancellers.lms(taps=5)]
    own += [getattr(fj.cancellers, name)() for name in fj.cancellers.__all__]
    assert all(fingerprint(one).complete for one in own)
    assert len({fingerprint(one).digest for one in own}) == len(own)
    assert fingerprint(fj.cancellers.lms()) == fingerprint(fj.cancellers.lms())
    hidden = SimpleNamespace(gain=1), pd.DataFrame({"gain": [1]}), np.array([{}]), np.sin
    foreign = [lambda x: x, imitation, Subclass(), *(Partial(fj.steps.cancel, value) for value in hidden)]
    assert not any(fingerprint(fj.Chain(cancel=one)).complete for one in foreign)


def score(*arguments):
    result = CliRunner().invoke(main, ["score", *map(str, arguments), "--json"], catch_exceptions=False)
    return json.loads(result.stdout.splitlines()[0])["f1"]


def test_earlier_results_are_not_scored_after_an_analysis_fails(short, batch):
    def scores():
        single = (score(batch / result, batch / "in/a.fqrs") for result in ("out/a", "out/a/beats.fqrs"))
        return [score(batch / "out", batch / "in"), *single]

    fj.io.write_beats(batch / "in/a.fqrs", short.analysis.fetal_beats, 1000)
    assert (statuses(batch), scores()) == (["analysed"], [1, 1, 1])
    assert (statuses(batch, channels="absent"), scores()) == (["failed"], [0, 0, 0])
    table = (batch / "out/summary.csv").read_bytes()
    (batch / "out/summary.csv").unlink()  # as when the run is killed
    assert scores() == [0, 0, 0]
    assert (statuses(batch), scores()) == (["up to date"], [1, 1, 1])

    summary = json.loads((batch / "out/a/summary.json").read_text())
    del summary["tag"]  # as an earlier release left a failure: in the table alone
    (batch / "out/a/summary.json").write_text(json.dumps(summary))
    (batch / "out/summary.csv").write_bytes(table)
    assert scores() == [0, 0, 0]


def test_earlier_results_are_not_scored_after_a_moved_recording_fails(short, batch):
    fj.io.write_beats(batch / "in/a.fqrs", short.analysis.fetal_beats, 1000)
    assert statuses(batch) == ["analysed"]
    (batch / "in/moved").mkdir()
    (batch / "in/a.npz").rename(batch / "in/moved/a.npz")
    assert statuses(batch, channels="absent") == ["failed"]
    with pytest.warns(UserWarning, match="latest analysis failed: a$"):
        assert fj.io.score_files(batch / "out", batch / "in").table["f1"].tolist() == [0]


@pytest.mark.parametrize("name", ["", "a.beats.csv"], ids=["folders", "files"])
def test_the_command_shows_the_warnings_of_the_reader_of_beats(tmp_path, name):
    for folder, start in (("found", 0), ("truth", 1.7e9)):
        (tmp_path / folder).mkdir()
        times = start + np.arange(0.1, 30, 0.4)
        np.savetxt(tmp_path / folder / "a.beats.csv", times, "%.3f", header="time_s", comments="")
    paths = [str(tmp_path / folder / name) for folder in ("found", "truth")]
    result = CliRunner().invoke(main, ["score", *paths, "--fs", "1000"], catch_exceptions=False)
    assert result.exit_code == 0
    assert "Warning: a.beats.csv: its first beat is at 1,700,000,000 s" in result.stderr


def test_a_batch_removes_what_a_killed_run_left(batch):
    (batch / "out/a").mkdir(parents=True)
    for name in ("a/..fecg-input.partial", "a/.signals.npz.1.partial", ".summary.csv.0.partial"):
        (batch / "out" / name).touch()
    assert statuses(batch) == ["analysed"]
    assert (batch / "out/a/summary.json").exists()
    assert not list(batch.rglob("*.partial"))


@pytest.mark.filterwarnings("ignore:.*its first beat is at")
def test_beats_in_unix_time_are_scored_in_little_memory(tmp_path):
    for folder in ("found", "truth"):
        (tmp_path / folder).mkdir()
        np.savetxt(
            tmp_path / folder / "a.beats.csv", 1.7e9 + np.arange(0.1, 30, 0.4), "%.3f", header="time_s", comments=""
        )
    tracemalloc.start()
    scores = fj.io.score_files(tmp_path / "found", tmp_path / "truth", fs=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (scores.table["f1"].tolist(), peak < 10**8) == ([1], True)
    np.testing.assert_allclose(scores.rates["reference_bpm"], [150] * 3, rtol=1e-4)


def test_two_folders_are_scored_as_a_paper_would(tmp_path):
    truth = np.arange(100, 30_000, 400)
    found = {"b": truth[:50] + 10, "a": truth, "c": truth[:0], "d": np.arange(100, 30_000, 375), "extra": truth}
    for folder in ("found", "truth"):
        (tmp_path / folder).mkdir()
    for name, beats in found.items():
        fj.io.write_beats(tmp_path / f"found/{name}.csv", beats, 1000)
    for name in ("a.fqrs", "b.edf.qrs", "c.fqrs", "d.fqrs", "unanalysed.fqrs"):
        fj.io.write_beats(tmp_path / "truth" / name, truth, 1000)
    fj.io.write_beats(tmp_path / "truth/a.mqrs", truth[::2], 1000)
    (tmp_path / "truth/README.txt").write_text("The reference beats.")

    arguments = [
        "score",
        tmp_path / "found",
        tmp_path / "truth",
        "--csv",
        tmp_path / "t.csv",
        "--plot",
        tmp_path / "p.png",
    ]
    result = CliRunner().invoke(main, [*map(str, arguments), "--json"], catch_exceptions=False)
    *rows, summary = map(json.loads, result.stdout.splitlines())
    f1 = [1, 0.8, 0, fj.metrics.score_beats(found["d"], truth, 1000).f1]
    assert ([row["name"] for row in rows], [row["f1"] for row in rows]) == (list("abcd"), f1)
    assert pd.read_csv(tmp_path / "t.csv")["f1"].tolist() == pytest.approx(f1)
    assert ("extra" in result.stderr, "unanalysed" in result.stderr, "README" in result.stderr) == (True, True, False)
    differences = [0] * 5 + [10] * 3  # 160 against 150 bpm in d's three windows
    assert (summary["mean_f1"], summary["median_f1"], summary["mean_f1_high"]) == pytest.approx(
        (np.mean(f1), np.median(f1), 1)
    )
    assert summary["heart_rate_high_bpm"] == pytest.approx(np.mean(differences) + 1.96 * np.std(differences, ddof=1))
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert "bias 3.75 bpm" in CliRunner().invoke(main, list(map(str, arguments[:3]))).stdout
