"""Run a long program as its steps, each compiled by itself.

The steps then compile side by side, and one that two programs share is compiled once.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax

from .devices import compiler_options, cores, outside_meshes

_MOST_KEPT = 256  # steps; a process can hold only so much compiled code
_lock = threading.Lock()
_steps: dict[Any, tuple[Future[Any], Any]] = {}
_plans: dict[Any, list[Any]] = {}


@outside_meshes
def staged(program: Callable[..., Any], *arguments: Any, static: tuple[Any, ...] = ()) -> Any:
    """``program(call, *static, *arguments)``, which may compute only through ``call(step, *its arguments)``."""
    key = program, static, _signature(arguments)
    with _lock:
        if key not in _plans:
            if len(_steps) > _MOST_KEPT:
                _steps.clear()
                _plans.clear()
            _plans[key] = _plan(lambda call: program(call, *static, *arguments))
        steps = iter(_plans[key])
    return program(lambda _, *given: next(steps)(*given), *static, *jax.device_put(arguments))


def _plan(program: Callable[[Callable[..., Any]], Any]) -> list[Any]:
    """Run the program on shapes alone, and compile each step while the next is traced."""
    futures: list[Future[Any]] = []

    def rehearse(step: Callable[..., Any], *given: Any) -> Any:
        key = step, _signature(given)
        if key not in _steps:
            lowered = jax.jit(step).lower(*given)
            _steps[key] = pool.submit(partial(lowered.compile, options)), lowered.out_info
        futures.append(_steps[key][0])
        return _steps[key][1]

    options = dict(compiler_options(many_kernels=True))
    if "xla_disable_hlo_passes" in options:  # a step's sums are short; as trees they would be a fifth of its kernels
        options["xla_disable_hlo_passes"] += ",tree_reduction_rewriter"
    with ThreadPoolExecutor(cores()) as pool:
        program(rehearse)
    return [future.result() for future in futures]


def _signature(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    kinds = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    return structure, kinds, jax.enable_x64.value, jax.default_device.value
