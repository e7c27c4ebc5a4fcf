"""Run a long program as separate steps, each compiled by itself.

The steps then compile in parallel, and a step that two programs share is compiled once. A program does all its
computing through `call(step, *arguments)`, where a step is a function or a callable pytree.
"""

from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .compiling import Recent, step_options
from .devices import cores, outside_meshes
from .layout import on_cpu, platform, route
from .tpu import in_turn_on_tpu
from .tracing import as_pytree, is_debugging, lenient

Call = Callable[..., Any]
Value = TypeVar("Value")
_KEPT_STEPS = 256  # a process can hold only a limited amount of compiled code


class _Step(NamedTuple):
    """A step whose compilation has started, and the shapes and dtypes of its result."""

    compiled: Future[jax.stages.Compiled]
    result: object


_steps: Recent[_Step] = Recent(_KEPT_STEPS)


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


def staged_step(_route: str | None, step: Call, *arguments: object) -> object:
    """A step within a larger program. The route is an argument so that each route gets its own trace."""
    if on_cpu() or not _is_built_in(step):
        return _run_step(step, *arguments)
    return in_turn_on_tpu(lambda: _run_step(step, *arguments))


_jitted = jax.jit(staged_step, static_argnums=0)


def traced_call(step: Call, *arguments: object) -> Any:
    """The `call` to use under a transformation. Each step is traced once, whatever program it is in."""
    return _jitted(route.value, _traceable(step), *arguments)


@outside_meshes
def staged(program: Callable[..., Value], *arguments: object, static: tuple[Hashable, ...] = ()) -> Value:
    """Return `program(call, *static, *arguments)`, for concrete arguments.

    Each call finds its compiled code by its own step and the types of its own arguments, as in `jax.jit`. At the first
    step that is not compiled yet, the program is run once on shapes alone, to compile all its steps in parallel.

    Under `jax.disable_jit` the user's own steps run on concrete values. The built-in steps are still compiled, because
    their loops would take minutes in Python.
    """
    is_rehearsed = debugging = is_debugging()  # a rehearsal would trace the user's steps

    def call(step: Call, *given: object) -> object:
        nonlocal is_rehearsed
        if debugging and not _is_built_in(step):
            return lenient(step)(*jax.tree.map(_as_jax, given))
        given = _traceable(step), *given
        key = _signature(given)
        if key not in _steps and not is_rehearsed:
            is_rehearsed = True
            program(rehearse, *static, *arguments)
        with jax.disable_jit(False):
            return _steps.get(key, lambda: _start_compiling(key, given, pool)).compiled.result()(*given)

    def rehearse(step: Call, *given: object) -> object:
        given = _traceable(step), *given
        key = _signature(given)
        return _steps.get(key, lambda: _start_compiling(key, given, pool)).result

    with route(route.value or platform()), ThreadPoolExecutor(cores()) as pool:  # it starts threads only to compile
        return program(call, *static, *arguments)


def _is_built_in(step: Call) -> bool:
    return str(getattr(step, "func", step).__module__).partition(".")[0] == __name__.partition(".")[0]


def _as_jax(leaf: object) -> object:
    return jax.numpy.asarray(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf


def _start_compiling(key: Hashable, given: tuple[object, ...], pool: ThreadPoolExecutor) -> _Step:
    """Trace a step in this thread, and compile it in another. A compilation that fails is not kept."""
    # The new lambda keeps the step out of JAX's own caches, so dropping it from ours frees its code.
    traced = jax.jit(lambda *given: _run_step(*given)).trace(*given)
    compiled = pool.submit(traced.lower().compile, step_options())
    compiled.add_done_callback(lambda done: _steps.forget(key) if done.exception() else None)
    return _Step(compiled, traced.out_info)


def _signature(tree: object) -> Hashable:
    """What a compiled step depends on: the step, the structure and types of its arguments, and JAX's settings."""

    def kind(leaf: Any) -> object:
        if hasattr(leaf, "shape"):
            return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
        return type(leaf) if isinstance(leaf, int | float) else leaf

    leaves, structure = jax.tree.flatten(tree)
    settings = jax.enable_x64, jax.default_device, jax.default_matmul_precision, route
    return structure, tuple(map(kind, leaves)), tuple(setting.value for setting in settings)
