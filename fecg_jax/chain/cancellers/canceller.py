"""`Canceller`: the callable object that the functions of `fecg_jax.cancellers` return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from ..._runtime.compiling import stored_jit
from ..._runtime.tracing import lenient
from ...bse.core import checks


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Canceller:
    """A function that subtracts the maternal ECG, together with its parameters.

    It is a pytree whose leaves are the numeric parameters, so they can be swept and differentiated without recompiling.

    Attributes:
        function: the implementation, called as `function(signals, slots, fs, **params, **options)`.
        params: the parameters that are traced.
        options: the parameters that are fixed at compile time, as `(name, value)` pairs.
    """

    function: Callable[..., Array] = field(metadata={"static": True})
    params: dict[str, Any]
    options: tuple[tuple[str, Any], ...] = field(default=(), metadata={"static": True})

    def __call__(self, signals: ArrayLike, slots: ArrayLike, fs: float) -> Array:
        """Subtract the maternal ECG.

        Args:
            signals: `(leads, samples)`, in any unit, with no NaN or infinite values.
            slots: the sample indices of the maternal beats in increasing order, optionally padded with −1.
            fs: the sampling rate in Hz.

        Returns:
            The residual, with the shape and unit of `signals`.

        Raises:
            ValueError: if an array has the wrong shape, or `signals` is not finite.
        """
        x, slots = checks.as_numbers(signals, "signals"), checks.as_numbers(slots, "slots")
        checks.require_channels_first(x.shape, "signals")
        checks.require_finite(x, "signals")
        if slots.ndim != 1:
            raise ValueError(f"slots has shape {slots.shape}, but must be a sequence of sample indices")
        return _run(self, x, slots, checks.as_scalar(fs, "fs", least=1))


@stored_jit(static_argnums=(3,))
@lenient
def _run(canceller: Canceller, x: Array, slots: Array, fs: float) -> Array:
    slots = jnp.pad(slots.astype(float), (0, 2), constant_values=-1)
    return canceller.function(x.astype(float), slots, fs, **canceller.params, **dict(canceller.options))
