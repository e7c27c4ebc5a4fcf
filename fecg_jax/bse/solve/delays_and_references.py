"""Functions that provide the prior knowledge that a method needs: a delay or a reference signal."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..._runtime.compiling import stored_jit
from ..._runtime.tracing import is_traced
from ..core import checks
from ..core.arrays import standardise
from ..core.lag import BeatDelays
from ..core.types import BeatsLike, ScalarLike, SignalsLike
from ..methods.generalised import gabse
from .grid import sweep

_FAR_AWAY = 1e6  # samples; a pulse at that distance adds nothing to a signal


def reference_from_beats(beats: BeatsLike, samples: int, width: ScalarLike = 2.0) -> Float[Array, " samples"]:
    """Make a reference signal with a Gaussian pulse at each beat. It is differentiable in the beats and the width.

    Args:
        beats: the sample indices of the beats, `(beats,)`. They may be fractional. The value −1 is padding, as in
            `fetal_slots`, and is ignored.
        samples: the length of the signal.
        width: the standard deviation of a pulse, in samples; at least 0.1.

    Returns:
        The signal, `(samples,)`, with zero mean and unit variance. Pass it to `extract` as `reference=`.

    Raises:
        ValueError: if a beat is not finite, or no beat lies within the signal.

    Examples:
        >>> int(reference_from_beats([40], samples=100).argmax())
        40
    """
    beats, samples = checks.as_numbers(beats, "beats"), checks.as_count(samples, "samples", least=2)
    checks.require_finite(beats, "beats")
    if beats.ndim != 1 or not beats.size or not (is_traced(beats) or ((beats >= 0) & (beats < samples)).any()):
        raise ValueError(f"beats must be a sequence of sample indices, some of them from 0 to {samples - 1}")
    beats, time = jnp.asarray(beats).astype(float), jnp.arange(samples, dtype=float)
    beats = jnp.sort(jnp.where(beats == -1, -_FAR_AWAY, beats))
    beats = jnp.pad(beats, 1, constant_values=(beats[0] - samples - 1, beats[-1] + samples + 1))
    after = jnp.clip(jnp.searchsorted(beats, time), 1, len(beats) - 1)
    return standardise(_pulse(time - beats[after - 1], width) + _pulse(time - beats[after], width))


def delays_from_beats(beats: BeatsLike, samples: int) -> BeatDelays:
    """Make a delay that follows the heart rate from beat to beat (Sameni et al. 2008).

    It pairs each sample with the sample at the same phase of the previous beat. Only the samples from the second beat
    to the last have such a partner, so only they count in an objective. The delay is differentiable in the beats.

    Args:
        beats: the sample indices of at least three beats, `(beats,)`. They may be fractional. Negative values are
            padding, and are ignored.
        samples: the length of the signals.

    Returns:
        An object to pass as `tau` to `extract`, `sweep`, `separate` or a `Stage`. Its field `delays` holds each
        sample's delay in samples, and `weights` its weight in a mean. Both are `(samples,)`.

    Raises:
        ValueError: if there are fewer than three beats, or a beat is not finite.

    Examples:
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


@stored_jit(static_argnums=(1,))
def _following(beats: Array, samples: int) -> BeatDelays:
    real, time = (beats >= 0) & jnp.isfinite(beats), jnp.arange(samples, dtype=beats.dtype)
    beats, last = jnp.sort(jnp.where(real, beats, 2.0**30)), jnp.maximum(real.sum(dtype=jnp.int32) - 1, 2)
    after = jnp.clip(jnp.searchsorted(beats, time, side="right").astype(jnp.int32), 2, last)
    earlier, before, coming = beats[after - 2], beats[after - 1], beats[after]
    phase = jnp.clip((time - before) / jnp.maximum(coming - before, 1e-3), 0, 1)
    enough = real.sum() > 2
    delays = jnp.where(enough, (1 - phase) * (before - earlier) + phase * (coming - before), 1.0)
    return BeatDelays(delays, jnp.where(enough, jnp.clip(jnp.minimum(time - beats[1], beats[last] - time), 0, 1), 0.0))


def reference_from_period(
    period: ScalarLike, samples: int, phase: ScalarLike = 0.0, width: ScalarLike = 2.0
) -> Float[Array, " samples"]:
    """Make a reference signal with Gaussian pulses at a constant period.

    Args:
        period: the distance between pulses, in samples; at least 2. It may be fractional.
        samples: the length of the signal.
        phase: the position of any one pulse, in samples.
        width: the standard deviation of a pulse, in samples; at least 0.1.

    Returns:
        The signal, `(samples,)`, with zero mean and unit variance. Pass it to `extract` as `reference=`.

    Raises:
        ValueError: if a number is not finite or is too small.
    """
    period, phase = checks.as_scalar(period, "period", least=2), checks.as_scalar(phase, "phase")
    since = (jnp.arange(checks.as_count(samples, "samples", least=2), dtype=float) - phase) % period
    return standardise(_pulse(since, width) + _pulse(since - period, width))


def _pulse(distance: Array, width: Any) -> Array:
    return jnp.exp(-0.5 * (distance / checks.as_scalar(width, "width", least=0.1)) ** 2)


def estimate_tau(x: SignalsLike, fs: float, bpm: tuple[float, float] = (100.0, 180.0)) -> Int[Array, ""]:
    """Estimate the period of the fetal heartbeat, for use as `tau`.

    It runs `sweep` with `gabse` over the whole delays in a range of heart rates, and returns the best delay. That is
    the period of the source with the most regular spikes. There is a best delay even in noise, so use `analyze` to
    learn whether there is a heartbeat.

    Args:
        x: the signals, `(channels, samples)`, in any unit. For a real recording, pass the result of `preprocess`.
        fs: the sampling rate of `x`, in hertz. It cannot be traced.
        bpm: the lowest and the highest heart rate to try, in beats per minute. Leave the maternal rate outside it.

    Returns:
        The period in samples, as an integer scalar.

    Raises:
        ValueError: if `bpm` is not an increasing pair of positive rates, if `x` is too short for two beats, or for bad
            signals as in `extract`.
    """
    fs, (slow, fast) = checks.as_scalar(fs, "fs", least=1), bpm
    if not 0 < slow < fast:
        raise ValueError(f"bpm = {bpm} must be a lower and a higher heart rate, both positive")
    samples = checks.as_signals(x)[0].shape[1]
    shortest, longest = max(1, math.ceil(60 * fs / fast)), min(math.floor(60 * fs / slow), samples // 2)
    if longest < shortest:
        raise ValueError(f"{samples} samples at {fs:g} Hz are too few for two beats at {slow:g} to {fast:g} bpm")
    return sweep(x, gabse(), np.arange(shortest, longest + 1), starts=8).best().tau
