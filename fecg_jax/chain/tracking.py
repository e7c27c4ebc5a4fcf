"""The tracker for users' own evidence: the best beats, and the likelihood of given ones. Both are pure."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.checks import as_numbers, as_scalar, require_finite
from ..runtime.tracing import is_traced, lenient
from .inputs import in_precision
from .rhythm import likelihood
from .rhythm.beats import EMPTY, used
from .rhythm.hsmm import viterbi
from .settings import DEFAULTS, RATE, Heart

SUREST = 100.0  # log-likelihood ratio, beyond which evidence is clipped so that its sums keep their digits
_SLOWEST_INTERVAL = 10.0  # seconds; at the lowest sampling rate, the fastest heart's interval has more samples


def track(evidence: ArrayLike, heart: Heart = DEFAULTS.fetal) -> Array:
    """The most likely beats, by Viterbi's pass over a hidden semi-Markov model of the rhythm. Pure.

    It finds a rhythm in any noise; a judge says whether to believe it.

    Args:
        evidence: the log-likelihood ratio for a beat at each sample, at `RATE`: a `Detection`'s, or your own model's.
        heart: the prior on the rhythm.

    Returns:
        Rising times in seconds, padded with −1 to a length that depends only on that of ``evidence``.

    >>> times = jax.jit(track)(jnp.where(jnp.arange(500) % 100 == 50, 9.0, -9.0))
    >>> [round(float(time), 3) for time in times[:7]]
    [0.2, 0.6, 1.0, 1.4, 1.8, -1.0, -1.0]
    """
    return _track(_vector(evidence, "evidence"), in_precision(heart))


@jax.jit
@lenient
def _track(evidence: Array, heart: Heart) -> Array:
    beats = viterbi(jnp.clip(evidence.astype(float), -SUREST, SUREST), heart).beats
    return jnp.where(used(beats), beats, -1)


def log_likelihood(
    evidence: ArrayLike, beats: ArrayLike, heart: Heart = DEFAULTS.fetal, *, tolerance: float | None = None
) -> Array:
    """The log-probability that `track`'s model gives to a series of beats. Pure; its negative is a loss for training.

    Args:
        evidence: the log-likelihood ratio for a beat at each sample, at `RATE`: a `Detection`'s, or your own model's.
        beats: rising times in seconds. Negative ones are padding, so ``slots / fs`` will do.
        heart: the prior on the rhythm, which has a gradient too.
        tolerance: in seconds. It sums over every path that has a beat this near to each label, and no other beat. Real
            annotations need about 0.02, as they mark another point of the QRS than the evidence does. Without it each
            label must be on its exact sample. It cannot be traced.

    Raises:
        ValueError: if the beats are plainly sample indices. Under a transformation the result is then NaN.
    """
    evidence, beats = _vector(evidence, "evidence"), _vector(beats, "beats", labels=True)
    if is_traced(tolerance):
        raise ValueError("tolerance fixes shapes, so it cannot be traced; close over it")
    if tolerance is not None and (tolerance := as_scalar(tolerance, "tolerance", least=0)) > heart.longest / 2:
        raise ValueError(f"tolerance = {tolerance:g} is longer than a heartbeat; give it in seconds, as in 0.02")
    if not is_traced(beats) and _in_samples(np, beats, len(evidence)):
        raise ValueError(
            f"beats reach {beats.max():g}, but the evidence lasts {len(evidence) / RATE:g} s; "
            "they look like samples, and must be times in seconds, so divide them by fs"
        )
    return _log_likelihood(evidence, beats, in_precision(heart), tolerance)


@partial(jax.jit, static_argnums=3)
@lenient
def _log_likelihood(evidence: Array, beats: Array, heart: Heart, tolerance: float | None) -> Array:
    inside = (beats >= 0) & (beats * RATE < len(evidence))
    labels = jnp.sort(jnp.append(jnp.where(inside, beats, EMPTY), EMPTY))
    value = likelihood.log_likelihood(evidence.astype(float), labels, heart, tolerance)
    return value * jnp.where(_in_samples(jnp, beats, len(evidence)), jnp.nan, 1)


def _in_samples(arrays: Any, beats: Array, length: int) -> Array:
    """Whether most labels are past the end, and further apart than any heart's beats."""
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
