"""Spread independent work over cores, devices and hosts."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial, wraps
from itertools import chain
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import Jaxpr, subjaxprs
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from .arrays import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # a step's arrays are too small to share between threads
    "xla_cpu_prefer_vector_width": 512,
}
# For a program of hundreds of small kernels, such as the chain. Together these halve its time to compile and to run.
_MANY_KERNELS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 256,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
}
_LONG_PROGRAM = 8000  # operations, from which those options pay
_AXIS = "work"
_CACHE_BYTES = 2**20  # a core's private cache
_UNKNOWN_MEMORY = 2**32  # assumed for an accelerator that does not report its own


def on_cpu() -> bool:
    """Whether the default back end is the CPU."""
    return jax.default_backend() == "cpu"


def work_space() -> int:
    """Bytes that one device's lanes should fit in: the cache on a CPU, an eighth of the memory on an accelerator."""
    if on_cpu():
        return _CACHE_BYTES
    return int((jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)) // 8


def cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def eager(arguments: Any) -> bool:
    """False if any argument is traced, and inside ``jit``, where even operations on constants are."""
    return not (is_traced(arguments) or is_traced(jax.numpy.zeros(()) + 0))


@cache
def compiler_options(many_kernels: bool = False) -> dict[str, Any]:
    """Those of the options for a CPU that apply here. They are no stable part of XLA, so each is tried first."""
    known = {}
    for name, value in (_CPU_OPTIONS | (_MANY_KERNELS if many_kernels else {})).items() if on_cpu() else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known


def outside_meshes(function: Function) -> Function:
    """Let a call that places its own work ignore the caller's ``jax.set_mesh``. Under ``jit`` the caller places it."""

    def on_host(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or not isinstance(leaf.sharding, NamedSharding):
            return leaf
        if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return np.asarray(leaf)
        return jax.random.wrap_key_data(jax.device_get(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))

    @wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        if jax.sharding.get_abstract_mesh().empty or not eager((arguments, options)):
            return function(*arguments, **options)
        with jax.set_mesh(None):
            return function(*map(on_host, arguments), **{name: on_host(one) for name, one in options.items()})

    return cast(Function, wrapped)


def map_items(function: Callable[..., Any], width: int, shared: Any, items: Any) -> Any:
    """``function(shared, item)`` along axis 0 of ``items``, ``width`` at a time."""
    return jax.lax.map(partial(function, shared), items, batch_size=width if width > 1 else None)


def spread(kernel: Callable[..., Any], static: Any, shared: Any, chunks: Iterable[Any]) -> Iterator[Any]:
    """Yield ``kernel(static, shared, chunk)`` for each chunk in turn, as NumPy arrays on every host.

    Axis 0 of a chunk is sharded over all devices, so its length must be a multiple of their number. All chunks have
    one shape, so there is one compilation. JAX makes one device of all a CPU's cores and runs small kernels on one of
    them; there the chunks are dispatched from a thread for each core, and one more to cover the dispatch.
    """
    rest, mesh = iter(chunks), _mesh()
    if (first := next(rest, None)) is None:
        return
    chunks = chain([first], rest)
    if mesh.size == 1:
        compiled = _compile(_single.trace(kernel, static, shared, first))
        yield from in_threads(partial(compiled, jax.device_put(shared)), chunks, cores() + 1 if on_cpu() else 2)
        return
    shared = _place(shared, mesh, P())
    compiled = _compile(_sharded.trace(kernel, static, mesh, shared, _place(first, mesh, P(_AXIS))))
    for chunk in chunks:
        result = compiled(shared, _place(chunk, mesh, P(_AXIS)))
        yield jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), result)


def _compile(traced: Any) -> Any:
    """The same options on one device and on several, so that both round alike."""

    def length(program: Jaxpr) -> int:
        return len(program.eqns) + sum(map(length, subjaxprs(program)))

    return traced.lower().compile(compiler_options(length(traced.jaxpr.jaxpr) > _LONG_PROGRAM))


def in_threads(function: Callable[[Any], Any], chunks: Iterable[Any], threads: int) -> Iterator[Any]:
    """Map in order, to NumPy arrays, with only a few chunks under way at a time."""
    x64 = jax.numpy.result_type(float) == np.float64

    def run(chunk: Any) -> Any:
        with jax.enable_x64(x64):  # the setting may be local to the caller's thread
            return jax.tree.map(np.asarray, function(chunk))

    with ThreadPoolExecutor(threads) as executor:
        pending: deque[Future[Any]] = deque()
        try:
            for chunk in chunks:
                pending.append(executor.submit(run, chunk))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            executor.shutdown(cancel_futures=True)


@cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (_AXIS,))


def _place(tree: Any, mesh: Mesh, spec: P) -> Any:
    """Every host holds the same values, and hands its own devices their parts."""

    def place(leaf: Any) -> jax.Array:
        host = np.asarray(leaf, jax.numpy.result_type(leaf))
        return jax.make_array_from_callback(host.shape, NamedSharding(mesh, spec), host.__getitem__)

    return jax.tree.map(place, tree)


@partial(jax.jit, static_argnums=(0, 1))
def _single(kernel: Callable[..., Any], static: Any, shared: Any, chunk: Any) -> Any:
    return kernel(static, shared, chunk)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _sharded(kernel: Callable[..., Any], static: Any, mesh: Mesh, shared: Any, chunk: Any) -> Any:
    each = jax.shard_map(
        partial(kernel, static), mesh=mesh, in_specs=(P(), P(_AXIS)), out_specs=P(_AXIS), check_vma=False
    )
    return jax.lax.with_sharding_constraint(each(shared, chunk), NamedSharding(mesh, P()))
