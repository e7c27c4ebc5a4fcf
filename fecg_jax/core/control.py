"""Control flow that is cheap on a CPU, where work costs time, and on an accelerator, where waiting does."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Result = TypeVar("Result")
# ``with route("cpu")`` traces that route alone, and any other name the accelerator's. By default both are traced,
# and one is chosen when the program is lowered.
route = jax.make_user_context(None)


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
