"""Abdominal recordings: a mother's heart, one or two fetal hearts, noise, and the faults of real recordings."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import dot, is_traced, unit
from ..core.checks import as_count, as_key, as_numbers, as_scalar, require_finite
from .faults import with_faults
from .hearts import as_slots, at_level, beat_times, dipole_of, place_electrodes, potentials
from .waves import FETAL, MATERNAL, PACEMAKER, VENTRICULAR, band_noise, fetal_waves, from_decibels, wave_trains

_MATERNAL_MICROVOLTS = 20.0  # root mean square, which puts her R waves near 100 µV
# Metres from the navel: across, out of the belly, and towards the head.
_MATERNAL_HEART, _FETAL_HEART = (0.04, -0.09, 0.28), (0.0, -0.07, -0.02)
_CHEST, _CHEST_MICROVOLTS = ((0.13, -0.04, 0.2), (-0.12, -0.04, 0.4)), 200.0
_USUAL_WAVES = (100.0, 50.0, 240.0, 0.11)
_RANGES = {
    **dict.fromkeys(("fetal_bpm", "maternal_bpm", "twin_bpm", "spike_bpm"), (30, 300)),
    **dict.fromkeys(("premature", "pauses", "ectopics", "fading"), (0, 1)),
    **dict.fromkeys(("variability", "spike_jitter"), (0, 0.3)),
    **dict.fromkeys(("spikes", "pops", "bursts", "contractions", "pacing", "flutter"), (0, 1000)),
    "deceleration": (0, 270),
    "pr_ms": (50, 250),
    "qrs_ms": (15, 120),
    "qt_ms": (130, 500),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Abdominal:
    """A simulated recording, in µV.

    Attributes:
        signals: ``(leads, samples)``.
        fetal_ecg, maternal_ecg: the two hearts' parts of it.
        fetal_slots, maternal_slots: the beats' sample indices, padded with −1 to a fixed length for ``vmap``.
        fs: the sampling rate in hertz.
        twin_ecg, twin_slots: those of the second fetus, or None.
    """

    signals: Array
    fetal_ecg: Array
    maternal_ecg: Array
    fetal_slots: Array
    maternal_slots: Array
    fs: float = field(metadata={"static": True})
    twin_ecg: Array | None = None
    twin_slots: Array | None = None

    @property
    def fetal_beats(self) -> np.ndarray:
        """The fetal beats of one concrete recording, without the padding."""
        return _unpadded(self.fetal_slots)

    @property
    def maternal_beats(self) -> np.ndarray:
        """The maternal beats of one concrete recording, without the padding."""
        return _unpadded(self.maternal_slots)

    @property
    def twin_beats(self) -> np.ndarray:
        """The second fetus's beats of one concrete recording, if there is one."""
        return np.empty(0, np.int64) if self.twin_slots is None else _unpadded(self.twin_slots)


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
    pr_ms: float = 100.0,
    qrs_ms: float = 50.0,
    qt_ms: float = 240.0,
    t_height: float = 0.11,
    twin_bpm: float | None = None,
    twin_db: float = 0.0,
    ectopics: float = 0.0,
    pacing: float = 0.0,
    flutter: float = 0.0,
    spikes: float = 0.0,
    spike_bpm: float = 180.0,
    spike_jitter: float = 0.0,
    pops: float = 0.0,
    bursts: float = 0.0,
    contractions: float = 0.0,
    fading: float = 0.0,
    noise: Any = None,
    noise_db: float = 0.0,
    chest: bool = False,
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
        pr_ms, qrs_ms, qt_ms: the fetal intervals. The T wave ends where its steepest tangent meets the baseline.
        t_height: the fetal T wave over the R wave, in the heart's own dipole.
        twin_bpm, twin_db: the rate of a second fetus, and its power over the first's. It has no deceleration.
        ectopics: the share of the mother's beats that come early, wide and along another axis.
        pacing: the height of a pacemaker's spikes over her R wave. Paced beats are wide and exactly even.
        flutter: the height of atrial flutter, at 240 to 330 a minute, over her R wave.
        spikes, spike_bpm, spike_jitter: a train of biphasic spikes on one lead for half of the recording: its height
            over her QRS there, its rate, and the relative standard deviation of its intervals.
        pops: how many times a minute an electrode jumps and settles again.
        bursts, contractions: the size of short bursts of muscle noise, and of the noise at the height of a contraction
            (one in three minutes, a minute long), in multiples of the usual noise.
        fading: the share of its signal that one lead loses in the second half; at 1 it has come off, and is flat.
        noise, noise_db: your own noise at ``fs``, a vector or rows, and its power over the usual noise. Each lead gets
            another stretch of it.
        chest: add a last lead across her chest, with her heart alone and faint noise. It cannot be traced.
    """
    given = dict(locals())
    fs, duration = as_scalar(fs, "fs", least=100), as_scalar(duration, "duration", least=1)
    others = "key", "duration", "fs", "leads", "fetus", "noise", "chest", *(["twin_bpm"] if twin_bpm is None else [])
    numbers = {name: as_scalar(value, name) for name, value in given.items() if name not in others}
    for name, (least, most) in _RANGES.items():
        if name in numbers and not is_traced(numbers[name]) and not least <= numbers[name] <= most:
            raise ValueError(f"{name} = {given[name]} must be from {least} to {most}")
    # What is switched off is left out, so that it costs nothing.
    for name in ("ectopics", "pacing", "flutter", "spikes", "pops", "bursts", "contractions", "fading"):
        if not is_traced(numbers[name]) and not numbers[name]:
            del numbers[name]
    waves = tuple(numbers.pop(name) for name in ("pr_ms", "qrs_ms", "qt_ms", "t_height"))
    if is_traced(waves) or waves != _USUAL_WAVES:
        numbers["waves"] = waves
    if noise is not None:
        noise = as_numbers(noise, "noise")
        if noise.ndim not in (1, 2) or noise.shape[-1] < round(duration * fs):
            raise ValueError(
                f"noise has shape {noise.shape}, but needs rows of at least {round(duration * fs)} samples"
            )
        require_finite(noise, "noise")
        numbers["noise"] = jnp.atleast_2d(jnp.asarray(noise, float))
    return _simulate(as_key(key), round(duration * fs), fs, as_count(leads, "leads"), bool(chest), fetus, numbers)


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _simulate(
    key: Array, samples: int, fs: float, leads: int, chest: bool, fetus: Array, p: dict[str, Array]
) -> Abdominal:
    keys, extra = jax.random.split(key, 9), jax.random.split(jax.random.fold_in(key, 2**20), 6)
    time = jnp.arange(samples, dtype=float) / fs
    electrodes = place_electrodes(keys[0], leads)
    mother, dipole, maternal_beats = _mother((*keys[1:4], extra[0]), electrodes, time, samples / fs, p)
    level = _MATERNAL_MICROVOLTS * from_decibels(p["fetal_db"])

    def child(keys: Any, bpm: Array, dip: Any, size: Array) -> tuple[Array, Array]:
        beats = beat_times(keys[0], samples / fs, bpm, p["variability"], p["premature"], p["pauses"], dip)
        waves = fetal_waves(*p["waves"]) if "waves" in p else FETAL
        dipole = dipole_of(keys[1], beats, time, waves, jnp.pi, p["movement"] * time / (samples / fs))
        place = jnp.array(_FETAL_HEART) + jax.random.uniform(keys[2], (3,), minval=-0.02, maxval=0.02)
        ecg = jnp.where(fetus, at_level(potentials(electrodes, place, dipole), size), 0.0)
        return ecg, jnp.where(fetus, as_slots(beats, fs, samples), -1)

    first, slots = child(keys[4:7], p["fetal_bpm"], p["deceleration"], level)
    noise_level = level / from_decibels(p["snr_db"])
    signals = mother + first + _noise(keys[7], leads, time, fs, noise_level, p)
    twin: tuple[Array, ...] = ()
    if "twin_bpm" in p:
        twin = child(extra[1:4], p["twin_bpm"], 0.0, level * from_decibels(p["twin_db"]))
        signals = signals + twin[0]
    signals = with_faults(extra[4], signals, time, fs, jnp.abs(mother).max(axis=1), noise_level, p)
    if chest:
        hers = at_level(potentials(jnp.array(_CHEST), jnp.array(_MATERNAL_HEART), dipole), _CHEST_MICROVOLTS)
        signals = jnp.vstack([signals, hers + 0.01 * _CHEST_MICROVOLTS * jax.random.normal(extra[5], hers.shape)])
        mother, first = jnp.vstack([mother, hers]), jnp.vstack([first, 0 * hers])
        twin = twin and (jnp.vstack([twin[0], 0 * hers]), twin[1])
    return Abdominal(signals, first, mother, slots, as_slots(maternal_beats, fs, samples), fs, *twin)


def _mother(keys: Any, electrodes: Array, time: Array, duration: float, p: dict[str, Array]) -> tuple[Array, ...]:
    """Her ECG, dipole and beats. Ectopic and paced beats are wide, and flutter has a rhythm of its own."""
    more = jax.random.split(keys[3], 4)
    variability = jnp.where(p["pacing"] > 0, 0.0, p["variability"]) if "pacing" in p else p["variability"]
    beats = beat_times(keys[0], duration, p["maternal_bpm"], variability, p.get("ectopics", 0.0))
    breath = jnp.sin(2 * jnp.pi * (0.25 * time + jax.random.uniform(keys[1])))
    wide = None
    if "ectopics" in p or "pacing" in p:
        early = jnp.diff(beats, prepend=beats[:1] - 9) < 0.75 * jnp.diff(beats).mean()
        wide = (early & (p.get("ectopics", 0.0) > 0) | (p.get("pacing", 0.0) > 0)).astype(float)
    dipole = dipole_of(keys[2], beats, time, MATERNAL, 0.3, 0.08 * breath, None if wide is None else 1 - wide)
    if wide is not None:
        dipole = dipole + dipole_of(more[0], beats, time, VENTRICULAR, jnp.pi, 0.08 * breath, wide)
    axes = unit(jax.random.normal(more[1], (2, 3)))
    if "pacing" in p:
        dipole = dipole + p["pacing"] * axes[0][:, None] * wave_trains(beats, time, PACEMAKER)
    if "flutter" in p:
        phase = 2 * jnp.pi * time * jax.random.uniform(more[2], minval=4.0, maxval=5.5)
        sawtooth = sum(jnp.sin(k * phase) / k**1.5 for k in range(1, 6))
        dipole = dipole + p["flutter"] * axes[1][:, None] * jnp.asarray(sawtooth)[None]
    seen = potentials(electrodes, jnp.array(_MATERNAL_HEART), dipole * (1 + 0.05 * breath)[None])
    return at_level(seen, _MATERNAL_MICROVOLTS), dipole, beats


def _noise(key: Array, leads: int, time: Array, fs: float, level: Array, p: dict[str, Array]) -> Array:
    keys, shape = iter(jax.random.split(key, 7)), (leads, len(time))
    muscle = band_noise(next(keys), shape, fs, 20, 150) * jnp.exp(0.3 * band_noise(next(keys), shape, fs, 0, 0.3))
    muscle = dot(jnp.eye(leads) + jax.random.normal(next(keys), (leads, leads)) / (2 * leads**0.5), muscle)
    mixed = muscle + 0.7 * band_noise(next(keys), shape, fs, 1, 8) + 0.5 * jax.random.normal(next(keys), shape)
    wander = band_noise(next(keys), shape, fs, 0.05, 0.3) * from_decibels(p["wander_db"])
    hum = jnp.sin(2 * jnp.pi * ((p["mains_hz"] * time)[None] % 1 + jax.random.uniform(next(keys), (leads, 1))))
    return at_level(mixed, level) + _MATERNAL_MICROVOLTS * (wander + 2**0.5 * hum * from_decibels(p["mains_db"]))
