"""What the stages pass to one another on the host, and the same things as the chain's padded arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from ..chain.settings import DEFAULTS, RATE, WIDE_RATE, Heart, Settings
from ..chain.step1_condition import Leads
from ..chain.step3_cancel import Remainder
from ..chain.step6_refine import scene_of
from ..chain.tools import rhythm as padded
from ..chain.tools.beats import NONE
from ..chain.tools.signals import lenient
from ..chain.tools.tracking import slots_for
from ..core.staging import staged
from .running import in_precision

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
    scene: padded.Scene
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
    """

    wide: np.ndarray
    band: np.ndarray
    valid: np.ndarray
    maternal: np.ndarray
    settings: Settings = DEFAULTS
    likeness: np.ndarray | None = None
    mother: "Rhythm | None" = None

    @cached_property
    def matcher(self) -> _Noise:
        """The noise model of ``band``, which the later stages share, and its number of ``windows``."""
        scene = call(scene_of, as_remainder(self), self.settings)
        return _Noise(scene, -(-len(self.valid) // self.settings.window_samples))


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
        return self._of_beats(_snr)

    @property
    def trust(self) -> np.ndarray:
        """Each beat's weight in a template: small for the height that the peaks of noise have."""
        return self._of_beats(_trust)

    def _of_beats(self, figure: Callable[[padded.Rhythm], jax.Array]) -> np.ndarray:
        return np.array(call(figure, as_padded(self, DEFAULTS.fetal, DEFAULTS))[: len(self.beats)])


def _snr(rhythm: padded.Rhythm) -> jax.Array:
    return rhythm.snr


def _trust(rhythm: padded.Rhythm) -> jax.Array:
    return rhythm.trust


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


@lenient
def _one_step(run: Callable[..., Any], step: Callable[..., Any], *given: Any) -> Any:
    return run(step, *given)


def call(step: Callable[..., Any], *given: Any) -> Any:
    """Run one step of the chain in float32, and return NumPy arrays."""
    with jax.enable_x64(False):
        given = tuple(in_precision(one) if isinstance(one, Settings | Heart) else one for one in given)
        return jax.tree.map(np.array, staged(_one_step, *given, static=(step,)))


def filled(x: Any, length: int, fill: Any = 0, dtype: Any = np.float32) -> np.ndarray:
    """The last axis cut or padded to a length."""
    x = np.asarray(x, dtype)[..., :length]
    return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, length - x.shape[-1])], constant_values=fill)


def frame_length(samples: int, rate: float, settings: Settings) -> int:
    """The length at `RATE` of the frame that holds so many samples."""
    return round(settings.padded(samples / rate) * RATE)


def as_slots(beats: Any, length: int, heart: Heart) -> np.ndarray:
    """Times as the chain's slots, for a frame of that length."""
    return filled(np.sort(beats), max(slots_for(length, heart), len(beats)), NONE)


def from_slots(slots: np.ndarray, samples: int) -> np.ndarray:
    """The times that lie within so many samples at `RATE`."""
    return slots[slots < samples / RATE].astype(float)


def as_leads(leads: Conditioned, settings: Settings) -> Leads:
    """With a scale of one or zero, as the real one may not fit float32."""
    length = 2 * frame_length(leads.signals.shape[1], WIDE_RATE, settings)
    arrays: Any = filled(leads.signals, length), filled(leads.valid, length, dtype=bool), np.float32(leads.scale != 0)
    return Leads(*arrays)


def as_remainder(residual: Residual) -> Remainder:
    """A residual, padded."""
    length = frame_length(len(residual.valid), RATE, residual.settings)
    arrays: Any = (
        filled(residual.wide, 2 * length),
        filled(residual.band, length),
        filled(residual.valid, length, 0, bool),
    )
    slots = as_slots(residual.maternal, length, residual.settings.maternal)
    likeness = filled([] if residual.likeness is None else residual.likeness, len(slots), _USUAL_LIKENESS)
    return Remainder._make((*arrays, slots, likeness))


def as_padded(rhythm: Rhythm, heart: Heart, settings: Settings) -> padded.Rhythm:
    """A rhythm, padded."""
    length = frame_length(len(rhythm.source), RATE, settings)
    signals = filled(rhythm.source, length), filled(rhythm.height, length, 1), filled(rhythm.noise, length, 1)
    return padded.Rhythm._make((as_slots(rhythm.beats, length, heart), *signals))


def from_padded(rhythm: Any, samples: int) -> Rhythm:
    """A rhythm without its padding."""
    return Rhythm(from_slots(rhythm.beats, samples), *(signal[:samples] for signal in rhythm[1:]))
