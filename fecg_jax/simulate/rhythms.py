"""The times of beats in patterned rhythms, for ``fetal_times`` and ``maternal_times``."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.checks import as_key, as_numbers, as_scalar, require_finite
from ..runtime.tracing import is_traced
from .hearts import beat_times

# Each rhythm's intervals in turn, in sinus intervals. An early atrial beat resets the node, so its pause is a little
# over one; a ventricle that escapes a complete block beats at about 55 bpm, and a tachycardia at about 230.
PATTERNS = {
    "sinus": (1.0,),
    "bigeminy": (0.72, 1.17),
    "trigeminy": (1.0, 0.7, 1.21),
    "2:1-block": (2.0,),
    "complete-block": (2.55,),
    "tachycardia": (1.0,) * 14 + (0.6,) * 20 + (1.3,),
}
_RATES = 30, 300
_MOST_OVER = 0.5  # the share of the times that may be past the end, beyond which they are in another unit
_SLOWEST_INTERVAL = 10.0  # seconds


def rhythm(key: Array | int, kind: str, duration: float = 60.0, bpm: float = 140.0, variability: float = 0.02) -> Array:
    """Beat times in seconds, padded with −1.

    Args:
        kind: "sinus", "bigeminy", "trigeminy", "2:1-block", "complete-block", or "tachycardia", which comes in runs.
        bpm, variability: the mean rate of the sinus node, and its relative standard deviation. Both may be traced.

    >>> times = rhythm(0, "bigeminy", variability=0)
    >>> sorted(np.diff(times[:3]).astype(float).round(2).tolist())
    [0.31, 0.5]
    """
    if kind not in PATTERNS:
        raise ValueError(f"there is no rhythm {kind!r}; choose one of {', '.join(PATTERNS)}")
    duration, bpm = as_scalar(duration, "duration", least=1), as_scalar(bpm, "bpm")
    if not is_traced(bpm) and not _RATES[0] <= bpm <= _RATES[1]:
        raise ValueError(f"bpm = {bpm:g} must be from {_RATES[0]} to {_RATES[1]}")
    sway, start = jax.random.split(as_key(key))
    sinus = jnp.diff(
        beat_times(sway, duration / min(*PATTERNS[kind], 1), bpm, as_scalar(variability, "variability", 0))
    )
    intervals = sinus * jnp.asarray(np.resize(PATTERNS[kind], len(sinus)), float)
    times = jnp.cumsum(intervals) - jax.random.uniform(start) * intervals[0]
    return jnp.where(times < duration, times, -1.0)


def check_times(times: ArrayLike, name: str, duration: float) -> Any:
    """Refuse what cannot be the times of beats in a recording of that duration."""
    array = as_numbers(times, name)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}, but must be a sequence of times in seconds")
    require_finite(array, name)
    if not is_traced(array):
        real = array[array >= 0].astype(float)
        for at in np.flatnonzero(np.diff(real) <= 0)[:1]:
            raise ValueError(f"{name} are out of order: {real[at]:g} is followed by {real[at + 1]:g}; they must rise")
        if len(real) > 1 and np.mean(real > duration) > _MOST_OVER and np.median(np.diff(real)) > _SLOWEST_INTERVAL:
            raise ValueError(f"{name} reach {real[-1]:g} in a recording of {duration:g} s; give seconds, not samples")
    return array.astype(jnp.result_type(float))
