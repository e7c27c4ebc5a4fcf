"""What the stages pass to one another: the chain's types as NumPy arrays without padding, and the way between them."""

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
    """Leads at `WIDE_RATE`, in the wide band.

    Attributes:
        signals: ``(leads, samples)``, each divided by its ``scale``; zeros for a dead lead.
        valid: where a lead was measured, and not missing, flat, clipped or an impulse.
        scale: ``(leads,)``, in the input's units; zero for a dead lead.
        ratio: samples here for each sample of the input.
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
    """What is left without the mother.

    Attributes:
        wide: the leads at `WIDE_RATE` in the wide band, in the units of `Conditioned`.
        band: the leads in the fetal QRS band at `RATE`, evenly scaled, and reduced if there are many.
        valid: at `RATE`, where any lead was measured.
        maternal: her beats, in seconds.
        settings: those that it was made with.
        likeness: the correlation of each of her beats with their mean, if it is known.
        mother: the rhythm of her beats, if it is known. If noise hides it, `judge` believes no fetus.
        uncancelled: the leads in the fetal QRS band with her still in them, if they are known.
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
        """The noise model of ``band``, which the later stages share, and its number of ``windows``."""
        model = call(model_noise, as_residual(self), self.settings)
        return _Noise(model, -(-len(self.valid) // self.settings.window_samples))


class Rhythm(NamedTuple):
    """Beats that have not been judged yet, with the signal that they were read from, at `RATE`.

    Attributes:
        beats: times in seconds.
        source: the matched filter's output, near one at a beat.
        height: its usual height at the beats near each sample.
        noise: its standard deviation between the beats, at each sample.
    """

    beats: np.ndarray
    source: np.ndarray
    height: np.ndarray
    noise: np.ndarray

    @property
    def snr(self) -> np.ndarray:
        """Each beat's height over the noise."""
        return call(_snr_and_trust, as_rhythm(self, DEFAULTS.fetal, DEFAULTS))[0][: len(self.beats)]

    @property
    def trust(self) -> np.ndarray:
        """Each beat's weight in a template: small for the height that the peaks of noise have."""
        return call(_snr_and_trust, as_rhythm(self, DEFAULTS.fetal, DEFAULTS))[1][: len(self.beats)]


def _snr_and_trust(rhythm: pure.Rhythm) -> tuple[jax.Array, jax.Array]:
    return rhythm.snr, rhythm.trust


class Verdict(NamedTuple):
    """What can be believed of a rhythm.

    Attributes:
        beats: the trusted beats, in seconds; none if there is no trustworthy rhythm.
        snr: each one's height over the noise.
        lost: ``(stretches, 2)``, the start and end in seconds of each stretch without one.
        reason: why there are no beats; empty if there are.
    """

    beats: np.ndarray
    snr: np.ndarray
    lost: np.ndarray
    reason: str


def as_leads(leads: Conditioned, settings: Settings) -> pure.Leads:
    """With a scale of one or zero, as the real one may not fit float32."""
    length = 2 * frame_length(leads.signals.shape[1], WIDE_RATE, settings)
    alive = np.asarray(leads.scale != 0, np.float32)
    return pure.Leads._make((filled(leads.signals, length), filled(leads.valid, length, dtype=bool), alive))


def as_residual(residual: Residual) -> pure.Residual:
    """A residual, padded."""
    length = frame_length(len(residual.valid), RATE, residual.settings)
    slots = as_slots(residual.maternal, length, residual.settings.maternal)
    likeness = filled([] if residual.likeness is None else residual.likeness, len(slots), _USUAL_LIKENESS)
    uncancelled = residual.wide[:, ::2] if residual.uncancelled is None else residual.uncancelled
    leads = filled(residual.wide, 2 * length), filled(residual.band, length), filled(residual.valid, length, 0, bool)
    return pure.Residual._make((*leads, slots, likeness, filled(uncancelled, length)))


def as_rhythm(rhythm: Rhythm, heart: Heart, settings: Settings) -> pure.Rhythm:
    """A rhythm, padded."""
    length = frame_length(len(rhythm.source), RATE, settings)
    signals = filled(rhythm.source, length), filled(rhythm.height, length, 1), filled(rhythm.noise, length, 1)
    return pure.Rhythm._make((as_slots(rhythm.beats, length, heart), *signals))


def from_rhythm(rhythm: pure.Rhythm, samples: int) -> Rhythm:
    """A rhythm without its padding."""
    return Rhythm(from_slots(rhythm.beats, samples), *(np.asarray(signal[:samples]) for signal in rhythm[1:]))
