"""Errors and resuming in a batch, and the scores of a whole folder."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from jax.tree_util import Partial

import fecg_jax as fj
from fecg_jax.batch import folders
from fecg_jax.cli import main
from fecg_jax.cli.common import prune_cache
from fecg_jax.runtime.fingerprints import fingerprint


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


def judging(least):
    def judge(weight, *given):
        verdict = fj.steps.believe_all(*given)
        return verdict._replace(confidence=verdict.confidence * least * weight)

    return judge


def test_a_file_is_redone_for_other_code_or_weights_and_for_no_address(short, tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    fj.io.write(tmp_path / "in/a.npz", short.recording)
    chains = [
        fj.Chain(judge=Partial(judging(least), weight)) for least, weight in ((1, 1.0), (1, 1.0), (1, 0.9), (0.9, 0.9))
    ]
    assert [statuses(tmp_path, chain=chain)[0] for chain in chains] == [
        "analysed",
        "up to date",
        "analysed",
        "analysed",
    ]
    monkeypatch.setattr(folders, "release", lambda: "other code at the same version")
    assert statuses(tmp_path, chain=chains[-1]) + statuses(tmp_path, chain=chains[-1]) == ["analysed", "up to date"]
    assert " at 0x" not in (tmp_path / "out/a/summary.json").read_text()
    assert (
        fingerprint(fj.cancellers.lms()) == fingerprint(fj.cancellers.lms()) != fingerprint(fj.cancellers.lms(taps=5))
    )
    assert fingerprint(lambda x: x + 1) != fingerprint(lambda x: x - 1)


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


def test_the_cache_of_kernels_keeps_the_latest_that_fit(tmp_path):
    for age, name in enumerate(("jit_new-1-cache", "jit_old-2-cache", "jit_older-3-cache", "notes.txt")):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    prune_cache(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["jit_new-1-cache", "jit_old-2-cache", "notes.txt"]
