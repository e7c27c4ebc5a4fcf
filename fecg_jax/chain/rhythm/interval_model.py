"""Learn a heart's rate, pattern of intervals and irregularity in one round of tracking, for use in the next."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...bse.core.arrays import dot, materialised
from ..settings import Heart
from ..shapes import PerBeat
from ..signal.statistics import TINY, weighted_mean
from ..signal.windows import neighbours, take
from ..types import SURE_SNR, Rhythm
from .beats import bracket
from .hsmm import IntervalModel, States
from .timing import log_intervals, of_previous

_SNR_WEIGHT = 2.0, 0.05, 3.0  # A beat's weight is its SNR minus the first value, clipped to the other two, and squared.
_RATE_BEATS = 24  # The local rate is estimated from this many beats on each side.
_SAME_RATE = 0.1  # Two intervals have the same rate if their relative difference is below this.
_RATE_PENALTY = 1.5  # The log-likelihood penalty for an interval that does not have the local rate.
_MEAN_PENALTY_SHARE = 0.3  # A true interval incurs this fraction of that penalty on average, so it is subtracted.
_PATTERN_STEPS = 128  # The grid from the shortest interval to the longest has this many steps, of about 2% each.
_PATTERN_SPREAD = 0.06  # Two pairs of intervals match if their relative difference is below this.
# A pattern needs more matching pairs than this number, and than this fraction of all pairs.
_LEAST_PAIRS, _LEAST_PATTERN_SHARE = 2.0, 0.03
_LEAST_CHANGE_PENALTY = 2.0  # The value of `Heart.surprise` for a heart whose interval changes suddenly at every beat.


def interval_model_of(rhythm: Rhythm, heart: Heart) -> IntervalModel:
    """Learn the rate and the pattern from pairs of successive intervals, weighted by the SNR of their beats."""
    logs, known = log_intervals(rhythm.beats, heart)
    beat_weights = jnp.clip(rhythm.snr - _SNR_WEIGHT[0], *_SNR_WEIGHT[1:]) ** 2
    weights = beat_weights * of_previous(beat_weights) * known * of_previous(known)
    return IntervalModel(_rate_penalty(rhythm, logs, weights), _pattern(logs, weights, heart))


def _rate_penalty(rhythm: Rhythm, logs: PerBeat, weights: PerBeat) -> Callable[[Array, States], States]:
    """Build a penalty for leaving the rate of the clearest beats nearby. It keeps a faint stretch from drifting.

    The penalty is scaled by how steady those beats are themselves.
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
        return (
            _RATE_PENALTY
            * strength
            * (jnp.minimum(jnp.abs(log_interval - usual) / _SAME_RATE, 1) - _MEAN_PENALTY_SHARE)
        )

    return cost


def _pattern(logs: PerBeat, weights: PerBeat, heart: Heart) -> Callable[[States], States]:
    """Predict the next interval: the one that most often followed the current interval, or else the same again.

    Once they have been observed, bigeminy, trigeminy and the pause after an early beat then cost no more than a steady
    rhythm.
    """
    low, step = jnp.log(heart.shortest), jnp.log(heart.longest / heart.shortest) / (_PATTERN_STEPS - 1)
    steps = jnp.arange(_PATTERN_STEPS)
    near = jnp.maximum(1 - ((low + step * steps[:, None] - logs) / _PATTERN_SPREAD) ** 2, 0)
    weights = jnp.sqrt(weights)
    pairs = dot(of_previous(near) * (weights / (weighted_mean(weights, weights > 0) + TINY)), near.T)
    change = (pairs.argmax(axis=1) - steps) * step
    is_pattern = pairs.max(axis=1) > jnp.maximum(_LEAST_PAIRS, _LEAST_PATTERN_SHARE * jnp.sum(weights > 0))
    change = jnp.where(is_pattern & (jnp.abs(change) > _SAME_RATE), change, 0)

    def next_interval(log_interval: States) -> States:
        place = jnp.clip(jnp.round((log_interval - low) / step), 0, _PATTERN_STEPS - 1).astype(jnp.int32)
        return log_interval + take(change, materialised(place))

    return next_interval


def with_observed_irregularity(heart: Heart, rhythm: Rhythm) -> Heart:
    """Lower the penalty for a sudden change of interval, to match how often the clear beats show one."""
    (logs, known), sure = log_intervals(rhythm.beats, heart), rhythm.snr > SURE_SNR
    sudden = jnp.abs(logs - of_previous(logs)) > heart.surprise * heart.steadiness
    share = weighted_mean(sudden & sure & of_previous(sure & of_previous(sure)), known * of_previous(known))
    return replace(heart, surprise=jnp.minimum(heart.surprise, _LEAST_CHANGE_PENALTY - jnp.log(share + TINY)))
