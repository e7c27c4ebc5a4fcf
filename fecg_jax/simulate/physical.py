"""The physical model: hearts that differ as people's do, at the sizes that age and distance give them.

Each heart is a current dipole that turns through a loop, in a uniform conductor. docs/simulator.md gives the source of
every constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import dot, materialised, unit
from .body import on_belly
from .hearts import rotation_matrix, turned
from .waves import MATERNAL, Waves, wave_trains

_CONDUCTIVITY = 0.2  # siemens a metre
_SKIN_GAIN = 2.0  # no current leaves the skin, which doubles the potential on it
_HEART_RADIUS = 0.005  # metres, within which the field of a point would be infinite
MATERNAL_MOMENT, _FETAL_MOMENT = 2.4e-5, 3.4e-7  # ampere metres at the R wave; the second at 40 weeks, with no vernix
_SIZE_SPREAD = 0.25  # between people, of the logarithm of a heart's moment
_HER_HEART, _HER_SPREAD = (0.04, -0.11, 0.26), 0.015  # metres
_HER_TILT = 0.35  # radians, the standard deviation of her heart's turn about each axis
_HER_QRS = 0.85  # of the textbook's width, as a young woman's is
_FETAL_DEPTH, _DEPTH_GROWTH, _DEPTH_SPREAD = 0.06, 0.0007, 0.015  # metres at 20 weeks; more each week; and ± this
_FETAL_SPREAD = 0.045, 0.035  # ± metres across and up
_FETAL_HEIGHT, _HEIGHT_GROWTH = -0.06, 0.002  # metres above the navel at 20 weeks, and more each week
_VERNIX_WEEKS, _VERNIX_EDGE = (27.5, 33.0), (0.5, 1.2)  # when it closes and when it breaks up, and in how many weeks
_VERNIX_LOSS, _LASTING_LOSS = 0.8, 0.15  # of the signal while it is closed, and after
# At 20 and at 40 weeks, between which each goes in a straight line.
_BY_AGE = {"fetal_bpm": (148.0, 138.0), "pr_ms": (102.0, 110.0), "qrs_ms": (32.0, 42.0), "qt_ms": (224.0, 243.0)}

# Of the P, Q, early R, late R, S and T waves, in the heart's own frame: along its axis, in the plane of its loop,
# and out of that plane.
_LOOP = ((1.0, 0.3, 0.2), (0.5, -0.8, 0.4), (1.0, 0.55, 0.1), (1.0, -0.55, -0.1), (0.55, 0.8, 0.5), (1.0, 0.35, 0.3))
_HER_FRAME = (0.7, -0.15, -0.7), (0.7, 0.35, 0.62), (0.15, -0.92, 0.35)  # her axis points left and down
_WAVE_OF = np.array([0, 1, 2, 2, 3, 4], np.int32)
_R_SPLIT = np.array([0, 0, -0.55, 0.55, 0, 0], np.float32)  # the halves of the R wave, in its widths from its middle
_HEIGHTS = np.array(
    [1.0, 1.3, 0.68, 0.68, 1.5, 1.0], np.float32
)  # over those of one lead, which sees only part of each wave
_DIRECTION_SPREAD, _HEIGHT_SPREAD, _WIDTH_SPREAD = 0.22, 0.25, 0.1  # between people, of each wave
_BEAT_SPREAD = 0.025  # of each wave's height from beat to beat

NOISE_MICROVOLTS = 2.5
# The noise's power density at these frequencies, in decibels.
_NOISE_HERTZ, _NOISE_DECIBELS = (0.3, 1.5, 5.0, 15.0, 40.0, 90.0, 250.0), (8.0, 10.0, 4.0, 0.0, -5.0, -12.0, -24.0)
_TILT_SPREAD = 1.5  # decibels an octave, between recordings
_CONTACT_SPREAD, _SWELL = 0.3, 0.25  # of the logarithm of the noise: between electrodes, and over a few seconds
_SWELL_SECONDS = 2.0


class Heart(NamedTuple):
    """Where a heart is, how it is turned, and the size of its dipole in ampere metres."""

    position: Array
    rotation: Array
    moment: Array


def by_age(weeks: Array) -> dict[str, Array]:
    """The usual fetal rate and intervals."""
    return {name: early + (late - early) * (weeks - 20) / 20 for name, (early, late) in _BY_AGE.items()}


def _log_weight(weeks: Array | float) -> Array | float:
    """Of the fetus, in grams (Hadlock et al. 1991)."""
    return 0.578 + 0.332 * weeks - 0.00354 * weeks**2


def _through_vernix(weeks: Array) -> Array:
    closed, broken = (
        jax.nn.sigmoid((weeks - week) / edge) for week, edge in zip(_VERNIX_WEEKS, _VERNIX_EDGE, strict=True)
    )
    return 1 - closed * (_VERNIX_LOSS + (_LASTING_LOSS - _VERNIX_LOSS) * broken)


def fetal_heart(key: Array, weeks: Array, side: float = 0.0) -> Heart:
    """Anywhere in the womb, or to one ``side`` of it, and turned any way. Its moment grows as its muscle's area."""
    place, axis, angle, size = jax.random.split(key, 4)
    across, up, deep = jax.random.uniform(place, (3,), minval=-1.0)
    across = (across + side) * _FETAL_SPREAD[0]
    skin = on_belly(across, _FETAL_HEIGHT + _HEIGHT_GROWTH * (weeks - 20) + _FETAL_SPREAD[1] * up)
    depth = _FETAL_DEPTH + _DEPTH_GROWTH * (weeks - 20) + _DEPTH_SPREAD * deep
    rotation = unit(jax.random.normal(axis, (3,))) * jnp.pi * jax.random.uniform(angle) ** (1 / 3)
    growth = jnp.exp(2 / 3 * (_log_weight(weeks) - _log_weight(40.0)) + _SIZE_SPREAD * jax.random.normal(size))
    return Heart(skin - depth * jnp.array([0.0, 1.0, 0.0]), rotation, _FETAL_MOMENT * growth * _through_vernix(weeks))


def maternal_heart(key: Array) -> Heart:
    """About where, and how, an adult's lies."""
    place, lie, size = jax.random.normal(key, (3, 3))
    position = jnp.array(_HER_HEART) + _HER_SPREAD * place
    return Heart(position, _HER_TILT * lie, MATERNAL_MOMENT * jnp.exp(_SIZE_SPREAD * size[0]))


def her_waves(key: Array) -> Waves:
    """`MATERNAL`, with her own width of the QRS and her own intervals."""
    qrs, slow = jnp.exp(_WIDTH_SPREAD * jax.random.normal(key, (2,)))
    stretch = jnp.stack([slow, *[_HER_QRS * qrs] * 3, slow])
    return Waves(jnp.array(MATERNAL.times) * stretch, jnp.array(MATERNAL.widths) * stretch, MATERNAL.heights)


def loop_of(
    key: Array, beats: Array, time: Array, waves: Waves, rotation: Array, sway: Array, sizes: Array | None = None
) -> Array:
    """``(3, samples)``, the dipole of a heart with a loop of its own, which turns by ``sway`` radians over time."""
    shape, height, hinge, each = jax.random.split(key, 4)
    times, widths, heights = (jnp.asarray(values, time.dtype)[_WAVE_OF] for values in waves)
    own = jnp.exp(_HEIGHT_SPREAD * jax.random.normal(height, (len(_LOOP),))).at[-1].set(1)  # T is as it was given
    halves = Waves(times + _R_SPLIT * widths, widths, heights * _HEIGHTS * own)
    directions = unit(unit(jnp.array(_LOOP)) + _DIRECTION_SPREAD * jax.random.normal(shape, (len(_LOOP), 3)))
    directions = dot(rotation_matrix(rotation), dot(directions, unit(jnp.array(_HER_FRAME))).T)
    varying = (1 + _BEAT_SPREAD * jax.random.normal(each, (len(_LOOP), len(beats)))) * (1 if sizes is None else sizes)
    trains = materialised(wave_trains(beats, time, halves, varying))
    return materialised(turned(dot(directions, trains), unit(jax.random.normal(hinge, (3,))), sway))


def microvolts(electrodes: Array, heart: Heart, dipole: Array) -> Array:
    """Each lead against the reference."""
    offset = electrodes - heart.position
    field = offset * (jnp.sum(offset**2, axis=1, keepdims=True) + _HEART_RADIUS**2) ** -1.5
    return dot((field[:-1] - field[-1]) * (1e6 * _SKIN_GAIN * heart.moment / (4 * jnp.pi * _CONDUCTIVITY)), dipole)


def lead_noise(key: Array, leads: int, samples: int, fs: float) -> Array:
    """Each electrode has noise of its own, and every lead shares the reference's."""
    white, tilt, contact, swell = jax.random.split(key, 4)
    octaves, knots = np.log2(np.maximum(np.fft.rfftfreq(samples, 1 / fs), _NOISE_HERTZ[0])), np.log2(_NOISE_HERTZ)
    decibels = np.interp(octaves, knots, _NOISE_DECIBELS) + _TILT_SPREAD * jax.random.normal(tilt) * octaves
    spectrum = jnp.fft.rfft(jax.random.normal(white, (leads + 1, samples))) * materialised(10 ** (decibels / 20))
    noise = jnp.fft.irfft(spectrum, samples) * jnp.exp(_CONTACT_SPREAD * jax.random.normal(contact, (leads + 1, 1)))
    knots = np.arange(0, samples / fs + _SWELL_SECONDS, _SWELL_SECONDS)
    level = jnp.interp(jnp.arange(samples) / fs, knots, jax.random.normal(swell, knots.shape))
    return (noise[:-1] - noise[-1]) * materialised(jnp.exp(_SWELL * level))
