"""A batch loses no recording, counts none twice, and scores each against its own reference."""

import dataclasses
import os
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import fecg_jax as fj


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def record(short, tmp_path):
    """Write a recording whose beats are `shift` samples late, and return those beats."""

    def write(name, shift=0):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        signals = np.pad(short.recording.signals, ((0, 0), (shift, 0)), "edge")
        fj.io.write(name, dataclasses.replace(short.recording, signals=signals))
        return short.analysis.fetal_beats + shift

    return write


def run(*paths):
    outcomes = fj.io.analyze_files(paths, "out", report=False)
    return {outcome.folder.relative_to("out").as_posix(): outcome.status for outcome in outcomes}


def table():
    return dict(pd.read_csv("out/summary.csv")[["name", "status"]].to_numpy())


def scores(references):
    found = fj.io.score_files("out", references)
    return dict(zip(found.table["name"], found.table["f1"] > 0.9, strict=True))


def test_contents_decide_what_is_a_recording(tmp_path):
    recording = fj.io.Recording(np.random.default_rng(0).normal(size=(2, 500)), 250, ("A", "B"), ("uV", "uV"))
    names = ["_pilot.edf", "notes-visit2.edf", "Changes 2.edf", "records-p05.edf", ".a.edf", "~a.npz", "README.csv"]
    names += ["p07_ann.csv", "p07_beats.csv", "p07-sweep.csv", "p07-source.csv", "rates.csv", "signals.edf"]
    for name in names:
        fj.io.write(name, recording)
    for name in ("events.txt", "notes", "device.log"):
        names.append(shutil.copy("rates.csv", name))
    for name in ("README", "LICENSE.txt", "notes.md", "p07_channels.tsv"):
        (tmp_path / name).write_text("Version 2 of the recordings from the ward,\nas they were sent to us in May.\n")
    (tmp_path / "._pilot.edf").write_bytes(b"\0\x05\x16\x07" + bytes(99))
    for name in ("p07.txt", "labels.fqrs"):
        fj.io.write_beats(name, np.arange(50, 999, 110), 250)
    with warnings.catch_warnings(action="error"):
        assert sorted(path.name for path in fj.io.find_recordings(".")) == sorted(names)


def test_every_file_is_analysed_or_listed_with_the_reason(tmp_path, record, monkeypatch):
    for name in ("in/a.npz", "elsewhere/b.npz", "in/locked/c.npz", "in/.old/d.npz"):
        record(name)
    for name, target in {"linked": "elsewhere", "loop": "in", "same.npz": "in/a.npz", "unmounted": "nowhere"}.items():
        (tmp_path / "in" / name).symlink_to(tmp_path / target)
    for name in ("other.xyz", "a.fqrs", "README"):
        (tmp_path / "in" / name).write_text("?")
    scandir = os.scandir

    def refusing(path):
        if str(path).endswith("locked"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="passed over") as caught:
        patch.setattr(os, "scandir", refusing)
        assert run("in") == {"a": "analysed", "b": "analysed", "locked": "failed", "unmounted": "failed"}
    assert [str(one.message).split()[0] for one in caught] == ["in/.old", "in/other.xyz"]
    assert "cannot be listed (Permission denied)" in pd.read_csv("out/summary.csv")["note"][2]
    reasons = {os.path.relpath(path, "in"): reason for path, reason in pd.read_csv("out/skipped.csv").to_numpy()}
    assert reasons.keys() == {".old", "loop", "same.npz", "other.xyz", "a.fqrs", "README"}
    assert (reasons["loop"], reasons["same.npz"]) == ("it is the same folder as in", "it is the same file as in/a.npz")
    assert (run("in/locked"), table()) == ({"c": "analysed"}, dict.fromkeys("abc", "done"))


def test_the_tables_cover_every_run(tmp_path, record):
    record("in/one/a.npz")
    record("in/two/b.npz", 100)
    (tmp_path / "in/one/broken.edf").write_text("?")
    run("in")
    whole = (tmp_path / "out/summary.csv").read_text()
    assert (run("in/two"), (tmp_path / "out/summary.csv").read_text()) == ({"b": "up to date"}, whole)
    assert "3 recordings" in (tmp_path / "out/index.html").read_text()
    assert fj.io.load("out/a").lead_names == tuple("ABCD")
    (tmp_path / "in/one/broken.edf").unlink()
    assert (run("in/two"), table()) == ({"b": "up to date"}, {"a": "done", "b": "done"})
    (tmp_path / "out/summary.csv").write_text("subject,weeks\n")
    with pytest.raises(ValueError, match="would be overwritten"):
        run("in")


def test_a_moved_recording_keeps_its_name_and_its_results(tmp_path, record):
    for name, shift in (("a06", 0), ("p01/rec", 100), ("p02/rec", 200)):
        fj.io.write_beats(f"in/{name}.fqrs", record(f"in/{name}.npz", shift), 1000)
    names = list(run("in"))
    assert names == ["a06", "p01/rec", "p02/rec"]
    shutil.move("in", "renamed")
    (tmp_path / "out/a06/summary.json").unlink()  # as after a killed run
    assert run("renamed") == {"a06": "analysed", "p01/rec": "up to date", "p02/rec": "up to date"}
    shutil.copytree("renamed", "copied")
    assert run("copied") == dict.fromkeys(names, "up to date")
    assert (list(table()), scores("copied")) == (names, dict.fromkeys(names, True))
    shutil.rmtree("copied")
    record("others/a06.npz", 300)
    assert run("others") == {"others/a06": "analysed"}


def test_recordings_of_one_name_are_paired_by_their_folders(tmp_path, record):
    for subject, shift in (("p01", 0), ("p02", 200)):
        fj.io.write_beats(f"in/{subject}/rec.fqrs", record(f"in/{subject}/rec.npz", shift), 1000)
    shutil.copytree("in", "references", ignore=shutil.ignore_patterns("*.npz"))
    assert (run("in/p01"), run("in/p02")) == ({"rec": "analysed"}, {"p02/rec": "analysed"})
    assert scores("in") == scores("references") == {"rec": True, "p02/rec": True}
    shutil.rmtree("references/p01")
    found = fj.io.score_files("out", "references")
    assert (found.table["name"].tolist(), found.without_reference) == (["p02/rec"], ("rec",))
    (tmp_path / "flat").mkdir()
    shutil.copy("in/p01/rec.fqrs", "flat")
    with pytest.raises(ValueError, match="both p02/rec and rec may go with rec"):
        scores("flat")


def test_a_recording_is_not_scored_against_another_subject_or_its_own_results(tmp_path, record):
    beats = record("in/p01/rec.npz")
    for folder in ("in/p02", "references/p02"):
        (tmp_path / folder).mkdir(parents=True)
        fj.io.write_beats(f"{folder}/rec.fqrs", beats, 1000)
    run("in")
    for references in ("in", "references", "."):
        with pytest.raises(ValueError, match="no name is in both"):
            scores(references)
    assert scores("references/p02") == {"rec": True}


def test_files_that_differ_only_in_their_suffix_keep_their_own_folders(record):
    for name in ("in/a.npz", "in/a.hea"):
        record(name)
    assert list(run("in")) == list(run("in/a.npz", "in/a.hea"))[::-1] == ["a.hea", "a.npz"]


def test_saved_results_are_not_recordings_wherever_they_are(short, record):
    record("in/a.npz")
    fj.io.save("in", short.analysis, short.recording, edf=True, report=False)
    shutil.copy("in/signals.edf", "in/copy.edf")
    with warnings.catch_warnings(action="error"):
        assert [path.name for path in fj.io.find_recordings("in")] == ["a.npz"]
