"""NumPy arrays of any length to the chain's fixed shapes, and one step run on them."""

import jax
import numpy as np

from ..chain.host import filled
from ..chain.rhythm.beats import EMPTY
from ..chain.rhythm.hsmm import slots_for
from ..chain.settings import RATE, Heart, Settings


def frame_length(samples: int, rate: float, settings: Settings) -> int:
    """The length at `RATE` of the frame that holds so many samples."""
    return round(settings.frame_seconds(samples / rate) * RATE)


def as_slots(beats: np.ndarray, length: int, heart: Heart) -> np.ndarray:
    """Times as the chain's slots, for a frame of that length."""
    return filled(np.sort(beats), max(slots_for(length, heart), len(beats)), EMPTY)


def from_slots(slots: np.ndarray | jax.Array, samples: int) -> np.ndarray:
    """The times that lie within so many samples at `RATE`."""
    times = np.asarray(slots, float)
    return times[times < samples / RATE]
