"""Adaptive filters from a chest lead (Widrow et al. 1975). They need no beats, and that lead comes back as zeros."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import dot, inverse_root
from ..core.checks import as_count, as_scalar
from .canceller import Canceller

_PRIOR = 1e-2  # the energy that RLS believes it has seen at the start, beside a reference of unit power


def lms(chest: int = -1, taps: int = 21, rate: float = 0.1) -> Canceller:
    """Least mean squares from lead number ``chest``. The step is ``rate`` over the taps' usual and present energy."""
    return Canceller(_lms, {"rate": as_scalar(rate, "rate", least=0)}, _options(chest, taps))


def rls(chest: int = -1, taps: int = 21, memory: float = 5.0) -> Canceller:
    """Recursive least squares from lead number ``chest``, which forgets over ``memory`` seconds."""
    return Canceller(_rls, {"memory": as_scalar(memory, "memory", least=0.1)}, _options(chest, taps))


def _options(chest: int, taps: int) -> tuple[tuple[str, Any], ...]:
    return ("chest", as_count(chest, "chest", least=-256)), ("taps", as_count(taps, "taps"))


def _lms(x: Array, _: Array, __: float, rate: Array, chest: int, taps: int) -> Array:
    return _adapt(x, chest, taps, lambda state, u: (state, rate * u / (taps + jnp.sum(u * u))), ())


def _rls(x: Array, _: Array, fs: float, memory: Array, chest: int, taps: int) -> Array:
    keep = 1 - 1 / (memory * fs)

    def gain(inverse: Array, u: Array) -> tuple[Array, Array]:
        image = dot(inverse, u)
        scale = 1 / (keep + jnp.sum(u * image))
        inverse = inverse - scale * (image[:, None] * image)
        # It stops forgetting when it is as unsure as at the start, or directions without signal would overflow.
        return inverse / jnp.where(jnp.trace(inverse) < taps / _PRIOR, keep, 1), scale * image

    return _adapt(x, chest, taps, gain, jnp.eye(taps) / _PRIOR)


def _adapt(x: Array, chest: int, taps: int, gain: Callable[[Any, Array], tuple[Any, Array]], state: Any) -> Array:
    """The error of predicting each lead from the chest lead's samples around each moment."""
    if len(x) < 2 or not -len(x) <= chest < len(x):
        raise ValueError(f"chest = {chest} must be one of the {len(x)} leads, and there must be another")
    reference = jnp.pad(x[chest] * inverse_root(jnp.mean(x[chest] ** 2)), (taps // 2, taps // 2))

    def step(carry: tuple[Array, Any], now: tuple[Array, Array]) -> tuple[tuple[Array, Any], Array]:
        (weights, state), u = carry, jax.lax.dynamic_slice_in_dim(reference, now[0], taps)
        error, (state, direction) = now[1] - dot(weights, u), gain(state, u)
        return (weights + error[:, None] * direction, state), error

    errors = jax.lax.scan(step, (jnp.zeros((len(x), taps)), state), (jnp.arange(x.shape[1]), x.T))[1].T
    return errors.at[chest].set(0)
