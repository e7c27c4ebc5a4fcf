"""A heart as a rotating current dipole in a uniform conductor, measured by electrodes on the surface."""

import jax
import jax.numpy as jnp
from jax import Array

from ..bse.core.arrays import dot, unit
from .waves import Waves, wave_trains

_SHORTEST_BEAT = 0.18  # seconds
_FAR = 1e5  # seconds: a time far outside any recording
_ELECTRODE_RING, _BELLY_RADIUS = 0.09, 0.16  # metres
# The direction of the dipole during the P, Q, R, S and T waves. During the QRS it traces a loop.
_AXES = ((0.6, 0.3, -0.7), (0.7, -0.6, -0.3), (0.6, -0.1, -0.8), (0.3, 0.8, -0.5), (0.6, 0.4, -0.7))


def beat_times(
    key: Array,
    duration: float,
    bpm: jax.Array | float,
    variability: jax.Array | float,
    premature: jax.Array | float = 0.0,
    pauses: jax.Array | float = 0.0,
    dip: jax.Array | float = 0.0,
) -> Array:
    """Draw beat times in seconds. They start before the recording and end after it."""
    start_key, drift_key, event_key = jax.random.split(key, 3)
    count = int(duration / _SHORTEST_BEAT) + 16

    def next_beat(
        state: tuple[Array, Array, Array], draws: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array, Array], Array]:
        (time, drift, was_early), (shock, chance) = state, draws
        drift = 0.95 * drift + (1 - 0.95**2) ** 0.5 * shock
        rate = jnp.maximum(bpm - dip * jnp.exp(-0.5 * ((time - duration / 2) / 6) ** 2), 30)
        early = ~was_early & (chance < premature)
        factor = jnp.where(early, 0.67, jnp.where(was_early, 1.2, jnp.where(chance > 1 - pauses, 2.0, 1.0)))
        time = time + jnp.maximum(60 / rate * jnp.exp(variability * drift) * factor, _SHORTEST_BEAT)
        return (time, drift, early), time

    first = -1.5 - jax.random.uniform(start_key), jnp.zeros(()), jnp.array(False)
    draws = jax.random.normal(drift_key, (count,)), jax.random.uniform(event_key, (count,))
    beats = jax.lax.scan(next_beat, first, draws)[1]
    return jnp.concatenate([first[0][None], beats])


def given_times(times: Array) -> Array:
    """Convert the user's beat times to the form of `beat_times`.

    The padding is moved far beyond the end of the recording, and one distant beat is added at each end.
    """
    inside = jnp.sort(jnp.where(times < 0, _FAR, times))
    return jnp.pad(inside, 1, constant_values=(-_FAR, _FAR))


def as_slots(beats: Array, fs: float, samples: int) -> Array:
    """Convert beat times in seconds to sorted sample indices, padded with −1."""
    index = jnp.round(jnp.clip(beats * fs, -1, samples)).astype(jnp.int32)
    ordered = jnp.sort(jnp.where(index < 0, samples, index))
    return jnp.where(ordered < samples, ordered, -1)


def place_electrodes(key: Array, leads: int) -> Array:
    """Place electrodes at random on a ring around the navel. The last one is the reference, above the pubis."""
    turn, reach = jax.random.uniform(key, (2, leads))
    angle = 2 * jnp.pi * (jnp.arange(leads, dtype=float) + turn) / leads
    radius = _ELECTRODE_RING * (0.6 + 0.4 * reach)
    across, up = jnp.append(radius * jnp.cos(angle), 0.0), jnp.append(radius * jnp.sin(angle), -0.12)
    return jnp.stack([across, jnp.sqrt(_BELLY_RADIUS**2 - across**2 - up**2) - _BELLY_RADIUS, up], axis=1)


def rotate_columns(vectors: Array, axis: Array, angle: Array) -> Array:
    """Rotate each column of `vectors` about `axis` by its own angle (Rodrigues' formula)."""
    along = axis[:, None] * dot(axis, vectors)[None]
    return (
        along
        + (vectors - along) * jnp.cos(angle)[None]
        + jnp.cross(axis[:, None], vectors, axis=0) * jnp.sin(angle)[None]
    )


def rotation_matrix(vector: Array) -> Array:
    """Convert a rotation vector to a matrix. The derivative is finite at zero."""
    angle, cross = jnp.sqrt(jnp.sum(vector**2) + 1e-12), jnp.cross(jnp.eye(3, dtype=vector.dtype), vector[None])
    return jnp.eye(3) + jnp.sin(angle) / angle * cross + 2 * (jnp.sin(angle / 2) / angle) ** 2 * dot(cross, cross)


def dipole_of(
    key: Array, beats: Array, time: Array, waves: Waves, tilt: float, sway: Array, sizes: Array | None = None
) -> Array:
    """Compute a heart's dipole over time, `(3, samples)`.

    The heart is rotated from its usual orientation by a random angle of up to `tilt`, and at each sample by a further
    angle `sway`. Both are in radians.
    """
    pose, size = jax.random.split(key)
    lie, hinge = unit(jax.random.normal(pose, (2, 3)))
    axes = rotate_columns(unit(jnp.array(_AXES)).T, lie, tilt * jax.random.uniform(size, (1,)))
    return rotate_columns(dot(axes, wave_trains(beats, time, waves, sizes)), hinge, sway)


def potentials(electrodes: Array, heart: Array, dipole: Array) -> Array:
    """Compute each electrode's potential relative to the reference, `(leads, samples)`, in arbitrary units."""
    offset = electrodes - heart[None]
    field = offset / jnp.linalg.norm(offset, axis=1, keepdims=True) ** 3
    return dot(field[:-1] - field[-1:], dipole)


def at_level(signals: Array, rms: jax.Array | float) -> Array:
    """Scale all leads by one factor, so that their overall root mean square is `rms`."""
    return signals * rms / jnp.sqrt(jnp.maximum(signals.var(axis=1).mean(), 1e-30))
