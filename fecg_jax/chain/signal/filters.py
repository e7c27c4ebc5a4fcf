"""Zero-phase filters, resampling, and the interpolation of missing samples."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from ...bse.core.arrays import materialised
from ..settings import Number
from ..shapes import Signals
from .windows import nearest, padded

MARGIN = 4.0  # Seconds of padding, in which the slowest filter's response decays before the FFT wraps it around.
_RINGING = 1.0  # Seconds of padding that are enough for a band above a few hertz.
_BAND_FADE = 0.05  # Resampling fades out over this fraction of the band, because a sharp edge would ring.


def band_gain(frequency: Float[Array, " bins"], low: Number, high: Number | None = None) -> Float[Array, " bins"]:
    """The gain of a Butterworth high-pass of order 2 and low-pass of order 4, run forwards and backwards."""
    gain = frequency**4 / (frequency**4 + low**4)
    return gain if high is None else gain / (1 + (frequency / high) ** 8)


def band_pass(x: Signals, fs: float, low: Number, high: Number | None = None) -> Signals:
    """A zero-phase filter for a band above a few hertz."""
    from scipy.fft import next_fast_len  # here, because a stored program is not traced and starts faster without it

    size = next_fast_len(x.shape[-1] + round(_RINGING * fs), real=True)
    gain = band_gain(jnp.arange(size // 2 + 1) * (fs / size), low, high)
    return jnp.fft.irfft(jnp.fft.rfft(x, size) * gain, size)[..., : x.shape[-1]]


def resized(spectrum: Complex[Array, "*rows bins"], before: int, after: int) -> Complex[Array, "*rows {after}//2+1"]:
    """Convert the real FFT of `before` samples to that of the same signal, resampled to `after` samples."""
    shared = min(before, after) // 2 + 1
    fade = jnp.minimum((shared - 1 - jnp.arange(shared)) / (_BAND_FADE * shared), 1)
    return padded(spectrum[..., :shared] * (fade * (after / before)), 0, after // 2 + 1 - shared)


def resampled(x: Float[Array, "*rows n"], before: int, after: int) -> Float[Array, "*rows {after}"]:
    """Pad ``x`` with zeros to ``before`` samples, and resample that to ``after`` samples."""
    return jnp.fft.irfft(resized(jnp.fft.rfft(x, before), before, after), after)


def delayed(stretches: Float[Array, "*rows n span"], by: Float[Array, " n"]) -> Float[Array, "*rows n span"]:
    """Delay each stretch by its fraction of a sample, with a five-point Taylor series."""
    wide = materialised(padded(stretches, 2, 2))
    a, b, c, d, e = (wide[..., k : k + stretches.shape[-1]] for k in range(5))
    return c - by[:, None] * (8 * (d - b) - (e - a)) / 12 + by[:, None] ** 2 * (b + d - 2 * c) / 2


def bridged(x: Signals) -> Signals:
    """Interpolate linearly across NaN, wrapping from the last sample to the first. A lead of only NaN becomes zero."""
    index, length, present = jnp.arange(x.shape[1]), x.shape[1], materialised((x == x).astype(x.dtype))
    count = present.sum(axis=1, keepdims=True)
    has_holes = materialised(jnp.where(index >= count, present, 0)).sum() > 0

    def line(last: Array, following: Array) -> Signals:
        left, right = (
            jnp.take_along_axis(x, jnp.clip(at, 0, length - 1), axis=1, mode="promise_in_bounds")
            for at in (
                jnp.where(last < 0, last + length, last),
                jnp.where(following < length, following, following - length),
            )
        )
        left, right = jnp.where(count > 0, left, 0), jnp.where(count > 0, right, 0)
        return jnp.where(x == x, x, left + (right - left) * ((index - last) / jnp.maximum(following - last, 1)))

    def with_holes() -> Signals:
        last, following = materialised(nearest(materialised(x == x)))
        last = jnp.where(last < 0, last[:, -1:] - length, last)
        return line(last, jnp.where(following == length, following[:, :1] + length, following))

    def only_padded() -> Signals:
        return line(count.astype(int) - 1, jnp.full(count.shape, length))

    return jax.lax.cond(has_holes, with_holes, only_padded)
