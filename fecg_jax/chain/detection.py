"""The result of `detect`."""

from dataclasses import dataclass, field
from typing import Any

import jax
from jaxtyping import Bool, Float, Int

Values = Any  # JAX's arrays from `detect`, and NumPy's on the way to an `Analysis`
BEAT_SPAN = (0.2, 0.3)  # seconds of the average beat, before and after the QRS


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Detection:
    """What `detect` found. It is a pytree, and gains leading axes under vmap.

    Attributes:
        status: zero if there is a trustworthy fetal rhythm; otherwise ``Status(int(status)).advice`` says why not.
        fetal_slots, maternal_slots: the beats' sample indices, padded with −1.
        confidence: the probability that each of ``fetal_slots`` is within 50 ms of a true beat; zero in the padding.
        source, fetal_ecg, average_beat, quality: as in `Analysis`.
        loss: zero where the fetus was followed, and elsewhere the `Status` that says why it was lost.
        evidence: the log-likelihood ratio for a fetal beat at each sample at 250 Hz, for `pipeline.log_likelihood`.
        alive: which leads were measured at all.
        maternal_breadth: the period, in seconds, of the sine that bends as sharply as her QRS; about 0.05.
        line_hz: the frequency of a spectral line that was not removed as mains hum, or zero.
        twin: the second fetus, if two were asked for; see its ``found``.
        fs: the sampling rate in hertz.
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
        """Whether there is a trustworthy fetal rhythm."""
        return self.status == 0
