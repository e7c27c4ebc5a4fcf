"""The types that the steps of the chain pass to one another.

The axis `samples` is sampled at `RATE` and the axis `wide` at `WIDE_RATE`. Both cover a whole frame, which is the
recording with its padding. Beats are times in seconds in a fixed number of slots. The empty slots come last and hold
`EMPTY`. The result of each step is checked against these annotations.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from .rhythm.beats import to_samples, used
from .settings import WIDE_RATE, Settings
from .shapes import BeatMask, Beats, Mask, OtherBeats, PerBeat, Trace
from .signal.filters import MARGIN

SURE_SNR = 5.0  # Peaks of noise do not reach this signal-to-noise ratio (SNR, a ratio of amplitudes).
FOUND_SNR = 3.5  # The typical SNR of a rhythm that is tracked in pure noise stays below this.
NEAR_BEATS = 9  # The local SNR at a beat is taken over this many beats.
# `Rhythm.trust` clips the SNR to the last two values, subtracts the first, and squares the result.
_TRUST_SNR = 1.5, 1.8, 4.0
_TRUST_STEP = 0.5  # Before that, the SNR is rounded to a multiple of this.


@jax.tree_util.register_static
@dataclass(frozen=True)
class Frame:
    """The lengths of a padded recording. The two FFTs span the same time, so going from one to the other resamples.

    Attributes:
        fs: the sampling rate of the input, in Hz.
        wide: the number of samples at `WIDE_RATE`.
        wide_fft: the length of the FFT at `WIDE_RATE`.
        input_fft: the length of the FFT at the input's rate.
    """

    fs: float
    wide: int
    wide_fft: int
    input_fft: int

    @classmethod
    def lasting(cls, seconds: float, fs: float) -> "Frame":
        """Return the frame for a duration in seconds."""
        whole = math.ceil(seconds / MARGIN + 1) * MARGIN
        return cls(fs, round(seconds * WIDE_RATE), round(whole * WIDE_RATE), round(whole * fs))

    @classmethod
    def holding(cls, samples: int, fs: float, settings: Settings) -> "Frame":
        """Return the frame for a recording. Its last sample may lie exactly on the end of the frame."""
        return cls.lasting(settings.frame_seconds((samples - 1) / fs), fs)

    @property
    def rate(self) -> float:
        """The input's rate in Hz that the FFT lengths imply. It equals `fs` if that is a whole number."""
        return WIDE_RATE * self.input_fft / self.wide_fft

    @property
    def samples(self) -> int:
        """The number of input samples that the frame holds."""
        return math.ceil(self.wide * self.rate / WIDE_RATE) + 2  # for rounding at both ends


class Leads(NamedTuple):
    """The conditioned recording: the result of the `condition` step.

    Attributes:
        signals: `(leads, wide)`, the leads in `Settings.wide_band` at `WIDE_RATE`, each divided by its `scale`.
        valid: `(leads, wide)`, False where a sample is missing, flat, clipped or an impulse.
        scale: `(leads,)`, the approximate height of each lead's QRS in the input's units. It is zero for a dead lead.
    """

    signals: Float[Array, "leads wide"]
    valid: Bool[Array, "leads wide"]
    scale: Float[Array, " leads"]

    @property
    def measured(self) -> Mask:
        """`(samples,)` at `RATE`, True where at least one lead is valid."""
        return self.valid[:, ::2].any(axis=0)


class Residual(NamedTuple):
    """The leads after the maternal ECG is subtracted: the result of the `cancel` step.

    Attributes:
        wide: `(leads, wide)`, the residual in `Settings.wide_band`, which becomes the returned fetal ECG.
        band: `(components, samples)`, the residual in the fetal QRS band, in which beats are detected. Each lead is
            scaled by its noise level, and many leads are reduced to `Settings.max_leads` components.
        valid: `(samples,)`, True where at least one lead is valid.
        maternal: the times of the maternal beats in seconds, padded with `EMPTY`.
        likeness: the correlation of each maternal beat with the mean maternal beat. It is low for an abnormal beat.
        uncancelled: `(leads, samples)`, the leads in the fetal QRS band before the maternal ECG is subtracted.
    """

    wide: Float[Array, "leads wide"]
    band: Float[Array, "components samples"]
    valid: Mask
    maternal: OtherBeats
    likeness: Float[Array, " other_slots"]
    uncancelled: Float[Array, "leads samples"]


class NoiseModel(NamedTuple):
    """The leads with the covariance of each block, from which the matched filter for any template is computed.

    Attributes:
        signals: `(components, samples)`, the leads at `RATE`.
        taps: `(blocks, taps, block)`, each block of each lead at each of the filter's delays.
        precision: `(blocks, taps, taps)`, the inverse of each block's covariance.
        valid: `(samples,)`, True where at least one lead is valid.
        gaps: `(samples,)`, True where no beat may be placed: in a long gap, or in the padding.
        maternal: the times of the maternal beats in seconds if they have been subtracted, and otherwise None.
    """

    signals: Float[Array, "components samples"]
    taps: Float[Array, "blocks taps block"]
    precision: Float[Array, "blocks taps taps"]
    valid: Mask
    gaps: Mask
    maternal: OtherBeats | None


class Proposal(NamedTuple):
    """Approximate fetal beats: the result of the `search` step.

    Attributes:
        beats: `(slots,)`, increasing times in seconds, padded with `EMPTY`.
        merit: `(slots,)`, the score of the window that each beat comes from, as a log-likelihood ratio per second above
            chance. It is zero in the empty slots.
    """

    beats: Beats
    merit: PerBeat


class Rhythm(NamedTuple):
    """Tracked beats that have not been judged yet, with the signal in which they were found.

    Attributes:
        beats: `(slots,)`, increasing times in seconds, padded with `EMPTY`.
        source: `(samples,)` at `RATE`, the output of the matched filter. It is about one at a beat.
        height: `(samples,)`, the typical value of `source` at the beats near each sample.
        noise: `(samples,)`, the local standard deviation of `source` between the beats.
    """

    beats: Beats
    source: Trace
    height: Trace
    noise: Trace

    @property
    def snr(self) -> PerBeat:
        """The height of each beat divided by the noise level. It is zero in the empty slots."""
        at = to_samples(self.beats, len(self.source))
        return jnp.where(used(self.beats), self.source[at] / self.noise[at], 0)

    @property
    def trust(self) -> PerBeat:
        """The weight of each beat in a template. It is small for a beat that is no higher than the peaks of noise.

        It changes in steps, so it is one of the discrete choices that derivatives hold fixed.
        """
        none, least, most = _TRUST_SNR
        return (jnp.clip(jnp.round(self.snr / _TRUST_STEP) * _TRUST_STEP, least, most) - none) ** 2 * used(self.beats)


class Verdict(NamedTuple):
    """The decision on each slot of a rhythm: the result of the `judge` step.

    Attributes:
        believed: `(slots,)`, True for the accepted beats, which are the ones that are reported.
        confidence: `(slots,)`, the probability that the beat is within 50 ms of a true fetal beat.
        doubt: `(slots,)`, the reason that is given if the beat is rejected: a `Status` code such as `NOISE`, `ARTEFACT`
            or `MATERNAL_RHYTHM`. A number that is no reason for a lost stretch counts as `NOISE`.
    """

    believed: BeatMask
    confidence: PerBeat
    doubt: Int[Array, " slots"]
