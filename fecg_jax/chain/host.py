"""Run one step of the chain on NumPy arrays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._runtime.staging import Call, staged
from .._runtime.tracing import as_pytree
from .inputs import in_precision


@contextmanager
def on_host() -> Iterator[None]:
    """Compute at once and in float32, whatever the caller's precision, and even if the caller is being traced."""
    with jax.enable_x64(False), jax.core.eval_context():
        yield


def call(step: Callable[..., Any], *arguments: object) -> Any:
    """Run one step of the chain in float32, and return NumPy arrays."""
    with on_host():
        return jax.tree.map(np.array, staged(_one_step, *in_precision((as_pytree(step), *arguments))))


def _one_step(call: Call, step: Call, *arguments: object) -> Any:
    return call(step, *arguments)


def filled(x: ArrayLike, length: int, fill: float = 0, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Cut or pad the last axis to the given length."""
    cut = np.asarray(x, dtype)[..., :length]
    return np.pad(cut, [(0, 0)] * (cut.ndim - 1) + [(0, length - cut.shape[-1])], constant_values=fill)
