"""The devices and cores that share work, their memory, and the threads that keep them busy."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import wraps
from itertools import chain, islice
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import NamedSharding

from .layout import on_cpu, route
from .tracing import is_debugging, transformed

Function = TypeVar("Function", bound=Callable[..., Any])
# These settings are local to a thread, so the worker threads must copy the caller's values.
_THREAD_LOCAL = jax.enable_x64, jax.default_device, jax.default_matmul_precision, jax.debug_nans, route
_CACHE_BYTES = 2**20  # The assumed size of one core's private cache.
_UNKNOWN_MEMORY = 2**34  # This many bytes are assumed for an accelerator that does not report its memory.
# One call may use this fraction of an accelerator's memory. Two calls run at a time, and the user needs some too.
MEMORY_SHARE = 0.25


def work_space() -> int:
    """The bytes that one device's batch should fit in: the cache on a CPU, or part of an accelerator's memory."""
    if on_cpu():
        return _CACHE_BYTES
    local = next(device for device in workers() if device.process_index == jax.process_index())
    return int(MEMORY_SHARE * (local.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY))


def workers() -> list[Any]:
    """The devices that share work: all of them, unless the caller has set ``jax.default_device``."""
    chosen = jax.default_device.value
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def outside_meshes(function: Function) -> Function:
    """Make a function that shards its own work ignore the caller's `jax.set_mesh`. It does nothing while traced."""

    def on_host(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or not isinstance(leaf.sharding, NamedSharding):
            return leaf
        if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return np.asarray(leaf)
        return jax.random.wrap_key_data(jax.device_get(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))

    @wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        if jax.sharding.get_abstract_mesh().empty or transformed():
            return function(*arguments, **options)
        with jax.set_mesh(None):
            return function(*map(on_host, arguments), **{name: on_host(one) for name, one in options.items()})

    return cast(Function, wrapped)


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
