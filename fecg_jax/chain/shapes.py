"""Type aliases for the chain's arrays. Within a signature, axes with the same name have the same length."""

from jax import Array
from jaxtyping import Bool, Float

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Signals = Float[Array, "leads samples"]
Trace = Float[Array, " samples"]
Mask = Bool[Array, " samples"]
# Increasing times in seconds, in a fixed number of slots. The empty slots come last, and hold `rhythm.beats.EMPTY`.
Beats = Float[Array, " slots"]
OtherBeats = Float[Array, " other_slots"]
PerBeat = Float[Array, " slots"]
BeatMask = Bool[Array, " slots"]
