"""Filters, blocks and robust levels of fixed shape."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import dct, next_fast_len

from ...core.arrays import dot
from ...core.linalg import principal_rows

Function = TypeVar("Function", bound=Callable[..., Any])
MARGIN = 4.0  # seconds of padding in which a filter's response dies out before the FFT wraps it round
_MOST_COUNTED = 512  # values whose ranks are counted; beyond that XLA's slow sort wins


def lenient(function: Function) -> Function:
    """Trace under NumPy's rules for broadcasting and masks, whatever stricter ones the caller has set."""

    @wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **options)

    return cast(Function, wrapped)


def padded(x: Array, before: int, after: int, **how: Any) -> Array:
    """Pad the last axis."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)], **how)


def band_gain(frequency: Array, low: Any, high: Any = None) -> Array:
    """The response of Butterworth filters run forwards and backwards: of order 2 below, and 4 above."""
    gain = frequency**4 / (frequency**4 + low**4)
    return gain if high is None else gain / (1 + (frequency / high) ** 8)


def band_pass(x: Array, fs: float, low: Any, high: Any = None) -> Array:
    """A zero-phase filter."""
    size = next_fast_len(x.shape[-1] + round(MARGIN * fs), real=True)
    gain = band_gain(jnp.arange(size // 2 + 1) * (fs / size), low, high)
    return jnp.fft.irfft(jnp.fft.rfft(x, size) * gain, size)[..., : x.shape[-1]]


def resampled(spectrum: Array, before: int, after: int) -> Array:
    """The signal of ``after`` samples that has the real FFT of one of ``before`` samples."""
    shared = min(before, after) // 2 + 1
    fade = jnp.minimum((shared - 1 - jnp.arange(shared)) / (0.05 * shared), 1)  # a sharp edge would ring
    return jnp.fft.irfft(spectrum[..., :shared] * (fade * (after / before)), after)


def in_blocks(x: Array, size: int, fill: Any = 0) -> Array:
    """Split the last axis into blocks, filling the last."""
    return padded(x, 0, -x.shape[-1] % size, constant_values=fill).reshape(*x.shape[:-1], -1, size)


def stretched(values: Array, size: int, length: int) -> Array:
    """From a value for each block of ``size`` to ``length`` samples, by straight lines between the blocks' middles."""
    wide, place = padded(values, 1, 1, mode="edge")[..., None], (jnp.arange(size) + 0.5) / size - 0.5
    lines = wide[..., :-2, :] * jnp.maximum(-place, 0) + wide[..., 2:, :] * jnp.maximum(place, 0)
    return (lines + values[..., None] * (1 - jnp.abs(place))).reshape(*values.shape[:-1], -1)[..., :length]


def neighbours(x: Array, size: int) -> Array:
    """The ``size`` values centred on each, on a new last axis, with zeros beyond the ends."""
    return padded(x, size // 2, size // 2)[..., np.arange(x.shape[-1], dtype=np.int32)[:, None] + np.arange(size)]


def smooth(x: Array, size: int) -> Array:
    """A centred moving mean over an odd number of values, with zeros beyond the ends."""
    wide = padded(x.astype(float), size // 2, size // 2)
    if size <= 11:
        return sum((wide[..., k : k + x.shape[-1]] for k in range(1, size)), wide[..., : x.shape[-1]]) / size
    return jax.lax.reduce_window(wide, 0.0, jax.lax.add, (1,) * (x.ndim - 1) + (size,), (1,) * x.ndim, "valid") / size


def local_mean(values: Array, weights: Array, size: int) -> Array:
    """The weighted mean of the ``size`` values round each."""
    return smooth(values * weights, size) / (smooth(weights, size) + 1e-9)


def run_lengths(mask: Array) -> Array:
    """The length of the run of True that each entry is in; zero where it is False."""
    last, following = nearest(~mask)
    return jnp.where(mask, following - last - 1, 0)


def nearest(mask: Array) -> tuple[Array, Array]:
    """The index of the last True up to each entry, or −1, and of the first from it on, or the length."""
    index, axis = jnp.arange(mask.shape[-1], dtype=jnp.int32), mask.ndim - 1
    following = jax.lax.cummin(jnp.where(mask, index, len(index)), axis, reverse=True)
    return jax.lax.cummax(jnp.where(mask, index, -1), axis), following


def typical(values: Array, share: float = 0.5, otherwise: float = 1.0) -> Array:
    """A quantile of the positive values on the last axis, so that dead stretches and empty slots do not count."""
    count = jnp.sum(values > 0, axis=-1, keepdims=True)
    wanted = jnp.floor((1 - share) * (count - 0.5)).astype(int)  # how many may be larger
    if values.shape[-1] > _MOST_COUNTED:
        found = -jnp.take_along_axis(jnp.sort(-values), jnp.maximum(wanted, 0), axis=-1)[..., 0]
    else:
        larger = jnp.sum(values[..., :, None] > values[..., None, :], axis=-2)
        found = jnp.min(jnp.where(larger <= wanted, values, jnp.inf), axis=-1)
    return jnp.where(count[..., 0] > 0, found, otherwise)


def reduce_leads(x: Array, limit: int) -> Array:
    """The leading principal components, where there are more leads than the limit.

    They are mixed evenly again, so that a heart is seen on several of them, as it is on real leads.
    """
    if len(x) <= limit:
        return x
    start = jnp.asarray(np.random.default_rng(0).normal(size=(limit, len(x))), x.dtype)
    return dot(dot(jnp.asarray(dct(np.eye(limit), 4, norm="ortho"), x.dtype), principal_rows(dot(x, x.T), start)), x)


def pooled(x: Array, size: int) -> Array:
    """The sum of the ``size`` rows round each. Many rows must be of like size, as it is then a difference of sums."""
    if (rows := x.shape[-2]) <= _MOST_COUNTED:
        return dot((jnp.abs(jnp.arange(rows) - jnp.arange(rows)[:, None]) <= size // 2).astype(x.dtype), x)
    totals = jnp.cumsum(jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(size // 2 + 1, size // 2), (0, 0)]), axis=-2)
    return totals[..., size:, :] - totals[..., :-size, :]
