"""Score a folder of results against a folder of reference beats, as papers report it."""

import csv
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..metrics import BeatScore, rates, score_beats
from ..studies.summary import statistics
from .annotations import beat_rate, read_beats
from .discovery import BATCH_LOCK, OWNER, TABLE
from .reader import FilePath
from .results import SUMMARY, read_summary

RATE_WINDOW = 10.0  # seconds in which the two heart rates are compared
_CONFIDENCE, _AGREEMENT = 0.95, 1.96  # of the intervals; and the standard deviations of the limits of agreement
# The endings of a file of fetal beats, the likeliest first. The recording's own suffix may come before one.
_ENDINGS = [
    r"[._]fqrs(\.txt|\.csv)?",
    r"[._]qrs(\.txt|\.csv)?",
    r"[._](beats|ann|ref|reference)(\.txt|\.csv)?",
    r"\.atr",
]
_ENDINGS += [r"(?<![._][mt]qrs)\.(txt|csv|tsv)", r"\.[eb]df"]
_NAMED = [re.compile(rf"([^.].*?)(?:\.(?:edf|bdf|rec|mat|csv|txt))?{ending}", re.IGNORECASE) for ending in _ENDINGS]
_SURELY_BEATS = 4  # so many of the endings; a file with a later one may be a recording, or anything


@dataclass(frozen=True, eq=False)
class Scores:
    """What `score_files` found.

    Attributes:
        table: a row for each recording in order of ``name``, with the fields of a `BeatScore`.
        summary: the mean and the median F1 over the recordings, with 95% intervals; sensitivity, precision and timing
            error over all the beats; and the heart rates' bias and limits of agreement. What is not known is NaN.
        rates: the ``detected_bpm`` and ``reference_bpm`` of each 10 s in which both have beats, with its ``name``.
        without_reference, without_result: the names that have no partner, and are not scored.
    """

    table: pd.DataFrame
    summary: dict[str, float]
    rates: pd.DataFrame
    without_reference: tuple[str, ...]
    without_result: tuple[str, ...]


def score_files(results: FilePath, references: FilePath, *, fs: float | None = None, tolerance: float = 0.05) -> Scores:
    """Pair two folders' recordings by name, and score each. One with no rhythm, or whose analysis failed, scores zero.

    Args:
        results, references: each is what `analyze_files` wrote, or holds files of beats such as ``a01.fqrs``.
        fs: the sampling rate, for files that do not give it.
        tolerance: the widest match, in seconds.

    Raises:
        ValueError: if no names pair, two files have one name, or a file of beats cannot be read.
    """
    found, truth = _beat_files(Path(results)), _beat_files(Path(references))
    found = dict.fromkeys(_failures(Path(results)), ()) | found
    if not (names := sorted(found.keys() & truth.keys())):
        raise ValueError(
            f"no name is in both folders: {results} has {_some(found)}, and {references} has {_some(truth)}"
        )
    rows, windows = [], []
    for name in names:
        detected, reference, rate = read_pair(
            _only(name, found[name]) if found[name] else None, _only(name, truth[name]), fs
        )
        rows.append({"name": name, **score_beats(detected, reference, rate, tolerance)._asdict()})
        count = math.ceil(reference.max(initial=0) / rate / RATE_WINDOW)
        both = [rates.in_windows(np.unique(beats) / rate, RATE_WINDOW, count) for beats in (detected, reference)]
        windows += [(name, *pair) for pair in zip(*both, strict=True) if np.isfinite(pair).all()]
    table = pd.DataFrame(rows, columns=["name", *BeatScore._fields])
    paired = pd.DataFrame(windows, columns=["name", "detected_bpm", "reference_bpm"])
    return Scores(
        table, _summary(table, paired), paired, *(tuple(sorted(side.keys() - names)) for side in (found, truth))
    )


def read_pair(detected: Path | None, reference: Path, fs: float | None) -> tuple[np.ndarray, np.ndarray, float]:
    """Both files' beats at one rate, and that rate. ``fs`` serves a file without one, or corrects two that agree."""
    stated = [beat_rate(file) if file else None for file in (detected, reference)]
    if not (usual := fs or stated[1] or stated[0] or _rate_of_results(detected)):
        raise ValueError(f"neither {reference.name} nor its partner gives the sampling rate; pass it with --fs")
    agree = all(stated) and math.isclose(stated[0] or 0, stated[1] or 0, rel_tol=1e-4)
    own = [usual if agree else rate or usual for rate in stated]
    beats = [
        read_beats(file, rate) * (usual / rate) if file else np.empty(0)
        for file, rate in zip((detected, reference), own, strict=True)
    ]
    return beats[0], beats[1], usual


def _rate_of_results(beats: Path | None) -> float | None:
    """An empty list of beats shows no rate. If there is no list at all, nothing can match, and any rate will do."""
    if beats is None:
        return 1000.0
    return float(read_summary(beats.parent)["fs"]) if (beats.parent / SUMMARY).is_file() else None


def _beat_files(top: Path) -> dict[str, tuple[Path, ...]]:
    """For each name at any depth, the files that are likeliest to be its fetal beats."""
    if not top.is_dir():
        raise ValueError(f"{top} is not a folder; to score a whole folder, give a folder of each")
    ranked: dict[str, dict[int, list[Path]]] = {}
    for parent, folders, files in os.walk(top):
        folders[:] = sorted(folder for folder in folders if not folder.startswith("."))
        if OWNER in files or (SUMMARY in files and "beats.csv" in files):
            whole = [Path(parent, "beats.csv")] if SUMMARY in files else []
            ranked.setdefault(_name_of_results(Path(parent)), {}).setdefault(-1, []).extend(whole)
            continue
        for file in files if BATCH_LOCK not in files else ():
            for rank, match in [(rank, match) for rank, named in enumerate(_NAMED) if (match := named.fullmatch(file))][
                :1
            ]:
                ranked.setdefault(match[1], {}).setdefault(rank, []).append(Path(parent, file))
    best = {name: (min(files), files[min(files)]) for name, files in ranked.items()}
    kept = {
        name: tuple(file for file in files if rank < _SURELY_BEATS or _holds_beats(file))
        for name, (rank, files) in best.items()
    }
    return {name: files for name, files in kept.items() if files}


def _name_of_results(folder: Path) -> str:
    """That of the recording, which the folder's may differ from."""
    if not (folder / SUMMARY).is_file():
        return folder.name
    return Path(read_summary(folder).get("input", {}).get("file", f"{folder.name}.")).stem.removesuffix(".")


def _holds_beats(file: Path) -> bool:
    try:
        beat_rate(file)
    except ValueError:
        return False
    return True


def _failures(results: Path) -> list[str]:
    if not ((results / BATCH_LOCK).exists() and (results / TABLE).is_file()):
        return []
    with (results / TABLE).open(encoding="utf-8", errors="replace", newline="") as file:
        return [Path(row["input"]).stem for row in csv.DictReader(file) if row["status"] == "failed"]


def _only(name: str, files: tuple[Path, ...]) -> Path:
    if len(files) > 1:
        raise ValueError(f"both {files[0]} and {files[1]} may be the beats of {name}; score their folders one by one")
    return files[0]


def _some(named: dict[str, tuple[Path, ...]]) -> str:
    return ", ".join(sorted(named)[:3]) + ", …" * (len(named) > 3) or "no files of beats"


def _summary(table: pd.DataFrame, paired: pd.DataFrame) -> dict[str, float]:
    names = "mean_f1", "mean_f1_low", "mean_f1_high", "median_f1", "median_f1_low", "median_f1_high"
    hits, false, missed = (table[name].sum() for name in BeatScore._fields[:3])
    difference = (paired["detected_bpm"] - paired["reference_bpm"]).astype(float)
    with np.errstate(invalid="ignore"):
        figures = dict(zip(names, statistics(table["f1"].dropna().to_numpy(), _CONFIDENCE), strict=False)) | {
            "sensitivity": np.divide(hits, hits + missed),
            "precision": np.divide(hits, hits + false),
            "timing_error_ms": np.divide((table["timing_error_ms"] * table["true_positives"]).sum(), hits),
            "heart_rate_bias_bpm": difference.mean(),
            "heart_rate_low_bpm": difference.mean() - _AGREEMENT * difference.std(),
            "heart_rate_high_bpm": difference.mean() + _AGREEMENT * difference.std(),
        }
    return {"recordings": len(table)} | {name: float(value) for name, value in figures.items()}
