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
_BEAT_BONUS = 0.5
_RATE_WEIGHT = 3.0
_RESTART = 12.0
_MAX_GAIN = 100.0
# The kernel keeps scores as integers with the link to the state before in their low bits: one max then finds both.
_UNIT = 256 * _BACK
_NEVER = -(2**30)
# State j of a bin has its beat before at _BACK - j bins back. No interval is one or two bins, so those two rows hold
# the score of a path that opens at the bin, and the best score of any path that ended before it.
_OPENING, _BEST = _BACK - 1, _BACK - 2


class Path(NamedTuple):
    """The tracked beats, in seconds, and the best score so far at each bin."""

    beats: np.ndarray
    progress: np.ndarray


def track(evidence: np.ndarray, heart: Heart = DEFAULTS.fetal) -> np.ndarray:
    """Beat times in seconds, from the log-likelihood ratio for a beat at each sample, at `RATE`.

    It will find a rhythm in any noise; `judge` says whether to believe it.
    """
    return best_path(np.asarray(evidence), heart).beats


def best_path(evidence: np.ndarray, heart: Heart) -> Path:
    """`track`, with the scores. The state runs on from chunk to chunk, so there are no seams."""
    size = max(1, round(heart.longest * RATE / _BACK))
    bins = in_blocks(evidence.astype(np.float32), size, -np.inf)
    where = bins.argmax(axis=1)
    gains = np.clip(bins[np.arange(len(bins)), where] + _BEAT_BONUS, -_MAX_GAIN, _MAX_GAIN)
    refractory = int(np.clip(np.ceil(heart.shortest * RATE / size), 2, _BACK))
    limits = [RATE * seconds for seconds in (heart.shortest, *heart.usual)]
    prior = np.array([*limits, heart.steadiness, heart.surprise, size, refractory], np.float32)
    recent, base, parts = np.full((_BACK, _BACK), _NEVER, np.int32), 0.0, []
    recent[_BEST] = round(_RESTART * _UNIT)  # so that the first stretch opens at no cost
    for start in range(0, len(bins), _CHUNK):
        offsets = cut(where.astype(np.float32), start - 2 * _BACK, _CHUNK + 2 * _BACK)
        table = np.asarray(_forward(recent, offsets, cut(gains, start, _CHUNK), prior))
        scores = table[:_BEST, : len(bins) - start]
        parts.append(
            ((scores % _BACK).astype(np.int8), scores.argmax(axis=0), base + scores.max(axis=0) // _BACK / 256)
        )
        level = table[_BEST, -1] // _BACK * _BACK  # taken off, so that no length can overflow
        recent, base = np.maximum(table[:, -_BACK:] - level, _NEVER), base + level / _UNIT
    links, ends, totals = (np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))
    progress = np.maximum.accumulate(np.maximum(totals - _RESTART, 0))
    chosen = _backtrack(links, ends, progress, refractory)
    samples = chosen * size + where[chosen]
    return Path((samples + _vertex(evidence, samples)) / RATE, progress)


@jax.jit
def _forward(recent: Array, offsets: Array, gains: Array, prior: Array) -> Array:
    """The ``(states, bins)`` scores of one chunk, from those of the `_BACK` bins before it."""
    shortest, fast, slow, steadiness, surprise, size, refractory = prior
    state = jnp.arange(_BACK, dtype=jnp.int32)[:, None]
    earlier = jnp.stack([offsets[j : j + _BACK + _CHUNK] for j in range(_BACK)])
    gaps = (_BACK - state).astype(jnp.float32) * size + offsets[None, _BACK:] - earlier
    logs = jnp.log(gaps)
    unusual = jnp.maximum(jnp.maximum(jnp.log(fast) - logs, logs - jnp.log(slow)), 0.0)

    def fixed(score: Array) -> Array:
        return jnp.round(score * (_UNIT // _BACK)).astype(jnp.int32) * _BACK

    rewards = jnp.where(
        gaps >= shortest, fixed(jnp.pad(gains, (_BACK, 0))[None] - _RATE_WEIGHT * unusual**2), _NEVER // 2
    ).T
    intervals, gains = fixed(logs / steadiness), fixed(gains)
    caps = jnp.where(state == _OPENING, 0, fixed(surprise))
    tags = jnp.where(state == _BEST, _NEVER // 2, state)
    back = _BACK - refractory.astype(jnp.int32)

    def step(t: Array, table: Array) -> Array:
        window, before = (jax.lax.dynamic_slice_in_dim(v, t, _BACK, axis=1) for v in (table, intervals))
        change = jnp.abs(intervals[:, t + _BACK][None] - before)
        scores = jnp.max((window & -_BACK) - jnp.minimum(change, caps) + tags, axis=0) + rewards[t + _BACK]
        best = jnp.max(window[:_OPENING, -1])
        opening = table[_BEST, t + back + 1] - round(_RESTART * _UNIT) + gains[t]
        column = jnp.where(state[:, 0] == _BEST, best, jnp.where(state[:, 0] == _OPENING, opening, scores))
        return jax.lax.dynamic_update_slice_in_dim(table, jnp.maximum(column, _NEVER)[:, None], t + _BACK, axis=1)

    return jax.lax.fori_loop(0, _CHUNK, step, jnp.pad(recent, ((0, 0), (0, _CHUNK))))[:, _BACK:]


def _backtrack(links: np.ndarray, ends: np.ndarray, progress: np.ndarray, refractory: int) -> np.ndarray:
    """The bins of the best path, stretch by stretch from the last."""
    chosen: list[int] = []
    limit = len(progress) - 1
    while limit >= 0 and progress[limit] > 0:
        at = int(np.searchsorted(progress, progress[limit]))
        state = int(ends[at])
        while state != _OPENING:
            chosen.append(at)
            at, state = at - (_BACK - state), int(links[state, at])
        chosen.append(at)
        limit = at - refractory
    return np.array(chosen[::-1], dtype=int)


def _vertex(y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The fraction of a sample from each index to the top of the parabola through its neighbours."""
    left, middle, right = (y.take(at + k, mode="clip").astype(float) for k in (-1, 0, 1))
    bend = 2 * middle - left - right
    is_peak = (middle >= left) & (middle >= right) & (bend > 0) & (at > 0) & (at < len(y) - 1)
    return np.where(is_peak, (right - left) / np.where(is_peak, 2 * bend, 1), 0.0)
