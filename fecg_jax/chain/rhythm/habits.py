"""What one round of tracking teaches the next: the heart's rate, its pattern, and how often it surprises."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.arrays import dot, materialised
from ..settings import Heart
from ..shapes import PerBeat
from ..signal.statistics import TINY, weighted_mean
from ..signal.windows import neighbours, take
from ..types import SURE_SNR, Rhythm
from .beats import bracket
from .hsmm import Habits, States
from .timing import log_intervals, of_previous

_SURENESS = 2.0, 0.05, 3.0  # a beat's weight is the square of its SNR less the first, between the other two
_RATE_BEATS = 24  # on each side, that speak for the rate
_SAME_RATE = 0.1  # relative difference within which two intervals are of one rate
_STRAYING = 1.5  # what an interval of another rate costs, beside one of the usual rate
_USUAL_STRAY = 0.3  # of that, which a true interval pays on average and is given back
_PATTERN_STEPS = 128  # from the shortest interval to the longest, each under 2%
_PATTERN_SPREAD = 0.06  # relative, within which two pairs of intervals are the same pair
_LEAST_PAIRS, _LEAST_SHARE = 2.0, 0.03  # that must be the same, in number and of all, to be a pattern
_LEAST_SURPRISE = 2.0  # for a heart whose every interval differs from the last


def habits_of(rhythm: Rhythm, heart: Heart) -> Habits:
    """From the pairs of successive intervals, each of which counts by how sure its beats are."""
    logs, known = log_intervals(rhythm.beats, heart)
    sureness = jnp.clip(rhythm.snr - _SURENESS[0], *_SURENESS[1:]) ** 2
    weights = sureness * of_previous(sureness) * known * of_previous(known)
    return Habits(_straying(rhythm, logs, weights), _pattern(logs, weights, heart))


def _straying(rhythm: Rhythm, logs: PerBeat, weights: PerBeat) -> Callable[[Array, States], States]:
    """A cost for leaving the rate of the surest beats nearby, which keeps a faint stretch from drifting.

    It is charged only as far as those beats keep one rate themselves.
    """
    steady = weights * (jnp.abs(logs - of_previous(logs)) < _SAME_RATE)
    kernel = np.exp(-np.abs(np.arange(-_RATE_BEATS, _RATE_BEATS + 1, dtype=logs.dtype)) / (_RATE_BEATS / 4))
    total, agreeing, count = jnp.sum(neighbours(jnp.stack([steady * logs, steady, weights]), len(kernel)) * kernel, -1)

    def cost(times: Array, log_interval: States) -> States:
        usual, strength = materialised(
            (jnp.stack([total, agreeing]) / (jnp.stack([agreeing, count]) + TINY))[
                :, bracket(rhythm.beats, times)[0], None
            ]
        )
        return _STRAYING * strength * (jnp.minimum(jnp.abs(log_interval - usual) / _SAME_RATE, 1) - _USUAL_STRAY)

    return cost


def _pattern(logs: PerBeat, weights: PerBeat, heart: Heart) -> Callable[[States], States]:
    """After each interval, expect the one that has most often followed it, or failing that the same again.

    So bigeminy, trigeminy and the pause after an early beat cost no more than a steady rhythm, once they are seen.
    """
    low, step = jnp.log(heart.shortest), jnp.log(heart.longest / heart.shortest) / (_PATTERN_STEPS - 1)
    steps = jnp.arange(_PATTERN_STEPS)
    near = jnp.maximum(1 - ((low + step * steps[:, None] - logs) / _PATTERN_SPREAD) ** 2, 0)
    weights = jnp.sqrt(weights)
    pairs = dot(of_previous(near) * (weights / (weighted_mean(weights, weights > 0) + TINY)), near.T)
    change = (pairs.argmax(axis=1) - steps) * step
    is_pattern = pairs.max(axis=1) > jnp.maximum(_LEAST_PAIRS, _LEAST_SHARE * jnp.sum(weights > 0))
    change = jnp.where(is_pattern & (jnp.abs(change) > _SAME_RATE), change, 0)

    def next_interval(log_interval: States) -> States:
        place = jnp.clip(jnp.round((log_interval - low) / step), 0, _PATTERN_STEPS - 1).astype(jnp.int32)
        return log_interval + take(change, materialised(place))

    return next_interval


def as_seen(heart: Heart, rhythm: Rhythm) -> Heart:
    """Expect a sudden change of interval as often as the sure beats show one."""
    (logs, known), sure = log_intervals(rhythm.beats, heart), rhythm.snr > SURE_SNR
    sudden = jnp.abs(logs - of_previous(logs)) > heart.surprise * heart.steadiness
    share = weighted_mean(sudden & sure & of_previous(sure & of_previous(sure)), known * of_previous(known))
    return replace(heart, surprise=jnp.minimum(heart.surprise, _LEAST_SURPRISE - jnp.log(share + TINY)))
