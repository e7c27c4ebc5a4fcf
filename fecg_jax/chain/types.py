"""What the steps of the chain pass to one another.

``samples`` run at `RATE` and ``wide`` at `WIDE_RATE`, over a whole frame. Beats are times in seconds, in a fixed number
of slots, of which the empty ones come last and hold `EMPTY`. A step's result is checked against these annotations.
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

SURE_SNR = 5.0  # a height that the peaks of noise do not reach
FOUND_SNR = 3.5  # the usual height of a rhythm that is tracked in noise stays below it
NEAR_BEATS = 9  # the beats around a beat that give its usual SNR
_TRUST_SNR = 1.5, 1.8, 4.0  # trust is the squared SNR above the first, for an SNR between the other two
_TRUST_STEP = 0.5


@jax.tree_util.register_static
@dataclass(frozen=True)
class Frame:
    """The lengths of a padded recording. The two FFTs span the same time, which is what changes the rate."""

    fs: float
    wide: int
    wide_fft: int
    input_fft: int

    @classmethod
    def lasting(cls, seconds: float, fs: float) -> "Frame":
        """The frame of that duration."""
        whole = math.ceil(seconds / MARGIN + 1) * MARGIN
        return cls(fs, round(seconds * WIDE_RATE), round(whole * WIDE_RATE), round(whole * fs))

    @classmethod
    def holding(cls, samples: int, fs: float, settings: Settings) -> "Frame":
        """The frame for a recording, whose last sample may lie on its end."""
        return cls.lasting(settings.frame_seconds((samples - 1) / fs), fs)

    @property
    def rate(self) -> float:
        """The input's rate as these lengths have it; exact for a whole number of hertz."""
        return WIDE_RATE * self.input_fft / self.wide_fft

    @property
    def samples(self) -> int:
        """How many samples of the input it holds."""
        return math.ceil(self.wide * self.rate / WIDE_RATE) + 2  # for rounding at both ends


class Leads(NamedTuple):
    """The conditioned recording.

    Attributes:
        signals: in the wide band, each lead divided by its ``scale``.
        valid: where a lead was measured, and not missing, flat, clipped or an impulse.
        scale: about the height of the lead's QRS, in the input's units; zero for a dead lead.
    """

    signals: Float[Array, "leads wide"]
    valid: Bool[Array, "leads wide"]
    scale: Float[Array, " leads"]

    @property
    def measured(self) -> Mask:
        """Where any lead was measured, at `RATE`."""
        return self.valid[:, ::2].any(axis=0)


class Residual(NamedTuple):
    """What is left without the mother.

    Attributes:
        wide: the leads in the wide band, from which the fetal ECG is returned.
        band: the leads in the fetal QRS band, evenly scaled and reduced if they are many, in which beats are sought.
        valid: where any lead was measured.
        maternal: her beats.
        likeness: the correlation of each of them with their mean; low where the beat is odd.
        uncancelled: the leads in the fetal QRS band with her still in them.
    """

    wide: Float[Array, "leads wide"]
    band: Float[Array, "components samples"]
    valid: Mask
    maternal: OtherBeats
    likeness: Float[Array, " other_slots"]
    uncancelled: Float[Array, "leads samples"]


class NoiseModel(NamedTuple):
    """Some leads with the covariance of each block, which serves the matched filter of any template.

    Attributes:
        signals: the leads.
        taps: each block of each lead, at each of the filter's delays.
        precision: the inverse of each block's covariance.
        valid: where any lead was measured.
        gaps: where no beat may lie: in a long gap, or in the padding.
        maternal: her beats, if she has been cancelled.
    """

    signals: Float[Array, "components samples"]
    taps: Float[Array, "blocks taps block"]
    precision: Float[Array, "blocks taps taps"]
    valid: Mask
    gaps: Mask
    maternal: OtherBeats | None


class Proposal(NamedTuple):
    """Rough fetal beats, each with the merit of the window that chose it."""

    beats: Beats
    merit: PerBeat


class Rhythm(NamedTuple):
    """Beats that have not been judged yet, with the signal that they were read from.

    Attributes:
        beats: their times.
        source: the matched filter's output, near one at a beat.
        height: its usual height at the beats near each sample.
        noise: its standard deviation between the beats.
    """

    beats: Beats
    source: Trace
    height: Trace
    noise: Trace

    @property
    def snr(self) -> PerBeat:
        """Each beat's height over the noise; zero in the empty slots."""
        at = to_samples(self.beats, len(self.source))
        return jnp.where(used(self.beats), self.source[at] / self.noise[at], 0)

    @property
    def trust(self) -> PerBeat:
        """Each beat's weight in a template: small for the height that the peaks of noise have.

        It goes in steps, which makes it one of the discrete choices that derivatives hold fixed.
        """
        none, least, most = _TRUST_SNR
        return (jnp.clip(jnp.round(self.snr / _TRUST_STEP) * _TRUST_STEP, least, most) - none) ** 2 * used(self.beats)


class Verdict(NamedTuple):
    """What a judge makes of each slot of a rhythm.

    Attributes:
        believed: whether the beat is reported.
        confidence: the probability that it is within 50 ms of a true fetal beat.
        doubt: the `Status` that says why it is not believed, if it is not.
    """

    believed: BeatMask
    confidence: PerBeat
    doubt: Int[Array, " slots"]
