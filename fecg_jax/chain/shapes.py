"""Names for the arrays that recur in the chain. Within a signature, an axis of one name has one length."""

from jax import Array
from jaxtyping import Bool, Float

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Signals = Float[Array, "leads samples"]
Trace = Float[Array, " samples"]
Mask = Bool[Array, " samples"]
# Rising times in seconds, in a fixed number of slots. The empty slots come last, and hold `rhythm.beats.EMPTY`.
Beats = Float[Array, " slots"]
OtherBeats = Float[Array, " other_slots"]
PerBeat = Float[Array, " slots"]
BeatMask = Bool[Array, " slots"]
