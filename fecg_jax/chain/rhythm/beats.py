"""Series of beats in a fixed number of slots, and the stretches of signal around them."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from ..settings import RATE
from ..shapes import BeatMask, Beats, PerBeat, Scalar, Signals
from ..signal.filters import delayed
from ..signal.statistics import TINY, capping_weights, weighted_mean
from ..signal.windows import around, laid_out, local_mean, running_sum, smooth

EMPTY = 1e6  # The time in seconds that marks an empty slot. Infinity would make gradients NaN.
_MOST_COMPARED = 2**20  # Above this many pairs of times, a binary search is faster than comparing them all.
_POOLED_BEATS = 31  # The subtracted template is the mean of this many beats, few enough to follow a moving heart.
_SIZES = 0.5, 1.5  # The template is scaled within these limits, so that it cannot fit another heart's beat too.
_COMPLEX_FADE = 0.3  # A subtracted complex fades out over this fraction of its reach, at each end.


def used(beats: Float[Array, "*slots"]) -> Bool[Array, "*slots"]:
    """Which slots hold a beat."""
    return beats < EMPTY / 2


def to_samples(beats: Beats, length: int, rate: float = RATE) -> Int[Array, " slots"]:
    """The nearest sample to each time."""
    return jnp.round(jnp.clip(beats * rate, 0, length - 1)).astype(jnp.int32)


def packed(
    values: Shaped[Array, " n"], keep: Bool[Array, " n"], fill: float = EMPTY, size: int | None = None
) -> Shaped[Array, " slots"]:
    """Move the values for which `keep` is True to the front of `size` slots, and fill the rest."""
    size = size or len(values)
    slots = jnp.where(keep, running_sum(keep.astype(jnp.int32)) - 1, size)
    return jnp.full(size, fill, values.dtype).at[slots].set(values, mode="drop")


def intervals(beats: Beats) -> PerBeat:
    """The seconds since the previous beat. It is zero in the first slot and in the empty ones."""
    return jnp.where(used(beats), jnp.diff(beats, prepend=beats[:1]), 0)


def bracket(beats: Beats, times: Float[Array, "*times"]) -> tuple[Int[Array, "*times"], Int[Array, "*times"]]:
    """The slots of the beats before and after each time. Outside the series, both are the slot of the nearest beat."""
    if beats.size * times.size < _MOST_COMPARED:
        after = jnp.sum(beats < times[..., None], axis=-1)
    else:
        after = jnp.searchsorted(beats, times)
    last = jnp.maximum(used(beats).sum() - 1, 0)
    return jnp.clip(after - 1, 0, last), jnp.minimum(after, last)


def closest(beats: Beats, times: Float[Array, "*times"]) -> Int[Array, "*times"]:
    """The slot of the beat nearest to each time."""
    before, after = bracket(beats, times)
    return jnp.where(times - beats[before] <= beats[after] - times, before, after)


def within(beats: Beats, reach: int, length: int) -> Bool[Array, " {length}"]:
    """Mark the samples that lie within `reach` samples of a beat."""
    inside = jnp.broadcast_to(((beats >= 0) & (beats * RATE < length))[:, None], (len(beats), 2 * reach + 1))
    return laid_out(inside.astype(float), to_samples(beats, length), reach, length) > 0


def complexes(x: Signals, beats: Beats, reach: int, rate: float = RATE) -> Float[Array, "leads slots span"]:
    """The samples within ``reach`` of each beat. Empty slots give zeros."""
    return around(x, to_samples(beats, x.shape[-1], rate), reach, reach) * used(beats)[:, None]


def mean_complex(shapes: Float[Array, "leads slots span"], weights: PerBeat | BeatMask) -> Float[Array, "leads span"]:
    """The weighted mean of some complexes."""
    return jnp.sum(shapes * weights[:, None], axis=1) / (weights.sum() + TINY)


def mean_beat(x: Signals, beats: Beats, reach: int, rate: float = RATE) -> Float[Array, "leads span"]:
    """The mean of the samples within ``reach`` of the beats."""
    return mean_complex(complexes(x, beats, reach, rate), used(beats))


def centre_of(shape: Float[Array, "leads span"]) -> Scalar:
    """The offset in seconds from the middle of a complex at `RATE` to its centre of energy, rounded to 1 ms."""
    time = (jnp.arange(shape.shape[1]) - shape.shape[1] // 2) / RATE
    energy = smooth(jnp.sum(shape**2, axis=0), 3)
    return jnp.round(weighted_mean(time, (energy / (energy.max() + TINY)) ** 2), 3)


def without(x: Signals, beats: Beats, weights: PerBeat | BeatMask, reach: int) -> Signals:
    """Subtract from each beat the weighted mean of the beats near it, after aligning and scaling that mean to fit."""
    at = to_samples(beats, x.shape[-1])
    late = jnp.clip(beats * RATE - at, -1, 1)
    shapes = delayed(complexes(x, beats, reach), -late)
    means = local_mean(shapes.mT, weights * capping_weights(jnp.sum(shapes**2, axis=(0, 2))), _POOLED_BEATS).mT
    sizes = jnp.sum(shapes * means, axis=(0, 2)) / (jnp.sum(means**2, axis=(0, 2)) + TINY)
    fade = jnp.minimum((reach + 1 - jnp.abs(jnp.arange(-reach, reach + 1))) / (_COMPLEX_FADE * reach), 1)
    fits = delayed(means, late) * fade * (jnp.clip(sizes, *_SIZES) * used(beats))[:, None]
    return x - laid_out(fits, at, reach, x.shape[-1])
