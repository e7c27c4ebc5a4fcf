"""Whether a rhythm is a fetal heartbeat, and where.

A tracker and a fitted filter find a rhythm in anything. A trained network gives each beat its probability, from what
they cannot have made up; the settings then bound what it may believe.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.status import Status
from .settings import RATE, WIDE_RATE, Settings
from .step2_mother import FOUND_SNR
from .step3_cancel import Remainder
from .tools.beats import bracket, breadth, closest, intervals, mean_beat, to_samples, used
from .tools.evidence import CELL
from .tools.features import describe
from .tools.network import log_odds, trained
from .tools.rhythm import SURE_SNR, Rhythm, locking
from .tools.signals import in_blocks, local_mean, nearest, neighbours, padded, run_lengths, typical

_LEAST_BEATS = 5  # in a stretch
_EDGE_CONFIDENCE = 0.95  # that a beat needs next to a lost stretch, into which the rhythm alone would carry it
_TICK_BREADTH, _TICK_WANDER = 0.025, 0.002  # seconds: of the mean beat, and between two spans of beats
_TICK_SPAN = 32
_SUREST = 5.0  # log-odds; no beat adds more to a margin, so that a few cannot prove a rhythm
_LONGEST_GAP = 0.5  # seconds without any measurement that a rhythm is carried across
_HER_SHARE = 0.5  # of a rejected rhythm's beats that keep their place in her cycle, above which it is called hers


class Ruling(NamedTuple):
    """Which slots of a rhythm are believed and how surely, and a `Status` for each cell of time and for the whole."""

    believed: Array
    confidence: Array
    loss: Array
    status: Array


def features_of(remainder: Remainder, rhythm: Rhythm) -> tuple[Array, Array]:
    """What the network is told of each beat, and each one's locking to the mother."""
    locked = locking(rhythm.beats, rhythm.trust, remainder.maternal)
    return describe(*remainder, rhythm, locked), locked


def judge(
    remainder: Remainder, rhythm: Rhythm, mother: Rhythm | None, twin: Array | None, settings: Settings
) -> Ruling:
    """Keep the stretches of sure beats, if one of them is beyond doubt. A ``twin``'s leftovers are no fetus."""
    remainder, rhythm, mother, settings = jax.lax.stop_gradient((remainder, rhythm, mother, settings))
    beats, real, valid = rhythm.beats, used(rhythm.beats), remainder.valid
    features, locked = features_of(remainder, rhythm)
    odds = log_odds(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), trained()), features, real)
    confidence, level = jax.nn.sigmoid(odds), local_mean(rhythm.snr, real, 9)
    blank, measured = measured_at(beats, valid)
    possible = measured & (level >= settings.min_snr) & (locked <= settings.max_locking)
    ticking = _ticking(remainder.wide, beats)
    possible &= ~ticking
    if mother is not None:  # where noise hides her, the rhythm may be hers
        hers = mother.snr * measured_at(mother.beats, valid)[1]
        nearby = typical(neighbours(hers, 9))[closest(mother.beats, beats)]
        possible &= (typical(hers) > FOUND_SNR) | (nearby > SURE_SNR)
    if twin is not None:
        possible &= locking(beats, rhythm.trust, twin) <= jnp.minimum(settings.max_locking, _HER_SHARE)

    sure = possible & (confidence > settings.min_confidence)
    sides = padded(sure, 1, 1)
    inside = sure | (measured & sides[:-2] & sides[2:])  # one doubtful beat is a blemish or a pause, and no loss
    sides = padded(inside | ~real, 1, 1, constant_values=True)
    joined = padded(intervals(beats) <= settings.fetal.longest, 0, 1, constant_values=True)
    inside &= (sides[:-2] & sides[2:] & joined[:-1] & joined[1:]) | (confidence > _EDGE_CONFIDENCE)
    inside &= (intervals(beats) < 2 * settings.fetal.longest) & (run_lengths(inside) >= _LEAST_BEATS)
    support = jnp.cumsum(padded(jnp.where(inside, jnp.clip(odds, -_SUREST, _SUREST), 0), 1, 0))
    margin = jnp.max(support[1:] - support[nearest(~inside)[0] + 1])
    long_enough = duration_of(valid) + 0.05 >= settings.min_duration
    inside &= (margin > settings.min_margin**2) & long_enough

    cause = jnp.where((level > SURE_SNR) | ticking, Status.ARTEFACT.value, Status.NOISE.value)
    cause = jnp.where((locked > _HER_SHARE) & (level > SURE_SNR / 2), Status.MATERNAL_RHYTHM.value, cause)
    loss = jnp.where(blank, Status.NO_SIGNAL.value, _by_cell(beats, inside, cause, len(blank), settings))
    causes = jnp.array([Status.NOISE.value, Status.ARTEFACT.value, Status.MATERNAL_RHYTHM.value])
    status = jnp.where(inside.any(), 0, causes[jnp.sum(loss[:, None] == causes, axis=0).argmax()])
    status = jnp.where(valid.any(), jnp.where(long_enough, status, Status.TOO_SHORT.value), Status.NO_SIGNAL.value)
    return Ruling(inside & (sure | (confidence > 0.5)), confidence, loss.astype(jnp.int8), status.astype(jnp.int32))


def _ticking(wide: Array, beats: Array) -> Array:
    """Whether the beats are a machine's: sharp, and periodic to the sample. A heart may be either, but not both."""
    slot, count = jnp.arange(len(beats)), used(beats).sum()
    span = jnp.minimum(count // 3, _TICK_SPAN)
    wander = jnp.abs(beats[slot + 2 * span] - 2 * beats[slot + span] + beats) + 1e-6
    sharp = breadth(mean_beat(wide, beats, round(0.04 * WIDE_RATE), WIDE_RATE), WIDE_RATE) < _TICK_BREADTH
    return sharp & (typical(wander * (slot + 2 * span < count)) < _TICK_WANDER)


def duration_of(valid: Array) -> Array:
    """The time of the last sample that was measured."""
    return jnp.max(jnp.where(valid, jnp.arange(len(valid)), 0)) / RATE


def measured_at(beats: Array, valid: Array) -> tuple[Array, Array]:
    """The cells of the long gaps in a recording, and which beats are neither in one nor past its ends."""
    blank = run_lengths(~in_blocks(valid, CELL).any(axis=1)) * (CELL / RATE) >= _LONGEST_GAP
    return blank, ~blank[to_samples(beats, len(valid)) // CELL] & (beats >= 0) & (beats <= duration_of(valid))


def _by_cell(beats: Array, inside: Array, cause: Array, cells: int, settings: Settings) -> Array:
    """Zero within a stretch and half an interval past its ends; elsewhere a near beat's cause, or noise."""
    times = (jnp.arange(cells) + 0.5) * (CELL / RATE)
    (before, after), slot = bracket(beats, times), closest(beats, times)
    distance = jnp.abs(beats[slot] - times)
    reach = jnp.where(inside[before] & inside[after], 1.0, 0.4) * settings.fetal.longest
    return jnp.where(distance < reach, jnp.where(inside[slot], 0, cause[slot]), Status.NOISE.value)
