"""Pure functions for training: the evidence at known beats, their likelihood, and the most likely beats."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime.compiling import stored_jit
from .._runtime.tracing import is_traced, lenient
from ..bse.core.arrays import inverse_root
from ..bse.core.checks import as_numbers, as_scalar, require_channels_first, require_finite
from .inputs import in_precision
from .rhythm import likelihood
from .rhythm.beats import EMPTY, used
from .rhythm.hsmm import viterbi
from .rhythm.matching import noise_model_of
from .rhythm.refitting import evidence_of, measure
from .settings import DEFAULTS, RATE, Heart, Settings
from .signal.windows import padded

MOST_EVIDENCE = 100.0  # The evidence is clipped to this log-likelihood ratio, so that its sums keep their precision.
# Labels that are further apart than this must be sample indices: no interval has this many seconds, and even at the
# lowest sampling rate every interval has more samples.
_SLOWEST_INTERVAL = 10.0


def track(evidence: ArrayLike, heart: Heart = DEFAULTS.fetal) -> Array:
    """Find the most likely beats with the Viterbi algorithm, on a hidden semi-Markov model of the rhythm. Pure.

    It finds a rhythm even in pure noise. In the chain, the judge decides whether to accept that rhythm.

    Args:
        evidence: `(samples,)`, the log-likelihood ratio of a beat at each sample at `RATE`, from a `Detection` or from
            your own model.
        heart: the prior on the rhythm.

    Returns:
        Increasing times in seconds, padded with −1 to a length that does not depend on the values of `evidence`.

    Raises:
        ValueError: if `evidence` is not a vector of finite numbers.

    Examples:
        >>> times = jax.jit(track)(jnp.where(jnp.arange(500) % 100 == 50, 9.0, -9.0))
        >>> [round(float(time), 3) for time in times[:7]]
        [0.2, 0.6, 1.0, 1.4, 1.8, -1.0, -1.0]
    """
    return _track(_vector(evidence, "evidence"), in_precision(heart))


@stored_jit()
@lenient
def _track(evidence: Array, heart: Heart) -> Array:
    beats = viterbi(jnp.clip(evidence.astype(float), -MOST_EVIDENCE, MOST_EVIDENCE), heart).beats
    return jnp.where(used(beats), beats, -1)


def evidence(signals: ArrayLike, beats: ArrayLike, settings: Settings = DEFAULTS) -> Array:
    """Compute the evidence for a beat at each sample, from a filter that is matched to known beats. Pure.

    This is the differentiable path for training. It fits the same matched filter as the chain, but it needs no search,
    tracker or judge, so it compiles several times faster than `detect`. The filter for each second is fitted to the
    beats of the other seconds, so a label cannot create its own evidence.

    Args:
        signals: `(leads, samples)` or `(samples,)` at `RATE`, without the maternal ECG: the result of `preprocess`,
            or your model's output for it. NaN marks missing samples.
        beats: the times of the true fetal beats in seconds, `(beats,)`. Negative ones are padding.
        settings: the chain's settings.

    Returns:
        `(samples,)`, the log-likelihood ratio of a beat at each sample. Pass it to `log_likelihood` or `track`.

    Raises:
        ValueError: if a shape is wrong, or the beats are plainly sample indices. Under a transformation, sample
            indices make the result NaN.

    Examples:
        >>> import fecg_jax as fj
        >>> recording = fj.simulate.abdominal(0)
        >>> beats = recording.fetal_beats / recording.fs
        >>> found = fj.steps.track(fj.steps.evidence(fj.preprocess(recording).signals, beats))
        >>> int((found >= 0).sum()) == len(beats)
        True
    """
    x, beats = as_numbers(signals, "signals"), _vector(beats, "beats", labels=True)
    x = x[None] if x.ndim == 1 else x
    require_channels_first(x.shape, "signals")
    _require_seconds(beats, x.shape[1])
    return _evidence(x, beats, in_precision(settings))


@stored_jit()
@lenient
def _evidence(x: Array, beats: Array, settings: Settings) -> Array:
    length, measured, heart = x.shape[1], jnp.isfinite(x), settings.fetal
    x = jnp.where(measured, x, 0).astype(float)
    x = x * jax.lax.stop_gradient(inverse_root(jnp.mean(x**2, axis=1, keepdims=True)))
    x, valid = (padded(array, 0, -length % settings.block_samples) for array in (x, measured.any(axis=0)))
    labels, noise = _as_slots(beats, length), noise_model_of(x, valid, None, heart, settings)
    rhythm = measure(noise, labels, used(labels).astype(float), heart, settings)
    return evidence_of(rhythm, valid)[:length] * jnp.where(_in_samples(jnp, beats, length), jnp.nan, 1)


def log_likelihood(
    evidence: ArrayLike, beats: ArrayLike, heart: Heart = DEFAULTS.fetal, *, tolerance: float | None = None
) -> Array:
    """Compute the log-probability of a series of beats under the model that `track` uses. Pure.

    Its negative is a loss for training.

    Args:
        evidence: `(samples,)`, the log-likelihood ratio of a beat at each sample at `RATE`, from a `Detection` or from
            your own model.
        beats: `(beats,)`, increasing times in seconds. Negative ones are padding, so you can pass `slots / fs`.
        heart: the prior on the rhythm. The result is differentiable with respect to it too.
        tolerance: how far a beat may be from its label, in seconds. The probability is summed over all paths that have
            one beat this close to each label, and no other beats. Real annotations need about 0.02, because they mark a
            different point of the QRS than the evidence does. By default each beat must be on the exact sample of its
            label. It cannot be traced.

    Returns:
        The natural logarithm of the probability, a scalar.

    Raises:
        ValueError: if a shape or the tolerance is wrong, or the beats are plainly sample indices. Under a
            transformation, sample indices make the result NaN.
    """
    evidence, beats = _vector(evidence, "evidence"), _vector(beats, "beats", labels=True)
    if is_traced(tolerance):
        raise ValueError("tolerance fixes shapes, so it cannot be traced; close over it")
    if tolerance is not None and (tolerance := as_scalar(tolerance, "tolerance", least=0)) > heart.longest / 2:
        raise ValueError(f"tolerance = {tolerance:g} is longer than a heartbeat; give it in seconds, as in 0.02")
    _require_seconds(beats, len(evidence))
    return _log_likelihood(evidence, beats, in_precision(heart), tolerance)


@stored_jit(static_argnums=(3,))
@lenient
def _log_likelihood(evidence: Array, beats: Array, heart: Heart, tolerance: float | None) -> Array:
    value = likelihood.log_likelihood(evidence.astype(float), _as_slots(beats, len(evidence)), heart, tolerance)
    return value * jnp.where(_in_samples(jnp, beats, len(evidence)), jnp.nan, 1)


def _as_slots(beats: Array, length: int) -> Array:
    """Sort the labels that lie within `length` samples, and append at least one empty slot."""
    inside = (beats >= 0) & (beats * RATE < length)
    return jnp.sort(jnp.append(jnp.where(inside, jax.lax.stop_gradient(beats), EMPTY), EMPTY))


def _require_seconds(beats: Any, length: int) -> None:
    if not is_traced(beats) and _in_samples(np, beats, length):
        raise ValueError(
            f"beats reach {beats.max():g}, but the signal lasts {length / RATE:g} s; "
            "they look like samples, and must be times in seconds, so divide them by fs"
        )


def _in_samples(arrays: Any, beats: Array, length: int) -> Array:
    """Whether the labels look like sample indices: most are past the end, and they are too far apart for seconds."""
    count, last = arrays.sum(beats >= 0), arrays.max(beats, initial=0)
    span = last - arrays.min(arrays.where(beats >= 0, beats, last), initial=last)
    return (2 * arrays.sum(beats * RATE >= length) > count) & (span > _SLOWEST_INTERVAL * (count - 1))


def _vector(values: ArrayLike, name: str, labels: bool = False) -> Any:
    vector = as_numbers(values, name)
    if vector.ndim != 1 or not (vector.size or labels):
        raise ValueError(f"evidence and beats must be vectors, but {name} has shape {vector.shape}; use jax.vmap")
    if not labels:
        require_finite(vector, name)
    return vector
