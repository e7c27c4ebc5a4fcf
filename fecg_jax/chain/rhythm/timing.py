"""Measures of beat timing: how well the intervals repeat, and whether the beats are locked to another heart."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..settings import Heart
from ..shapes import Beats, OtherBeats, PerBeat
from ..signal.statistics import positive_median
from ..signal.windows import local_mean, neighbours, padded
from .beats import bracket, intervals, used

SUDDEN = 0.15  # A relative change of interval above this is sudden.
_LONGEST_PATTERN = 4  # The longest pattern, in beats. A steady rhythm repeats after one beat, and bigeminy after two.
_PATTERN_BEATS = 13  # A pattern is evaluated over this many beats.
_PAUSE_INTERVALS = 3.0  # A pause may last this many typical intervals, which allows for two dropped beats in a row.
_LARGE_CHANGE = 0.2  # Relative changes of interval are capped here when a pattern is evaluated.
# Locking is averaged over this many beats, because two hearts can be in step by chance for a few seconds.
_LOCKING_BEATS = 61
# Positions are compared after these numbers of cycles. A rate in a simple ratio to the other heart's repeats its
# position after some of them, but not after all.
_LOCKING_CYCLES = (2, 3, 5)
_SAME_PLACE = 0.016  # Two positions in a cycle are the same if they differ by less than this many seconds.


def log_intervals(beats: Beats, heart: Heart) -> tuple[PerBeat, Float[Array, " slots"]]:
    """The logarithm of the interval that ends at each beat, and a weight that is zero where a stretch starts."""
    last = intervals(beats)
    known = (last > 0) & (last <= heart.longest + heart.shortest)
    return jnp.log(jnp.where(known, last, 1)), known.astype(float)


def longest_pause(beats: Beats, heart: Heart) -> PerBeat:
    """At each beat, the longest interval that is still a pause of this heart, and not a break in its tracking."""
    usual = positive_median(neighbours(intervals(beats), _PATTERN_BEATS))
    return jnp.minimum(_PAUSE_INTERVALS * usual, heart.longest)


def changes(beats: Beats, heart: Heart) -> tuple[Float[Array, "lags slots"], Float[Array, "lags slots"]]:
    """The relative change of each interval from those 1 to 4 beats earlier, and weights that mark the known changes."""
    both = neighbours(jnp.stack(log_intervals(beats, heart)), 2 * _LONGEST_PATTERN + 1)
    logs, known = both[..., _LONGEST_PATTERN::-1].mT
    return jnp.abs(logs[1:] - logs[0]), known[1:] * known[0]


def unexplained_change(beats: Beats, heart: Heart) -> tuple[PerBeat, PerBeat]:
    """Each interval's change from one pattern length earlier, for the best local pattern, and its weight.

    It is small for a steady heart, for bigeminy and for trigeminy, and large for peaks that were picked from noise.
    """
    change, known = changes(beats, heart)
    change = jnp.minimum(change, _LARGE_CHANGE)
    total, count = neighbours(jnp.stack([change * known, known]), _PATTERN_BEATS).sum(axis=-1)
    misfit = (total + _LARGE_CHANGE) / (count + 1)  # This penalises a pattern that only a few beats support.
    best = misfit.argmin(axis=0) == np.arange(_LONGEST_PATTERN)[:, None]
    return jnp.sum(change * best, axis=0), jnp.sum(known * best, axis=0)


def of_next(values: Array) -> Array:
    """For each slot, the value of the next slot. The last slot gets zero."""
    return padded(values, -1, 1)


def of_previous(values: Array) -> Array:
    """For each slot, the value of the previous slot. The first slot gets zero."""
    return padded(values, 1, -1)


def phases(times: Float[Array, "*times"], other: OtherBeats) -> tuple[Float[Array, "*times"], Float[Array, "*times"]]:
    """The time since the other heart's last beat, and until its next."""
    before, after = bracket(other, times)
    return times - other[before], other[after] - times


def locking(beats: Beats, weights: PerBeat, other: OtherBeats) -> PerBeat:
    """Around each beat, the fraction of beats that recur at the same position in the other heart's later cycles.

    The remains of a cancelled heart keep their position in its cycle. An independent rhythm drifts, unless its rate is
    a multiple of the other heart's.
    """
    before, after = bracket(other, beats)
    cycles = np.array(_LOCKING_CYCLES)[:, None]
    later = jnp.where(before + cycles + 1 < used(other).sum(), before + cycles, jnp.maximum(before - cycles, 0))
    places = jnp.stack([other[later] + (beats - other[before]), other[later + 1] - (other[after] - beats)])
    misses = jnp.abs(jnp.stack(phases(places, beats))).min(axis=(0, 1))
    comparable = (later != before) & (after != before)
    return local_mean((misses < _SAME_PLACE) & comparable, weights * (after != before), _LOCKING_BEATS).min(axis=0)
