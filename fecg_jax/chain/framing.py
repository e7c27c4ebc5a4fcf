"""Pad a recording to the fixed shapes of a frame, and cut the results back to its length."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from ..runtime.tracing import is_traced
from .detection import Detection
from .rhythm.beats import EMPTY
from .rhythm.hsmm import slots_for
from .settings import RATE, Settings
from .types import Frame

_PROBES = 256  # samples of a lead that give its size
_PLAIN_SIZES = 1e-12, 1e12  # whose squares float32 holds
_LEAST_SWING = 1e-3  # of a lead's offset, beneath which float32 would lose the signal's digits
_FLOAT32_DECADES = 25  # of a unit in which float32 can hold the results


def as_frame(x: np.ndarray, frame: Frame, dtype: DTypeLike = np.float32) -> tuple[np.ndarray, np.ndarray]:
    """Samples padded to a frame, and each lead's unit. Extreme units and offsets are taken out, to fit the type."""
    framed, units = np.empty((len(x), frame.samples), dtype), np.ones(len(x))
    framed[:, x.shape[1] :] = np.nan
    for lead, row in enumerate(x):
        some = row[:: len(row) // _PROBES + 1].astype(float)
        some = some[np.isfinite(some)]
        size = np.ptp(some) if some.size else 0
        if size and not max(_PLAIN_SIZES[0], _LEAST_SWING * abs(some[0])) < size < _PLAIN_SIZES[1]:
            units[lead] = 2.0 ** np.round(np.log2(size))
            row = (row - some[0]) / units[lead]
        with np.errstate(over="ignore"):
            framed[lead, : len(row)] = row
    return framed, units


def as_maternal_slots(samples: Any, frame: Frame, settings: Settings, dtype: DTypeLike = np.float32) -> Any:
    """Her beats as the chain takes them, from sample indices among which negative ones are padding."""
    if samples is None:
        return None
    arrays, slots = jnp if is_traced(samples) else np, slots_for(frame.wide // 2, settings.maternal)
    seconds = arrays.where(samples >= 0, samples.astype(dtype) / frame.rate, EMPTY)
    return arrays.sort(arrays.pad(seconds, (0, slots), constant_values=EMPTY))[:slots].astype(dtype)


def trimmed(seen: Detection, samples: int, settings: Settings, units: np.ndarray | None = None) -> Detection:
    """The detection of a frame, cut to the recording that it holds and back in its units.

    A strip gets as many slots as a segment, so that the detections of both can be stacked.
    """
    arrays, length = jnp if is_traced(seen) else np, round(settings.padded((samples - 1) / seen.fs) * RATE)

    def scaled(leads: jax.Array) -> jax.Array:
        if units is None or np.all(units == 1):
            return leads
        fitting = np.all(np.abs(np.log10(units)) < _FLOAT32_DECADES)
        return leads * units[:, None].astype(leads.dtype if fitting else float)

    def slots(values: jax.Array, count: int, fill: int) -> jax.Array:
        return arrays.concatenate([values, arrays.full(max(count - len(values), 0), fill, values.dtype)])

    return replace(
        seen,
        fetal_slots=slots(seen.fetal_slots, slots_for(length, settings.fetal), -1),
        maternal_slots=slots(seen.maternal_slots, slots_for(length, settings.maternal), -1),
        confidence=slots(seen.confidence, slots_for(length, settings.fetal), 0),
        source=seen.source[:samples],
        fetal_ecg=scaled(seen.fetal_ecg[:, :samples]),
        average_beat=scaled(seen.average_beat),
        quality=seen.quality[: math.ceil(samples / seen.fs)],
        loss=seen.loss[:samples],
        evidence=seen.evidence[: math.ceil(samples / seen.fs * RATE)],
        twin=seen.twin and trimmed(seen.twin, samples, settings, units),
    )
