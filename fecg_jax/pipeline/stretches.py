"""The stretches of a rhythm in which its beats stand out of the noise."""

import numpy as np
from scipy import ndimage

from .evidence import to_samples
from .refinement import Rhythm
from .settings import Heart
from .signal import running_median

SURE_SNR = 5.5  # no beat gives more support than at this height
_CHANCE_SNR = 1.8  # of the peaks that the tracker picks in noise
_HIGHEST_BAR = 3.5
_PLAIN_SNR = 4.0  # above it a beat needs no help from the rhythm
_LEVEL_BEATS, _LEVEL_PERCENTILE = 281, 60  # some two minutes, of which half may be lost
_STRAY = 0.05  # relative departure from the plain beats' interval at which a faint beat begins to count against
_SWITCH = 5.0  # support that it takes to open or close a stretch
_LEAST_BEATS = 5


def standing_out(rhythm: Rhythm, min_snr: float, heart: Heart) -> list[np.ndarray]:
    """The indices of each unbroken stretch in which the beats, taken together, stand out of the noise."""
    if len(rhythm.beats) < _LEAST_BEATS:
        return []
    kept = np.flatnonzero(_segment(_from_height(rhythm, min_snr) + _from_spacing(rhythm, heart)))
    breaks = (np.diff(kept) > 1) | (np.diff(rhythm.beats[kept]) > 2 * heart.longest)
    return [piece for piece in np.split(kept, np.flatnonzero(breaks) + 1) if len(piece) >= _LEAST_BEATS]


def _from_height(rhythm: Rhythm, min_snr: float) -> np.ndarray:
    """A beat must be nearer to the height that this heart's beats have than to that of a peak of noise."""
    at = to_samples(rhythm.beats, len(rhythm.source))
    level = ndimage.percentile_filter(rhythm.source[at], _LEVEL_PERCENTILE, min(_LEVEL_BEATS, 2 * len(at) - 1))
    bar = np.maximum(np.minimum((_CHANCE_SNR + level / rhythm.noise[at]) / 2, _HIGHEST_BAR), min_snr)
    return np.clip(rhythm.snr, 0, max(SURE_SNR, 2 * min_snr)) - bar


def _from_spacing(rhythm: Rhythm, heart: Heart) -> np.ndarray:
    """The peaks of noise are seldom evenly spaced, and seldom at the rate of the plain beats around them."""
    intervals, plain = np.log(np.diff(rhythm.beats)), rhythm.snr > _PLAIN_SNR
    support = np.pad(np.clip(0.5 - 0.5 * np.abs(np.diff(intervals)) / heart.steadiness, -0.3, 0.5), 1)
    known = plain[1:] & plain[:-1]
    if known.sum() >= _LEAST_BEATS:
        expected = np.interp(rhythm.beats[1:], rhythm.beats[1:][known], running_median(intervals[known], 5))
        support[1:] -= np.clip(np.abs(intervals - expected) / _STRAY - 1, 0, 1) * ~plain[1:]
    return support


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
