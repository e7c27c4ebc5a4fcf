"""Put a recording together from its hearts, its noise and its faults.

There are two models of the hearts. The plain one scales each to a level that is given, and `physical` does not. The
order in which the plain one draws from its key is fixed for ever, so that users' studies repeat.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import dot, unit
from ..runtime.tracing import lenient
from . import physical
from .body import on_belly
from .faults import with_faults
from .hearts import (
    as_slots,
    at_level,
    beat_times,
    dipole_of,
    given_times,
    place_electrodes,
    potentials,
    rotation_matrix,
)
from .waves import FETAL, MATERNAL, PACEMAKER, VENTRICULAR, band_noise, fetal_waves, from_decibels, wave_trains

_MATERNAL_MICROVOLTS = 20.0  # root mean square, which puts her R waves near 100 µV
# Metres from the navel: across, out of the belly, and towards the head.
_MATERNAL_HEART, _FETAL_HEART = (0.04, -0.09, 0.28), (0.0, -0.07, -0.02)
_CHEST, _CHEST_MICROVOLTS = ((0.13, -0.04, 0.2), (-0.12, -0.04, 0.4)), 200.0
_BREATH_TURN, _BREATH_SWELL = 0.08, 0.05  # of her heart: in radians, and relative

Options = dict[str, Any]


class _Source(NamedTuple):
    """One heart as the leads see it."""

    ecg: Array
    beats: Array
    position: Array
    rotation: Array
    dipole: Array


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
@lenient
def synthesise(
    key: Array, samples: int, fs: float, leads: int, chest: bool, fetus: Array, p: Options
) -> dict[str, Any]:
    """The fields of an `Abdominal`."""
    keys, extra = jax.random.split(key, 9), jax.random.split(jax.random.fold_in(key, 2**20), 6)
    time, duration = jnp.arange(samples, dtype=float) / fs, samples / fs
    electrodes = p["electrodes"] if "electrodes" in p else place_electrodes(keys[0], leads)
    if "weeks" in p:
        p = physical.by_age(p["weeks"]) | p
        electrodes = electrodes if "electrodes" in p else on_belly(electrodes[:, 0], electrodes[:, 2])
    mother = _mother((*keys[1:4], extra[0], keys[8]), electrodes, time, duration, p)
    children = [_child(keys[4:7], electrodes, time, duration, p, second=False)]
    if "twin_bpm" in p:
        children.append(_child(extra[1:4], electrodes, time, duration, p, second=True))
    ecgs = [jnp.where(fetus, child.ecg, 0.0) for child in children]
    slots = [jnp.where(fetus, as_slots(child.beats, fs, samples), -1) for child in children]

    noise_level = _noise_level(children[0].ecg, p)
    signals = sum(ecgs[1:], mother.ecg + ecgs[0] + _noise(keys[7], mother.ecg, time, fs, noise_level, p))
    signals = with_faults(extra[4], signals, time, fs, jnp.abs(mother.ecg).max(axis=1), noise_level, p)
    her_ecg = mother.ecg
    if chest:
        hers = at_level(potentials(jnp.array(_CHEST), jnp.array(_MATERNAL_HEART), mother.dipole), _CHEST_MICROVOLTS)
        signals = jnp.vstack([signals, hers + 0.01 * _CHEST_MICROVOLTS * jax.random.normal(extra[5], hers.shape)])
        her_ecg, ecgs = jnp.vstack([her_ecg, hers]), [jnp.vstack([ecg, 0 * hers]) for ecg in ecgs]
    twin = {"twin_ecg": ecgs[1], "twin_slots": slots[1], "twin_position": children[1].position} if ecgs[1:] else {}
    return twin | {
        "signals": signals,
        "fetal_ecg": ecgs[0],
        "maternal_ecg": her_ecg,
        "fetal_slots": slots[0],
        "maternal_slots": as_slots(mother.beats, fs, samples),
        "electrodes": electrodes,
        "fetal_position": children[0].position,
        "fetal_rotation": children[0].rotation,
        "maternal_position": mother.position,
    }


def _child(keys: Array, electrodes: Array, time: Array, duration: float, p: Options, second: bool) -> _Source:
    """A twin has its own rate and size, and none of the first fetus's given place, times or deceleration."""
    own = {"fetal_bpm": p["twin_bpm"], "deceleration": 0.0} if second else p
    if "fetal_times" in own:
        beats = given_times(own["fetal_times"])
    else:
        rate = own["fetal_bpm"], p["variability"], p["premature"], p["pauses"], own["deceleration"]
        beats = beat_times(keys[0], duration, *rate)
    sway = p["movement"] * time / duration
    if "weeks" in p:
        heart = physical.fetal_heart(keys[2], p["weeks"], ("twin_bpm" in p) * (1.0 if second else -1.0))
        heart = heart._replace(**{name: own[f"fetal_{name}"] for name in heart._fields if f"fetal_{name}" in own})
        waves = fetal_waves(p["pr_ms"], p["qrs_ms"], p["qt_ms"], p["t_height"])
        dipole = physical.loop_of(keys[1], beats, time, waves, heart.rotation, sway)
        ecg = physical.microvolts(electrodes, heart, dipole) * (from_decibels(p["twin_db"]) if second else 1)
        return _Source(ecg, beats, heart.position, heart.rotation, dipole)
    dipole = dipole_of(keys[1], beats, time, fetal_waves(*p["waves"]) if "waves" in p else FETAL, jnp.pi, sway)
    if "fetal_rotation" in own:
        dipole = dot(rotation_matrix(own["fetal_rotation"]), dipole)
    place = jnp.array(_FETAL_HEART) + jax.random.uniform(keys[2], (3,), minval=-0.02, maxval=0.02)
    place, level = own.get("fetal_position", place), _MATERNAL_MICROVOLTS * from_decibels(p["fetal_db"])
    ecg = at_level(potentials(electrodes, place, dipole), level * from_decibels(p["twin_db"]) if second else level)
    return _Source(ecg, beats, place, own.get("fetal_rotation", jnp.zeros(3)), dipole)


def _mother(keys: tuple[Array, ...], electrodes: Array, time: Array, duration: float, p: Options) -> _Source:
    """Her ectopic and paced beats are wide, and flutter has a rhythm of its own."""
    more = jax.random.split(keys[3], 4)
    if "maternal_times" in p:
        beats = given_times(p["maternal_times"])
    else:
        variability = jnp.where(p["pacing"] > 0, 0.0, p["variability"]) if "pacing" in p else p["variability"]
        beats = beat_times(keys[0], duration, p["maternal_bpm"], variability, p.get("ectopics", 0.0))
    breath = jnp.sin(2 * jnp.pi * (0.25 * time + jax.random.uniform(keys[1])))
    wide = _wide_beats(beats, p) if "ectopics" in p or "pacing" in p else None
    sway, narrow = _BREATH_TURN * breath, None if wide is None else 1 - wide
    if "weeks" in p:
        heart = physical.maternal_heart(keys[4])
        dipole = physical.loop_of(keys[2], beats, time, physical.her_waves(more[3]), heart.rotation, sway, narrow)
    else:
        dipole = dipole_of(keys[2], beats, time, MATERNAL, 0.3, sway, narrow)
    if wide is not None:
        dipole = dipole + dipole_of(more[0], beats, time, VENTRICULAR, jnp.pi, sway, wide)
    axes = unit(jax.random.normal(more[1], (2, 3)))
    if "pacing" in p:
        dipole = dipole + p["pacing"] * axes[0][:, None] * wave_trains(beats, time, PACEMAKER)
    if "flutter" in p:
        phase = 2 * jnp.pi * time * jax.random.uniform(more[2], minval=4.0, maxval=5.5)
        sawtooth = sum(jnp.sin(k * phase) / k**1.5 for k in range(1, 6))
        dipole = dipole + p["flutter"] * axes[1][:, None] * jnp.asarray(sawtooth)[None]
    breathing = dipole * (1 + _BREATH_SWELL * breath)[None]
    if "weeks" in p:
        return _Source(physical.microvolts(electrodes, heart, breathing), beats, heart.position, heart.rotation, dipole)
    place = jnp.array(_MATERNAL_HEART)
    return _Source(
        at_level(potentials(electrodes, place, breathing), _MATERNAL_MICROVOLTS), beats, place, jnp.zeros(3), dipole
    )


def _wide_beats(beats: Array, p: Options) -> Array:
    """One for her early beats if she has ectopics, and for all if she is paced."""
    steps = jnp.diff(beats)
    usual = jnp.mean(steps, where=(steps > 0) & (steps < 9)) if "maternal_times" in p else steps.mean()
    early = jnp.diff(beats, prepend=beats[:1] - 9) < 0.75 * usual
    return (early & (p.get("ectopics", 0.0) > 0) | (p.get("pacing", 0.0) > 0)).astype(float)


def _root_mean_square(ecg: Array) -> Array:
    return jnp.sqrt(ecg.var(axis=1).mean() + 1e-20)


def _noise_level(fetal_ecg: Array, p: Options) -> Array:
    if "noise_uv" in p or "snr_db" not in p:
        return jnp.asarray(p.get("noise_uv", physical.NOISE_MICROVOLTS))
    fetal = _root_mean_square(fetal_ecg) if "weeks" in p else _MATERNAL_MICROVOLTS * from_decibels(p["fetal_db"])
    return jnp.asarray(fetal / from_decibels(p["snr_db"]))


def _noise(key: Array, her_ecg: Array, time: Array, fs: float, level: Array, p: Options) -> Array:
    """Muscle, electrode and sensor noise at a level, and wander and hum in proportion to her ECG."""
    keys, shape, leads = jax.random.split(key, 7), her_ecg.shape, len(her_ecg)
    if "weeks" in p:
        mixed, hers = physical.lead_noise(keys[0], leads, len(time), fs), _root_mean_square(her_ecg)
    else:
        muscle = band_noise(keys[0], shape, fs, 20, 150) * jnp.exp(0.3 * band_noise(keys[1], shape, fs, 0, 0.3))
        muscle = dot(jnp.eye(leads) + jax.random.normal(keys[2], (leads, leads)) / (2 * leads**0.5), muscle)
        mixed = muscle + 0.7 * band_noise(keys[3], shape, fs, 1, 8) + 0.5 * jax.random.normal(keys[4], shape)
        hers = jnp.asarray(_MATERNAL_MICROVOLTS)
    wander = band_noise(keys[5], shape, fs, 0.05, 0.3) * from_decibels(p["wander_db"])
    hum = jnp.sin(2 * jnp.pi * ((p["mains_hz"] * time)[None] % 1 + jax.random.uniform(keys[6], (leads, 1))))
    return at_level(mixed, level) + hers * (wander + 2**0.5 * hum * from_decibels(p["mains_db"]))
