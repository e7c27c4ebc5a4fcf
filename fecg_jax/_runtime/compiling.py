"""Compile with the options that suit a program, and keep recently compiled programs."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from typing import Any, Generic, TypeVar

import jax
from jax.extend.core import Jaxpr, subjaxprs
from jax.stages import Compiled, Lowered, Traced

from .layout import platform

Value = TypeVar("Value")
Options = dict[str, Any]
_CPU_OPTIONS: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # a step's arrays are too small to share between threads
    "xla_cpu_prefer_vector_width": 512,
}
# These options halve the compile time and the run time of a program with hundreds of small kernels, such as the chain.
_MANY_KERNELS: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
}
_LONG_PROGRAM = 8000  # A program with more operations than this gets the `_MANY_KERNELS` options.
_KEPT_PROGRAMS = 16
_LONGEST_KEPT = 2**23  # A program text with more characters than this contains data, which must not be kept alive.


class Recent(Generic[Value]):
    """A cache of the most recently used values. A thread waits only if another is making the value that it needs."""

    def __init__(self, size: int) -> None:
        self.size, self.lock = size, threading.Lock()
        self.futures: OrderedDict[Hashable, Future[Value]] = OrderedDict()

    def __contains__(self, key: Hashable) -> bool:
        return key in self.futures

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return the value for a key, making it if it is not cached. An error is raised and not cached."""
        mine: Future[Value] = Future()
        with self.lock:
            future = self.futures.setdefault(key, mine)
            self.futures.move_to_end(key)
            if len(self.futures) > self.size:
                self.futures.popitem(last=False)
        if future is mine:
            try:
                mine.set_result(make())
            except BaseException as error:
                self.forget(key)
                mine.set_exception(error)
        return future.result()

    def forget(self, key: Hashable) -> None:
        """Drop a key."""
        with self.lock:
            self.futures.pop(key, None)


def compiler_options(many_kernels: bool = False) -> Options:
    """The XLA options to compile with on a CPU; none on other devices."""
    return dict(_known_options(many_kernels)) if platform() == "cpu" else {}


def step_options() -> Options:
    """The options for one step of the chain. Its sums are short, so splitting them into trees only adds kernels."""
    options = compiler_options(many_kernels=True)
    if "xla_disable_hlo_passes" in options:
        options["xla_disable_hlo_passes"] += ",tree_reduction_rewriter"
    return options


@cache
def _known_options(many_kernels: bool) -> Options:
    """The options that this version of XLA accepts. They are tried together, and if that fails, one by one."""

    def accepted(options: Options) -> bool:
        with suppress(jax.errors.JaxRuntimeError):
            return bool(jax.jit(lambda: 0).lower().compile(options))
        return False

    wanted = _CPU_OPTIONS | (_MANY_KERNELS if many_kernels else {})
    return wanted if accepted(wanted) else {name: value for name, value in wanted.items() if accepted({name: value})}


def _options_for(traced: Traced) -> Options:
    def length(program: Jaxpr) -> int:
        return len(program.eqns) + sum(map(length, subjaxprs(program)))

    return compiler_options(length(traced.jaxpr.jaxpr) > _LONG_PROGRAM)


def compiled(traced: Traced) -> Compiled:
    """Compile a traced function. JAX caches the result for as long as that function exists."""
    return traced.lower().compile(_options_for(traced))


_programs: Recent[Compiled] = Recent(_KEPT_PROGRAMS)


def compiled_afresh(traced: Traced) -> Compiled:
    """Compile a function that is traced anew on each call, reusing the program if it lowers to the same text.

    A second run of a small study then takes 0.4 s of CPU time instead of 6.5 s.
    """
    lowered, options = traced.lower(), _options_for(traced)
    text = lowered.as_text()
    if len(text) > _LONGEST_KEPT or not _text_is_complete(text, lowered, traced):
        return lowered.compile(options)
    key = text, traced.in_tree, lowered.out_tree, jax.default_device.value, tuple(options.items())
    return _programs.get(key, lambda: lowered.compile(options))


def _text_is_complete(text: str, lowered: Lowered, traced: Traced) -> bool:
    """Whether equal texts mean equal programs. In two cases they do not, and a cached program would be the wrong one.

    The code of a Python callback is not in the text. Nor are constants that JAX passes as hidden arguments, as it does
    with `jax_use_simplified_jaxpr_constants`.
    """
    module: Any = lowered.compiler_ir()
    main = next(function for function in module.body.operations if function.attributes["sym_name"].value == "main")
    return "callback" not in text and len(main.arguments) == len(jax.tree.leaves(traced.in_avals))
