"""Run a long program as its steps, each compiled by itself.

The steps then compile side by side, and one that two programs share is compiled once. A program computes only through
``call(step, *arguments)``, where a step is a function or a callable pytree.
"""

from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from .compiling import Recent, platform, step_options
from .devices import cores, outside_meshes
from .layout import route
from .tracing import as_pytree, lenient

Call = Callable[..., Any]
Value = TypeVar("Value")
_MOST_KEPT = 256  # steps, and programs; a process can hold only so much compiled code


_steps: Recent[tuple[Future[jax.stages.Compiled], object]] = Recent(_MOST_KEPT)
_plans: Recent[list[jax.stages.Compiled]] = Recent(_MOST_KEPT)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Fixed:
    """A leaf of a step that is no number, such as a model's activation function."""

    value: Hashable


def _traceable(step: Call) -> Call:
    numbers = jax.Array, np.ndarray, np.generic, int, float
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, numbers) else _Fixed(leaf), as_pytree(step))


def _run_step(step: Call, *arguments: object) -> object:
    """Run a step that `_traceable` has prepared."""

    def is_fixed(leaf: object) -> bool:
        return isinstance(leaf, _Fixed)

    return lenient(jax.tree.map(lambda leaf: leaf.value if is_fixed(leaf) else leaf, step, is_leaf=is_fixed))(
        *arguments
    )


def staged_step(_route: str | None, step: Call, *arguments: object) -> object:
    """A step within a larger program. A checkpoint knows by this name that its trial runs the chain."""
    return _run_step(step, *arguments)


_jitted = jax.jit(staged_step, static_argnums=0)


def traced_call(step: Call, *arguments: object) -> Any:
    """The ``call`` under a transformation. Each step is traced once, whatever program it is in."""
    return _jitted(route.value, _traceable(step), *arguments)


@outside_meshes
def staged(program: Callable[..., Value], *arguments: object, static: tuple[Hashable, ...] = ()) -> Value:
    """``program(call, *static, *arguments)``, for concrete arguments."""
    with route(route.value or platform()):
        key = program, static, _signature(arguments)
        compiled = iter(_plans.get(key, lambda: _plan(lambda call: program(call, *static, *arguments))))
    return program(lambda step, *given: next(compiled)(_traceable(step), *given), *static, *arguments)


def _plan(program: Callable[[Call], object]) -> list[jax.stages.Compiled]:
    """Run the program on shapes alone, and compile each step while the next is traced."""
    planned: list[tuple[Hashable, Future[jax.stages.Compiled]]] = []

    def rehearse(step: Call, *given: object) -> object:
        given = _traceable(step), *given

        def start() -> tuple[Future[jax.stages.Compiled], object]:
            lowered = jax.jit(lambda *given: _run_step(*given)).lower(*given)
            return pool.submit(lowered.compile, options), lowered.out_info

        future, result = _steps.get(key := _signature(given), start)
        planned.append((key, future))
        return result

    options = step_options()
    with ThreadPoolExecutor(cores()) as pool:
        program(rehearse)
    for key, future in planned:
        if future.exception():
            _steps.forget(key)
    return [future.result() for _, future in planned]


def _signature(tree: object) -> Hashable:
    def kind(leaf: Any) -> object:
        if hasattr(leaf, "shape"):
            return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
        return type(leaf) if isinstance(leaf, int | float) else leaf

    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(kind, leaves)), jax.enable_x64.value, jax.default_device.value, route.value
