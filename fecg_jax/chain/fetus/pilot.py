"""Pilot signals: first estimates of the fetal source, whose beats give a method its delay and its reference.

They do not depend on the method, so every method is given the same delays.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float
from scipy.fft import next_fast_len

from ...bse.core.arrays import covariance, dot, inverse_root
from ...bse.core.linalg import dominant_vector
from ..rhythm.beats import within
from ..settings import RATE
from ..shapes import Beats, Mask, Signals, Trace
from ..signal.statistics import TINY
from ..signal.windows import in_blocks, smooth
from .windows import in_windows, join, limit_outliers, whitened

_PEAKS = 8  # stretches of a window, each of which proposes a spatial filter
_ENVELOPE_STEP = 4  # samples that make one sample of the envelope, 16 ms
_TREND = 25  # samples of the envelope, 0.4 s; slower changes are bursts of noise, not beats
_PERIODS = 0.25, 1.28  # seconds: the range in which periodicity is measured, 240 to 47 bpm
_QRS_REACH = 3  # samples on each side of a fetal beat
_MATERNAL_REACH = round(0.06 * RATE)  # samples on each side of a maternal beat

WindowedLeads = Float[Array, "windows leads span"]


def pilot_leads(signals: Signals, maternal: Beats, cancelled: Bool[Array, ""]) -> tuple[WindowedLeads, WindowedLeads]:
    """Each window's leads with outliers limited, and the same whitened. A maternal ECG in them is blanked out."""
    signals = jax.lax.stop_gradient(signals)
    blanked = within(maternal, _MATERNAL_REACH, signals.shape[1]) & ~cancelled
    leads = jax.vmap(limit_outliers)(in_windows(jnp.where(blanked, 0, signals)))
    return leads, jax.vmap(whitened)(leads)


def blind_pilot(leads: WindowedLeads, white: WindowedLeads, valid: Mask) -> Trace:
    """The envelope of the most periodic candidate in each window."""

    def most_periodic(leads: Signals, white: Signals) -> Trace:
        candidates = jnp.concatenate([leads, _along_peaks(white)])
        best = candidates[jnp.argmax(_periodicity(candidates))]
        return best * inverse_root(jnp.mean(best**2))

    sources = jax.vmap(most_periodic)(leads, white)
    return join(jnp.sqrt(smooth(sources**2, 3)), in_windows(valid))[: len(valid)]


def guided_pilot(white: WindowedLeads, beats: Beats, valid: Mask) -> Trace:
    """In each window, the combination of leads that has the largest share of its power at the given beats."""

    def strongest_at_beats(z: Signals, at_beats: Mask) -> Trace:
        return dot(dominant_vector(covariance(z * at_beats, z)), z)

    sources = jax.vmap(strongest_at_beats)(white, in_windows(within(beats, _QRS_REACH, len(valid))))
    return join(sources, in_windows(valid))[: len(valid)]


def _along_peaks(z: Signals) -> Float[Array, "peaks samples"]:
    """Whitened leads projected on their largest samples. If a sample is a fetal beat, its direction is the fetus's."""
    size = z.shape[1] // _PEAKS
    energy = jnp.sum(z**2, axis=0)[: size * _PEAKS].reshape(_PEAKS, size)
    sources = dot(z[:, jnp.arange(_PEAKS) * size + energy.argmax(axis=1)].T, z)
    return dot(covariance(sources**3, z), z)  # one step towards higher kurtosis averages over the other beats


def _periodicity(candidates: Signals) -> Float[Array, " candidates"]:
    """The highest autocorrelation of each candidate's envelope at a delay that can be a fetal period."""
    envelope = jnp.sqrt(smooth(in_blocks(candidates**2, _ENVELOPE_STEP).mean(axis=-1), 3))
    envelope = envelope - smooth(envelope, _TREND)
    shortest, longest = (round(seconds * RATE / _ENVELOPE_STEP) for seconds in _PERIODS)
    size = next_fast_len(envelope.shape[1] + longest, real=True)
    spectrum = jnp.fft.rfft(envelope, size)
    correlation = jnp.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)
    return correlation[:, shortest : longest + 1].max(axis=1) / (correlation[:, 0] + TINY)
