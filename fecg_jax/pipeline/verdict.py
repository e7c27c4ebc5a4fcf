"""Whether a rhythm is a heartbeat, and where.

A tracker and a fitted filter find a rhythm in anything. Three things are asked of it that they cannot have made up:
its beats stand out of the noise under filters that were fitted on other beats; it scores far above its own signal
with the rhythm shuffled away; and it does not keep step with the mother.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from .cancellation import Residual
from .evidence import to_samples
from .refinement import Rhythm, evidence_of
from .settings import DEFAULTS, RATE, Heart, Settings
from .signal import covered, in_blocks, in_parallel, running_median, runs
from .stretches import SURE_SNR, standing_out
from .tracking import best_path

_CLEAR_SNR = 6.0  # where beats are this high, one that does not stand out was not there
_SHUFFLED_PIECE, _SHUFFLED_GROUP = 0.12, 48  # pieces of this many seconds are shuffled in groups of this many
_PLAIN_SCORE = 10.0  # a beat; evenly spaced beats as clear as this need less of a margin
_SIDE_WEIGHT = 1.15
_SURE_COUNT = 10  # beats; fewer cannot prove a rhythm
_LOCKING_SPAN = 60  # beats; a fetus can keep step with her by chance for a few seconds
_LONGEST_GAP = 0.5  # seconds without any measurement that a rhythm is carried across


class Verdict(NamedTuple):
    """What can be believed of a rhythm.

    Attributes:
        beats: the trusted beats, in seconds; none if there is no trustworthy rhythm.
        snr: each one's height over the noise.
        lost: ``(stretches, 2)``, the start and end in seconds of each stretch without one.
        reason: why there are no beats; empty if there are.
    """

    beats: np.ndarray
    snr: np.ndarray
    lost: np.ndarray
    reason: str


def judge(residual: Residual, rhythm: Rhythm, settings: Settings = DEFAULTS) -> Verdict:
    """Keep the stretches of a fetal rhythm that pass all three tests."""
    heart, duration = settings.fetal, len(rhythm.source) / RATE
    keep = ~_absent(rhythm, residual.maternal, residual.valid, settings) & _measured(rhythm.beats, residual.valid)
    beats, snr = rhythm.beats[keep], rhythm.snr[keep]
    stretches = standing_out(rhythm._replace(beats=beats), settings.min_snr, heart)
    reason = "no series of beats stands out of the noise"
    if stretches:
        stretches = [
            piece for stretch in stretches for piece in _apart_from(residual.maternal, beats, snr, stretch, settings)
        ]
        reason = "the only rhythm that stands out keeps step with the mother's heart"
    if stretches:
        evidence = evidence_of(rhythm, residual.valid)
        passed = _rhythmic([beats[stretch] for stretch in stretches], evidence, heart, settings.min_margin)
        stretches = list(compress(stretches, passed))
        reason = "the peaks that stand out are no more rhythmic than the same signal shuffled"
    trusted = np.concatenate([np.empty(0, int), *stretches])
    spans = [_span(beats[stretch], duration) for stretch in stretches]
    found = covered(np.round(np.reshape(spans, (-1, 2)) * RATE).astype(int), len(rhythm.source))
    lost = runs(~found | _unmeasured(residual.valid)) / RATE
    return Verdict(beats[trusted], snr[trusted], lost, "" if stretches else reason)


def _absent(rhythm: Rhythm, maternal: np.ndarray, valid: np.ndarray, settings: Settings) -> np.ndarray:
    """Beats that the tracker put into a pause: far too faint, where the others are clear."""
    at = to_samples(rhythm.beats, len(rhythm.source))
    clear = np.minimum(rhythm.height[at] / rhythm.noise[at], running_median(rhythm.snr, 7)) > _CLEAR_SNR
    faint = clear & valid[at] & (rhythm.snr < _CLEAR_SNR / 2) & (rhythm.source[at] < 0.25 * rhythm.height[at])
    # A beat under her QRS may have been cancelled with it. It counts as absent only if pauses are as common elsewhere.
    hidden = np.abs(_offsets(rhythm.beats, maternal)) < 0.75 * settings.maternal.qrs
    pausing = 4 * np.sum(faint & ~hidden) * hidden.sum() >= np.sum(faint & hidden) * np.sum(~hidden)
    return faint & (~hidden | pausing)


def _unmeasured(valid: np.ndarray) -> np.ndarray:
    gaps = runs(~valid)
    return covered(gaps[np.diff(gaps)[:, 0] > _LONGEST_GAP * RATE], len(valid))


def _measured(beats: np.ndarray, valid: np.ndarray) -> np.ndarray:
    return ~_unmeasured(valid)[to_samples(beats, len(valid))]


def _offsets(beats: np.ndarray, maternal: np.ndarray) -> np.ndarray:
    """The time from the R wave of the maternal beat that each falls in."""
    if not len(maternal):
        return np.full(len(beats), np.inf)
    return beats - maternal[np.maximum(np.searchsorted(maternal, beats + 0.22) - 1, 0)]


def locking(beats: np.ndarray, maternal: np.ndarray, snr: np.ndarray | None = None, width: float = 0.04) -> float:
    """The share of beats at the two commonest phases of her cycle: what is left of her may look like twice her rate.

    Given their ``snr``, beats count by how far they stand out, so those that the tracker filled in hide nothing.
    """
    if not len(maternal) or not len(beats):
        return 0.0
    offsets = _offsets(beats, maternal)
    order = np.argsort(offsets)
    weights = np.ones(len(beats)) if snr is None else np.clip(snr[order] - 1.5, 0.01, SURE_SNR - 1.5) ** 2
    total, ends = weights.sum(), np.searchsorted(offsets[order], offsets[order] + width)
    # Her slow waves mark no sharp phase, but they pull the beats to one side of her cycle.
    cycle = np.interp(beats[order], maternal, np.arange(len(maternal)), np.nan, np.nan)
    spread = float(np.abs(np.nansum(weights * np.exp(2j * np.pi * cycle))) / total * _SIDE_WEIGHT)
    for _ in range(2):
        below = np.concatenate([[0], np.cumsum(weights)])
        first = np.argmax(below[ends] - below[:-1])
        weights[first : ends[first]] = 0
    return max(float(1 - weights.sum() / total), spread)


def _apart_from(
    maternal: np.ndarray, beats: np.ndarray, snr: np.ndarray, stretch: np.ndarray, settings: Settings
) -> list[np.ndarray]:
    """The pieces of a stretch that do not keep step with her. In a free rhythm, twice her rate is chance."""
    parts = np.array_split(stretch, max(1, len(stretch) // _LOCKING_SPAN))
    free = np.array([locking(beats[part], maternal, snr[part]) <= settings.max_locking for part in parts])
    if free.mean() >= 0.5:
        free |= [len(part) > 1.7 * np.ptp(np.searchsorted(maternal, beats[part])) for part in parts]
    return [np.concatenate(parts[start:stop]) for start, stop in runs(free)]


def _rhythmic(stretches: list[np.ndarray], evidence: np.ndarray, heart: Heart, min_margin: float) -> list[bool]:
    """Whether each stretch of beats outscores its own signal, shuffled. At least one must do so beyond doubt."""
    size = round(_SHUFFLED_PIECE * RATE)
    pieces = in_blocks(evidence, size, np.median(evidence[::7]))
    bounds = np.array([beats[[0, -1]] + np.array([-0.5, 0.5]) * heart.shortest for beats in stretches])
    number = np.arange(len(pieces))
    group = number // _SHUFFLED_GROUP + np.searchsorted(np.sort(bounds.ravel()) * RATE / size, number + 0.5)
    generator = np.random.default_rng(0)
    copies = [pieces[np.argsort(group + generator.random(len(pieces)))].ravel()[: len(evidence)] for _ in range(2)]
    progress = np.stack(in_parallel(lambda row: best_path(row, heart).progress, [evidence, *copies]))
    progress = np.pad(progress, ((0, 0), (1, 0)))
    ends = to_samples(bounds, progress.shape[1], (progress.shape[1] - 1) * RATE / len(evidence))
    real, *shuffled = np.diff(progress[:, ends])[..., 0]
    # Chance moves a score by about its square root.
    margin = (real - np.mean(shuffled, axis=0)) / np.sqrt(real + 1)
    counts = np.array([len(beats) for beats in stretches])
    change = np.array([np.median(np.abs(np.diff(np.log(np.diff(beats))))) for beats in stretches])
    plain = (change < 2 * heart.steadiness) & (real > _PLAIN_SCORE * counts)
    sure = (counts >= _SURE_COUNT) & (margin > np.where(plain, 0.65, 1.0) * min_margin)
    return [bool(sure.any() and passed) for passed in margin > min_margin / 2]


def _span(beats: np.ndarray, duration: float) -> tuple[float, float]:
    """What a stretch covers: half an interval past its ends, or on to an end of the recording that is within two."""
    interval = float(np.median(np.diff(beats)))
    start = 0.0 if beats[0] < 2 * interval else beats[0] - interval / 2
    return start, duration + 1 if beats[-1] > duration - 2 * interval else beats[-1] + interval / 2
