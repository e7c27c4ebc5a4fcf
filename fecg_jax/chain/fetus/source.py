"""Run a method on each window of a recording, with the delay and the reference that the fetal rhythm gives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._runtime.layout import for_each
from ...bse.core.arrays import covariance, dot
from ...bse.core.implicit import top_eigenvector
from ...bse.core.lag import BeatDelays
from ...bse.core.loop import Limits
from ...bse.core.method import Method
from ...bse.core.status import Status, code, is_fault
from ...bse.core.whitening import whiten_array
from ...bse.solve.delays_and_references import delays_from_beats, reference_from_beats
from ...bse.solve.extraction import extract
from ..rhythm.beats import used
from ..settings import FETAL_QRS_REACH, RATE, Heart
from ..shapes import Beats, Mask, Signals, Trace
from ..signal.statistics import weighted_mean
from .windows import HOP, in_windows, join, limit_outliers

_PULSE_WIDTH = 1.0  # samples; the standard deviation of the reference's pulses, like that of a fetal R wave
_MARK_WIDTH = 0.5  # samples; the narrowest pulse that still marks a time between two samples
_LEAST_MEASURED = round(2.0 * RATE)  # samples that a window needs, so that it holds a few beats


class Request(NamedTuple):
    """A method with the options of `extract`. `key` may be an integer seed. Only the first `windows` are wanted."""

    method: Method
    limits: Limits
    init: Float[Array, " leads"] | None
    key: Array | None
    windows: Int[Array, ""] | np.int32


class Source(NamedTuple):
    """The joined source at `RATE`, the samples that it covers, and each window's mean delay and status."""

    signal: Trace
    covered: Mask
    tau: Float[Array, " windows"]
    status: Int[Array, " windows"]


def run_method(signals: Signals, valid: Mask, beats: Beats, request: Request, heart: Heart) -> Source:
    """Fit a spatial filter to each window, and cross-fade the sources."""
    samples, (method, limits, init, key, windows) = len(valid), request
    following = delays_from_beats(jnp.where(used(beats), beats * RATE, -1), samples)
    delays = in_windows(following.delays)
    # A sample has no partner across a break in the rhythm, or before the start of its window.
    paired = (delays <= heart.longest * RATE) & (delays <= jnp.arange(2 * HOP))
    weights = in_windows(following.weights * valid) * paired
    is_oracle = method.name == "oracle"  # It needs the true source, and a pulse may miss the peak of a real QRS.
    pulses = in_windows(reference_from_beats(beats * RATE, samples, _MARK_WIDTH if is_oracle else _PULSE_WIDTH))
    if key is not None and jnp.issubdtype(key.dtype, jnp.integer):
        key = jax.random.key(key)

    def run(number: Array, leads: Signals, delays: Trace, weights: Trace, pulses: Trace) -> tuple[Trace, Array]:
        fitted = limit_outliers(leads)
        reference = repeating_part(fitted, pulses) if is_oracle else pulses
        result = extract(
            fitted,
            method,
            BeatDelays(delays, weights),
            reference=reference if method.needs_reference else None,
            init=init,
            key=None if key is None else jax.random.fold_in(key, number),
            tol=limits.tol,
            max_iter=limits.max_iter,
        )
        return dot(result.filter, jnp.nan_to_num(leads)), result.status

    numbers = jnp.arange(len(delays))
    sources, status = for_each(run, numbers, in_windows(signals), delays, weights, pulses)
    measured: Bool[Array, "windows span"] = in_windows(valid)
    wanted = (measured.sum(axis=1) >= _LEAST_MEASURED) & (numbers < windows)
    status = jnp.where(wanted, status, code(Status.NO_SIGNAL))
    source = join(sources, measured & ~is_fault(status)[:, None])[:samples]
    source = jnp.where(jnp.sum(source**3) < 0, -source, source)
    return Source(source, valid & (source != 0), weighted_mean(delays, weights), status)


def repeating_part(leads: Signals, pulses: Trace) -> Trace:
    """The mean QRS at each pulse, in the combination of leads of which it is the largest part."""
    z, reach = whiten_array(leads).signals, round(FETAL_QRS_REACH * RATE)
    shifted = jnp.stack([jnp.roll(pulses, shift) for shift in range(-reach, reach + 1)])
    mean_beat = covariance(z, shifted)
    weights = top_eigenvector(dot(mean_beat, mean_beat.T), jnp.any(z != 0, axis=1))
    return dot(dot(weights, mean_beat), shifted)
