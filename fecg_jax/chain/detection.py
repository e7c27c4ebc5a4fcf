"""The result of `detect`."""

from dataclasses import dataclass, field
from typing import Any

import jax
from jaxtyping import Bool, Float, Int

from ..bse.core.status import Status

Values = Any  # JAX arrays in the result of `detect`, and NumPy arrays while an `Analysis` is assembled.
BEAT_SPAN = (0.2, 0.3)  # The average beat extends this many seconds before and after the QRS.
LOSS_REASONS = {
    Status.NO_SIGNAL: "no signal",
    Status.NOISE: "noise",
    Status.ARTEFACT: "artefact",
    Status.MATERNAL_RHYTHM: "mother's rhythm",
    Status.LOST_SAMPLES: "lost samples",
    Status.OTHER_FETUS: "other fetus",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Detection:
    """The result of `detect`. It is a pytree, and gains leading axes under `vmap`.

    Attributes:
        status: zero if a reliable fetal rhythm was found. Otherwise `Status(int(status)).advice` says why not.
        fetal_slots: `(slots,)`, the sample indices of the fetal beats, padded with −1.
        maternal_slots: the sample indices of the maternal beats, padded with −1.
        confidence: `(slots,)`, the probability that each of `fetal_slots` is within 50 ms of a true beat. It is zero in
            the padding.
        source: `(samples,)`, the extracted fetal signal. It has unit variance where the fetus was tracked, and is zero
            elsewhere.
        fetal_ecg: `(leads, samples)`, the leads after the maternal ECG is subtracted, in the input's units.
        average_beat: `(leads, span)`, the mean fetal beat from 0.2 s before the QRS to 0.3 s after it, in the input's
            units.
        quality: `(seconds,)`, the quality of the fetal signal in each second, from 0 to 1.
        loss: `(samples,)`, zero where the fetus was tracked, and elsewhere the `Status` that says why it was lost.
        evidence: the log-likelihood ratio of a fetal beat at each sample at 250 Hz, for `steps.log_likelihood`.
        alive: `(leads,)`, True for each lead that has usable samples.
        maternal_breadth: the width of the maternal QRS in seconds, typically 0.05. It is the period of the sine wave
            that has the same ratio of curvature to slope.
        line_hz: the frequency in Hz of the lowest hum in the input that is not at a mains frequency, or zero.
        twin: the `Detection` of the second fetus if `fetuses=2`, and otherwise None. Check its `found`.
        fs: the sampling rate in Hz.
    """

    status: Int[Values, ""]
    fetal_slots: Int[Values, " slots"]
    maternal_slots: Int[Values, " other_slots"]
    confidence: Float[Values, " slots"]
    source: Float[Values, " samples"]
    fetal_ecg: Float[Values, "leads samples"]
    average_beat: Float[Values, "leads span"]
    quality: Float[Values, " seconds"]
    loss: Int[Values, " samples"]
    evidence: Float[Values, " samples_at_250_hz"]
    alive: Bool[Values, " leads"]
    maternal_breadth: Float[Values, ""]
    line_hz: Float[Values, ""]
    twin: "Detection | None"
    fs: float = field(metadata={"static": True})

    @property
    def found(self) -> Bool[Values, ""]:
        """Whether a reliable fetal rhythm was found."""
        return self.status == 0
