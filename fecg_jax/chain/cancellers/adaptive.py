"""Adaptive filters that predict the maternal ECG from a chest lead (Widrow et al. 1975)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...bse.core.arrays import dot, inverse_root
from ...bse.core.checks import as_count, as_scalar
from .canceller import Canceller

_PRIOR = 1e-2  # RLS starts from this multiple of the identity as its correlation matrix; the chest lead has unit power


def lms(chest: int = -1, taps: int = 21, rate: float = 0.1) -> Canceller:
    """Cancel the maternal ECG with a least mean squares (LMS) filter from a chest lead (Widrow et al. 1975).

    Args:
        chest: the index of the chest lead among the leads. The default is the last lead.
        taps: the length of the filter in samples. It is centred on the current sample.
        rate: the step size. It is divided by the sum of the average and the current energy of the filter's input.

    Returns:
        A canceller. It ignores the maternal beats, and returns zeros for the chest lead.
    """
    return Canceller(_lms, {"rate": as_scalar(rate, "rate", least=0)}, _options(chest, taps))


def rls(chest: int = -1, taps: int = 21, memory: float = 5.0) -> Canceller:
    """Cancel the maternal ECG with a recursive least squares (RLS) filter from a chest lead.

    Args:
        chest: the index of the chest lead among the leads. The default is the last lead.
        taps: the length of the filter in samples. It is centred on the current sample.
        memory: the time constant with which the filter forgets old samples, in seconds; at least 0.1.

    Returns:
        A canceller. It ignores the maternal beats, and returns zeros for the chest lead.
    """
    return Canceller(_rls, {"memory": as_scalar(memory, "memory", least=0.1)}, _options(chest, taps))


def _options(chest: int, taps: int) -> tuple[tuple[str, Any], ...]:
    return ("chest", as_count(chest, "chest", least=-256)), ("taps", as_count(taps, "taps"))


def _lms(x: Array, _: Array, __: float, rate: Array, chest: int, taps: int) -> Array:
    return _adapt(x, chest, taps, lambda state, u: (state, rate * u / (taps + jnp.sum(u * u))), ())


def _rls(x: Array, _: Array, fs: float, memory: Array, chest: int, taps: int) -> Array:
    forgetting = 1 - 1 / (memory * fs)

    def gain(inverse: Array, u: Array) -> tuple[Array, Array]:
        image = dot(inverse, u)
        scale = 1 / (forgetting + jnp.sum(u * image))
        inverse = inverse - scale * (image[:, None] * image)
        # Stop forgetting when the inverse is as large as at the start. Directions with no signal would overflow.
        return inverse / jnp.where(jnp.trace(inverse) < taps / _PRIOR, forgetting, 1), scale * image

    return _adapt(x, chest, taps, gain, jnp.eye(taps) / _PRIOR)


def _adapt(x: Array, chest: int, taps: int, gain: Callable[[Any, Array], tuple[Any, Array]], state: Any) -> Array:
    """Predict each lead from the chest lead's samples around the same time, and return the prediction error."""
    if len(x) < 2 or not -len(x) <= chest < len(x):
        raise ValueError(
            f"chest = {chest} must be the index of one of the {len(x)} leads, and at least two leads are needed"
        )
    reference = jnp.pad(x[chest] * inverse_root(jnp.mean(x[chest] ** 2)), (taps // 2, taps // 2))

    def step(carry: tuple[Array, Any], now: tuple[Array, Array]) -> tuple[tuple[Array, Any], Array]:
        (weights, state), u = carry, jax.lax.dynamic_slice_in_dim(reference, now[0], taps)
        error, (state, direction) = now[1] - dot(weights, u), gain(state, u)
        return (weights + error[:, None] * direction, state), error

    errors = jax.lax.scan(step, (jnp.zeros((len(x), taps)), state), (jnp.arange(x.shape[1]), x.T))[1].T
    return errors.at[chest].set(0)
