"""Beat times of arrhythmias, for the `fetal_times` and `maternal_times` arguments of `abdominal`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime.tracing import is_traced
from ..bse.core.checks import as_key, as_numbers, as_scalar, require_finite
from .hearts import beat_times

# The repeating intervals of each rhythm, as multiples of the sinus interval. An early atrial beat resets the sinus
# node, so the pause after it is a little longer than one interval. At a sinus rate of 140 bpm, the ventricles beat at
# about 55 bpm in complete block, and at about 230 bpm in tachycardia.
PATTERNS = {
    "sinus": (1.0,),
    "bigeminy": (0.72, 1.17),
    "trigeminy": (1.0, 0.7, 1.21),
    "2:1-block": (2.0,),
    "complete-block": (2.55,),
    "tachycardia": (1.0,) * 14 + (0.6,) * 20 + (1.3,),
}
_RATES = 30, 300
# Beat times are taken to be in the wrong unit if more than this fraction of them are past the end of the recording,
# and their median interval is longer than _SLOWEST_INTERVAL.
_MOST_OVER = 0.5
_SLOWEST_INTERVAL = 10.0  # seconds


def rhythm(key: Array | int, kind: str, duration: float = 60.0, bpm: float = 140.0, variability: float = 0.02) -> Array:
    """Simulate the beat times of a normal rhythm or an arrhythmia.

    Args:
        key: a JAX random key or an integer seed.
        kind: "sinus", "bigeminy", "trigeminy", "2:1-block", "complete-block" or "tachycardia". Tachycardia comes in
            runs, with sinus rhythm between them.
        duration: the length in seconds, at least 1.
        bpm: the mean rate of the sinus node, from 30 to 300. It may be traced.
        variability: the relative standard deviation of that rate. It may be traced.

    Returns:
        Beat times in seconds, padded with −1. Pass them to `abdominal` as `fetal_times` or `maternal_times`.

    Raises:
        ValueError: if `kind` is unknown, or a number is out of range.

    Examples:
        >>> times = rhythm(0, "bigeminy", variability=0)
        >>> sorted(np.diff(times[:3]).astype(float).round(2).tolist())
        [0.31, 0.5]
    """
    if kind not in PATTERNS:
        raise ValueError(f"there is no rhythm {kind!r}; choose one of {', '.join(PATTERNS)}")
    duration, bpm = as_scalar(duration, "duration", least=1), as_scalar(bpm, "bpm")
    if not is_traced(bpm) and not _RATES[0] <= bpm <= _RATES[1]:
        raise ValueError(f"bpm = {bpm:g} must be from {_RATES[0]} to {_RATES[1]}")
    drift_key, start_key = jax.random.split(as_key(key))
    sinus = jnp.diff(
        beat_times(drift_key, duration / min(*PATTERNS[kind], 1), bpm, as_scalar(variability, "variability", 0))
    )
    intervals = sinus * jnp.asarray(np.resize(PATTERNS[kind], len(sinus)), float)
    times = jnp.cumsum(intervals) - jax.random.uniform(start_key) * intervals[0]
    return jnp.where(times < duration, times, -1.0)


def check_times(times: ArrayLike, name: str, duration: float) -> Any:
    """Return the beat times as an array. Raise a ValueError unless they are increasing times in seconds."""
    array = as_numbers(times, name)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}, but must be a sequence of times in seconds")
    require_finite(array, name)
    if not is_traced(array):
        real = array[array >= 0].astype(float)
        for at in np.flatnonzero(np.diff(real) <= 0)[:1]:
            raise ValueError(f"{name} are out of order: {real[at]:g} is followed by {real[at + 1]:g}; sort them")
        if len(real) > 1 and np.mean(real > duration) > _MOST_OVER and np.median(np.diff(real)) > _SLOWEST_INTERVAL:
            raise ValueError(f"{name} reach {real[-1]:g} in a recording of {duration:g} s; give seconds, not samples")
    return array.astype(jnp.result_type(float))
