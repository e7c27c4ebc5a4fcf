"""The settings of the chain, in seconds and hertz, and the constants that its steps share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import jax

from .._runtime.tracing import as_pytree

Number = float | jax.Array
WIDE_RATE = 500.0  # The sampling rate in Hz for waveforms and for maternal cancellation.
RATE = 250.0  # The sampling rate in Hz at which beats are detected.
# A cell is this many samples (0.1 s), which share one noise level and one cause of signal loss.
CELL = round(0.1 * RATE)
# Seconds on each side of a beat that contain a fetal QRS, an adult QRS, and any single wave of an adult ECG.
FETAL_QRS_REACH, ADULT_QRS_REACH, ADULT_WAVE_REACH = 0.03, 0.05, 0.12
_STRIP_WINDOWS = 2  # Recordings of up to this many windows get a shorter frame. Each length costs a compilation.
_WINDOW_ROUNDING = 1e-9  # The tolerance for rounding errors, as a fraction of a window.


@dataclass(frozen=True)
class Heart:
    """Prior knowledge about the rhythm and the QRS complex of one heart.

    Attributes:
        shortest: the shortest interval between beats, in seconds.
        longest: the longest interval between beats, in seconds. A longer gap is a break in the rhythm.
        usual: the range of typical intervals, in seconds. Intervals outside it are slightly less likely.
        steadiness: the typical relative change from one interval to the next.
        surprise: the largest penalty for a change of interval, as a log-likelihood. It is lowered for a heart that
            turns out to be irregular.
        qrs: the width of a QRS complex, in seconds.
        reach: how far the matched filter extends on each side of a beat, in seconds.
        loading: the white noise that the matched filter assumes, as a fraction of the signal's power (diagonal
            loading). A higher value makes the filter less sensitive to the shape of a beat.
    """

    shortest: Number
    longest: float
    usual: tuple[Number, Number]
    steadiness: float
    surprise: Number
    qrs: float
    reach: float
    loading: float


@dataclass(frozen=True)
class Settings:
    """The settings of the chain. The defaults are meant to suit every recording.

    It is a pytree. Most of its numbers are traced, so they can be swept, vmapped and differentiated with no new
    compilation. The exceptions fix the shape of an array: `maternal_span`, `maternal_group`, `maternal_rank`,
    `max_leads`, `block`, `window_blocks`, `delays`, `segment`, and the `longest` and `reach` of a `Heart`.

    Attributes:
        min_duration: the shortest recording that is analysed, in seconds.
        wide_band: the pass band of the returned fetal ECG, in Hz. It keeps the P and T waves.
        fetal_cutoff: the cutoff in Hz of the high-pass filter that is applied before fetal beats are detected.
        maternal_band: the band in Hz in which an adult QRS is strong and a fetal QRS is weak.
        mains: the mains frequencies in Hz. Hum is removed at other frequencies too, but it must be stronger there.
        impulse_ratio: a sample is an impulse if its curvature is this many times that of the QRS complexes nearby.
        flat_run: a lead that is constant for this many seconds counts as disconnected.
        maternal_span: the extent of a maternal beat before and after its R wave, in seconds.
        maternal_group: the largest number of consecutive maternal beats that are modelled together.
        maternal_rank: the number of principal components that describe those beats on each lead.
        max_leads: if there are more leads than this, they are reduced to this many components.
        block: the duration in seconds for which one matched filter is used.
        window_blocks: the number of blocks in a window. The search chooses one candidate for each window.
        memory: the time constant in seconds with which a beat's weight in the template decays, so that the filter
            follows a moving fetus.
        delays: the first delay, the last delay and the step of the delay sweep, in seconds.
        rounds: the largest number of times that the filter is refitted to the beats that it found. Refitting stops
            earlier if almost no beat moves.
        min_margin: a rhythm is accepted only if the log-odds of the beats in one stretch add up to the square of this.
            The threshold of the rhythm classifier is proportional to that square too.
        fetal: prior knowledge about the fetal heart.
        maternal: prior knowledge about the maternal heart.
        min_confidence: a stretch of beats ends where two beats in a row have a lower confidence than this.
        segment: the length in seconds into which `analyze` cuts a recording, and for which the steps are compiled. A
            shorter recording is padded to this length, or to one or two windows if it fits in them.
        canceller: one of `fecg_jax.cancellers`, or a pure function with the same signature, to replace the chain's own
            subtraction of the maternal ECG.
    """

    min_duration: float = 5.0
    wide_band: tuple[float, float] = (0.7, 100.0)
    fetal_cutoff: float = 7.0
    maternal_band: tuple[float, float] = (6.0, 21.0)
    mains: tuple[float, ...] = (50.0, 60.0)
    impulse_ratio: float = 5.0
    flat_run: float = 1.0
    maternal_span: tuple[float, float] = (0.3, 0.5)
    maternal_group: int = 96
    maternal_rank: int = 3
    max_leads: int = 8
    block: float = 1.0
    window_blocks: int = 15
    memory: float = 10.0
    delays: tuple[float, float, float] = (0.32, 0.6, 0.016)
    rounds: int = 6
    min_margin: Number = 6.0
    fetal: Heart = Heart(0.16, 2.08, (0.35, 0.55), 0.03, 7.0, 0.04, 0.024, 0.01)
    maternal: Heart = Heart(0.3, 3.0, (0.5, 1.3), 0.05, 5.0, 0.09, 0.048, 0.03)
    min_confidence: float = 0.6
    segment: float = 60.0
    canceller: Callable[[jax.Array, jax.Array, float], jax.Array] | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, int | float) and not value > 0:
                raise ValueError(f"the setting {field.name} = {value} must be positive")
        if self.canceller is not None and not callable(self.canceller):
            raise ValueError(f"canceller must be a function such as cancellers.template(), not {self.canceller!r}")

    @property
    def block_samples(self) -> int:
        """The length of a block in samples at `RATE`."""
        return round(self.block * RATE)

    @property
    def window_samples(self) -> int:
        """The length of a window in samples at `RATE`."""
        return self.window_blocks * self.block_samples

    def padded(self, duration: float) -> float:
        """Round a duration in seconds up to a whole number of windows, and to at least one segment."""
        window = self.window_samples / RATE
        return math.ceil(max(duration, self.segment) / window - _WINDOW_ROUNDING) * window

    def frame_seconds(self, duration: float) -> float:
        """The seconds that the chain processes for a recording. It is `padded`, or less for a short recording."""
        window = self.window_samples / RATE
        windows = max(math.ceil(duration / window - _WINDOW_ROUNDING), 1)
        return windows * window if windows <= _STRIP_WINDOWS else self.padded(duration)


def _register(kind: type, static: tuple[str, ...]) -> None:
    """Register a dataclass as a pytree with float leaves, so that `grad` accepts it and 2 compiles like 2.0."""
    traced = tuple(field.name for field in fields(kind) if field.name not in static)

    def tidy(value: Any, number: bool) -> Any:
        if isinstance(value, list | tuple):
            return tuple(tidy(item, number) for item in value)
        if callable(value):
            return as_pytree(value)
        return float(value) if number and type(value) is int else value

    def flatten(self: Any) -> tuple[list[tuple[Any, Any]], Any]:
        leaves = [(jax.tree_util.GetAttrKey(name), tidy(getattr(self, name), True)) for name in traced]
        return leaves, tuple(tidy(getattr(self, name), False) for name in static)

    def unflatten(fixed: Any, leaves: Any) -> Any:
        instance: Any = object.__new__(kind)  # Skip the checks: the leaves may be gradients or vmap axes.
        vars(instance).update(zip(static + traced, (*fixed, *leaves), strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)


_register(Heart, ("longest", "reach"))
_register(
    Settings,
    ("maternal_span", "maternal_group", "maternal_rank", "max_leads", "block", "window_blocks", "delays", "segment"),
)
DEFAULTS = Settings()
