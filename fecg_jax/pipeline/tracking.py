"""The most likely sequence of beats, by dynamic programming over the evidence.

Time is cut into bins, each of which offers its best sample. A state is a bin and the bin of the beat before, so a path
is scored on the change of its intervals. That penalty is capped: a clear premature beat or pause outweighs it, while
a doubtful beat follows the rhythm. A path may also break off and start again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .settings import DEFAULTS, RATE, Heart
from .signal import cut, in_blocks

_BACK = 32  # bins in the longest interval
_CHUNK = 384  # bins in one call of the kernel
# Scores are natural logarithms of likelihood ratios.
_BEAT_BONUS = 1.0
_CHANGE_CAP = 5.0
_RATE_WEIGHT = 3.0
_RESTART = 12.0
_NEVER = -1e9


class Path(NamedTuple):
    """The tracked beats, in seconds, and the best score so far at each bin."""

    beats: np.ndarray
    progress: np.ndarray


def track(evidence: np.ndarray, heart: Heart = DEFAULTS.fetal) -> np.ndarray:
    """Beat times in seconds, from the log-likelihood ratio for a beat at each sample, at `RATE`.

    It will find a rhythm in any noise; `judge` says whether to believe it.
    """
    return best_paths(np.asarray(evidence)[None], heart)[0].beats


def best_paths(evidence: np.ndarray, heart: Heart) -> list[Path]:
    """`track` for each row. The state runs on from chunk to chunk, so there are no seams."""
    size = max(1, round(heart.longest * RATE / _BACK))
    bins = in_blocks(evidence.astype(np.float32), size, _NEVER)
    where, gains = bins.argmax(axis=-1), bins.max(axis=-1) + np.float32(_BEAT_BONUS)
    prior = np.float32([heart.shortest * RATE, heart.usual[0] * RATE, heart.usual[1] * RATE, heart.steadiness, size, _CHANGE_CAP, _RATE_WEIGHT,_RESTART])
    state, parts = _first_state(len(evidence)), []
    for start in range(0, gains.shape[1], _CHUNK):
        state, part = _forward(state, cut(where.astype(np.float32), start, _CHUNK), cut(gains, start, _CHUNK), prior)
        parts.append(part)
    links, ends, totals = (np.concatenate(field, axis=1)[:, : gains.shape[1]] for field in zip(*parts, strict=True))
    paths = []
    for row in range(len(evidence)):
        chosen = _backtrack(links[row], ends[row], totals[row], int(np.ceil(heart.shortest * RATE / size)) + 1)
        samples = chosen * size + where[row, chosen]
        paths.append(Path((samples + _vertex(evidence[row], samples)) / RATE, np.maximum.accumulate(np.maximum(totals[row], 0))))
    return paths


class _State(NamedTuple):
    """The last `_BACK` bins, latest first."""

    scores: Array  # (bin, bins back to the beat before)
    intervals: Array  # likewise, as logarithms
    opening: Array  # the score of a path that starts, or starts again, at the bin
    best: Array  # of any path that has ended by the bin
    offsets: Array


def _first_state(rows: int) -> _State:
    square, line = np.zeros((rows, _BACK, _BACK), np.float32), np.zeros((rows, _BACK), np.float32)
    return jax.device_put(_State(square + _NEVER, square, line + _NEVER, line, line))  # type: ignore[arg-type]


@jax.jit
def _forward(state: _State, offsets: Array, gains: Array, prior: Array) -> tuple[_State, tuple[Array, Array, Array]]:
    shortest, fast, slow, steadiness, size, _CHANGE_CAP, _RATE_WEIGHT,_RESTART = prior
    back = jnp.arange(1, _BACK + 1, dtype=jnp.float32)
    refractory = jnp.ceil(shortest / size).astype(jnp.int32)

    def step(state: _State, item: tuple[Array, Array]) -> tuple[_State, tuple[Array, Array, Array]]:
        offset, gain = item
        gap = back * size + offset - state.offsets
        interval = jnp.log(gap)
        change = (interval[:, None] - state.intervals) * (1 / steadiness)
        options = state.scores - jnp.minimum(jnp.abs(change), _CHANGE_CAP)
        carried = options.max(axis=1)
        before = jnp.max(jnp.where(options == carried[:, None], back[None], 0.0), axis=1)
        unusual = jnp.maximum(jnp.maximum(jnp.log(fast) - interval, interval - jnp.log(slow)), 0.0)
        scores = jnp.maximum(carried, state.opening) + gain - _RATE_WEIGHT * unusual**2
        scores = jnp.where(gap >= shortest, scores, _NEVER)
        opening = jnp.maximum(state.best[refractory] - _RESTART, 0.0) + gain
        link = jnp.where(carried >= state.opening, before, 0.0).astype(jnp.int8)
        new = _State(scores, interval, opening, jnp.maximum(state.best[0], scores.max()), offset)
        state = jax.tree.map(lambda latest, rest: jnp.concatenate([latest[None], rest[:-1]]), new, state)
        return state, (link, (scores.argmax() + 1).astype(jnp.int8), scores.max())

    return jax.vmap(lambda state, *items: jax.lax.scan(step, state, items))(state, offsets, gains)


def _backtrack(links: np.ndarray, ends: np.ndarray, totals: np.ndarray, refractory: int) -> np.ndarray:
    """The bins of the best path, from each state's link to the state before; a link of zero opened a stretch."""
    best = np.maximum.accumulate(totals)
    chosen: list[int] = []
    limit = len(totals) - 1
    while limit >= 0 and best[limit] > (_RESTART if chosen else 0):
        at = int(np.searchsorted(best, best[limit]))
        back = int(ends[at])
        while back:
            chosen.append(at)
            at, back = at - back, int(links[at, back - 1])
        chosen.append(at)
        limit = at - refractory
    return np.array(chosen[::-1], dtype=int)


def _vertex(y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The fraction of a sample from each index to the top of the parabola through its neighbours."""
    left, middle, right = (y.take(at + k, mode="clip").astype(float) for k in (-1, 0, 1))
    bend = 2 * middle - left - right
    is_peak = (middle >= left) & (middle >= right) & (bend > 0) & (at > 0) & (at < len(y) - 1)
    return np.where(is_peak, (right - left) / np.where(is_peak, 2 * bend, 1), 0.0)
