"""The result of `extract_fetus`."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...bse.core.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FetalSource:
    """The result of `extract_fetus`. It is a pytree, and gains leading axes under `vmap`.

    Window `k` covers the seconds from `5 * k` to `5 * k + 10`.

    Attributes:
        source: `(samples,)` at `fs`, with unit variance. It is zero where nothing was measured or the method failed.
            It is the method's output whether or not that is fetal, so check `found`.
        found: whether the judge accepts any of the source's beats as fetal.
        verdict: zero if it does, and otherwise the `Status` that says why not. `reason` gives it in words.
        fetal_slots: the sample indices of the accepted beats at `fs`, padded with −1.
        tracked_slots: the same for every beat that was tracked in the source. **There are such beats even in noise**,
            so use them only to score a method against reference beats.
        tau: `(windows,)`, the mean delay that the method was given, in samples at `fs`; zero if there was none.
        status: `(windows,)`, how the method's run ended; see `Status`. Zero means that it converged, and says
            nothing about whether the source is a fetus.
        fs: the sampling rate of the input, in hertz.
    """

    source: Float[Array, " samples"]
    found: Bool[Array, ""]
    verdict: Int[Array, ""]
    fetal_slots: Int[Array, " slots"]
    tracked_slots: Int[Array, " slots"]
    tau: Float[Array, " windows"]
    status: Int[Array, " windows"]
    fs: float = field(metadata={"static": True})

    @property
    def fetal_beats(self) -> np.ndarray:
        """`fetal_slots` without the padding, as a NumPy array. It is for one result, outside of transformations."""
        slots = np.asarray(self.fetal_slots)
        if slots.ndim != 1:
            raise ValueError("this is a batch of results, whose numbers of beats differ; use fetal_slots")
        return slots[slots >= 0]

    @property
    def reason(self) -> str:
        """Why no fetal beats were found, and what to try; empty if some were. It is for one result too."""
        verdict = np.asarray(self.verdict)
        if verdict.ndim:
            raise ValueError("this is a batch of results, each with its own reason; use verdict")
        return Status(int(verdict)).advice if verdict else ""
