"""Score detected beats against reference beats."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..bse.core.checks import as_numbers, as_scalar, require_finite

_FASTEST_INTERVAL, _SLOWEST_INTERVAL = 0.02, 3.0  # seconds; well outside the range of any heart
_LOWEST_RATE = 10.0  # hertz; a lower rate means that the beats are given in seconds
_SEVERAL = 10  # beats needed to infer the unit of whole numbers; fewer could be close by chance


class BeatScore(NamedTuple):
    """How well detected beats match reference beats. A value that cannot be computed is NaN.

    Attributes:
        true_positives: the number of detected beats that match a reference beat (TP).
        false_positives: the number of detected beats that match none (FP).
        false_negatives: the number of reference beats that were missed (FN).
        sensitivity: TP / (TP + FN), from 0 to 1.
        precision: TP / (TP + FP), from 0 to 1. It is also called the positive predictive value.
        f1: 2 TP / (2 TP + FP + FN), from 0 to 1.
        timing_error_ms: the mean absolute time difference of the matched beats, in milliseconds.
        heart_rate_error_bpm: the mean absolute error of the beat-to-beat heart rate, in beats per minute. The rates are
            compared in the middle of each interval between reference beats.
    """

    true_positives: int
    false_positives: int
    false_negatives: int
    sensitivity: float
    precision: float
    f1: float
    timing_error_ms: float
    heart_rate_error_bpm: float


def match_beats(detected: ArrayLike, reference: ArrayLike, fs: float, tolerance: float = 0.05) -> np.ndarray:
    """Pair detected beats with reference beats, one to one, making as many pairs as possible.

    Args:
        detected, reference: sample indices, each `(beats,)`, in any order.
        fs: the sampling rate in hertz.
        tolerance: the largest distance within a pair, in seconds.

    Returns:
        `(pairs, 2)`: the positions of each pair in `detected` and in `reference`.

    Raises:
        ValueError: if the beats or the tolerance appear to be in the wrong unit.

    >>> match_beats([510, 700], [100, 500], fs=1000).tolist()
    [[0, 1]]
    """
    found, truth = _as_beats(detected, "detected"), _as_beats(reference, "reference")
    reach = as_scalar(tolerance, "tolerance", least=0) * as_scalar(fs, "fs", least=1e-9) + 1e-9
    require_samples({"detected": found, "reference": truth}, fs, tolerance)
    found_order, truth_order = np.argsort(found), np.argsort(truth)
    a, b = [*found[found_order].tolist(), np.inf], [*truth[truth_order].tolist(), np.inf]
    pairs, i, j = [], 0, 0
    while i < len(found) and j < len(truth):
        gap, next_pair = abs(a[i] - b[j]), abs(a[i + 1] - b[j + 1]) <= reach
        # Skip a beat if the next one is closer, unless the next one has its own match.
        if a[i] < b[j] - reach or (abs(a[i + 1] - b[j]) < gap <= reach and not next_pair):
            i += 1
        elif gap > reach or (abs(a[i] - b[j + 1]) < gap and not next_pair):
            j += 1
        else:
            pairs.append((found_order[i], truth_order[j]))
            i, j = i + 1, j + 1
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def score_beats(detected: ArrayLike, reference: ArrayLike, fs: float, tolerance: float = 0.05) -> BeatScore:
    """Score detected beats over a whole record, with F1 = 2 TP / (detections + reference beats).

    Args:
        detected, reference: sample indices, each `(beats,)`, in any order.
        fs: the sampling rate in hertz.
        tolerance: the largest distance between matching beats, in seconds.

    Returns:
        The counts, the ratios, and the errors in timing and heart rate.

    Raises:
        ValueError: if the beats or the tolerance appear to be in the wrong unit.

    >>> score_beats([100, 510, 700], [100, 500, 900], fs=1000).true_positives
    2
    """
    found, truth = _as_beats(detected, "detected"), _as_beats(reference, "reference")
    pairs = match_beats(found, truth, fs, tolerance)
    hits = len(pairs)
    offsets = np.abs(found[pairs[:, 0]] - truth[pairs[:, 1]])
    return BeatScore(
        true_positives=hits,
        false_positives=len(found) - hits,
        false_negatives=len(truth) - hits,
        sensitivity=_ratio(hits, len(truth)),
        precision=_ratio(hits, len(found)),
        f1=_ratio(2 * hits, len(found) + len(truth)),
        timing_error_ms=_ratio(1000 * offsets.sum() / fs, hits),
        heart_rate_error_bpm=_rate_error(np.unique(found) / fs, np.unique(truth) / fs),
    )


def require_samples(series: dict[str, np.ndarray], fs: float, tolerance: float) -> None:
    """Refuse beats or a tolerance that are clearly in the wrong unit, because their score would be meaningless."""
    for name, beats in series.items():
        distinct = np.unique(beats)
        if len(distinct) < (_SEVERAL if np.all(distinct == np.round(distinct)) else 2):
            continue
        step = float(np.median(np.diff(distinct)))
        if step < min(_SLOWEST_INTERVAL, _FASTEST_INTERVAL * fs):
            raise ValueError(
                f"the {name} beats are {step:.3g} apart, so they look like seconds; "
                f"they must be sample indices at {fs:g} Hz, so multiply them by fs"
            )
        if fs < _LOWEST_RATE and step / fs > _SLOWEST_INTERVAL and tolerance < 1:
            raise ValueError(f"the {name} beats are {step:.3g} apart, so they look like samples; pass their rate as fs")
        if tolerance > max(step / fs, 1):
            raise ValueError(f"tolerance = {tolerance:g} is longer than a heartbeat; give it in seconds, as in 0.05")


def _as_beats(beats: ArrayLike, name: str) -> np.ndarray:
    array = as_numbers(beats, name)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}, but must be a sequence of sample indices")
    require_finite(array, name)
    return array.astype(float)


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else float("nan")


def _rate_error(found: np.ndarray, truth: np.ndarray) -> float:
    if min(len(found), len(truth)) < 2:
        return float("nan")
    interval = np.clip(np.searchsorted(found, (truth[1:] + truth[:-1]) / 2) - 1, 0, len(found) - 2)
    return float(np.mean(np.abs(60 / np.diff(found)[interval] - 60 / np.diff(truth))))
