"""Choose between the two layouts of a computation.

On a CPU the cost is the work done, so loops run in turn and stop early. On an accelerator the cost is waiting for one
kernel after another, so work runs side by side. Both layouts give the same result, apart from rounding.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Result = TypeVar("Result")
_VARIABLE, _LAYOUTS = "FECG_LAYOUT", ("cpu", "accelerator")


class _Route(threading.local):
    """Which layout is traced. `with route("cpu")` selects the CPU's, and any other name the accelerator's.

    Outside such a block, the variable `FECG_LAYOUT` selects it. If that is not set, both layouts are traced, and JAX
    keeps the one for the device when it lowers the program.

    A cache of traces must include `route.value` in its key. `jax.make_user_context` would do that automatically, but
    creating one invalidates all the user's compiled functions, and this module may be imported in the middle of their
    work.
    """

    _chosen: str | None = None

    @property
    def value(self) -> str | None:
        """The selected layout, or None."""
        name = os.environ.get(_VARIABLE, "").strip().lower()
        if name and name not in _LAYOUTS:
            raise ValueError(f"{_VARIABLE} is {name!r}, but must be {' or '.join(_LAYOUTS)}, or not set")
        return self._chosen or name or None

    @contextmanager
    def __call__(self, name: str | None) -> Iterator[None]:
        before, self._chosen = self._chosen, name
        try:
            yield
        finally:
            self._chosen = before


route = _Route()


def platform() -> str:
    """The platform of the device that the caller's work runs on."""
    chosen = jax.default_device.value
    return jax.default_backend() if chosen is None else str(getattr(chosen, "platform", chosen))


def on_cpu() -> bool:
    """Whether work is laid out for a CPU. By default that depends on the device, but `route` can override it."""
    return (route.value or platform()) == "cpu"


def by_platform(cpu: Callable[[], Result], accelerator: Callable[[], Result]) -> Result:
    """Compute a result in the layout that suits the device."""
    if route.value is None:
        return jax.lax.platform_dependent(cpu=cpu, default=accelerator)
    return cpu() if route.value == "cpu" else accelerator()


def for_each(function: Callable[..., Result], *items: Array) -> Result:
    """Map over axis 0. A CPU takes the items in turn, so that each item's loop ends as soon as it can."""
    return by_platform(lambda: jax.lax.map(lambda item: function(*item), items), lambda: jax.vmap(function)(*items))


def if_needed(needed: Array | bool, compute: Callable[[], Result], otherwise: Result) -> Result:
    """Return `compute()` or `otherwise`, with no derivative. Unlike with `cond`, a batch that needs none skips it."""
    start = jnp.asarray(needed), otherwise
    return jax.lax.while_loop(lambda state: state[0], lambda _: (jnp.array(False), compute()), start)[1]
