"""Blocks, sliding windows and runs along the last axis."""

import operator
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from ...bse.core.arrays import materialised

_MOST_UNROLLED = 11  # Up to this many terms, an explicit sum is faster than a windowed reduction.
# Up to this many values, a running sum or maximum compares all pairs. That is one kernel, where XLA's own takes six.
_MOST_PAIRED = 512
_WORD = 32  # The number of bits in a word of a packed mask.


def padded(x: Shaped[Array, "*rows n"], before: int, after: int, fill: float = 0) -> Shaped[Array, "*rows longer"]:
    """Pad the last axis."""
    return jax.lax.pad(x, np.array(fill, x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(before, after, 0)])


def take(x: Shaped[Array, " n"], at: Int[Array, "*places"]) -> Shaped[Array, "*places"]:
    """`x[at]` without bounds checks, for indices that are known to be in range."""
    return x.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)


def every(mask: Bool[Array, "*rows n"], size: int) -> Bool[Array, "*rows blocks"]:
    """Whether each block is all True. For small blocks a reduction would be several times slower."""
    if size > _MOST_UNROLLED:
        return in_blocks(mask, size, True).all(axis=-1)
    whole = padded(mask, 0, -mask.shape[-1] % size, True)
    return reduce(operator.and_, (whole[..., k::size] for k in range(size)))


def with_edges(x: Shaped[Array, "*rows n"]) -> Shaped[Array, "*rows n+2"]:
    """Repeat the first and the last value."""
    return jnp.concatenate([x[..., :1], x, x[..., -1:]], axis=-1)


def in_blocks(x: Shaped[Array, "*rows n"], size: int, fill: float = 0) -> Shaped[Array, "*rows blocks {size}"]:
    """Split the last axis into blocks, filling the last."""
    return padded(x, 0, -x.shape[-1] % size, fill).reshape(*x.shape[:-1], -1, size)


def stretched(values: Float[Array, "*rows blocks"], size: int, length: int) -> Float[Array, "*rows {length}"]:
    """Interpolate one value per block of `size` samples to `length` samples, linearly between the block centres."""
    wide, place = with_edges(values)[..., None], (np.arange(size, dtype=values.dtype) + 0.5) / size - 0.5
    lines = wide[..., :-2, :] * np.maximum(-place, 0) + wide[..., 2:, :] * np.maximum(place, 0)
    return (lines + values[..., None] * (1 - np.abs(place))).reshape(*values.shape[:-1], -1)[..., :length]


def neighbours(x: Shaped[Array, "*rows n"], size: int) -> Shaped[Array, "*rows n {size}"]:
    """The ``size`` values centred on each, on a new last axis, with zeros beyond the ends."""
    return around(x, jnp.arange(x.shape[-1], dtype=jnp.int32), size // 2, size // 2)


def around(x: Shaped[Array, "*rows n"], at: Int[Array, " places"], before: int, after: int) -> Shaped[Array, "..."]:
    """The stretch of `x` around each index, `(*rows, places, before + after + 1)`, with zeros outside `x`."""
    rows, length = x.ndim - 1, before + after + 1
    layout = jax.lax.GatherDimensionNumbers((*range(rows), rows + 1), (), (rows,))
    return jax.lax.gather(padded(x, before, after), at[:, None], layout, (*x.shape[:-1], length), mode="clip")


def laid_out(
    stretches: Float[Array, "*rows places span"], at: Int[Array, " places"], before: int, length: int
) -> Float[Array, "*rows {length}"]:
    """The transpose of `around`: add each stretch at its index to a signal of zeros."""
    blank = jax.ShapeDtypeStruct((*stretches.shape[:-2], length), stretches.dtype)
    return jax.linear_transpose(lambda x: around(x, at, before, stretches.shape[-1] - before - 1), blank)(stretches)[0]


def smooth(x: Shaped[Array, "*rows n"], size: int) -> Float[Array, "*rows n"]:
    """A centred moving mean over an odd number of values, with zeros beyond the ends."""
    wide, length = materialised(padded(x.astype(float), size // 2, size // 2)), x.shape[-1]
    if size <= _MOST_UNROLLED:
        terms = [jax.lax.slice_in_dim(wide, k, k + length, axis=-1) for k in range(size)]
        return sum(terms[1:], terms[0]) / size
    return jax.lax.reduce_window(wide, 0.0, jax.lax.add, (1,) * (x.ndim - 1) + (size,), (1,) * x.ndim, "valid") / size


def local_mean(values: Shaped[Array, "*rows n"], weights: Shaped[Array, " n"], size: int) -> Float[Array, "*rows n"]:
    """The weighted mean of the `size` values around each entry. It is zero where they have no weight."""
    return smooth(values * weights, size) / (smooth(weights, size) + 1e-9)


def running_sum(x: Shaped[Array, "*rows n"]) -> Shaped[Array, "*rows n"]:
    """The sum of each value and those before it."""
    if x.shape[-1] > _MOST_PAIRED:
        return jnp.cumsum(x, axis=-1)
    return jnp.sum(jnp.where(_is_not_after(x.shape[-1]), x[..., :, None], 0), axis=-2)


def running_max(x: Shaped[Array, "*rows n"], reverse: bool = False) -> Shaped[Array, "*rows n"]:
    """The largest of each value and those before it, or with `reverse` those after it."""
    if x.shape[-1] > _MOST_PAIRED:
        return jax.lax.cummax(x, x.ndim - 1, reverse)
    counted = _is_not_after(x.shape[-1])
    return jnp.max(jnp.where(counted.T if reverse else counted, x[..., :, None], x[..., None, :]), axis=-2)


def _is_not_after(length: int) -> Bool[Array, "{length} {length}"]:
    index = jnp.arange(length, dtype=jnp.int32)
    return index[:, None] <= index[None]


def nearest(mask: Bool[Array, "*rows n"]) -> tuple[Int[Array, "*rows n"], Int[Array, "*rows n"]]:
    """For each entry, the index of the last True at or before it (or −1), and of the first at or after it (or `n`).

    The mask is packed into words, and within a word these indices are found by counting zero bits. A running maximum,
    which is slow on a CPU, is then needed only over the words.
    """
    length, axis = mask.shape[-1], mask.ndim - 1
    bit = np.arange(_WORD, dtype=np.uint32)
    words = jnp.sum(in_blocks(mask, _WORD).astype(jnp.uint32) << bit, axis=-1, dtype=jnp.uint32)
    starts = jnp.arange(words.shape[-1], dtype=jnp.int32) * _WORD

    def zeros_above(bits: Array) -> Array:
        return jax.lax.clz(bits).astype(jnp.int32)

    def zeros_below(bits: Array) -> Array:
        return _WORD - 1 - zeros_above(bits & (~bits + 1))

    last = jax.lax.cummax(jnp.where(words > 0, starts + _WORD - 1 - zeros_above(words), -1), axis)
    first = jax.lax.cummin(jnp.where(words > 0, starts + zeros_below(words), length), axis, reverse=True)
    index = starts[:, None] + bit.astype(np.int32)
    up_to, from_on = words[..., None] << (_WORD - 1 - bit), words[..., None] >> bit
    before = jnp.where(up_to > 0, index - zeros_above(up_to), padded(last, 1, -1, -1)[..., None])
    after = jnp.where(from_on > 0, index + zeros_below(from_on), padded(first, -1, 1, length)[..., None])
    return before.reshape(*mask.shape[:-1], -1)[..., :length], after.reshape(*mask.shape[:-1], -1)[..., :length]


def run_ends(mask: Bool[Array, "*rows n"]) -> tuple[Int[Array, "*rows n"], Int[Array, "*rows n"]]:
    """The first index of the run of True that each entry is in, and the index after its last."""
    index = jnp.arange(mask.shape[-1], dtype=jnp.int32)
    return running_max(jnp.where(mask, 0, index + 1)), -running_max(-jnp.where(mask, len(index), index), reverse=True)


def run_lengths(mask: Bool[Array, "*rows n"]) -> Int[Array, "*rows n"]:
    """The length of the run of True that each entry is in; zero where it is False."""
    first, stop = run_ends(mask)
    return jnp.where(mask, stop - first, 0)
