"""Ways to come by a delay or a reference."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..core import checks
from ..core.arrays import standardise
from ..core.lag import BeatDelays
from ..methods import gabse
from ..runtime.tracing import is_traced
from .grid import sweep


def reference_from_beats(beats: ArrayLike, samples: int, width: float = 2.0) -> Array:
    """A standardised train of Gaussian pulses at ``beats``, with a standard deviation of ``width``, all in samples.

    It is differentiable in the beats and the width.
    """
    beats, samples = checks.as_numbers(beats, "beats"), checks.as_count(samples, "samples", least=2)
    checks.require_finite(beats, "beats")
    if beats.ndim != 1 or not beats.size or not (is_traced(beats) or ((beats >= 0) & (beats < samples)).any()):
        raise ValueError(f"beats must be a sequence of sample indices, some of them from 0 to {samples - 1}")
    beats, time = jnp.sort(jnp.asarray(beats).astype(float)), jnp.arange(samples, dtype=float)
    beats = jnp.pad(beats, 1, constant_values=(beats[0] - samples - 1, beats[-1] + samples + 1))
    after = jnp.clip(jnp.searchsorted(beats, time), 1, len(beats) - 1)
    return standardise(_pulse(time - beats[after - 1], width) + _pulse(time - beats[after], width))


def delays_from_beats(beats: ArrayLike, samples: int) -> BeatDelays:
    """A ``tau`` that pairs each sample with the one at the same phase of the beat before (Sameni et al. 2008).

    ``beats`` are sample indices, which may be fractional; negative ones are padding. Only the samples from the second
    beat to the last have a partner. It is differentiable in the beats.

    >>> delays_from_beats([0, 10, 22, -1], 30).delays[10:23:6].tolist()
    [10.0, 11.0, 12.0]
    """
    beats, samples = checks.as_numbers(beats, "beats"), checks.as_count(samples, "samples", least=2)
    checks.require_finite(beats, "beats")
    few = beats.size < 3 or not (
        is_traced(beats) or (len(inside := np.unique(beats[beats >= 0])) > 2 and inside[1] < samples)
    )
    if beats.ndim != 1 or few:
        raise ValueError(f"beats must be a sequence of at least three sample indices, from 0 to {samples - 1}")
    return _following(jnp.asarray(beats).astype(float), samples)


@partial(jax.jit, static_argnums=1)
def _following(beats: Array, samples: int) -> BeatDelays:
    real, time = (beats >= 0) & jnp.isfinite(beats), jnp.arange(samples, dtype=beats.dtype)
    beats, last = jnp.sort(jnp.where(real, beats, 2.0**30)), jnp.maximum(real.sum(dtype=jnp.int32) - 1, 2)
    after = jnp.clip(jnp.searchsorted(beats, time, side="right").astype(jnp.int32), 2, last)
    earlier, before, coming = beats[after - 2], beats[after - 1], beats[after]
    phase = jnp.clip((time - before) / jnp.maximum(coming - before, 1e-3), 0, 1)
    enough = real.sum() > 2
    delays = jnp.where(enough, (1 - phase) * (before - earlier) + phase * (coming - before), 1.0)
    return BeatDelays(delays, jnp.where(enough, jnp.clip(jnp.minimum(time - beats[1], beats[last] - time), 0, 1), 0.0))


def reference_from_period(period: float, samples: int, phase: float = 0.0, width: float = 2.0) -> Array:
    """As `reference_from_beats`, with a pulse every ``period`` samples and one of them at ``phase``."""
    period, phase = checks.as_scalar(period, "period", least=2), checks.as_scalar(phase, "phase")
    since = (jnp.arange(checks.as_count(samples, "samples", least=2), dtype=float) - phase) % period
    return standardise(_pulse(since, width) + _pulse(since - period, width))


def _pulse(distance: Array, width: Any) -> Array:
    return jnp.exp(-0.5 * (distance / checks.as_scalar(width, "width", least=0.1)) ** 2)


def estimate_tau(x: ArrayLike, fs: float, bpm: tuple[float, float] = (100.0, 180.0)) -> Array:
    """The period, in samples, of the most periodic spiky source whose rate lies within ``bpm``.

    It is the best delay of a `gabse` sweep. Choose a range that leaves the mother's rate out. There is always a best
    delay, even in noise: `analyze` is what judges whether there is a heartbeat.
    """
    fs, (slow, fast) = checks.as_scalar(fs, "fs", least=1), bpm
    if not 0 < slow < fast:
        raise ValueError(f"bpm = {bpm} must be a lower and a higher heart rate, both positive")
    samples = checks.as_signals(x)[0].shape[1]
    shortest, longest = max(1, math.ceil(60 * fs / fast)), min(math.floor(60 * fs / slow), samples // 2)
    if longest < shortest:
        raise ValueError(f"{samples} samples at {fs:g} Hz do not hold two beats at {slow:g} to {fast:g} bpm")
    return sweep(x, gabse(), np.arange(shortest, longest + 1), starts=8).best().tau
