"""Whether a rhythm is a heartbeat, and where.

A tracker and a fitted filter find a rhythm in anything. Three things are asked of it that they cannot have made up:
its beats stand out of the noise under filters that were fitted on other beats; it scores far above its own signal
with the rhythm shuffled away; and it does not keep step with the mother.
"""

from typing import NamedTuple

import numpy as np

from .cancellation import Residual
from .evidence import to_samples
from .refinement import Rhythm, evidence_of
from .settings import DEFAULTS, RATE, Heart, Settings
from .signal import covered, in_blocks, running_median, runs
from .tracking import best_paths

_SWITCH = 7.0  # support that it takes to open or close a stretch
_SURE_SNR = 5.5  # no beat gives more support than at this height
_CLEAR_SNR = 6.0  # where beats are this high, one that does not stand out was not there
_SHUFFLED_PIECE, _SHUFFLED_GROUP = 0.12, 48  # pieces of this many seconds are shuffled in groups of this many
_LEAST_MARGIN = 35.0  # in a stretch, however short: chance favours some stretch of a long recording
_LEAST_BEATS = 5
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
    stretches = standing_out(beats, snr, settings.min_snr, heart)
    reason = "no series of beats stands out of the noise"
    if stretches:
        stretches = [
            piece for stretch in stretches for piece in _apart_from(residual.maternal, beats, stretch, settings)
        ]
        reason = "the only rhythm that stands out keeps step with the mother's heart"
    if stretches:
        margin = _margin(evidence_of(rhythm, residual.valid), heart)
        stretches = [s for s in stretches if _outscores(margin, beats[s], settings)]
        reason = "the peaks that stand out are no more rhythmic than the same signal shuffled"
    trusted = np.concatenate([np.empty(0, int), *stretches])
    spans = [_span(beats[stretch], duration) for stretch in stretches]
    found = covered(np.round(np.reshape(spans, (-1, 2)) * RATE).astype(int), len(rhythm.source))
    lost = runs(~found | _unmeasured(residual.valid)) / RATE
    return Verdict(beats[trusted], snr[trusted], lost, "" if stretches else reason)


def standing_out(beats: np.ndarray, snr: np.ndarray, min_snr: float, heart: Heart) -> list[np.ndarray]:
    """The indices of each unbroken stretch in which the beats, taken together, stand out of the noise."""
    support = np.clip(snr, 0, max(_SURE_SNR, 2 * min_snr)) - min_snr
    if len(beats) > 2:  # the peaks of noise are seldom evenly spaced
        change = np.abs(np.diff(np.log(np.diff(beats)))) / heart.steadiness
        support += np.pad(np.clip(0.5 - 0.5 * change, -0.3, 0.5), 1)
    kept = np.flatnonzero(_segment(support))
    breaks = (np.diff(kept) > 1) | (np.diff(beats[kept]) > 2 * heart.longest)
    return [piece for piece in np.split(kept, np.flatnonzero(breaks) + 1) if len(piece) >= _LEAST_BEATS]


def _segment(support: np.ndarray) -> np.ndarray:
    """The mask that collects the most support, less `_SWITCH` for each change (Viterbi on two states)."""
    lead, leads = 0.0, []
    for value in support.tolist():
        lead = min(max(lead, -_SWITCH), _SWITCH) + value
        leads.append(lead)
    mask, inside = np.zeros(len(support), bool), lead > 0
    for i in reversed(range(len(support))):
        mask[i] = inside = leads[i] > (-_SWITCH if inside else _SWITCH) if i < len(support) - 1 else inside
    return mask


def _absent(rhythm: Rhythm, maternal: np.ndarray, valid: np.ndarray, settings: Settings) -> np.ndarray:
    """Beats that the tracker put into a pause. Under her QRS a real one may have been cancelled in part."""
    at = to_samples(rhythm.beats, len(rhythm.source))
    hidden = np.abs(_offsets(rhythm.beats, maternal)) < settings.maternal.qrs / 2
    clear = np.minimum(rhythm.height[at] / rhythm.noise[at], running_median(rhythm.snr, 7)) > _CLEAR_SNR
    faint = (rhythm.snr < _CLEAR_SNR / 2) & (rhythm.source[at] < np.where(hidden, 0.12, 0.25) * rhythm.height[at])
    return clear & faint & valid[at]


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


def locking(beats: np.ndarray, maternal: np.ndarray, width: float = 0.04) -> float:
    """The share of beats at the two commonest phases of her cycle: what is left of her may look like twice her rate."""
    offsets, count = np.sort(_offsets(beats, maternal)), 0
    for _ in range(2 if len(maternal) else 0):
        if len(offsets):
            ends = np.searchsorted(offsets, offsets + width)
            first = int(np.argmax(ends - np.arange(len(offsets))))
            count += ends[first] - first
            offsets = np.delete(offsets, slice(first, ends[first]))
    return count / max(len(beats), 1)


def _apart_from(maternal: np.ndarray, beats: np.ndarray, stretch: np.ndarray, settings: Settings) -> list[np.ndarray]:
    parts = np.array_split(stretch, max(1, len(stretch) // _LOCKING_SPAN))
    free = np.array([locking(beats[part], maternal) <= settings.max_locking for part in parts])
    if free.mean() > 0.5 and _rate_differs(beats[stretch], maternal, parts, stretch[0]):
        return [stretch]
    return [np.concatenate(parts[start:stop]) for start, stop in runs(free)]


def _rate_differs(beats: np.ndarray, maternal: np.ndarray, parts: list[np.ndarray], first: int) -> bool:
    """Whether every part is clearly faster than the mother, so that any spell in step with her is at twice her rate."""
    counts = [np.diff(np.searchsorted(maternal, beats[part[[0, -1]] - first]))[0] for part in parts]
    return all(
        len(part) > 1.5 * count or locking(beats[part - first], maternal) < 0.5
        for part, count in zip(parts, counts, strict=True)
    )


def _margin(evidence: np.ndarray, heart: Heart) -> np.ndarray:
    """By each sample, how far the best path's score has drawn ahead of its mean on two shuffled copies."""
    pieces = in_blocks(evidence, round(_SHUFFLED_PIECE * RATE), evidence.min())
    generator, group = np.random.default_rng(0), np.arange(len(pieces)) // _SHUFFLED_GROUP
    copies = [pieces[np.argsort(group + generator.random(len(pieces)))].ravel()[: len(evidence)] for _ in range(2)]
    real, *shuffled = (path.progress for path in best_paths(np.stack([evidence, *copies]), heart))
    lead = real - np.mean(shuffled, axis=0)
    return np.interp(np.arange(len(evidence)), np.linspace(0, len(evidence), len(lead)), lead)


def _outscores(margin: np.ndarray, beats: np.ndarray, settings: Settings) -> bool:
    start, stop = margin[to_samples(beats[[0, -1]] + np.array([-0.2, 0.2]), len(margin))]
    if LOG is not None:
        LOG.append((len(beats), round(float((stop - start) / len(beats)), 2)))
    return bool(stop - start > max(settings.min_margin * len(beats), _LEAST_MARGIN))


LOG = []


def _span(beats: np.ndarray, duration: float) -> tuple[float, float]:
    """What a stretch covers: half an interval past its ends, or on to an end of the recording that is within two."""
    interval = float(np.median(np.diff(beats)))
    start = 0.0 if beats[0] < 2 * interval else beats[0] - interval / 2
    return start, duration + 1 if beats[-1] > duration - 2 * interval else beats[-1] + interval / 2
