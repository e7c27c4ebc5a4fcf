"""What the times of some beats say: how well their intervals repeat, and whether they keep step with another heart."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..settings import Heart
from ..shapes import Beats, OtherBeats, PerBeat
from ..signal.statistics import positive_median
from ..signal.windows import local_mean, neighbours, padded
from .beats import bracket, intervals, used

_LONGEST_PATTERN = 4  # beats: a steady rhythm repeats after one, bigeminy after two, and so on
_PATTERN_BEATS = 13  # over which a pattern must hold
_PAUSE_INTERVALS = 3.0  # usual intervals, which allow for two dropped beats in a row
_LARGE_CHANGE = 0.2  # relative; a larger change of interval says no more against a pattern
_LOCKING_BEATS = 61  # a fetus can keep step with her by chance for a few seconds
_LOCKING_CYCLES = (2, 3, 5)  # a rate in a simple ratio to hers comes back after some of these, but not after all
_SAME_PLACE = 0.016  # seconds


def log_intervals(beats: Beats, heart: Heart) -> tuple[PerBeat, Float[Array, " slots"]]:
    """The logarithm of the interval that ends at each beat, and a weight that is zero where a stretch opens."""
    last = intervals(beats)
    known = (last > 0) & (last <= heart.longest + heart.shortest)
    return jnp.log(jnp.where(known, last, 1)), known.astype(float)


def longest_pause(beats: Beats, heart: Heart) -> PerBeat:
    """At each beat, the longest interval that is still a pause of this heart, and not a break in its tracking."""
    usual = positive_median(neighbours(intervals(beats), _PATTERN_BEATS))
    return jnp.minimum(_PAUSE_INTERVALS * usual, heart.longest)


def changes(beats: Beats, heart: Heart) -> tuple[Float[Array, "lags slots"], Float[Array, "lags slots"]]:
    """The relative change of each interval from the one, two and more before it, and weights for those that exist."""
    both = neighbours(jnp.stack(log_intervals(beats, heart)), 2 * _LONGEST_PATTERN + 1)
    logs, known = both[..., _LONGEST_PATTERN::-1].mT
    return jnp.abs(logs[1:] - logs[0]), known[1:] * known[0]


def unexplained_change(beats: Beats, heart: Heart) -> tuple[PerBeat, PerBeat]:
    """Each interval's change from the one a pattern earlier, for the pattern that fits best nearby; and its weight.

    It is small for bigeminy and trigeminy as for a steady heart, and large for peaks that were picked from noise.
    """
    change, known = changes(beats, heart)
    change = jnp.minimum(change, _LARGE_CHANGE)
    total, count = neighbours(jnp.stack([change * known, known]), _PATTERN_BEATS).sum(axis=-1)
    misfit = (total + _LARGE_CHANGE) / (count + 1)  # a pattern that few beats show is not yet one
    best = misfit.argmin(axis=0) == np.arange(_LONGEST_PATTERN)[:, None]
    return jnp.sum(change * best, axis=0), jnp.sum(known * best, axis=0)


def of_next(values: Array) -> Array:
    """Each slot's next one's value, and zero in the last."""
    return padded(values, -1, 1)


def of_previous(values: Array) -> Array:
    """Each slot's previous one's value, and zero in the first."""
    return padded(values, 1, -1)


def phases(times: Float[Array, "*times"], other: OtherBeats) -> tuple[Float[Array, "*times"], Float[Array, "*times"]]:
    """The time since the other heart's last beat, and until its next."""
    before, after = bracket(other, times)
    return times - other[before], other[after] - times


def locking(beats: Beats, weights: PerBeat, other: OtherBeats) -> PerBeat:
    """Round each beat, the share of beats that have a match at the same place in the other heart's next cycles.

    What is left of a cancelled heart keeps its place. A free rhythm drifts on, unless its rate is a multiple of hers.
    """
    before, after = bracket(other, beats)
    cycles = np.array(_LOCKING_CYCLES)[:, None]
    later = jnp.where(before + cycles + 1 < used(other).sum(), before + cycles, jnp.maximum(before - cycles, 0))
    places = jnp.stack([other[later] + (beats - other[before]), other[later + 1] - (other[after] - beats)])
    misses = jnp.abs(jnp.stack(phases(places, beats))).min(axis=(0, 1))
    comparable = (later != before) & (after != before)
    return local_mean((misses < _SAME_PLACE) & comparable, weights * (after != before), _LOCKING_BEATS).min(axis=0)
