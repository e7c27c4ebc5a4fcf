"""The most likely sequence of beats, by dynamic programming over the evidence.

Time is cut into bins, each of which offers its best sample. A state is a bin and the bin of the beat before, so a path
is scored on the change of its intervals. That penalty is capped: a clear premature beat or pause outweighs it, while
a doubtful beat follows the rhythm. A path may also break off and start again. Scores are natural log-likelihood ratios.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..settings import RATE, Heart
from .beats import NONE, intervals, packed, to_samples, used
from .signals import in_blocks, padded

_BACK = 32  # bins in the longest interval
_LEAST = 3  # bins in the shortest that can be tracked
_BEAT_BONUS = 1.0
_RATE_WEIGHT = 3.0
_STRAYING, _STRAY = (
    1.5,
    0.1,
)  # the most that an interval costs for leaving the expected one, and at what relative distance
_RESTART = 12.0  # what it costs to open a stretch
_NEVER = -1e9
# State j of a bin has its beat before at _BACK - j bins back. No interval is one or two bins, so those two rows hold
# the score of a path that opens at the bin, and the best score of any path that ended before it.
_OPENING, _BEST = _BACK - 1, _BACK - 2
_STATES = np.arange(_BACK, dtype=np.int32)[:, None]


class Path(NamedTuple):
    """The tracked beats, to the millisecond, and their score."""

    beats: Array
    score: Array


class _Lattice(NamedTuple):
    """The states of all bins, ``(states, bins)``, after `_BACK` bins that no path can use."""

    paces: Array  # the logarithm of each state's interval, in units of the heart's steadiness
    rewards: Array
    caps: Array  # the most that leaving each state costs


def slots_for(samples: int, heart: Heart) -> int:
    """How many beats the tracker may place in that many samples."""
    return samples // ((_LEAST + 1) * _bin_size(heart)) + 1


def _bin_size(heart: Heart) -> int:
    return max(1, round(heart.longest * RATE / _BACK))


def _lattice(gains: Array, where: Array, heart: Heart, expected: Array | None = None) -> _Lattice:
    samples = jnp.arange(-2 * _BACK, len(gains)) * _bin_size(heart) + padded(where, 2 * _BACK, 0)
    gaps = jnp.maximum(samples[_BACK:] - samples[_STATES + np.arange(len(gains) + _BACK, dtype=np.int32)], 1) / RATE
    logs = jnp.log(gaps)
    unusual = jnp.maximum(jnp.maximum(jnp.log(heart.usual[0]) - logs, logs - jnp.log(heart.usual[1])), 0)
    costs = jnp.where(gaps >= heart.shortest, _RATE_WEIGHT * unusual**2, -_NEVER)
    if expected is not None:
        costs = costs + _STRAYING * (jnp.minimum(jnp.abs(logs - padded(expected, _BACK, 0)) / _STRAY, 1) - 0.3)
    rewards = padded(gains + _BEAT_BONUS, _BACK, 0) - jnp.where(_STATES == _OPENING, _RESTART, costs)
    caps = jnp.where(_STATES == _OPENING, 0, jnp.where(_STATES == _BEST, -_NEVER, heart.surprise))
    return _Lattice(logs / heart.steadiness, rewards, caps)


def _arrivals(lattice: _Lattice, scores: Array, before: Array, now: Array) -> Array:
    """The scores of going on from states with the paces ``before`` to one with the pace ``now``."""
    return scores - jnp.minimum(jnp.abs(now - before), lattice.caps) + jnp.where(_STATES == _BEST, _NEVER, 0)


def _forward(lattice: _Lattice, combine: Callable[..., Array]) -> Array:
    """Every state's score. With ``max`` it is the best path's, and with ``logsumexp`` that of all paths together."""
    paces, rewards = lattice.paces.T, lattice.rewards.T

    def step(t: Array, table: Array) -> Array:
        window, before = (jax.lax.dynamic_slice_in_dim(v, t, _BACK, axis=1) for v in (table, lattice.paces))
        going_on = combine(_arrivals(lattice, window, before, paces[t + _BACK]), axis=0)
        column = jnp.where(_STATES[:, 0] == _OPENING, window[_BEST, -_LEAST], going_on) + rewards[t + _BACK]
        column = jnp.where(_STATES[:, 0] == _BEST, combine(window[:, -1], axis=0), jnp.maximum(column, _NEVER))
        return jax.lax.dynamic_update_slice_in_dim(table, column[:, None], t + _BACK, axis=1)

    first = jnp.where(_STATES == _BEST, 0.0, jnp.full_like(lattice.paces, _NEVER))  # the path with no beat
    return jax.lax.fori_loop(0, len(paces) - _BACK, step, first)


def _backtrack(lattice: _Lattice, table: Array) -> Array:
    """Which bins the best path visits. Each link is worked out anew, which costs less than storing them all."""
    tops, bins = table.max(axis=0), jnp.arange(table.shape[1], dtype=jnp.int32)
    # Where a path that may end up to each bin does end: the last bin at which the best score rose.
    ends = jax.lax.cummax(jnp.where(tops > table[_BEST], bins, 0))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        at, link, visited = state
        opens = link == _OPENING
        earlier = jnp.where(opens, ends[at - _LEAST - 1], at - _BACK + link)
        scores = table[:, earlier, None]
        arrivals = _arrivals(lattice, scores, lattice.paces[:, earlier, None], lattice.paces[link, at])
        return earlier, jnp.argmax(jnp.where(opens, scores, arrivals)).astype(jnp.int32), visited.at[at].set(True)

    last = ends[-1], jnp.argmax(table[:, ends[-1]]).astype(jnp.int32), jnp.zeros(len(bins), bool)
    return jax.lax.while_loop(lambda state: state[0] >= _BACK, step, last)[2][_BACK:]


def best_path(evidence: Array, heart: Heart, expected: Callable[[Array], Array] | None = None) -> Path:
    """The best beats for a log-likelihood ratio at each sample, at `RATE`. They are constants to autodiff.

    ``expected`` gives the logarithm of the interval that is likely at some times.
    """
    evidence, heart = jax.lax.stop_gradient((evidence, heart))
    bins = in_blocks(evidence, _bin_size(heart), _NEVER)
    where = bins.argmax(axis=1)
    at = jnp.arange(len(bins)) * _bin_size(heart) + where
    lattice = _lattice(bins.max(axis=1), where, heart, expected(at / RATE) if expected else None)
    table = _forward(lattice, jnp.max)
    times = jnp.round((at + _vertex(evidence, at)) * (1000 / RATE)) / 1000
    beats = packed(times, _backtrack(lattice, table), NONE, slots_for(len(evidence), heart))
    return Path(beats, table[:, -1].max())


def _vertex(y: Array, at: Array) -> Array:
    """The fraction of a sample from each index to the top of the parabola through its neighbours."""
    left, middle, right = (padded(y, 1, 1, mode="edge")[at + k] for k in range(3))
    is_peak = (middle > left) & (middle > right)
    return jnp.where(is_peak, (right - left) / jnp.where(is_peak, 2 * (2 * middle - left - right), 1), 0)


def path_likelihood(evidence: Array, beats: Array, heart: Heart) -> Array:
    """The log-probability of the path through the beats, among all paths. It breaks off only where it has to."""
    size = _bin_size(heart)
    bins = in_blocks(evidence, size, _NEVER)
    totals = jax.nn.logsumexp(bins, axis=1)
    lattice = _lattice(totals, bins.argmax(axis=1), heart)
    at = to_samples(beats, len(evidence))
    column = at // size + _BACK
    gap = intervals(jnp.where(used(beats), column, NONE)).astype(int)
    link = jnp.clip(_BACK - gap, 0, _OPENING)
    link = jnp.where((gap < _LEAST) | (gap > _BACK) | (lattice.rewards[link, column] < _NEVER / 2), _OPENING, link)
    pace = lattice.paces[link, column]
    change = jnp.minimum(jnp.abs(pace - jnp.roll(pace, 1)), lattice.caps[jnp.roll(link, 1), 0])
    scores = lattice.rewards[link, column] - jnp.where(link == _OPENING, 0, change) + evidence[at] - totals[at // size]
    everything = jax.nn.logsumexp(_forward(lattice, jax.nn.logsumexp)[:, -1])
    return jnp.sum(jnp.where(used(beats), scores, 0)) - everything
