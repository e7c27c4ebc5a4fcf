"""How a run ended."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array


class Status(IntEnum):
    """How a run ended. ``Status(int(result.status)).advice`` says what to try next."""

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    NONFINITE_DATA = 3
    FLAT_DATA = 4
    BAD_DELAY = 5
    BAD_REFERENCE = 6
    BAD_START = 7
    TOO_FEW_LINES = 8
    TOO_SHORT = 9
    NO_SIGNAL = 10
    NOISE = 11
    ARTEFACT = 12
    MATERNAL_RHYTHM = 13
    ONE_HEART = 14
    LOST_SAMPLES = 15
    FOUND = 0  # what `detect` means by zero

    @property
    def advice(self) -> str:
        """The cause, and the cure."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "the run converged, or the fetal rhythm was found",
    Status.MAX_ITER: "the run did not converge within max_iter; raise max_iter or tol, or try another start",
    Status.STALLED: "the method's step was zero or not finite; check its contrast and parameters, or try another start",
    Status.NONFINITE_DATA: "x or its whitening has NaN or infinite values; fill or cut them",
    Status.FLAT_DATA: "every channel is flat (constant) or already extracted, so no source is left; check the input",
    Status.BAD_DELAY: "tau is outside 1 to samples - 1; give the source's period in samples, or at least three beats",
    Status.BAD_REFERENCE: "the reference is constant or has NaN or infinite samples; pass a finite signal that varies",
    Status.BAD_START: "init is zero, not finite, or lies only along flat channels; pass another vector, or a key",
    Status.TOO_FEW_LINES: (
        "too few spectral lines: each source needs at least two that it shares with no other; "
        "use a longer recording, ask for fewer sources, or use sobi"
    ),
    Status.TOO_SHORT: "too little of the recording was measured; give at least Settings.min_duration seconds",
    Status.NO_SIGNAL: "every lead is flat (constant) or missing; check the electrodes and the recording",
    Status.NOISE: "no series of beats stands out of the noise; try more leads, or another place for the electrodes",
    Status.ARTEFACT: "the only peaks that stand out are not like a fetal heart's; look for a machine or a loose lead",
    Status.MATERNAL_RHYTHM: "the only rhythm that stands out keeps step with the mother's heart; try abdominal leads",
    Status.ONE_HEART: (
        "only one heart is seen, and it is fast and narrow enough to be the fetus's as well as the mother's; "
        "if she has been removed from the signals, pass maternal_beats=[]"
    ),
    Status.LOST_SAMPLES: "the recorder dropped samples without marking them; check its wireless link or its buffer",
}


def code(status: int) -> Array:
    """A status as an array. Zero, where a fault is expected, means that there is none."""
    return jnp.asarray(int(status), jnp.int32)


def is_fault(status: Array) -> Array:
    """Whether the input was bad, so that the run has no answer."""
    return status >= int(Status.NONFINITE_DATA)


def flag(fault: Array, condition: Array, status: Status) -> Array:
    """Record ``status`` where ``condition`` holds, unless there is an earlier fault."""
    return jnp.where((fault == 0) & condition, code(status), fault)
