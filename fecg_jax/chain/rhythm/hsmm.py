"""The tracker: a hidden semi-Markov model of a heart's rhythm, and its Viterbi pass.

Time is divided into bins, and each bin is represented by its best sample. A state is a beat in a bin, together with the
number of bins since the previous beat, so a transition can be penalised for the change of interval. The penalty is
capped: a clear premature beat or pause outweighs it, while a doubtful beat follows the rhythm. A path may also stop and
restart later. Scores are natural log-likelihood ratios against a path with no beats.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..._runtime.layout import by_platform
from ...bse.core.arrays import materialised
from ..settings import RATE, Heart
from ..shapes import Beats, Scalar, Trace
from ..signal.windows import around, in_blocks, padded, running_max, take, with_edges
from .beats import EMPTY, packed

LEAST_BINS, MOST_BINS = 3, 40  # The shortest and the longest interval that can be tracked, in bins.
# The penalty for starting a stretch of beats. One clear beat gains about this much, as do several faint ones.
RESTART = 12.0
BEAT_BONUS = 1.0  # Each beat gains this, which offsets the typical penalty for a steady heart's change of interval.
NEVER = -1e9  # The score of an impossible state.
_RATE_WEIGHT = 3.0  # An interval outside the usual range costs this times the square of its log-ratio to the range.
# That cost is capped here. Otherwise a slow heart would be cheaper to track at twice its rate, with a false beat in
# each pause.
_MOST_RATE_COST = 2.0
# State k follows a beat that is _GAPS[k] bins back. The last two states are special. One starts a stretch, after any
# path that ended at least that far back. The other is never reached, and only pads the vector.
_GAPS = np.array([*range(LEAST_BINS, MOST_BINS + 1), LEAST_BINS + 1, LEAST_BINS], np.int32)
_STATES = np.arange(len(_GAPS), dtype=np.int32)
OPENING, _UNUSED = len(_GAPS) - 2, len(_GAPS) - 1

States = Float[Array, "bins states"]


class IntervalModel(NamedTuple):
    """What has been learned about one heart, as functions of the logarithm of each state's interval.

    Attributes:
        cost: takes the times of the bins and the log-intervals, and returns a penalty to add to the prior on the rate.
        next_interval: returns the logarithm of the interval that is expected to follow.
    """

    cost: Callable[[Float[Array, " bins"], States], States]
    next_interval: Callable[[States], States]


class Path(NamedTuple):
    """The tracked beats, to the millisecond, and their score."""

    beats: Beats
    score: Scalar


class Lattice(NamedTuple):
    """The scores of all states in all bins. A pace is the logarithm of an interval, divided by `Heart.steadiness`."""

    rewards: States  # the evidence for the state's beat, minus the cost of its interval
    expected: States  # the pace that is expected to follow the state
    onward: States  # the pace of the interval from this bin to the later bin that has this state
    caps: Float[Array, "states states"]  # the most that a transition costs


def bin_size(heart: Heart) -> int:
    """The number of samples in a bin."""
    return max(1, round(heart.longest * RATE / MOST_BINS))


def slots_for(samples: int, heart: Heart) -> int:
    """How many beats the tracker may place in that many samples."""
    return samples // (LEAST_BINS * bin_size(heart)) + 1


def binned(evidence: Trace, heart: Heart) -> tuple[Float[Array, "bins size"], Int[Array, " bins"]]:
    """Split the evidence into bins, and find the best sample of each."""
    size = bin_size(heart)
    bins = in_blocks(evidence, LEAST_BINS * size, NEVER).reshape(-1, size)
    return bins, (jnp.arange(len(bins)) * size + bins.argmax(axis=1)).astype(jnp.int32)


def interval_cost(seconds: Float[Array, "*shape"], heart: Heart) -> Float[Array, "*shape"]:
    """The penalty for an interval under the prior on the heart rate."""
    log, (low, high) = jnp.log(seconds), heart.usual
    unusual = jnp.maximum(jnp.maximum(jnp.log(low) - log, log - jnp.log(high)), 0)
    return jnp.where(seconds >= heart.shortest, jnp.minimum(_RATE_WEIGHT * unusual**2, _MOST_RATE_COST), -NEVER)


def lattice_of(
    gains: Float[Array, " bins"], samples: Int[Array, " bins"], heart: Heart, model: IntervalModel | None = None
) -> Lattice:
    """Build the lattice from the evidence of each bin (`gains`) and the index of its best sample."""
    near = around(samples, jnp.arange(len(samples), dtype=jnp.int32), MOST_BINS, MOST_BINS)
    gaps = samples[:, None] - near[:, MOST_BINS - _GAPS], near[:, MOST_BINS + _GAPS] - samples[:, None]
    before, after = (jnp.maximum(gap, 1) / RATE for gap in materialised(gaps))
    costs = interval_cost(before, heart) + (model.cost(samples / RATE, jnp.log(before)) if model else 0)
    costs = jnp.where(_STATES == OPENING, RESTART, jnp.where(_STATES == _UNUSED, -NEVER, costs))
    caps = jnp.where((_STATES == OPENING) | (_STATES[:, None] == OPENING), 0, heart.surprise)
    expected = model.next_interval(jnp.log(before)) if model else jnp.log(before)
    return Lattice(
        gains[:, None] + BEAT_BONUS - costs, expected / heart.steadiness, jnp.log(after) / heart.steadiness, caps
    )


def forward(lattice: Lattice, combine: Callable[..., Array]) -> tuple[States, Scalar]:
    """Score every state, and all paths. `combine` is `max` for the Viterbi pass, or `logsumexp` for the forward pass.

    No interval is shorter than `LEAST_BINS`, so that many consecutive bins are independent, and are processed together.
    """
    dtype, states = lattice.rewards.dtype, len(_GAPS)
    so_far = np.where(np.tri(LEAST_BINS, LEAST_BINS + 1, 1), 0, NEVER).astype(dtype)

    def rows(table: Array, first: Array | int, count: int) -> Array:
        return jax.lax.dynamic_slice_in_dim(table, first, count, allow_negative_indices=False)

    def arrive(departures: Array, rewards: Array) -> Array:
        """Score each state from the transition into it, which started `_GAPS` bins earlier."""
        origins = (MOST_BINS + jnp.arange(len(rewards), dtype=jnp.int32)[:, None] - _GAPS) * states + _STATES
        return jnp.maximum(take(departures.ravel(), origins) + rewards, NEVER)

    def depart(scores: Array, expected: Array, onward: Array, ended: Array) -> Array:
        """Score the transitions from each bin to each later state. A new stretch can follow any finished path."""
        changes = jnp.minimum(jnp.abs(onward[:, None, :] - expected[:, :, None]), lattice.caps)
        departures = combine(scores[:, :, None] - changes, axis=1)
        ended = combine(jnp.concatenate([ended, departures[:, OPENING]]) + so_far, axis=1)
        return jnp.where(_STATES == OPENING, ended[:, None], departures)

    def step(departures: Array, first: Array) -> tuple[Array, None]:
        rewards, expected, onward = (rows(field, first, LEAST_BINS) for field in lattice[:3])
        recent = rows(departures, first, MOST_BINS)
        new = depart(arrive(recent, rewards), expected, onward, recent[-1:, OPENING])
        return jax.lax.dynamic_update_slice_in_dim(
            departures, new, first + MOST_BINS, 0, allow_negative_indices=False
        ), None

    no_beat = jnp.tile(jnp.where(_STATES == OPENING, 0, NEVER).astype(dtype), (MOST_BINS + len(lattice.rewards), 1))
    departures = jax.lax.scan(step, no_beat, jnp.arange(0, len(lattice.rewards), LEAST_BINS, dtype=jnp.int32))[0]
    return arrive(departures, lattice.rewards), departures[-1, OPENING]


def _backtrack(lattice: Lattice, scores: States, slots: int) -> Int[Array, " {slots}"]:
    """The bins of the best path in order. The unused slots come first, and are negative.

    A CPU walks back one beat at a time. An accelerator computes the predecessor of every state at once, and then
    follows them by pointer doubling, which takes about ten steps in place of several hundred.
    """
    tops, bins = scores.max(axis=1), jnp.arange(len(scores), dtype=jnp.int32)
    # For each bin, where the best path that has ended by then ends: the last bin at which the best score rose.
    ends = running_max(jnp.where(tops > jnp.maximum(padded(running_max(tops), 1, -1), 0), bins, -1))
    links = bins[:, None] - _GAPS
    links = jnp.where(_STATES == OPENING, padded(ends, LEAST_BINS + 1, -LEAST_BINS - 1, -1)[:, None], links)

    def row(table: Array, index: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)

    def predecessor(at: Array, state: Array) -> tuple[Array, Array]:
        earlier = jnp.where(at < 0, at, row(row(links, at), state))
        changes = jnp.abs(row(row(lattice.onward, earlier), state) - row(lattice.expected, earlier))
        arrivals = row(scores, earlier) - jnp.minimum(changes, row(lattice.caps, state))
        return earlier, jax.lax.argmax(arrivals, 0, jnp.int32)

    last = ends[-1], jax.lax.argmax(row(scores, ends[-1]), 0, jnp.int32)

    def walk() -> Array:
        def step_back(walked: tuple[Array, ...]) -> tuple[Array, ...]:
            path, slot, at, state = walked
            return jax.lax.dynamic_update_index_in_dim(path, at, slot, 0), slot - 1, *predecessor(at, state)

        start: tuple[Array, ...] = jnp.full(slots, -1, jnp.int32), jnp.int32(slots - 1), *last
        return jax.lax.while_loop(lambda walked: (walked[1] >= 0) & (walked[2] >= 0), step_back, start)[0]

    def double() -> Array:
        def node(at: Array, state: Array) -> Array:
            """One index for a bin and a state. Bin −1 stands for "no beat", and is its own predecessor."""
            return (jnp.maximum(at, -1) + 1) * len(_GAPS) + state

        def jump(carry: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
            path, jumps = carry
            return (jnp.where((steps_back >> bit) & 1, take(jumps, path), path), take(jumps, jumps)), None

        nodes = jnp.arange((len(scores) + 1) * len(_GAPS), dtype=jnp.int32)
        jumps = node(*jax.vmap(predecessor)(nodes // len(_GAPS) - 1, nodes % len(_GAPS)))
        steps_back = np.arange(slots, dtype=np.int32)[::-1]
        start = jnp.full(slots, node(*last)), jumps
        return jax.lax.scan(jump, start, jnp.arange(slots.bit_length(), dtype=jnp.int32))[0][0] // len(_GAPS) - 1

    return by_platform(walk, double)


def viterbi(evidence: Trace, heart: Heart, model: IntervalModel | None = None) -> Path:
    """Find the best beats from a log-likelihood ratio at each sample at `RATE`. They have no derivative."""
    evidence, heart = jax.lax.stop_gradient((evidence, heart))
    bins, samples = binned(evidence, heart)
    lattice = lattice_of(bins.max(axis=1), samples, heart, model)
    scores, total = forward(lattice, jnp.max)
    visited = _backtrack(lattice, scores, slots_for(len(evidence), heart))
    at = samples[visited]
    milliseconds = jnp.round((at + vertex(around(with_edges(evidence), at + 1, 1, 1))) * (1000 / RATE))
    return Path(packed(milliseconds / 1000, visited >= 0, EMPTY), total)


def vertex(triples: Float[Array, "n 3"]) -> Float[Array, " n"]:
    """The offset in samples from the middle of each three values to their parabola's peak, or zero if none."""
    left, middle, right = triples.T
    is_peak = (middle > left) & (middle > right)
    return jnp.where(is_peak, (right - left) / jnp.where(is_peak, 2 * (2 * middle - left - right), 1), 0)
