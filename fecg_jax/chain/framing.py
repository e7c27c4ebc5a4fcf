"""Pad a recording to the fixed shapes of a frame, and cut the results back to its length."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from .._runtime.tracing import is_traced
from .detection import Detection
from .rhythm.beats import EMPTY
from .rhythm.hsmm import slots_for
from .running import KnownBeats
from .settings import RATE, Heart, Settings
from .types import Frame

_PROBES = 256  # A lead's amplitude is estimated from about this many samples.
_PLAIN_SIZES = 1e-12, 1e12  # Amplitudes in this range need no scaling, because their squares fit in float32.
# If a lead's amplitude is below this fraction of its offset, float32 would lose the signal's digits.
_LEAST_SWING = 1e-3
_FLOAT32_DECADES = 25  # Results stay in float32 if each lead's unit is within this many decades of one.


def framed(x: Any, frame: Frame) -> tuple[Any, np.ndarray | None]:
    """Pad the samples to a frame, in the working precision, and return each lead's unit too if they are concrete."""
    dtype = jnp.result_type(float)
    if is_traced(x):
        return jnp.pad(x.astype(dtype), ((0, 0), (0, frame.samples - x.shape[1])), constant_values=np.nan), None
    return as_frame(x, frame, dtype)


def as_frame(x: np.ndarray, frame: Frame, dtype: DTypeLike = np.float32) -> tuple[np.ndarray, np.ndarray]:
    """Pad the samples to a frame, and return each lead's unit too. Extreme scales and offsets are removed."""
    framed, units = np.empty((len(x), frame.samples), dtype), np.ones(len(x))
    framed[:, x.shape[1] :] = np.nan
    for lead, row in enumerate(x):
        probes = row[:: len(row) // _PROBES + 1].astype(float)
        probes = probes[np.isfinite(probes)]
        size = np.ptp(probes) if probes.size else 0
        if size and not max(_PLAIN_SIZES[0], _LEAST_SWING * abs(probes[0])) < size < _PLAIN_SIZES[1]:
            units[lead] = 2.0 ** np.round(np.log2(size))
            row = (row - probes[0]) / units[lead]
        with np.errstate(over="ignore"):
            framed[lead, : len(row)] = row
    return framed, units


def as_slots(known: KnownBeats, frame: Frame, settings: Settings, dtype: DTypeLike = np.float32) -> KnownBeats:
    """Convert beats from sample indices, with negative padding, to the chain's slots in seconds."""

    def in_seconds(samples: Any, heart: Heart) -> Any:
        if samples is None:
            return None
        arrays, slots = jnp if is_traced(samples) else np, slots_for(frame.wide // 2, heart)
        seconds = arrays.where(samples >= 0, samples.astype(dtype) / frame.rate, EMPTY)
        return arrays.sort(arrays.pad(seconds, (0, slots), constant_values=EMPTY))[:slots].astype(dtype)

    return KnownBeats(*map(in_seconds, known, (settings.maternal, settings.fetal)))


def with_fetal_beats(detection: Detection, beats: Any) -> Detection:
    """Put in exactly the beats that the user gave. The chain rounds their times, and drops those in a gap."""
    arrays, slots, never = jnp if is_traced((detection, beats)) else np, len(detection.fetal_slots), 2**31 - 1
    samples = arrays.where(beats >= 0, arrays.round(beats).astype(np.int32), never)
    samples = arrays.sort(arrays.pad(samples, (0, slots), constant_values=never))[:slots]
    is_beat = samples < never
    confidence = is_beat.astype(detection.confidence.dtype)
    return replace(detection, fetal_slots=arrays.where(is_beat, samples, -1).astype(np.int32), confidence=confidence)


def trimmed(detection: Detection, samples: int, settings: Settings, units: np.ndarray | None = None) -> Detection:
    """Cut the detection of a frame to the length of its recording, and restore the recording's units.

    A short recording gets as many slots as a full segment, so that their detections can be stacked.
    """
    arrays, length = jnp if is_traced(detection) else np, round(settings.padded((samples - 1) / detection.fs) * RATE)

    def scaled(leads: jax.Array) -> jax.Array:
        if units is None or np.all(units == 1):
            return leads
        fitting = np.all(np.abs(np.log10(units)) < _FLOAT32_DECADES)
        return leads * units[:, None].astype(leads.dtype if fitting else float)

    def slots(values: jax.Array, count: int, fill: int) -> jax.Array:
        return arrays.concatenate([values, arrays.full(max(count - len(values), 0), fill, values.dtype)])

    return replace(
        detection,
        fetal_slots=slots(detection.fetal_slots, slots_for(length, settings.fetal), -1),
        maternal_slots=slots(detection.maternal_slots, slots_for(length, settings.maternal), -1),
        confidence=slots(detection.confidence, slots_for(length, settings.fetal), 0),
        source=detection.source[:samples],
        fetal_ecg=scaled(detection.fetal_ecg[:, :samples]),
        average_beat=scaled(detection.average_beat),
        quality=detection.quality[: math.ceil(samples / detection.fs)],
        loss=detection.loss[:samples],
        evidence=detection.evidence[: math.ceil(samples / detection.fs * RATE)],
        twin=detection.twin and trimmed(detection.twin, samples, settings, units),
    )
