"""Abdominal recordings: two moving cardiac dipoles in a uniform conductor, seen from electrodes on its surface."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import dot, is_traced, unit
from ..core.checks import as_count, as_key, as_scalar
from .waves import FETAL, MATERNAL, Waves, band_noise, from_decibels, wave_trains

_SHORTEST_BEAT = 0.18  # seconds
_MATERNAL_MICROVOLTS = 20.0  # root mean square, which puts her R waves near 100 µV
# Metres from the navel: across, out of the belly, and towards the head.
_MATERNAL_HEART, _FETAL_HEART, _ELECTRODE_RING, _BELLY_RADIUS = (0.04, -0.09, 0.28), (0.0, -0.07, -0.02), 0.09, 0.16
# The direction of the dipole in each of the P, Q, R, S and T waves: the QRS turns through a loop.
_AXES = ((0.6, 0.3, -0.7), (0.7, -0.6, -0.3), (0.6, -0.1, -0.8), (0.3, 0.8, -0.5), (0.6, 0.4, -0.7))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Abdominal:
    """A simulated recording, in µV.

    Attributes:
        signals: ``(leads, samples)``.
        fetal_ecg, maternal_ecg: the two hearts' parts of it.
        fetal_slots, maternal_slots: the beats' sample indices, padded with −1 to a fixed length for ``vmap``.
        fs: the sampling rate in hertz.
    """

    signals: Array
    fetal_ecg: Array
    maternal_ecg: Array
    fetal_slots: Array
    maternal_slots: Array
    fs: float = field(metadata={"static": True})

    @property
    def fetal_beats(self) -> np.ndarray:
        """The fetal beats of one concrete recording, without the padding."""
        return _unpadded(self.fetal_slots)

    @property
    def maternal_beats(self) -> np.ndarray:
        """The maternal beats of one concrete recording, without the padding."""
        return _unpadded(self.maternal_slots)


def _unpadded(slots: Array) -> np.ndarray:
    if slots.ndim != 1:
        raise ValueError("a batch of recordings has beat lists of unequal length; take one recording, or use the slots")
    return np.asarray(slots, np.int64)[np.asarray(slots) >= 0]


def abdominal(
    key: Array | int,
    duration: float = 60.0,
    fs: float = 1000.0,
    leads: int = 4,
    *,
    fetus: bool = True,
    fetal_bpm: float = 140.0,
    maternal_bpm: float = 80.0,
    variability: float = 0.03,
    fetal_db: float = -14.0,
    snr_db: float = 3.0,
    wander_db: float = 0.0,
    mains_db: float = -20.0,
    mains_hz: float = 50.0,
    movement: float = 0.0,
    premature: float = 0.0,
    pauses: float = 0.0,
    deceleration: float = 0.0,
) -> Abdominal:
    """Simulate ``duration`` seconds of a recording. The keyword arguments may be traced.

    Args:
        fetus: False leaves the fetus out, and all else as it is.
        fetal_bpm, maternal_bpm: the mean heart rates, 30 to 300.
        variability: the relative standard deviation of both rates.
        fetal_db: the power of the fetal ECG over the maternal, across the leads.
        snr_db: the power of the fetal ECG over the muscle, electrode and sensor noise.
        wander_db, mains_db: the powers of baseline wander and of mains hum at ``mains_hz``, over the maternal ECG.
        movement: the angle, in radians, through which the fetus turns during the recording.
        premature: the share of fetal beats that come a third early, each followed by a longer interval.
        pauses: the share of fetal beats that are dropped.
        deceleration: how many bpm the fetal rate dips by, for some 20 s in the middle.
    """
    fs, duration = as_scalar(fs, "fs", least=100), as_scalar(duration, "duration", least=1)
    bounded = {
        "fetal_bpm": (fetal_bpm, 30, 300),
        "maternal_bpm": (maternal_bpm, 30, 300),
        "variability": (variability, 0, 0.3),
        "premature": (premature, 0, 1),
        "pauses": (pauses, 0, 1),
        "deceleration": (deceleration, 0, 270),
    }
    free = {"fetal_db": fetal_db, "snr_db": snr_db, "wander_db": wander_db, "mains_db": mains_db}
    free |= {"mains_hz": mains_hz, "movement": movement}
    for name, (value, least, most) in bounded.items():
        if not is_traced(value) and not least <= value <= most:
            raise ValueError(f"{name} = {value} must be from {least} to {most}")
        free[name] = value
    numbers = {name: as_scalar(value, name) for name, value in free.items()}
    return _simulate(as_key(key), round(duration * fs), fs, as_count(leads, "leads"), fetus, numbers)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _simulate(key: Array, samples: int, fs: float, leads: int, fetus: Array, p: dict[str, Array]) -> Abdominal:
    keys, duration = iter(jax.random.split(key, 9)), samples / fs
    time = jnp.arange(samples, dtype=float) / fs
    electrodes = _electrodes(next(keys), leads)

    maternal_beats = _beats(next(keys), duration, p["maternal_bpm"], p["variability"])
    breath = jnp.sin(2 * jnp.pi * (0.25 * time + jax.random.uniform(next(keys))))
    dipole = _dipole(next(keys), maternal_beats, time, MATERNAL, 0.3, 0.08 * breath) * (1 + 0.05 * breath)[None]
    mother = _at_level(_potentials(electrodes, jnp.array(_MATERNAL_HEART), dipole), _MATERNAL_MICROVOLTS)

    beats = _beats(
        next(keys), duration, p["fetal_bpm"], p["variability"], p["premature"], p["pauses"], p["deceleration"]
    )
    dipole = _dipole(next(keys), beats, time, FETAL, jnp.pi, p["movement"] * time / duration)
    place = jnp.array(_FETAL_HEART) + jax.random.uniform(next(keys), (3,), minval=-0.02, maxval=0.02)
    level = _MATERNAL_MICROVOLTS * from_decibels(p["fetal_db"])
    child = jnp.where(fetus, _at_level(_potentials(electrodes, place, dipole), level), 0.0)

    noise = _noise(next(keys), leads, time, fs, level / from_decibels(p["snr_db"]), p)
    fetal_slots = jnp.where(fetus, _slots(beats, fs, samples), -1)
    return Abdominal(mother + child + noise, child, mother, fetal_slots, _slots(maternal_beats, fs, samples), fs)


def _beats(
    key: Array, duration: float, bpm: Any, variability: Any, premature: Any = 0.0, pauses: Any = 0.0, dip: Any = 0.0
) -> Array:
    """Beat times in seconds, from before the recording to after it."""
    start, sway, luck = jax.random.split(key, 3)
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

    first = -1.5 - jax.random.uniform(start), jnp.zeros(()), jnp.array(False)
    beats = jax.lax.scan(next_beat, first, (jax.random.normal(sway, (count,)), jax.random.uniform(luck, (count,))))[1]
    return jnp.concatenate([first[0][None], beats])


def _slots(beats: Array, fs: float, samples: int) -> Array:
    index = jnp.round(beats * fs).astype(jnp.int32)
    ordered = jnp.sort(jnp.where(index < 0, samples, index))
    return jnp.where(ordered < samples, ordered, -1)


def _electrodes(key: Array, leads: int) -> Array:
    """A ring round the navel, and last the reference, above the pubis."""
    turn, reach = jax.random.uniform(key, (2, leads))
    angle = 2 * jnp.pi * (jnp.arange(leads, dtype=float) + turn) / leads
    radius = _ELECTRODE_RING * (0.6 + 0.4 * reach)
    across, up = jnp.append(radius * jnp.cos(angle), 0.0), jnp.append(radius * jnp.sin(angle), -0.12)
    return jnp.stack([across, jnp.sqrt(_BELLY_RADIUS**2 - across**2 - up**2) - _BELLY_RADIUS, up], axis=1)


def _turn(vectors: Array, axis: Array, angle: Array) -> Array:
    """Rotate each column about ``axis`` by its own angle (Rodrigues' formula)."""
    along = axis[:, None] * dot(axis, vectors)[None]
    return (
        along
        + (vectors - along) * jnp.cos(angle)[None]
        + jnp.cross(axis[:, None], vectors, axis=0) * jnp.sin(angle)[None]
    )


def _dipole(key: Array, beats: Array, time: Array, waves: Waves, tilt: float, sway: Array) -> Array:
    pose, size = jax.random.split(key)
    lie, hinge = unit(jax.random.normal(pose, (2, 3)))
    axes = _turn(unit(jnp.array(_AXES)).T, lie, tilt * jax.random.uniform(size, (1,)))
    return _turn(dot(axes, wave_trains(beats, time, waves)), hinge, sway)


def _potentials(electrodes: Array, heart: Array, dipole: Array) -> Array:
    offset = electrodes - heart[None]
    field = offset / jnp.linalg.norm(offset, axis=1, keepdims=True) ** 3
    return dot(field[:-1] - field[-1:], dipole)


def _at_level(signals: Array, rms: Any) -> Array:
    return signals * rms / jnp.sqrt(signals.var(axis=1).mean())


def _noise(key: Array, leads: int, time: Array, fs: float, level: Array, p: dict[str, Array]) -> Array:
    keys, shape = iter(jax.random.split(key, 7)), (leads, len(time))
    muscle = band_noise(next(keys), shape, fs, 20, 150) * jnp.exp(0.3 * band_noise(next(keys), shape, fs, 0, 0.3))
    muscle = dot(jnp.eye(leads) + jax.random.normal(next(keys), (leads, leads)) / (2 * leads**0.5), muscle)
    mixed = muscle + 0.7 * band_noise(next(keys), shape, fs, 1, 8) + 0.5 * jax.random.normal(next(keys), shape)
    wander = band_noise(next(keys), shape, fs, 0.05, 0.3) * from_decibels(p["wander_db"])
    hum = jnp.sin(2 * jnp.pi * ((p["mains_hz"] * time)[None] % 1 + jax.random.uniform(next(keys), (leads, 1))))
    return _at_level(mixed, level) + _MATERNAL_MICROVOLTS * (wander + 2**0.5 * hum * from_decibels(p["mains_db"]))
