"""Assemble a recording from its hearts, noise and faults.

There are two models of the hearts. The plain model scales each heart to a given level. The physical model, in
`physical`, derives the levels from age and geometry. The order in which the plain model draws from its key must never
change, so that users' studies stay reproducible.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.compiling import stored_jit
from .._runtime.tracing import lenient
from ..bse.core.arrays import dot, unit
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

_MATERNAL_MICROVOLTS = 20.0  # root mean square, which puts the maternal R waves near 100 µV
# Positions in metres from the navel: to the mother's left, out of the belly, and towards the head.
_MATERNAL_HEART, _FETAL_HEART = (0.04, -0.09, 0.28), (0.0, -0.07, -0.02)
_CHEST, _CHEST_MICROVOLTS = ((0.13, -0.04, 0.2), (-0.12, -0.04, 0.4)), 200.0
_BREATH_TURN, _BREATH_SWELL = 0.08, 0.05  # breathing rotates the maternal heart (radians) and scales it (fraction)

Options = dict[str, Any]


class _Source(NamedTuple):
    """One simulated heart: its ECG in the leads, its beat times, its geometry and its dipole."""

    ecg: Array
    beats: Array
    position: Array
    rotation: Array
    dipole: Array


@stored_jit(static_argnums=(1, 2, 3, 4))
@lenient
def synthesise(
    key: Array, samples: int, fs: float, leads: int, chest: bool, fetus: Array | bool, options: Options
) -> dict[str, Any]:
    """Compute the fields of an `Abdominal` from options that have been checked."""
    keys, extra = jax.random.split(key, 9), jax.random.split(jax.random.fold_in(key, 2**20), 6)
    time, duration = jnp.arange(samples, dtype=float) / fs, samples / fs
    electrodes = options["electrodes"] if "electrodes" in options else place_electrodes(keys[0], leads)
    if "weeks" in options:
        options = physical.by_age(options["weeks"]) | options
        electrodes = electrodes if "electrodes" in options else on_belly(electrodes[:, 0], electrodes[:, 2])
    mother = _mother((*keys[1:4], extra[0], keys[8]), electrodes, time, duration, options)
    fetuses = [_fetus(keys[4:7], electrodes, time, duration, options, second=False)]
    if "twin_bpm" in options:
        fetuses.append(_fetus(extra[1:4], electrodes, time, duration, options, second=True))
    ecgs = [jnp.where(fetus, source.ecg, 0.0) for source in fetuses]
    slots = [jnp.where(fetus, as_slots(source.beats, fs, samples), -1) for source in fetuses]

    noise_level = _noise_level(fetuses[0].ecg, options)
    signals = sum(ecgs[1:], mother.ecg + ecgs[0] + _noise(keys[7], mother.ecg, time, fs, noise_level, options))
    signals = with_faults(extra[4], signals, time, fs, jnp.abs(mother.ecg).max(axis=1), noise_level, options)
    maternal_ecg = mother.ecg
    if chest:
        chest_ecg = at_level(
            potentials(jnp.array(_CHEST), jnp.array(_MATERNAL_HEART), mother.dipole), _CHEST_MICROVOLTS
        )
        chest_noise = jax.random.normal(extra[5], chest_ecg.shape)
        signals = jnp.vstack([signals, chest_ecg + 0.01 * _CHEST_MICROVOLTS * chest_noise])
        maternal_ecg = jnp.vstack([maternal_ecg, chest_ecg])
        ecgs = [jnp.vstack([ecg, 0 * chest_ecg]) for ecg in ecgs]
    twin = {"twin_ecg": ecgs[1], "twin_slots": slots[1], "twin_position": fetuses[1].position} if ecgs[1:] else {}
    return twin | {
        "signals": signals,
        "fetal_ecg": ecgs[0],
        "maternal_ecg": maternal_ecg,
        "fetal_slots": slots[0],
        "maternal_slots": as_slots(mother.beats, fs, samples),
        "electrodes": electrodes,
        "fetal_position": fetuses[0].position,
        "fetal_rotation": fetuses[0].rotation,
        "maternal_position": mother.position,
    }


def _fetus(keys: Array, electrodes: Array, time: Array, duration: float, options: Options, second: bool) -> _Source:
    """Simulate one fetal heart.

    The second fetus has its own heart rate and level. The options for the first fetus's position, rotation, beat times
    and deceleration do not apply to it.
    """
    own = {"fetal_bpm": options["twin_bpm"], "deceleration": 0.0} if second else options
    if "fetal_times" in own:
        beats = given_times(own["fetal_times"])
    else:
        rate = own["fetal_bpm"], options["variability"], options["premature"], options["pauses"], own["deceleration"]
        beats = beat_times(keys[0], duration, *rate)
    sway = options["movement"] * time / duration
    if "weeks" in options:
        heart = physical.fetal_heart(keys[2], options["weeks"], ("twin_bpm" in options) * (1.0 if second else -1.0))
        heart = heart._replace(**{name: own[f"fetal_{name}"] for name in heart._fields if f"fetal_{name}" in own})
        waves = fetal_waves(options["pr_ms"], options["qrs_ms"], options["qt_ms"], options["t_height"])
        dipole = physical.loop_of(keys[1], beats, time, waves, heart.rotation, sway)
        ecg = physical.microvolts(electrodes, heart, dipole) * (from_decibels(options["twin_db"]) if second else 1)
        return _Source(ecg, beats, heart.position, heart.rotation, dipole)
    dipole = dipole_of(
        keys[1], beats, time, fetal_waves(*options["waves"]) if "waves" in options else FETAL, jnp.pi, sway
    )
    if "fetal_rotation" in own:
        dipole = dot(rotation_matrix(own["fetal_rotation"]), dipole)
    place = jnp.array(_FETAL_HEART) + jax.random.uniform(keys[2], (3,), minval=-0.02, maxval=0.02)
    place, level = own.get("fetal_position", place), _MATERNAL_MICROVOLTS * from_decibels(options["fetal_db"])
    ecg = at_level(
        potentials(electrodes, place, dipole), level * from_decibels(options["twin_db"]) if second else level
    )
    return _Source(ecg, beats, place, own.get("fetal_rotation", jnp.zeros(3)), dipole)


def _mother(keys: tuple[Array, ...], electrodes: Array, time: Array, duration: float, options: Options) -> _Source:
    """Simulate the maternal heart. Ectopic and paced beats are wide, and atrial flutter has its own rate."""
    more = jax.random.split(keys[3], 4)
    if "maternal_times" in options:
        beats = given_times(options["maternal_times"])
    else:
        variability = (
            jnp.where(options["pacing"] > 0, 0.0, options["variability"])
            if "pacing" in options
            else options["variability"]
        )
        beats = beat_times(keys[0], duration, options["maternal_bpm"], variability, options.get("ectopics", 0.0))
    breath = jnp.sin(2 * jnp.pi * (0.25 * time + jax.random.uniform(keys[1])))
    wide = _wide_beats(beats, options) if "ectopics" in options or "pacing" in options else None
    sway, narrow = _BREATH_TURN * breath, None if wide is None else 1 - wide
    if "weeks" in options:
        heart = physical.maternal_heart(keys[4])
        dipole = physical.loop_of(keys[2], beats, time, physical.maternal_waves(more[3]), heart.rotation, sway, narrow)
    else:
        dipole = dipole_of(keys[2], beats, time, MATERNAL, 0.3, sway, narrow)
    if wide is not None:
        dipole = dipole + dipole_of(more[0], beats, time, VENTRICULAR, jnp.pi, sway, wide)
    axes = unit(jax.random.normal(more[1], (2, 3)))
    if "pacing" in options:
        dipole = dipole + options["pacing"] * axes[0][:, None] * wave_trains(beats, time, PACEMAKER)
    if "flutter" in options:
        phase = 2 * jnp.pi * time * jax.random.uniform(more[2], minval=4.0, maxval=5.5)
        sawtooth = sum(jnp.sin(k * phase) / k**1.5 for k in range(1, 6))
        dipole = dipole + options["flutter"] * axes[1][:, None] * jnp.asarray(sawtooth)[None]
    breathing = dipole * (1 + _BREATH_SWELL * breath)[None]
    if "weeks" in options:
        return _Source(physical.microvolts(electrodes, heart, breathing), beats, heart.position, heart.rotation, dipole)
    place = jnp.array(_MATERNAL_HEART)
    return _Source(
        at_level(potentials(electrodes, place, breathing), _MATERNAL_MICROVOLTS), beats, place, jnp.zeros(3), dipole
    )


def _wide_beats(beats: Array, options: Options) -> Array:
    """Mark the wide maternal beats with 1: the early beats if ectopics are on, and all beats if pacing is on."""
    steps = jnp.diff(beats)
    usual = jnp.mean(steps, where=(steps > 0) & (steps < 9)) if "maternal_times" in options else steps.mean()
    early = jnp.diff(beats, prepend=beats[:1] - 9) < 0.75 * usual
    return (early & (options.get("ectopics", 0.0) > 0) | (options.get("pacing", 0.0) > 0)).astype(float)


def _root_mean_square(ecg: Array) -> Array:
    return jnp.sqrt(ecg.var(axis=1).mean() + 1e-20)


def _noise_level(fetal_ecg: Array, options: Options) -> Array:
    if "noise_uv" in options or "snr_db" not in options:
        return jnp.asarray(options.get("noise_uv", physical.NOISE_MICROVOLTS))
    fetal = (
        _root_mean_square(fetal_ecg)
        if "weeks" in options
        else _MATERNAL_MICROVOLTS * from_decibels(options["fetal_db"])
    )
    return jnp.asarray(fetal / from_decibels(options["snr_db"]))


def _noise(key: Array, maternal_ecg: Array, time: Array, fs: float, level: Array, options: Options) -> Array:
    """Simulate muscle, electrode and sensor noise at `level`, plus wander and hum in proportion to the maternal ECG."""
    keys, shape, leads = jax.random.split(key, 7), maternal_ecg.shape, len(maternal_ecg)
    if "weeks" in options:
        mixed, maternal_rms = physical.lead_noise(keys[0], leads, len(time), fs), _root_mean_square(maternal_ecg)
    else:
        muscle = band_noise(keys[0], shape, fs, 20, 150) * jnp.exp(0.3 * band_noise(keys[1], shape, fs, 0, 0.3))
        muscle = dot(jnp.eye(leads) + jax.random.normal(keys[2], (leads, leads)) / (2 * leads**0.5), muscle)
        mixed = muscle + 0.7 * band_noise(keys[3], shape, fs, 1, 8) + 0.5 * jax.random.normal(keys[4], shape)
        maternal_rms = jnp.asarray(_MATERNAL_MICROVOLTS)
    wander = band_noise(keys[5], shape, fs, 0.05, 0.3) * from_decibels(options["wander_db"])
    hum = jnp.sin(2 * jnp.pi * ((options["mains_hz"] * time)[None] % 1 + jax.random.uniform(keys[6], (leads, 1))))
    return at_level(mixed, level) + maternal_rms * (wander + 2**0.5 * hum * from_decibels(options["mains_db"]))
