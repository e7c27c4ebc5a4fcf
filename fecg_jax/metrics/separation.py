"""Scores for separated sources.

They are pure JAX, and ignore the sign, scale and order of the sources, which blind separation cannot recover.
A run that fails under a transformation returns zeros, and every score of such a run is NaN.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._runtime.tracing import is_traced, lenient
from ..bse.core.arrays import centre, dot, standardise, unit
from ..bse.core.checks import as_count, as_numbers, as_scalar, require_finite
from .beats import require_samples

_LONGEST_HALF_BEAT = 0.5  # seconds; a sample that is farther than this from every beat is not scored


def correlation(estimate: ArrayLike, benchmark: ArrayLike) -> Array:
    """The absolute value of the correlation between two signals.

    Args:
        estimate: `(..., samples)`.
        benchmark: `(..., samples)`. The leading axes of the two broadcast.

    Returns:
        A value from 0 to 1 for each pair. It is NaN if either signal is constant, as the source of a failed run is.

    Raises:
        ValueError: if the signals differ in length.

    >>> round(float(correlation([1.0, 2.0, 3.0], [6.0, 4.0, 2.0])), 3)
    1.0
    """
    a, b = _standardised(estimate, benchmark)
    return _nan_if_constant(jnp.abs(jnp.mean(a * b, axis=-1)), a, b)


def snr_db(estimate: ArrayLike, source: ArrayLike) -> Array:
    """The signal-to-noise ratio −10 log₁₀ E[(s − ŝ)²] of Zhang et al. 2009.

    Both signals are first scaled to unit variance, and their signs are aligned.

    Args:
        estimate: `(..., samples)`.
        source: the true source, `(..., samples)`. The leading axes of the two broadcast.

    Returns:
        Decibels for each pair; an unrelated source scores −3. It is NaN if either signal is constant, as the source
        of a failed run is.

    Raises:
        ValueError: if the signals differ in length.
    """
    a, b = _standardised(estimate, source)
    error = jnp.minimum(jnp.mean((a - b) ** 2, axis=-1), jnp.mean((a + b) ** 2, axis=-1))
    return _nan_if_constant(-10 * jnp.log10(jnp.maximum(error, float(jnp.finfo(error.dtype).eps) ** 2)), a, b)


@lenient
def sir_db(filter: ArrayLike, mixing: ArrayLike, sources: ArrayLike, wanted: int = 0) -> Array:
    """The signal-to-interference ratio: the power of the wanted source in a filter's output, over that of the others.

    Sensor noise does not count, so a filter can score higher than that of `methods.oracle`, which also reduces noise.

    Args:
        filter: `(..., channels)`.
        mixing: the true mixing matrix, `(channels, sources)`.
        sources: the true sources, `(sources, samples)`. They may differ in power, and be correlated.
        wanted: the row of the wanted source. It cannot be traced.

    Returns:
        Decibels for each filter. It is NaN for the zero filter of a failed run.

    Raises:
        ValueError: if the shapes do not fit, or `wanted` is not a row of `sources`.

    >>> round(float(sir_db([1.0, 0.1], [[1.0, 0.0], [0.0, 1.0]], [[1, -1, 1, -1], [1, 1, -1, -1]])))
    20
    """
    gains, (signals,) = _gains(filter, mixing), _floats(sources)
    if signals.ndim != 2 or len(signals) != gains.shape[-1]:
        raise ValueError(f"sources has shape {signals.shape}, but needs a row for each of {gains.shape[-1]} sources")
    if as_count(wanted, "wanted", least=0) >= len(signals):
        raise ValueError(f"wanted = {wanted} must be the row of a source, from 0 to {len(signals) - 1}")
    signals = centre(signals)
    target, others = gains[..., wanted, None] * signals[wanted], dot(gains.at[..., wanted].set(0), signals)
    return _ratio_db(jnp.mean(target**2, axis=-1), jnp.mean(others**2, axis=-1))


def beat_snr_db(source: ArrayLike, beats: ArrayLike, fs: float) -> Array:
    """The power of the part of a source that repeats at the beats, over the power of the rest.

    It needs no true source, so it can score a real recording that has reference beats. Each sample belongs to its
    nearest beat, if that is within 0.5 s. The part that repeats is the mean beat. Its power is corrected for the noise
    that remains in a mean, and is never taken to be below the standard error of that correction. So noise scores about
    −30 dB over a minute at 250 Hz, and −22 dB over 10 s. The score is differentiable with respect to `source`.

    Args:
        source: `(..., samples)`.
        beats: the sample indices of the beats, `(beats,)`, in any order. Those outside the source, such as the
            padding −1, are ignored.
        fs: the sampling rate in hertz. It cannot be traced.

    Returns:
        Decibels for each source. It is NaN for a constant source, as that of a failed run is, and for traced `beats`
        of which fewer than two are within the source.

    Raises:
        ValueError: if `beats` is not a vector, or is concrete and appears to be in seconds or has fewer than two beats
            within the source.

    >>> pulses = jnp.zeros(2500).at[::100].set(10.0)
    >>> round(float(beat_snr_db(pulses + jnp.sin(jnp.arange(2500.0) ** 2) / 5**0.5, range(0, 2500, 100), fs=250)))
    10
    """
    (signal,), slots, fs = _floats(source), as_numbers(beats, "beats"), as_scalar(fs, "fs", least=1)
    if not signal.ndim or slots.ndim != 1 or not slots.size:
        raise ValueError(
            f"source has shape {signal.shape} and beats {slots.shape}, but they must be (..., samples) and (beats,), "
            "with at least two beats; use jax.vmap for a batch of beats"
        )
    if not is_traced(slots):
        require_finite(slots, "beats")
        require_samples({"given": slots[slots >= 0]}, fs, tolerance=0)
        if len(np.unique(slots[(slots >= 0) & (slots < signal.shape[-1])])) < 2:
            raise ValueError(f"beats must have at least two sample indices from 0 to {signal.shape[-1] - 1}")
    return _beat_snr_db(signal, slots, round(_LONGEST_HALF_BEAT * fs))


@partial(jax.jit, static_argnums=2)
@lenient
def _beat_snr_db(source: Array, slots: Array, reach: int) -> Array:
    samples, offsets = source.shape[-1], jnp.arange(-reach, reach + 1)
    beats = jnp.sort(jnp.where((slots >= 0) & (slots < samples), jnp.round(slots), jnp.inf))[:, None]
    halves = jnp.diff(beats, axis=0, prepend=-jnp.inf, append=jnp.inf) / 2
    times = beats + offsets
    own = (offsets >= -halves[:-1]) & (offsets < halves[1:]) & (times >= 0) & (times < samples)
    own &= own.sum(axis=0) > 1
    epochs = jnp.where(own, standardise(source)[..., jnp.where(own, times, 0).astype(int)], 0.0)
    counts = jnp.maximum(own.sum(axis=0), 2)
    departures = jnp.where(own, epochs - epochs.sum(axis=-2, keepdims=True) / counts, 0.0)
    rest = jnp.sum(departures**2 * counts / (counts - 1), axis=(-2, -1))
    standard_error = rest * jnp.sqrt(2.0 * own.any(axis=0).sum()) / jnp.maximum(own.sum(), 1)
    return _ratio_db(jnp.maximum(jnp.sum(epochs**2, axis=(-2, -1)) - rest, standard_error), rest)


def _ratio_db(signal: Array, rest: Array) -> Array:
    """The ratio of two powers in decibels, limited to what the precision resolves. It is NaN if both are zero."""
    total, tiny = signal + rest, float(jnp.finfo(signal.dtype).eps) ** 2
    signal, rest = (jnp.maximum(power / jnp.where(total > 0, total, 1.0), tiny) for power in (signal, rest))
    return jnp.where(total > 0, 10 * (jnp.log10(signal) - jnp.log10(rest)), jnp.nan)


def performance_index(filter: ArrayLike, mixing: ArrayLike) -> Array:
    """The index `sum(|p|) / max(|p|) − 1` for `p = filter @ mixing`. It assumes sources of equal variance.

    Args:
        filter: `(..., channels)`.
        mixing: the true mixing matrix, `(channels, sources)`.

    Returns:
        A value for each filter: zero if it passes only one source, whichever that is. It is NaN for the zero filter
        of a failed run.

    Raises:
        ValueError: if the shapes do not fit.

    >>> float(performance_index([2.0, -0.5], [[1.0, 0.0], [0.0, 1.0]]))
    0.25
    """
    gains = jnp.abs(_gains(filter, mixing))
    largest = gains.max(axis=-1)
    return jnp.where(largest > 0, gains.sum(axis=-1) / jnp.where(largest > 0, largest, 1.0) - 1, jnp.nan)


def wold_index(unmixing: ArrayLike, mixing: ArrayLike) -> Array:
    """The index 10 log₁₀ ‖P − I‖² for `P = unmixing @ mixing`, with its rows ordered and scaled to a diagonal of ones.

    This is eq. 38 of Aghabozorgi & Almodarresi 2006 for one trial. The paper averages the squared norm over trials
    before it takes the logarithm.

    Args:
        unmixing: `(sources, channels)`.
        mixing: the true mixing matrix, `(channels, sources)`.

    Returns:
        Decibels; lower is better. It is NaN if a row of `unmixing` is zero or not finite, as after a failed run.

    Raises:
        ValueError: if the product is not a square matrix.
    """
    import optax  # imported here, because it is slow to import

    gains = _gains(unmixing, mixing)
    if gains.ndim != 2 or gains.shape[0] != gains.shape[1]:
        raise ValueError(f"unmixing @ mixing has shape {gains.shape}, but needs one row for each source")
    succeeded = jnp.isfinite(gains).all() & (gains != 0).any(axis=1).all()
    gains, tiny = unit(jnp.where(succeeded, gains, 1.0)), float(jnp.finfo(gains.dtype).eps) ** 2
    others = dot(gains**2, 1 - jnp.eye(len(gains), dtype=gains.dtype))
    error = jnp.where(gains != 0, others / jnp.maximum(gains**2, tiny), 1 / tiny)
    rows, columns = optax.assignment.hungarian_algorithm(jnp.minimum(error, 1e4))
    return jnp.where(succeeded, 10 * jnp.log10(jnp.maximum(error[rows, columns].sum(), tiny)), jnp.nan)


def _nan_if_constant(score: Array, a: Array, b: Array) -> Array:
    """`a` and `b` are standardised, which turns a constant into zeros."""
    return jnp.where((a != 0).any(axis=-1) & (b != 0).any(axis=-1), score, jnp.nan)


def _floats(*values: ArrayLike) -> list[Array]:
    return [jnp.asarray(value).astype(float) for value in values]


def _standardised(first: ArrayLike, second: ArrayLike) -> list[Array]:
    a, b = _floats(first, second)
    if not a.ndim or a.shape[-1:] != b.shape[-1:]:
        raise ValueError(f"the signals have shapes {a.shape} and {b.shape}, but need the same length on the last axis")
    return jnp.broadcast_arrays(standardise(a), standardise(b))


def _gains(filter: ArrayLike, mixing: ArrayLike) -> Array:
    a, b = _floats(filter, mixing)
    if b.ndim != 2 or a.shape[-1:] != b.shape[:1]:
        raise ValueError(f"a filter of shape {a.shape} does not fit a (channels, sources) mixing of shape {b.shape}")
    return dot(a, b)
