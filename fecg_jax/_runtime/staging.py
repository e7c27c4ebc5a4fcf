"""Run a long program as separate steps, each compiled by itself.

The steps then compile in parallel, and a step that two programs share is compiled once. A program does all its
computing through `call(step, *arguments)`, where a step is a function or a callable pytree.
"""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from . import compiling
from .devices import cores, outside_meshes
from .fingerprints import fingerprint
from .layout import platform, route
from .options import step_options
from .tracing import as_pytree, is_debugging, lenient, transformed

Call = Callable[..., Any]
Value = TypeVar("Value")


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Fixed:
    """A leaf of a step that is not a number, such as a model's activation function."""

    value: Hashable


def _traceable(step: Call) -> Call:
    """The step as a pytree whose leaves are all numbers or arrays."""
    numbers = jax.Array, np.ndarray, np.generic, int, float
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, numbers) else _Fixed(leaf), as_pytree(step))


def _run_step(step: Call, *arguments: object) -> object:
    """Run a step that `_traceable` has prepared."""

    def is_fixed(leaf: object) -> bool:
        return isinstance(leaf, _Fixed)

    original = jax.tree.map(lambda leaf: leaf.value if is_fixed(leaf) else leaf, step, is_leaf=is_fixed)
    return lenient(original)(*arguments)


@jax.jit(static_argnums=0)
def staged_step(_route: str | None, step: Call, *arguments: object) -> object:
    """A step within a larger program. The route is an argument so that each route gets its own trace."""
    return _run_step(step, *arguments)


def traced_call(step: Call, *arguments: object) -> Any:
    """The `call` under a transformation. Each step is traced once, whatever program it is in."""
    return staged_step(route.value, _traceable(step), *arguments)


@outside_meshes
def staged(program: Callable[..., Value], *arguments: object, static: tuple[Hashable, ...] = ()) -> Value:
    """Return `program(call, *static, *arguments)`. Under a transformation, the steps join the caller's program.

    Otherwise each call finds its compiled code by its own step and the types of its own arguments. At the first step
    that is not in memory yet, the program is run once on shapes alone, to compile all its steps in parallel.

    Under `jax.disable_jit` the user's own steps run on concrete values. The built-in steps are still compiled, because
    their loops would take minutes in Python.
    """
    if transformed():
        return program(traced_call, *static, *arguments)
    is_rehearsed = debugging = is_debugging()  # a rehearsal would trace the user's steps

    def call(step: Call, *given: object) -> object:
        nonlocal is_rehearsed
        if debugging and not fingerprint(step).complete:
            return lenient(step)(*jax.tree.map(_as_jax, given))
        wanted = compiling.Call(_run_step, (), (_traceable(step), *given))
        key = wanted.key(settings)
        if not is_rehearsed and not compiling.is_in_memory(key):
            is_rehearsed = True
            program(rehearse, *static, *arguments)
        with jax.disable_jit(False):
            return compiling.finished(key, wanted, step_options, pool)(*wanted.arguments)

    def rehearse(step: Call, *given: object) -> object:
        wanted = compiling.Call(_run_step, (), (_traceable(step), *given))
        return compiling.program_for(wanted.key(settings), wanted, step_options, pool).result

    with route(route.value or platform()), ThreadPoolExecutor(cores()) as pool:  # it starts threads only to compile
        settings = compiling.current_settings()
        return program(call, *static, *arguments)


def _as_jax(leaf: object) -> object:
    return jax.numpy.asarray(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf
