"""Spread independent work over cores, devices and hosts."""

import math
import os
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import lru_cache, partial, wraps
from itertools import chain, islice
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jax.stages import Compiled

from .compiling import compiled, compiled_afresh
from .layout import on_cpu, route
from .tracing import is_debugging, is_traced

Function = TypeVar("Function", bound=Callable[..., Any])
# These settings are local to a thread, so the worker threads must copy the caller's values.
_THREAD_LOCAL = jax.enable_x64, jax.default_device, jax.default_matmul_precision, jax.debug_nans, route
Kernel = Callable[..., Any]
_KEPT_KERNELS = 256
_AXIS = "work"
_CACHE_BYTES = 2**20  # The assumed size of one core's private cache.
_UNKNOWN_MEMORY = 2**34  # This many bytes are assumed for an accelerator that does not report its memory.
# One call may use this fraction of an accelerator's memory. Two calls run at a time, and the user needs some too.
_MEMORY_SHARE = 0.25


def work_space() -> int:
    """The bytes that one device's batch should fit in: the cache on a CPU, or part of an accelerator's memory."""
    if on_cpu():
        return _CACHE_BYTES
    local = next(device for device in workers() if device.process_index == jax.process_index())
    return int(_MEMORY_SHARE * (local.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY))


def memory_of(program: Compiled) -> int:
    """The bytes that a compiled program needs on each device: its arguments, its results and its scratch space."""
    plan = program.memory_analysis()
    return 0 if plan is None else plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes


def widest(wanted: int, compiled_for: Callable[[int], Compiled]) -> int:
    """The batch width, up to `wanted`, whose program fits in the work space by the compiler's own figures.

    If the wanted width fits, this costs nothing, because its program is needed anyway. Otherwise the width is reduced
    in proportion, to a power of two, and checked again.
    """
    width = wanted
    while width > 1:
        try:
            excess = memory_of(compiled_for(width)) / work_space()
        except jax.errors.JaxRuntimeError as error:  # a TPU's compiler refuses a program that exceeds the memory
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            excess = 1 / _MEMORY_SHARE
        if excess <= 1:
            break
        width = 2 ** int(math.log2(max(width / excess, 1)))
    return width


def workers() -> list[Any]:
    """The devices that share work: all of them, unless the caller has set ``jax.default_device``."""
    chosen = jax.default_device.value
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def eager(arguments: Any) -> bool:
    """Whether the call runs eagerly. False if an argument is traced, or inside `jit`, which traces constants too."""
    return not (is_traced(arguments) or is_traced(jax.numpy.zeros(()) + 0))


def transformed() -> bool:
    """Whether any JAX transformation is under way, so that a function may close over traced values."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(now != get_opaque_trace_state())


def outside_meshes(function: Function) -> Function:
    """Make a function that shards its own work ignore the caller's `jax.set_mesh`. It has no effect under `jit`."""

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
    """Map `function(shared, item)` over axis 0 of `items`, in batches of `width`."""
    return jax.lax.map(partial(function, shared), items, batch_size=width if width > 1 else None)


def compile_kernel(kernel: Kernel, static: Hashable, shared: object, chunk: object) -> Compiled:
    """Compile `kernel(static, shared, chunk)` for `spread`. The program is kept for later calls."""
    return compiled(_kept(kernel, static, _mesh(), route.value).trace(*_placed(shared, chunk)))


def compile_function(function: Kernel, shared: object, chunk: object) -> Compiled:
    """Compile `function(shared, chunk)` for `spread`. It is traced anew, and no reference to it is kept."""
    return compiled_afresh(_jitted(function, _mesh()).trace(*_placed(shared, chunk)))


def spread(compile_for: Callable[[Any, Any], Compiled], shared: object, chunks: Iterable[object]) -> Iterator[Any]:
    """Run the program `compile_for(shared, chunk)` on each chunk, and yield its results as NumPy arrays on every host.

    Axis 0 of a chunk is sharded over all devices, so its length must be a multiple of their number. All chunks have
    one shape, so there is one compilation. JAX treats all the cores of a CPU as one device and runs small kernels on
    one core, so there the chunks are dispatched from a thread for each core, and one more to cover the dispatch.
    """
    rest, mesh = iter(chunks), _mesh()
    if (first := next(rest, None)) is None:
        return
    program, chunks = compile_for(shared, first), chain([first], rest)
    if mesh.size == 1:
        yield from in_threads(partial(program, jax.device_put(shared)), chunks, cores() + 1 if on_cpu() else 2)
        return
    shared = _place(shared, mesh, P())
    for chunk in chunks:
        result = program(shared, _place(chunk, mesh, P(_AXIS)))
        yield jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), result)


def _mesh() -> Mesh:
    return Mesh(np.array(workers()), (_AXIS,))


def _placed(shared: object, chunk: object) -> tuple[object, object]:
    mesh = _mesh()
    return (shared, chunk) if mesh.size == 1 else (_place(shared, mesh, P()), _place(chunk, mesh, P(_AXIS)))


def _jitted(function: Kernel, mesh: Mesh) -> Any:
    def sharded(shared: object, chunk: object) -> object:
        each = jax.shard_map(function, mesh=mesh, in_specs=(P(), P(_AXIS)), out_specs=P(_AXIS), check_vma=False)
        return jax.lax.with_sharding_constraint(each(shared, chunk), NamedSharding(mesh, P()))

    return jax.jit(function if mesh.size == 1 else sharded, keep_unused=True)


@lru_cache(_KEPT_KERNELS)
def _kept(kernel: Kernel, static: Hashable, mesh: Mesh, _route: str | None) -> Any:
    return _jitted(partial(kernel, static), mesh)


def in_threads(function: Callable[[Any], Any], chunks: Iterable[Any], threads: int) -> Iterator[Any]:
    """Map a function over chunks in several threads, and yield NumPy arrays in order. Few chunks wait at a time."""
    settings = [(setting, setting.value) for setting in _THREAD_LOCAL]

    def run(chunk: Any) -> Any:
        with ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return jax.device_get(function(chunk))

    rest = iter(chunks)
    if len(first := list(islice(rest, 2))) < 2 or is_debugging():  # Debugging is easier in one thread.
        yield from map(run, chain(first, rest))
        return
    with ThreadPoolExecutor(threads) as executor:
        pending: deque[Future[Any]] = deque()
        try:
            for chunk in chain(first, rest):
                pending.append(executor.submit(run, chunk))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            executor.shutdown(cancel_futures=True)


def _place(tree: Any, mesh: Mesh, spec: P) -> Any:
    """Shard a pytree over the mesh. Every host holds the same values, and gives its own devices their shards."""

    def place(leaf: Any) -> jax.Array:
        host = np.asarray(leaf, jax.numpy.result_type(leaf))
        return jax.make_array_from_callback(host.shape, NamedSharding(mesh, spec), host.__getitem__)

    return jax.tree.map(place, tree)
