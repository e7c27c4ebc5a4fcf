"""An extended Kalman filter on a model of her beat (Sameni et al. 2007).

The state is the phase θ of her cycle and the lead's voltage, which follows a sum of Gaussians in θ. Both are observed:
the phase from her beats, and the voltage with the fetus and the noise on it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import dot
from ..core.checks import as_scalar
from ..core.linalg import inverse
from .canceller import Canceller

# The Gaussians crowd round the QRS, at a phase of zero. Each is as wide as the gap to its neighbours.
_SPREAD = np.linspace(-1, 1, 41)
CENTRES = np.pi * (0.25 * _SPREAD + 0.75 * _SPREAD**3)
WIDTHS = np.gradient(CENTRES)
_PACE_SPREAD, _PHASE_ERROR = 0.1, 0.02  # of her pace, relative; and of the observed phase, in radians
_RIDGE = 1e-4


def kalman(agility: float = 0.3) -> Canceller:
    """Subtract the filter's estimate. The voltage may stray from the model by ``agility`` times each step's change."""
    return Canceller(_kalman, {"agility": as_scalar(agility, "agility", least=0)})


def _wrapped(angle: Array) -> Array:
    return (angle + jnp.pi) % (2 * jnp.pi) - jnp.pi


def _bumps(phase: Array) -> Array:
    return jnp.exp(-0.5 * (_wrapped(phase[..., None] - CENTRES) / WIDTHS) ** 2)


def _kalman(x: Array, slots: Array, _: float, agility: Array) -> Array:
    time, count = jnp.arange(x.shape[1], dtype=float), jnp.sum(slots >= 0)
    beats = jnp.where(slots >= 0, slots, 2.0**30)
    after = jnp.clip(jnp.searchsorted(beats, time, side="right"), 1, jnp.maximum(count - 1, 1))
    paces = 2 * jnp.pi / jnp.maximum(beats[after] - beats[after - 1], 1)
    phases = _wrapped((time - beats[after - 1]) * paces)
    basis = _bumps(phases)
    gram = dot(basis.T, basis)
    heights = dot(dot(x, basis), inverse(gram + jnp.diag(_RIDGE * jnp.diag(gram) + 1e-6)))
    noises = jnp.mean((x - dot(heights, basis.T)) ** 2, axis=1) + 1e-12

    def one_lead(lead: Array, heights: Array, noise: Array) -> Array:
        def advance(state: Array, pace: Array) -> Array:
            return state + jnp.stack([pace, jnp.sum(heights * (_bumps(state[0] + pace) - _bumps(state[0])))])

        def step(belief: tuple[Array, Array], seen: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (state, spread), (phase, voltage, pace) = belief, seen
            (a, b), (c, d) = spread + jnp.diag(jnp.stack([_PHASE_ERROR**2, noise]))
            gain = dot(spread, jnp.array([[d, -b], [-c, a]]) / (a * d - b * c))
            state = state + dot(gain, jnp.stack([_wrapped(phase - state[0]), voltage - state[1]]))
            slopes, coming = jax.jacfwd(advance)(state, pace), advance(state, pace)
            strays = jnp.stack([(_PACE_SPREAD * pace) ** 2, (agility * (coming[1] - state[1])) ** 2 + 1e-4 * noise])
            spread = dot(dot(slopes, spread - dot(gain, spread)), slopes.T) + jnp.diag(strays)
            return (coming.at[0].set(_wrapped(coming[0])), spread), state[1]

        first = jnp.stack([phases[0], lead[0]]), jnp.diag(jnp.stack([_PHASE_ERROR**2, noise]))
        return lead - jax.lax.scan(step, first, (phases, lead, paces))[1]

    return jnp.where(count > 1, jax.vmap(one_lead)(x, heights, noises), x)
