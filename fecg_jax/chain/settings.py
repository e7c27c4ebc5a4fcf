"""What users may set in the chain, in seconds and hertz."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import jax

from ..runtime.tracing import as_pytree

Number = float | jax.Array
WIDE_RATE = 500.0  # for waveforms and maternal cancellation
RATE = 250.0  # for finding beats
CELL = round(0.1 * RATE)  # samples that share one level of noise, and one cause of loss
# Seconds on each side of a beat that hold a fetal QRS complex, an adult's QRS complex, and any one wave of an adult.
FETAL_QRS_REACH, ADULT_QRS_REACH, ADULT_WAVE_REACH = 0.03, 0.05, 0.12
_STRIP_WINDOWS = 2  # each length costs a compilation
_ROUNDING = 1e-9  # of a window


@dataclass(frozen=True)
class Heart:
    """What is known beforehand of one heart.

    Attributes:
        shortest, longest: the limits of an interval between beats; a longer gap is a break in the rhythm.
        usual: intervals outside this range are a little less likely.
        steadiness: the usual relative change from one interval to the next.
        surprise: the most that a change of interval costs, as a log-likelihood. It is lowered for a heart that
            proves irregular.
        qrs: the width of a QRS complex.
        reach: the matched filter spans this far on each side of a beat.
        loading: white noise that the matched filter assumes, as a share of the signal's power. More of it makes the
            filter less particular about a beat's shape.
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
    """The chain's constants. The defaults are meant for every recording.

    It is a pytree. Its numbers are traced, so they can be swept, vmapped and differentiated with no new compilation,
    but for those that fix a shape: ``maternal_span``, ``maternal_group``, ``maternal_rank``, ``max_leads``, ``block``,
    ``window_blocks``, ``delays``, ``segment``, and a heart's ``longest`` and ``reach``.

    Attributes:
        min_duration: the shortest recording that can be judged.
        wide_band: of the fetal ECG that is returned; it keeps the P and T waves.
        fetal_cutoff: the high-pass under which fetal beats are not sought.
        maternal_band: where an adult QRS is strong and a fetal one weak.
        mains: the frequencies at which to look for hum.
        impulse_ratio: a sample is an impulse when it bends this many times more sharply than the QRS complexes near it.
        flat_run: a lead that is constant for this long is off.
        maternal_span: a maternal beat's extent before and after its R wave.
        maternal_group: the most neighbouring maternal beats that are modelled together.
        maternal_rank: how many shapes describe them on each lead.
        max_leads: more leads than this are reduced to that many components.
        block: the stretch over which one matched filter holds.
        window_blocks: blocks in a window, the stretch in which one candidate is chosen.
        memory: a beat's weight in the template falls off over this time, so that the filter follows a moving fetus.
        delays: the first, the last and the step of the periods that the sweep tries.
        rounds: the most times that the filter is fitted again to the beats that it found; it stops when they settle.
        min_snr: the least usual height over the noise at which beats are believed.
        min_margin: the square root of the log-odds that the beats of one stretch must add up to for a rhythm to count.
            The odds that it is a fetus's must grow with it too.
        max_locking: the largest share of fetal beats that may keep their place in the mother's cycle.
        fetal, maternal: what is known beforehand of each heart.
        min_confidence: a stretch is lost where two beats in a row are less sure than this.
        segment: the length that the kernels are compiled for, and at which `analyze` cuts. A shorter recording is
            padded to it, or to one or two windows if they hold it.
        canceller: one of `fecg_jax.cancellers`, or a pure function like theirs, in place of the chain's own.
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
    min_snr: float = 1.2
    min_margin: Number = 6.0
    max_locking: float = 0.9
    fetal: Heart = Heart(0.16, 2.08, (0.35, 0.55), 0.03, 7.0, 0.04, 0.024, 0.01)
    maternal: Heart = Heart(0.3, 3.0, (0.5, 1.3), 0.05, 5.0, 0.09, 0.048, 0.03)
    min_confidence: float = 0.6
    segment: float = 60.0
    canceller: Callable[[jax.Array, jax.Array, float], jax.Array] | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, int | float) and not (value >= 0 if field.name == "rounds" else value > 0):
                raise ValueError(f"the setting {field.name} = {value} must be positive")
        if self.canceller is not None and not callable(self.canceller):
            raise ValueError(f"canceller must be a function such as cancellers.template(), not {self.canceller!r}")

    @property
    def block_samples(self) -> int:
        """A block's length at `RATE`."""
        return round(self.block * RATE)

    @property
    def window_samples(self) -> int:
        """A window's length at `RATE`."""
        return self.window_blocks * self.block_samples

    def padded(self, duration: float) -> float:
        """The seconds that a recording is padded to: at least a segment, and whole windows."""
        window = self.window_samples / RATE
        return math.ceil(max(duration, self.segment) / window - _ROUNDING) * window

    def frame_seconds(self, duration: float) -> float:
        """The seconds that the chain works on for a recording: as `padded`, but less for a short strip."""
        window = self.window_samples / RATE
        windows = max(math.ceil(duration / window - _ROUNDING), 1)
        return windows * window if windows <= _STRIP_WINDOWS else self.padded(duration)


def _register(kind: type, static: tuple[str, ...]) -> None:
    """Make a pytree whose leaves are floats, so that ``grad`` takes it and writing 2 for 2.0 compiles nothing."""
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
        made: Any = object.__new__(kind)  # with no check: the leaves may be gradients or axes
        vars(made).update(zip(static + traced, (*fixed, *leaves), strict=True))
        return made

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)


_register(Heart, ("longest", "reach"))
_register(
    Settings,
    ("maternal_span", "maternal_group", "maternal_rank", "max_leads", "block", "window_blocks", "delays", "segment"),
)
DEFAULTS = Settings()
