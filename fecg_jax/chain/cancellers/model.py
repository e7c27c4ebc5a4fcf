"""An extended Kalman filter on a model of the maternal beat (Sameni et al. 2007).

The state is the phase θ of the maternal cycle and the lead's voltage, which is modelled as a sum of Gaussians in θ.
Both are observed. The phase comes from the maternal beats. The measured voltage also contains the fetal ECG and noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...bse.core.arrays import dot
from ...bse.core.checks import as_scalar
from ...bse.core.linalg import inverse
from .canceller import Canceller

# The Gaussians are densest around the QRS, at phase zero. Each is as wide as the distance to its neighbours.
_SPREAD = np.linspace(-1, 1, 41)
CENTRES = np.pi * (0.25 * _SPREAD + 0.75 * _SPREAD**3)
WIDTHS = np.gradient(CENTRES)
_PACE_SPREAD = 0.1  # the relative standard deviation of the phase's advance per sample
_PHASE_ERROR = 0.02  # radians: the standard deviation of the observed phase
_FIT_RIDGE = 1e-4


def kalman(agility: float = 0.3) -> Canceller:
    """Cancel the maternal ECG with an extended Kalman filter (EKF; Sameni et al. 2007).

    The filter models the maternal beat in each lead as a sum of Gaussians, and its estimate is subtracted.

    Args:
        agility: how far the voltage may deviate from the model in one sample, as a multiple of the change that the
            model predicts. Larger values follow the measured signal more closely.

    Returns:
        A canceller. With fewer than two maternal beats it returns the signals unchanged.
    """
    return Canceller(_kalman, {"agility": as_scalar(agility, "agility", least=0)})


def _wrapped(angle: Array) -> Array:
    return (angle + jnp.pi) % (2 * jnp.pi) - jnp.pi


def _gaussians(phase: Array) -> Array:
    return jnp.exp(-0.5 * (_wrapped(phase[..., None] - CENTRES) / WIDTHS) ** 2)


def _fit_heights(x: Array, basis: Array) -> Array:
    """Ridge regression with one step of iterative refinement, because overlapping Gaussians amplify rounding errors."""
    gram = dot(basis.T, basis)
    ridge = _FIT_RIDGE * jnp.diag(gram) + 1e-6
    solver = inverse(gram + jnp.diag(ridge))
    heights = dot(dot(x, basis), solver)
    return heights + dot(dot(x - dot(heights, basis.T), basis) - ridge * heights, solver)


def _kalman(x: Array, slots: Array, _: float, agility: Array) -> Array:
    time, count = jnp.arange(x.shape[1], dtype=float), jnp.sum(slots >= 0)
    beats = jnp.where(slots >= 0, slots, 2.0**30)
    after = jnp.clip(jnp.searchsorted(beats, time, side="right"), 1, jnp.maximum(count - 1, 1))
    paces = 2 * jnp.pi / jnp.maximum(beats[after] - beats[after - 1], 1)
    phases = _wrapped((time - beats[after - 1]) * paces)
    basis = _gaussians(phases)
    heights = _fit_heights(x, basis)
    noises = jnp.mean((x - dot(heights, basis.T)) ** 2, axis=1) + 1e-12

    def one_lead(lead: Array, heights: Array, noise: Array) -> Array:
        def advance(state: Array, pace: Array) -> Array:
            return state + jnp.stack([pace, jnp.sum(heights * (_gaussians(state[0] + pace) - _gaussians(state[0])))])

        def step(
            belief: tuple[Array, Array], observed: tuple[Array, Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            (state, covariance), (phase, voltage, pace) = belief, observed
            (a, b), (c, d) = covariance + jnp.diag(jnp.stack([_PHASE_ERROR**2, noise]))
            gain = dot(covariance, jnp.array([[d, -b], [-c, a]]) / (a * d - b * c))
            state = state + dot(gain, jnp.stack([_wrapped(phase - state[0]), voltage - state[1]]))
            jacobian, predicted = jax.jacfwd(advance)(state, pace), advance(state, pace)
            process_noise = jnp.stack(
                [(_PACE_SPREAD * pace) ** 2, (agility * (predicted[1] - state[1])) ** 2 + 1e-4 * noise]
            )
            covariance = dot(dot(jacobian, covariance - dot(gain, covariance)), jacobian.T) + jnp.diag(process_noise)
            return (predicted.at[0].set(_wrapped(predicted[0])), covariance), state[1]

        first = jnp.stack([phases[0], lead[0]]), jnp.diag(jnp.stack([_PHASE_ERROR**2, noise]))
        return lead - jax.lax.scan(step, first, (phases, lead, paces))[1]

    return jnp.where(count > 1, jax.vmap(one_lead)(x, heights, noises), x)
