"""Make JAX trace a callable again, although it has seen the same object before."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
from jax.tree_util import Partial

from .tracing import as_pytree


def afresh(function: Callable[..., object]) -> Partial:
    """Wrap a callable so that no earlier trace of it is used. Its leaves remain the leaves of the wrapper."""
    context, token = _trace_context(), object()

    def call(function: Callable[..., object], /, *arguments: object, **options: object) -> object:
        with context(token):  # so that a `jit` or a loop inside the function does not use its cached trace either
            return function(*arguments, **options)

    return Partial(call, as_pytree(function))


@cache
def _trace_context() -> Any:
    """A setting that is part of the key of JAX's caches.

    It is made on first use, because making it causes the caller's jitted functions to be traced once more.
    """
    return jax.make_user_context()
