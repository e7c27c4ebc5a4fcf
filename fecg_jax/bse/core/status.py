"""The status codes that say how an extraction or a detection ended."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array


class Status(IntEnum):
    """How an extraction or a detection ended. Results store it as an integer array, in their field `status`.

    After `MAX_ITER` or `STALLED`, the result holds the last iterate. Each higher code means that there is no result.
    The codes from `TOO_SHORT` on describe a recording. Most of them come only from `detect` and `analyze`.

    Attributes:
        CONVERGED: the run converged. This does not show that the source is the wanted one.
        MAX_ITER: the run reached `max_iter` before it converged.
        STALLED: a step of the method was zero, NaN or infinite, or its objective is constant.
        NONFINITE_DATA: the signals or the whitening matrix have NaN or infinite values.
        FLAT_DATA: every channel is constant, or every source has already been extracted.
        BAD_DELAY: the delay is outside 1 to `samples - 1`, or was made from fewer than three beats.
        BAD_REFERENCE: the reference signal is constant, or has NaN or infinite values.
        BAD_START: the starting vector is zero or not finite, or has weight only on flat channels.
        TOO_FEW_LINES: `wold` found a source with no spectral line of its own.
        TOO_SHORT: less than `Settings.min_duration` seconds of the recording were measured.
        NO_SIGNAL: every lead is constant or missing.
        NOISE: no series of beats stands out from the noise.
        ARTEFACT: the peaks that stand out do not resemble fetal beats.
        MATERNAL_RHYTHM: the only rhythm that stands out is synchronous with the maternal heart.
        ONE_HEART: there is only one heart in the recording, and it could be the maternal or the fetal one.
        LOST_SAMPLES: the recorder dropped samples without marking them.
        OTHER_FETUS: of two fetuses, only the one that is not being followed is seen.
        FOUND: a fetal rhythm was found. It is another name for zero, for the results of `detect`.

    Examples:
        >>> Status(1).name
        'MAX_ITER'
        >>> Status(1).advice
        'the run did not converge within max_iter; raise max_iter or tol, or try another start'
    """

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
    OTHER_FETUS = 16
    FOUND = 0  # the meaning of zero in a result of `detect`

    @property
    def advice(self) -> str:
        """A sentence that explains the status and says what to try next."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "the run converged, or the fetal rhythm was found",
    Status.MAX_ITER: "the run did not converge within max_iter; raise max_iter or tol, or try another start",
    Status.STALLED: (
        "the method's step was zero or not finite, or its objective is constant; "
        "check its objective, contrast and parameters, or try another start"
    ),
    Status.NONFINITE_DATA: "x or its whitening has NaN or infinite values; replace or remove them",
    Status.FLAT_DATA: "every channel is flat (constant) or already extracted, so no source is left; check the input",
    Status.BAD_DELAY: "tau is outside 1 to samples - 1; give the source's period in samples, or at least three beats",
    Status.BAD_REFERENCE: "the reference is constant or has NaN or infinite samples; pass a finite signal that varies",
    Status.BAD_START: "init is zero, not finite, or lies only along flat channels; pass another vector, or a key",
    Status.TOO_FEW_LINES: (
        "too few spectral lines: the data looks like white noise, or one source shares all its harmonics with another, "
        "as at rates of exactly 1 to 2; use a longer recording, ask for fewer sources, or use sobi or fastica"
    ),
    Status.TOO_SHORT: "too little of the recording was measured; give at least Settings.min_duration seconds",
    Status.NO_SIGNAL: "every lead is flat (constant) or missing; check the electrodes and the recording",
    Status.NOISE: "no series of beats stands out from the noise; try more leads, or other electrode positions",
    Status.ARTEFACT: (
        "the only peaks that stand out do not resemble fetal beats; check for electrical interference or a loose lead"
    ),
    Status.MATERNAL_RHYTHM: "the only clear rhythm is synchronous with the maternal heart; try abdominal leads",
    Status.ONE_HEART: (
        "only one heart is seen, and its rate and QRS width could be either fetal or maternal; "
        "if the maternal ECG has already been removed from the signals, pass maternal_beats=[]"
    ),
    Status.OTHER_FETUS: "only a second fetus is seen here; pass fetuses=2 to follow both",
    Status.LOST_SAMPLES: "the recorder dropped samples without marking them; check its wireless link or its buffer",
}


def code(status: int) -> Array:
    """Convert a status to an int32 array. In a variable named `fault`, zero means that there is no fault."""
    return jnp.asarray(int(status), jnp.int32)


def is_fault(status: Array) -> Array:
    """True if the status reports bad input, so that the run has no result."""
    return status >= int(Status.NONFINITE_DATA)


def flag(fault: Array, condition: Array, status: Status) -> Array:
    """Set the fault to `status` where `condition` holds. An earlier fault is kept."""
    return jnp.where((fault == 0) & condition, code(status), fault)
