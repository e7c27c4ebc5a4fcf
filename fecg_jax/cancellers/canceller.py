"""What a canceller is."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from ..core import checks
from ..runtime.tracing import lenient


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Canceller:
    """A pytree whose leaves are its numbers, so they can be swept and differentiated with no new compilation."""

    function: Callable[..., Array] = field(metadata={"static": True})
    params: dict[str, Any]
    options: tuple[tuple[str, Any], ...] = field(default=(), metadata={"static": True})

    def __call__(self, signals: ArrayLike, slots: ArrayLike, fs: float) -> Array:
        x, slots = checks.as_numbers(signals, "signals"), checks.as_numbers(slots, "slots")
        checks.require_channels_first(x.shape, "signals")
        checks.require_finite(x, "signals")
        if slots.ndim != 1:
            raise ValueError(f"slots has shape {slots.shape}, but must be a sequence of sample indices")
        return _run(self, x, slots, checks.as_scalar(fs, "fs", least=1))


@partial(jax.jit, static_argnums=3)
@lenient
def _run(canceller: Canceller, x: Array, slots: Array, fs: float) -> Array:
    slots = jnp.pad(slots.astype(float), (0, 2), constant_values=-1)
    return canceller.function(x.astype(float), slots, fs, **canceller.params, **dict(canceller.options))
