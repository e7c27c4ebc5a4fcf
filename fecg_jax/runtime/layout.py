"""Control flow that is cheap on a CPU, where work costs time, and on an accelerator, where waiting does."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Result = TypeVar("Result")


class _Route(threading.local):
    """``with route("cpu")`` traces that route alone, and any other name the accelerator's. By default both are traced,
    and one is chosen when the program is lowered.

    Whatever keeps a trace must key it on ``route.value``. `jax.make_user_context` would do that, but making one voids
    every compiled function of the caller's, and this module may load in the middle of their work.
    """

    value: str | None = None

    @contextmanager
    def __call__(self, name: str | None) -> Iterator[None]:
        before, self.value = self.value, name
        try:
            yield
        finally:
            self.value = before


route = _Route()


def by_platform(cpu: Callable[[], Result], accelerator: Callable[[], Result]) -> Result:
    """One of two routes to the same result."""
    if route.value is None:
        return jax.lax.platform_dependent(cpu=cpu, default=accelerator)
    return cpu() if route.value == "cpu" else accelerator()


def for_each(function: Callable[..., Result], *items: Array) -> Result:
    """Map over axis 0: in turn on a CPU, where each item's loop then ends as soon as it can, and else side by side."""
    return by_platform(lambda: jax.lax.map(lambda item: function(*item), items), lambda: jax.vmap(function)(*items))


def if_needed(needed: Array, compute: Callable[[], Result], otherwise: Result) -> Result:
    """``compute()`` or ``otherwise``, with no derivative. Unlike ``cond``, a vmap that needs none skips it."""
    return jax.lax.while_loop(lambda state: state[0], lambda _: (jnp.array(False), compute()), (needed, otherwise))[1]
