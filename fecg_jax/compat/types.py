"""The types that the NumPy stages exchange, and their conversion to and from the chain's padded types."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from ..chain import types as pure
from ..chain.host import call, filled
from ..chain.settings import DEFAULTS, RATE, WIDE_RATE, Heart, Settings
from ..chain.steps.refine import model_noise
from .padding import as_slots, frame_length, from_slots

_USUAL_LIKENESS = 0.98


class Conditioned(NamedTuple):
    """The cleaned leads, resampled to `WIDE_RATE` and filtered to `Settings.wide_band`.

    Attributes:
        signals: `(leads, samples)`. Each lead is divided by its `scale`, and a dead lead is all zeros.
        valid: `(leads, samples)`. False where a sample is missing, flat, clipped or an impulse.
        scale: `(leads,)`, in the input's unit. Zero for a dead lead.
        ratio: the number of samples here for each sample of the input.
    """

    signals: np.ndarray
    valid: np.ndarray
    scale: np.ndarray
    ratio: Fraction


class _Noise(NamedTuple):
    model: pure.NoiseModel
    windows: int


@dataclass(frozen=True)
class Residual:
    """The leads after the maternal ECG has been subtracted.

    Attributes:
        wide: `(leads, samples)` at `WIDE_RATE`, with the band and the scale of `Conditioned`.
        band: `(components, samples)` at `RATE`: the leads, filtered to the fetal QRS band and scaled to equal levels.
            More than `Settings.max_leads` leads are reduced to that many components.
        valid: `(samples,)` at `RATE`. True where at least one lead was measured.
        maternal: the times of the maternal beats, in seconds.
        settings: the settings with which the residual was computed.
        likeness: the correlation of each maternal beat with the mean maternal beat, or None if unknown.
        mother: the maternal rhythm, or None if unknown. Where noise hides it, `judge` accepts no fetal beats.
        uncancelled: the leads in the fetal QRS band before the subtraction, at `RATE`, or None if unknown.
    """

    wide: np.ndarray
    band: np.ndarray
    valid: np.ndarray
    maternal: np.ndarray
    settings: Settings = DEFAULTS
    likeness: np.ndarray | None = None
    mother: "Rhythm | None" = None
    uncancelled: np.ndarray | None = None

    @cached_property
    def matcher(self) -> _Noise:
        """The noise `model` of `band`, which the later stages share, and the number of `windows` in the recording."""
        model = call(model_noise, as_residual(self), self.settings)
        return _Noise(model, -(-len(self.valid) // self.settings.window_samples))


class Rhythm(NamedTuple):
    """Tracked beats that have not been judged yet, with the signal in which they were found.

    Attributes:
        beats: the beat times in seconds.
        source: the output of the matched filter, `(samples,)` at `RATE`. It is close to 1 at a beat.
        height: at each sample, the typical height of `source` at the nearby beats.
        noise: at each sample, the standard deviation of `source` between the beats.
    """

    beats: np.ndarray
    source: np.ndarray
    height: np.ndarray
    noise: np.ndarray

    @property
    def snr(self) -> np.ndarray:
        """Each beat's height divided by the noise level."""
        return call(_snr_and_trust, as_rhythm(self, DEFAULTS.fetal, DEFAULTS))[0][: len(self.beats)]

    @property
    def trust(self) -> np.ndarray:
        """Each beat's weight in a template. It is small for a beat that is no higher than the peaks of the noise."""
        return call(_snr_and_trust, as_rhythm(self, DEFAULTS.fetal, DEFAULTS))[1][: len(self.beats)]


def _snr_and_trust(rhythm: pure.Rhythm) -> tuple[jax.Array, jax.Array]:
    return rhythm.snr, rhythm.trust


class Verdict(NamedTuple):
    """The parts of a rhythm that the judge accepts.

    Attributes:
        beats: the times of the accepted beats in seconds. Empty if there is no reliable rhythm.
        snr: each accepted beat's height divided by the noise level.
        lost: `(stretches, 2)`: the start and end, in seconds, of each stretch without a reliable rhythm.
        reason: why no beat was accepted. Empty if some were.
    """

    beats: np.ndarray
    snr: np.ndarray
    lost: np.ndarray
    reason: str


def as_leads(leads: Conditioned, settings: Settings) -> pure.Leads:
    """Pad the leads for the chain. The scale becomes 1 or 0, because the true scale may not fit in float32."""
    length = 2 * frame_length(leads.signals.shape[1], WIDE_RATE, settings)
    alive = np.asarray(leads.scale != 0, np.float32)
    return pure.Leads._make((filled(leads.signals, length), filled(leads.valid, length, dtype=bool), alive))


def as_residual(residual: Residual) -> pure.Residual:
    """Pad a residual for the chain."""
    length = frame_length(len(residual.valid), RATE, residual.settings)
    slots = as_slots(residual.maternal, length, residual.settings.maternal)
    likeness = filled([] if residual.likeness is None else residual.likeness, len(slots), _USUAL_LIKENESS)
    uncancelled = residual.wide[:, ::2] if residual.uncancelled is None else residual.uncancelled
    leads = filled(residual.wide, 2 * length), filled(residual.band, length), filled(residual.valid, length, 0, bool)
    return pure.Residual._make((*leads, slots, likeness, filled(uncancelled, length)))


def as_rhythm(rhythm: Rhythm, heart: Heart, settings: Settings) -> pure.Rhythm:
    """Pad a rhythm for the chain."""
    length = frame_length(len(rhythm.source), RATE, settings)
    signals = filled(rhythm.source, length), filled(rhythm.height, length, 1), filled(rhythm.noise, length, 1)
    return pure.Rhythm._make((as_slots(rhythm.beats, length, heart), *signals))


def from_rhythm(rhythm: pure.Rhythm, samples: int) -> Rhythm:
    """Remove the padding from one of the chain's rhythms."""
    return Rhythm(from_slots(rhythm.beats, samples), *(np.asarray(signal[:samples]) for signal in rhythm[1:]))
