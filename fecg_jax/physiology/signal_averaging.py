"""Average the regular fetal beats, in groups whose differences show the noise of the average."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.tracing import lenient
from ..bse.core.arrays import dot
from ..chain.rhythm.beats import EMPTY, intervals, used
from ..chain.settings import FETAL_QRS_REACH, WIDE_RATE
from ..chain.signal.statistics import median_of, positive_median, weighted_mean
from ..chain.signal.windows import neighbours, padded

# The time axis of the averaged beat, in seconds from the beat. It holds the longest PR and QT intervals, wherever in
# the QRS the beats are marked.
TIME = np.arange(-170, 330) / WIDE_RATE
GROUPS = 8
_SIGNS = np.kron(np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]), [[1, 1], [1, -1]])  # a Hadamard matrix
_SUBSETS = np.vstack([_SIGNS > 0, _SIGNS[1:] < 0])  # of the groups: first all of them, and then each balanced half
_ECTOPIC_CHANGE = 0.15  # the relative change from the neighbouring intervals that marks a beat as ectopic
_ECTOPIC_MISFIT = 3.0  # a QRS is ectopic if it differs from the median QRS by this many times the usual amount


class BeatSums(NamedTuple):
    """Sums over the regular beats of a stretch of signal. The sums of several stretches can be added."""

    beats: Array  # (groups, leads, time), weighted
    weights: Array  # (groups, leads, 1)
    number: Array  # of beats
    seconds: Array  # the sum of the RR intervals
    rr_histogram: Array  # (time,), weighted: the RR intervals on both sides of the beats, in samples at `WIDE_RATE`


@lenient
def sum_beats(ecg: Array, slots: Array, fs: Any) -> BeatSums:
    """Sum the regular beats of `(leads, samples)`. Noisy beats get a lower weight, and ectopic beats are left out."""
    beats = jnp.where(slots >= 0, slots / fs, EMPTY)
    rr_before = intervals(beats)
    usual, rr_after = positive_median(neighbours(rr_before, 9)), padded(rr_before[1:], 0, 1)
    rr = jnp.stack([rr_before, rr_after])
    regular = used(beats) & (jnp.abs(rr - usual).max(axis=0) < _ECTOPIC_CHANGE * usual)
    place = slots[:, None] + jnp.asarray(TIME, float) * fs
    regular &= (place[:, 0] >= 0) & (place[:, -1] < ecg.shape[1] - 1)
    index = jnp.floor(place).astype(int)
    shapes = ecg[:, index] + (ecg[:, index + 1] - ecg[:, index]) * (place - index)
    shapes = jnp.where(regular[:, None], shapes - shapes.mean(axis=-1, keepdims=True), 0)

    recorded = jnp.mean(ecg[:, index[:, ::8]] != 0, axis=-1) > 0.9
    size = jax.lax.stop_gradient(jnp.abs(shapes).max(axis=(1, 2), keepdims=True))
    errors = ((shapes - median_of(shapes.mT, regular)[:, None]) / jnp.where(size > 0, size, 1)) ** 2
    misfit, in_qrs = (
        jnp.mean(errors, axis=-1, where=span) * regular for span in (None, np.abs(TIME) < FETAL_QRS_REACH)
    )
    qrs_misfit = jnp.mean(in_qrs / positive_median(in_qrs)[:, None], axis=0)
    ectopic = qrs_misfit >= _ECTOPIC_MISFIT * positive_median(qrs_misfit)
    regular &= ~ectopic
    # A beat's window may reach the next QRS. If that one is ectopic, the mean of the other beats replaces it.
    reached = padded(ectopic, -1, 1)[:, None] & (rr_after[:, None] - FETAL_QRS_REACH < jnp.asarray(TIME, float))
    others = weighted_mean(shapes.swapaxes(1, 2), (regular[:, None] & ~reached).T)
    shapes = jnp.where(reached, others[:, None], shapes)

    level = positive_median(misfit)[:, None]
    weights = jax.lax.stop_gradient(level / jnp.maximum(misfit, level / 2)) * (regular & recorded)
    members = (jnp.cumsum(regular) % GROUPS == jnp.arange(GROUPS)[:, None]) * weights[:, None]
    bins = jnp.maximum(1 - jnp.abs(rr[..., None] * WIDE_RATE - jnp.arange(len(TIME))), 0).mean(axis=0)
    return BeatSums(
        beats=dot(members, shapes).swapaxes(0, 1),
        weights=members.sum(axis=-1).T[..., None],
        number=regular.sum(),
        seconds=jnp.sum(rr_before * regular),
        rr_histogram=dot(weights.sum(axis=0), bins),
    )


def subset_means(sums: BeatSums) -> Array:
    """The mean of all beats, and then that of each half-sample: `(15, leads, time)`.

    The difference between a half-sample's mean and the full mean is as large as the noise in the full mean.
    """
    subsets = jnp.asarray(_SUBSETS, float)
    totals, weights = (jnp.tensordot(subsets, part, 1, precision="highest") for part in (sums.beats, sums.weights))
    return totals / jnp.where(weights > 0, weights, 1)
