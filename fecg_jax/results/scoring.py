"""Score a folder of results against a folder of reference beats, as papers report it."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..io.annotations import beat_rate, read_beats
from ..io.pairing import only_file
from ..io.reader import FilePath
from ..metrics import BeatScore, score_beats
from ..studies.summary import statistics
from .loading import SUMMARY, read_summary
from .pairing import pair_folders

RATE_WINDOW = 10.0  # seconds in which the two heart rates are compared
_LEAST_INTERVALS = 3  # in a window, for it to have a heart rate
_FEWEST_BEATS = 10  # in both lists, for a match in another unit not to be chance
_POOR_F1, _GOOD_F1 = 0.5, 0.8
_CONFIDENCE = 0.95
_AGREEMENT = 1.96  # standard deviations from the bias to each limit of agreement


@dataclass(frozen=True, eq=False)
class Scores:
    """The result of `score_files`.

    Attributes:
        table: a row for each recording, in order of `name`, with the fields of a `BeatScore`.
        summary: the mean and the median F1 over the recordings, with 95% intervals; sensitivity, precision and timing
            error over all the beats; and the bias and limits of agreement of the heart rate. Unknown figures are NaN.
        rates: the `name`, `detected_bpm` and `reference_bpm` of each window of 10 s in which both have beats.
        without_reference, without_result: the names that are in only one of the folders, and are not scored.
    """

    table: pd.DataFrame
    summary: dict[str, float]
    rates: pd.DataFrame
    without_reference: tuple[str, ...]
    without_result: tuple[str, ...]


def score_files(results: FilePath, references: FilePath, *, fs: float | None = None, tolerance: float = 0.05) -> Scores:
    """Pair the recordings of two folders by name, and score each pair.

    Recordings that share a name, as `p01/rec` and `p02/rec` do, are paired by their relative paths.
    A recording scores zero if no fetal rhythm was found in it, or if its latest analysis failed. A warning names
    the recordings that failed.

    Args:
        results, references: each is a folder that `analyze_files` wrote, or one with files of beats such as `a01.fqrs`.
        fs: the sampling rate in hertz, for files that do not give it.
        tolerance: the largest distance between matching beats, in seconds.

    Returns:
        The score of each recording, and a summary of them all.

    Raises:
        ValueError: if no name is in both folders, two files fit a recording equally well, or a file of beats cannot be
            read or is in the wrong unit.
    """
    pairs, *unpaired = pair_folders(Path(results), Path(references))
    if not pairs:
        raise ValueError(
            f"no name is in both folders: {results} has {_some(unpaired[0])}, and {references} has "
            f"{_some(unpaired[1])}; reference beats need the name of their recording, and the same subfolder or none"
        )
    if failed := [name for name, (found, _) in pairs.items() if not found.files]:
        warnings.warn(f"these score zero, because their latest analysis failed: {', '.join(failed)}", stacklevel=2)
    rows, windows = [], []
    for name, (found, truth) in pairs.items():
        files = only_file(name, found.files) if found.files else None, only_file(name, truth.files)
        detected, reference, rate = read_pair(*files, fs)
        rows.append({"name": name, **score_beats(detected, reference, rate, tolerance)._asdict()})
        both = pd.concat([_heart_rates(beats / rate) for beats in (detected, reference)], axis=1, join="inner")
        windows += [(name, *pair) for pair in both.to_numpy()]
    table = pd.DataFrame(rows, columns=["name", *BeatScore._fields])
    paired = pd.DataFrame(windows, columns=["name", "detected_bpm", "reference_bpm"])
    return Scores(table, _summary(table, paired), paired, *unpaired)


def _heart_rates(times: np.ndarray) -> pd.Series:
    """The median heart rate in each window that has enough beats. Only those windows take memory."""
    times = np.unique(times)
    intervals = pd.Series(np.diff(times)).groupby(times[1:] // RATE_WINDOW)
    return 60 / intervals.median()[intervals.size() >= _LEAST_INTERVALS]


def read_pair(detected: Path | None, reference: Path, fs: float | None) -> tuple[np.ndarray, np.ndarray, float]:
    """Read two files of beats as sample indices at one rate, and return them with that rate.

    `fs` is used for a file that gives no rate, and overrides the rate if both files give the same one.
    """
    stated = [beat_rate(file) if file else None for file in (detected, reference)]
    if not (usual := fs or stated[1] or stated[0] or _rate_of_results(detected)):
        raise ValueError(f"neither {reference.name} nor its partner gives the sampling rate; pass it with --fs")
    agree = all(stated) and math.isclose(stated[0] or 0, stated[1] or 0, rel_tol=1e-4)
    own = [usual if agree else rate or usual for rate in stated]
    beats = [
        read_beats(file, rate) * (usual / rate) if file else np.empty(0)
        for file, rate in zip((detected, reference), own, strict=True)
    ]
    if detected and (suspect := _in_milliseconds(beats[0], beats[1], usual)) is not None:
        raise ValueError(
            f"{(detected, reference)[suspect].name}: its beats were read as samples at {usual:g} Hz, but match those "
            "of the other file only as milliseconds; name its column 'time (ms)', or pass --fs 1000 if the other file "
            "states its own rate"
        )
    return beats[0], beats[1], usual


def _in_milliseconds(detected: np.ndarray, reference: np.ndarray, fs: float) -> int | None:
    """Which list, 0 or 1, is in milliseconds, if either is. In a file with no header, these look like samples."""
    if min(len(detected), len(reference)) < _FEWEST_BEATS or score_beats(detected, reference, fs).f1 >= _POOR_F1:
        return None
    in_ms = (detected, reference * (1000 / fs)), (detected * (1000 / fs), reference)
    return next((i for i, pair in enumerate(in_ms) if score_beats(*pair, 1000).f1 > _GOOD_F1), None)


def _rate_of_results(beats: Path | None) -> float | None:
    """An empty list of beats gives no rate, but its summary does. With no list nothing can match, so any rate works."""
    if beats is None:
        return 1000.0
    return float(read_summary(beats.parent)["fs"]) if (beats.parent / SUMMARY).is_file() else None


def _some(names: tuple[str, ...]) -> str:
    return ", ".join(names[:3]) + ", …" * (len(names) > 3) or "no files of beats"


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
