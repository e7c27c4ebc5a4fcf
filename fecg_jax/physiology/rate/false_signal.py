"""False signal: stretches at half or twice the fetal rate, or at the mother's.

A true deceleration can be steep, but it is continuous. So the rate is cut into pieces at its jumps and gaps, and the
fetus is followed from piece to piece, starting from those at its usual rate. What cannot be reached is false.
"""

from itertools import pairwise

import numpy as np

from ...metrics.rates import TRACE_RATE
from .baseline import LONGEST_EVENT
from .traces import BRADYCARDIA_BPM, FASTEST_BPM, SHORT_LOSS, SLOWEST_BPM, normality

_JUMP_BPM = 30.0  # in one step, or in a second; a sinus rhythm does not change its rate so fast
_SAME_BPM, _NEAR_BPM = 10.0, 25.0  # two rates this close are surely one heart's, and possibly one heart's
_HIDDEN_SLOPE = 2.0  # bpm per second, by which the rate may change unseen in a short loss
_LONGEST_SPIKE = 10.0  # seconds
_SLOW_WEIGHT = 0.05  # a bradycardic rate is the usual one only if it lasts 20 times as long as a normal one


def clean_trace(times: np.ndarray, bpm: np.ndarray, step: float) -> np.ndarray:
    """A cardiotocograph's trace at 4 Hz, with NaN for losses, impossible rates and false signal.

    Args:
        times: the time of each rate in seconds, rising from 0.
        bpm: the rates. Each holds until the next, unless samples are missing there.
        step: the usual time from one rate to the next.
    """
    moments = np.arange(np.ceil((times.max(initial=-step) + step) * TRACE_RATE)) / TRACE_RATE
    latest = np.searchsorted(times, moments + step / 100) - 1  # the margin is for rounded times
    is_known = (moments - times[latest] < 1.5 * step) & (bpm[latest] >= SLOWEST_BPM) & (bpm[latest] <= FASTEST_BPM)
    trace = np.where(is_known, bpm[latest], np.nan)
    return np.where(false_signal(times[latest], trace), np.nan, trace)


def false_signal(times: np.ndarray, bpm: np.ndarray) -> np.ndarray:
    """For each rate, whether it is false. ``times`` are in seconds, and ``bpm`` is NaN where it is unknown."""
    false, known = np.zeros(len(bpm), bool), np.flatnonzero(np.isfinite(bpm))
    if len(known) < 2:
        return false
    durations = np.gradient(times)
    false[known] = _spikes(bpm[known], durations[known])
    false[1:-1] |= _within_a_jump(times, bpm)
    known = known[~false[known]]
    # After a long loss the baseline may be anywhere.
    for part in np.split(known, 1 + np.flatnonzero(np.diff(times[known]) > LONGEST_EVENT)):
        false[part] = ~_fetal(times[part], bpm[part], _usual_rate(bpm[part], durations[part]))
    return false


def _spikes(bpm: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """The brief stretches that jump away and back. These can be at the usual rate, as in a doubled deceleration."""
    changes, spike = np.diff(bpm), np.zeros(len(bpm), bool)
    for away, back in pairwise(np.flatnonzero(np.abs(changes) > _NEAR_BPM)):
        inside = slice(away + 1, back + 1)
        # The return from one spike does not begin another.
        if changes[away] * changes[back] < 0 and not spike[away]:
            spike[inside] = durations[inside].sum() < _LONGEST_SPIKE
    return spike


def _within_a_jump(times: np.ndarray, bpm: np.ndarray) -> np.ndarray:
    """For each inner rate, whether it splits a jump into two steps, as an interval between two hearts' beats does."""
    steps = np.abs(np.diff(bpm))
    is_jump = np.abs(bpm[2:] - bpm[:-2]) > _JUMP_BPM * np.maximum(times[2:] - times[:-2], 1)
    return is_jump & (np.maximum(steps[:-1], steps[1:]) <= _JUMP_BPM)


def _usual_rate(bpm: np.ndarray, durations: np.ndarray) -> float:
    """A median that favours normal rates so much that false signal may fill most of the recording."""
    order = np.argsort(bpm)
    totals = np.cumsum((durations * np.where(bpm < BRADYCARDIA_BPM, _SLOW_WEIGHT, normality(bpm) ** 2))[order])
    return float(bpm[order[np.searchsorted(totals, totals[-1] / 2)]])


def _fetal(times: np.ndarray, bpm: np.ndarray, usual: float) -> np.ndarray:
    """For each rate, whether its piece can be reached from the usual rate."""
    is_gap = np.diff(times) > 60 / SLOWEST_BPM  # longer than any interval, so a missed beat makes no gap
    firsts = np.append(0, 1 + np.flatnonzero(np.abs(np.diff(bpm)) > np.where(is_gap, _SAME_BPM, _JUMP_BPM)))
    lasts = np.append(firsts[1:], len(bpm)) - 1
    # The mother's rate is below the fetus's, and a doubled rate is far above it.
    is_usual = np.logical_or.reduceat((bpm >= usual - _SAME_BPM) & (bpm < 1.5 * usual), firsts)
    gaps = times[firsts[1:]] - times[lasts[:-1]]
    gaps[gaps > SHORT_LOSS] = 0  # a monitor often finds the mother's heart after a longer loss

    def follow(direction: int, seeds: np.ndarray, step: float, slope: float) -> np.ndarray:
        """The pieces that can be reached from the seeds, forwards (+1) or backwards (−1) in time."""
        starts, ends = np.array([bpm[firsts], bpm[lasts]])[::direction, ::direction]
        reached, rate, hidden = seeds[::direction].copy(), usual, np.append(0, slope * gaps[::direction])
        for piece, start in enumerate(starts):
            # Only the gap straight after a fetal piece can hide a change of its rate.
            if reached[piece] or abs(start - rate) <= step + hidden[piece] * reached[piece - 1]:
                reached[piece], rate = True, ends[piece]
        return reached[::direction]

    continues = follow(+1, is_usual, _SAME_BPM, 0) | follow(-1, is_usual, _SAME_BPM, 0)
    # Nothing contradicts the start of the first piece, or the end of the last.
    no_jump_before = follow(+1, is_usual | (firsts == 0), _NEAR_BPM, _HIDDEN_SLOPE)
    no_jump_after = follow(-1, is_usual | (lasts == len(bpm) - 1), _NEAR_BPM, _HIDDEN_SLOPE)
    return np.repeat(continues | (no_jump_before & no_jump_after), lasts - firsts + 1)
