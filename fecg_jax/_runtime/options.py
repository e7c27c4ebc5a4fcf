"""The options that XLA compiles with on a CPU."""

from contextlib import suppress
from functools import cache
from typing import Any

import jax
from jax.extend.core import Jaxpr, subjaxprs
from jax.stages import Traced

from .layout import platform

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


def compiler_options(many_kernels: bool = False) -> Options:
    """The XLA options to compile with on a CPU; none on other devices."""
    return dict(_known_options(many_kernels)) if platform() == "cpu" else {}


def step_options(_traced: Traced | None = None) -> Options:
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


def options_for(traced: Traced) -> Options:
    """The options that suit the length of a program."""

    def length(program: Jaxpr) -> int:
        return len(program.eqns) + sum(map(length, subjaxprs(program)))

    return compiler_options(length(traced.jaxpr.jaxpr) > _LONG_PROGRAM)
