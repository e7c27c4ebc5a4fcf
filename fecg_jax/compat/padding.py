"""Conversions between NumPy arrays of any length and the chain's fixed, padded shapes."""

import jax
import numpy as np

from ..chain.host import filled
from ..chain.rhythm.beats import EMPTY
from ..chain.rhythm.hsmm import slots_for
from ..chain.settings import RATE, Heart, Settings


def frame_length(samples: int, rate: float, settings: Settings) -> int:
    """The length, in samples at `RATE`, of the padded frame that holds `samples` samples taken at `rate` Hz."""
    return round(settings.frame_seconds(samples / rate) * RATE)


def as_slots(beats: np.ndarray, length: int, heart: Heart) -> np.ndarray:
    """Sort beat times, and pad them to the number of slots that a frame of `length` samples has."""
    return filled(np.sort(beats), max(slots_for(length, heart), len(beats)), EMPTY)


def from_slots(slots: np.ndarray | jax.Array, samples: int) -> np.ndarray:
    """Remove the padding: keep the beat times that lie within the first `samples` samples at `RATE`."""
    times = np.asarray(slots, float)
    return times[times < samples / RATE]
