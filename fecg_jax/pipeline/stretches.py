"""The stretches of a rhythm in which its beats stand out of the noise."""

import numpy as np
from scipy import ndimage

from .evidence import to_samples
from .refinement import Rhythm
from .settings import RATE, Heart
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
    plain = rhythm.snr > _PLAIN_SNR
    stray = _straying(rhythm.beats, plain)
    support = _from_height(rhythm, min_snr) + _from_spacing(rhythm.beats, heart) - np.pad(stray * ~plain[1:], (1, 0))
    kept = np.flatnonzero(_segment(support))
    breaks = (np.diff(kept) > 1) | (np.diff(rhythm.beats[kept]) > 2 * heart.longest)
    sound = plain[1:] & plain[:-1] & (stray < 1)
    pieces = (piece for piece in np.split(kept, np.flatnonzero(breaks) + 1) if len(piece) >= _LEAST_BEATS)
    return [_trimmed(piece, sound, rhythm, heart) for piece in pieces]


def _from_height(rhythm: Rhythm, min_snr: float) -> np.ndarray:
    """A beat must be nearer to the height that this heart's beats have than to that of a peak of noise."""
    at = to_samples(rhythm.beats, len(rhythm.source))
    level = ndimage.percentile_filter(rhythm.source[at], _LEVEL_PERCENTILE, min(_LEVEL_BEATS, 2 * len(at) - 1))
    bar = np.maximum(np.minimum((_CHANCE_SNR + level / rhythm.noise[at]) / 2, _HIGHEST_BAR), min_snr)
    return np.clip(rhythm.snr, 0, max(SURE_SNR, 2 * min_snr)) - bar


def _from_spacing(beats: np.ndarray, heart: Heart) -> np.ndarray:
    """The peaks of noise are seldom evenly spaced."""
    change = np.abs(np.diff(np.log(np.diff(beats)))) / heart.steadiness
    return np.pad(np.clip(0.5 - 0.5 * change, -0.3, 0.5), 1)


def _straying(beats: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """How far each interval is from those of the plain beats around it, from 0 to 1."""
    intervals, known = np.log(np.diff(beats)), plain[1:] & plain[:-1]
    if known.sum() < _LEAST_BEATS:
        return np.zeros(len(intervals))
    expected = np.interp(beats[1:], beats[1:][known], running_median(intervals[known], 9))
    return np.clip(np.abs(intervals - expected) / _STRAY - 1, 0, 1)


def _trimmed(piece: np.ndarray, sound: np.ndarray, rhythm: Rhythm, heart: Heart) -> np.ndarray:
    """Where a clear rhythm borders on a lost stretch it ends at a ``sound`` interval, not at the next peak of noise."""
    inside = np.flatnonzero(sound[piece[:-1]])
    if len(inside) < max(len(piece) / 2, _LEAST_BEATS):
        return piece
    opens = rhythm.beats[piece[0]] < heart.longest
    closes = rhythm.beats[piece[-1]] > len(rhythm.source) / RATE - heart.longest
    return piece[0 if opens else inside[0] : None if closes else inside[-1] + 2]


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
