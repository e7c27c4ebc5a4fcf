"""NumPy arrays of any length to the chain's fixed shapes, and one step run on them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..chain.rhythm.beats import EMPTY
from ..chain.rhythm.hsmm import slots_for
from ..chain.settings import RATE, Heart, Settings
from ..core.contrasts import as_pytree
from ..core.staging import Call, staged
from .inputs import in_precision


def call(step: Callable[..., Any], *given: object) -> Any:
    """Run one step of the chain in float32, and return NumPy arrays."""
    with jax.enable_x64(False):
        return jax.tree.map(np.array, staged(_one_step, *in_precision((as_pytree(step), *given))))


def _one_step(call: Call, step: Call, *given: object) -> Any:
    return call(step, *given)


def filled(x: ArrayLike, length: int, fill: float = 0, dtype: DTypeLike = np.float32) -> np.ndarray:
    """The last axis cut or padded to a length."""
    cut = np.asarray(x, dtype)[..., :length]
    return np.pad(cut, [(0, 0)] * (cut.ndim - 1) + [(0, length - cut.shape[-1])], constant_values=fill)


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
