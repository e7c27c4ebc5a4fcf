"""The physical model: hearts that vary as they do between people, with amplitudes set by age and distance.

Each heart is a current dipole that traces a loop in a uniform conductor. docs/simulator.md gives the source of every
constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..bse.core.arrays import dot, materialised, unit
from .body import on_belly
from .hearts import rotate_columns, rotation_matrix
from .waves import MATERNAL, Waves, wave_trains

_CONDUCTIVITY = 0.2  # siemens per metre
_SKIN_GAIN = 2.0  # no current leaves the skin, which doubles the potential on it
_HEART_RADIUS = 0.005  # metres; it keeps the field finite close to the dipole
MATERNAL_MOMENT = 2.4e-5  # ampere metres, at the R wave
_FETAL_MOMENT = 3.4e-7  # ampere metres, at the R wave, at 40 weeks and without vernix
_SIZE_SPREAD = 0.25  # the standard deviation between people of the logarithm of the dipole moment
_MATERNAL_POSITION, _MATERNAL_POSITION_SPREAD = (0.04, -0.11, 0.26), 0.015  # metres
_MATERNAL_TILT = 0.35  # radians: the standard deviation of the maternal heart's rotation about each axis
_MATERNAL_QRS = 0.85  # a young woman's QRS width, as a fraction of the textbook value
# The depth of the fetal heart in metres: at 20 weeks, its increase per week, and its largest random deviation.
_FETAL_DEPTH, _DEPTH_GROWTH, _DEPTH_SPREAD = 0.06, 0.0007, 0.015
_FETAL_SPREAD = 0.045, 0.035  # metres: the largest random offset of the fetal heart, sideways and vertically
_FETAL_HEIGHT, _HEIGHT_GROWTH = -0.06, 0.002  # metres above the navel at 20 weeks, and the increase per week
_VERNIX_WEEKS = 27.5, 33.0  # when the vernix covers the fetus, and when it breaks up
_VERNIX_EDGE = 0.5, 1.2  # the time scale of each of those two changes, in weeks
_VERNIX_LOSS, _LASTING_LOSS = 0.8, 0.15  # the fraction of the signal that is lost under the vernix, and afterwards
# Typical values at 20 and at 40 weeks. They change linearly with age.
_BY_AGE = {"fetal_bpm": (148.0, 138.0), "pr_ms": (102.0, 110.0), "qrs_ms": (32.0, 42.0), "qt_ms": (224.0, 243.0)}

# The dipole's direction during the P, Q, early R, late R, S and T waves. The coordinates are the heart's own: along its
# axis, across it in the plane of the loop, and out of that plane.
_LOOP = ((1.0, 0.3, 0.2), (0.5, -0.8, 0.4), (1.0, 0.55, 0.1), (1.0, -0.55, -0.1), (0.55, 0.8, 0.5), (1.0, 0.35, 0.3))
_MATERNAL_FRAME = (0.7, -0.15, -0.7), (0.7, 0.35, 0.62), (0.15, -0.92, 0.35)  # the axis points left and down
_WAVE_OF = np.array([0, 1, 2, 2, 3, 4], np.int32)  # which of P, Q, R, S and T each row of _LOOP belongs to
_R_SPLIT = np.array([0, 0, -0.55, 0.55, 0, 0], np.float32)  # the offsets of the R wave's two halves, in R-wave widths
# Each wave's height in the dipole, relative to its height in a single lead, which measures only one component.
_HEIGHTS = np.array([1.0, 1.3, 0.68, 0.68, 1.5, 1.0], np.float32)
_DIRECTION_SPREAD, _HEIGHT_SPREAD, _WIDTH_SPREAD = 0.22, 0.25, 0.1  # how much each wave varies between people
_BEAT_SPREAD = 0.025  # the relative variation of each wave's height from beat to beat

NOISE_MICROVOLTS = 2.5
# The noise's power density at these frequencies, in decibels.
_NOISE_HERTZ, _NOISE_DECIBELS = (0.3, 1.5, 5.0, 15.0, 40.0, 90.0, 250.0), (8.0, 10.0, 4.0, 0.0, -5.0, -12.0, -24.0)
_TILT_SPREAD = 1.5  # decibels per octave: how much the slope of the noise spectrum varies between recordings
# The standard deviation of the logarithm of the noise level: between electrodes, and over a few seconds.
_CONTACT_SPREAD, _SWELL = 0.3, 0.25
_SWELL_SECONDS = 2.0


class PlacedHeart(NamedTuple):
    """A heart's position in metres, its rotation vector in radians, and its dipole moment in ampere metres."""

    position: Array
    rotation: Array
    moment: Array


def by_age(weeks: Array) -> dict[str, Array]:
    """The typical fetal heart rate and ECG intervals at a gestational age."""
    return {name: early + (late - early) * (weeks - 20) / 20 for name, (early, late) in _BY_AGE.items()}


def _log_weight(weeks: Array | float) -> Array | float:
    """The natural logarithm of the fetal weight in grams (Hadlock et al. 1991)."""
    return 0.578 + 0.332 * weeks - 0.00354 * weeks**2


def _through_vernix(weeks: Array) -> Array:
    """The fraction of the fetal signal that passes through the vernix."""
    closed, broken = (
        jax.nn.sigmoid((weeks - week) / edge) for week, edge in zip(_VERNIX_WEEKS, _VERNIX_EDGE, strict=True)
    )
    return 1 - closed * (_VERNIX_LOSS + (_LASTING_LOSS - _VERNIX_LOSS) * broken)


def fetal_heart(key: Array, weeks: Array, side: float = 0.0) -> PlacedHeart:
    """Draw a fetal heart with a random position in the womb and a random orientation.

    `side` shifts it to the left (1) or right (−1), for twins. The dipole moment grows with the area of the heart
    muscle, which is taken to be proportional to weight to the power 2/3.
    """
    place, axis, angle, size = jax.random.split(key, 4)
    across, up, deep = jax.random.uniform(place, (3,), minval=-1.0)
    across = (across + side) * _FETAL_SPREAD[0]
    skin = on_belly(across, _FETAL_HEIGHT + _HEIGHT_GROWTH * (weeks - 20) + _FETAL_SPREAD[1] * up)
    depth = _FETAL_DEPTH + _DEPTH_GROWTH * (weeks - 20) + _DEPTH_SPREAD * deep
    rotation = unit(jax.random.normal(axis, (3,))) * jnp.pi * jax.random.uniform(angle) ** (1 / 3)
    growth = jnp.exp(2 / 3 * (_log_weight(weeks) - _log_weight(40.0)) + _SIZE_SPREAD * jax.random.normal(size))
    return PlacedHeart(
        skin - depth * jnp.array([0.0, 1.0, 0.0]), rotation, _FETAL_MOMENT * growth * _through_vernix(weeks)
    )


def maternal_heart(key: Array) -> PlacedHeart:
    """Draw a maternal heart near the typical adult position and orientation."""
    place, lie, size = jax.random.normal(key, (3, 3))
    position = jnp.array(_MATERNAL_POSITION) + _MATERNAL_POSITION_SPREAD * place
    return PlacedHeart(position, _MATERNAL_TILT * lie, MATERNAL_MOMENT * jnp.exp(_SIZE_SPREAD * size[0]))


def maternal_waves(key: Array) -> Waves:
    """Draw one person's version of `MATERNAL`, with a random QRS width and random intervals."""
    qrs, slow = jnp.exp(_WIDTH_SPREAD * jax.random.normal(key, (2,)))
    stretch = jnp.stack([slow, *[_MATERNAL_QRS * qrs] * 3, slow])
    return Waves(jnp.array(MATERNAL.times) * stretch, jnp.array(MATERNAL.widths) * stretch, MATERNAL.heights)


def loop_of(
    key: Array, beats: Array, time: Array, waves: Waves, rotation: Array, sway: Array, sizes: Array | None = None
) -> Array:
    """Compute the dipole over time, `(3, samples)`, of a heart whose loop has a random shape.

    `sway` is the angle by which the heart has rotated at each sample, in radians.
    """
    shape, height, hinge, each = jax.random.split(key, 4)
    times, widths, heights = (jnp.asarray(values, time.dtype)[_WAVE_OF] for values in waves)
    own = jnp.exp(_HEIGHT_SPREAD * jax.random.normal(height, (len(_LOOP),))).at[-1].set(1)  # T keeps its given height
    halves = Waves(times + _R_SPLIT * widths, widths, heights * _HEIGHTS * own)
    directions = unit(unit(jnp.array(_LOOP)) + _DIRECTION_SPREAD * jax.random.normal(shape, (len(_LOOP), 3)))
    directions = dot(rotation_matrix(rotation), dot(directions, unit(jnp.array(_MATERNAL_FRAME))).T)
    varying = (1 + _BEAT_SPREAD * jax.random.normal(each, (len(_LOOP), len(beats)))) * (1 if sizes is None else sizes)
    trains = materialised(wave_trains(beats, time, halves, varying))
    return materialised(rotate_columns(dot(directions, trains), unit(jax.random.normal(hinge, (3,))), sway))


def microvolts(electrodes: Array, heart: PlacedHeart, dipole: Array) -> Array:
    """Compute each electrode's potential relative to the reference electrode, `(leads, samples)`, in µV."""
    offset = electrodes - heart.position
    field = offset * (jnp.sum(offset**2, axis=1, keepdims=True) + _HEART_RADIUS**2) ** -1.5
    return dot((field[:-1] - field[-1]) * (1e6 * _SKIN_GAIN * heart.moment / (4 * jnp.pi * _CONDUCTIVITY)), dipole)


def lead_noise(key: Array, leads: int, samples: int, fs: float) -> Array:
    """Draw independent noise for each electrode. Every lead also contains the noise of the reference electrode."""
    white, tilt, contact, swell = jax.random.split(key, 4)
    octaves, knots = np.log2(np.maximum(np.fft.rfftfreq(samples, 1 / fs), _NOISE_HERTZ[0])), np.log2(_NOISE_HERTZ)
    decibels = np.interp(octaves, knots, _NOISE_DECIBELS) + _TILT_SPREAD * jax.random.normal(tilt) * octaves
    spectrum = jnp.fft.rfft(jax.random.normal(white, (leads + 1, samples))) * materialised(10 ** (decibels / 20))
    noise = jnp.fft.irfft(spectrum, samples) * jnp.exp(_CONTACT_SPREAD * jax.random.normal(contact, (leads + 1, 1)))
    knots = np.arange(0, samples / fs + _SWELL_SECONDS, _SWELL_SECONDS)
    level = jnp.interp(jnp.arange(samples) / fs, knots, jax.random.normal(swell, knots.shape))
    return (noise[:-1] - noise[-1]) * materialised(jnp.exp(_SWELL * level))
