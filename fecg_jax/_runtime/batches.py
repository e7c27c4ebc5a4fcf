"""Run one program on many items, in chunks that fit in memory, on every core, device and host."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jax.stages import Compiled

from .compiling import Call, compiled
from .devices import MEMORY_SHARE, cores, in_threads, work_space, workers
from .layout import on_cpu

_AXIS = "work"


@dataclass(frozen=True)
class Batches:
    """The calls of `kernel(static, shared, chunk)` that cover some numbered items.

    Axis 0 of a chunk is sharded over the devices. Its *size* is the number of items that one device gets.

    Attributes:
        kernel: a function that returns a pytree with a row for each item of the chunk.
        static: its first argument, which is compiled in.
        shared: the arrays that all chunks share.
        take: a function that returns the chunk of the items with the given numbers.
        compile: `compiling.compiled`, or `compiling.compiled_afresh` for a kernel that must be traced again.
    """

    kernel: Callable[[Any, Any, Any], Any]
    static: Hashable
    shared: Any
    take: Callable[[np.ndarray], Any]
    compile: Callable[[Call], Compiled] = compiled

    def fitting_size(self, count: int, most: int | None = None) -> int:
        """The largest size, up to `most`, whose program fits in the work space by the compiler's own figures.

        If the first size fits, this costs nothing, because its program is needed anyway. Otherwise the size is reduced
        in proportion, to a power of two, and checked again.
        """
        most = most or count
        while (size := even_size(count, most)) > 1:
            try:
                excess = memory_of(self._program(size)) / work_space()
            except jax.errors.JaxRuntimeError as error:  # a TPU's compiler refuses a program that exceeds the memory
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                excess = 1 / MEMORY_SHARE
            if excess <= 1:
                break
            most = 2 ** int(math.log2(max(size / excess, 1)))
        return size

    def run(self, numbers: range | np.ndarray, size: int) -> Iterator[Any]:
        """Yield the results for these items chunk by chunk, as NumPy arrays on every host.

        The last chunk is padded, so there is one compilation. JAX treats all the cores of a CPU as one device and runs
        small kernels on one core, so there the chunks are dispatched from a thread for each core, and one more to cover
        the dispatch.
        """
        if not len(numbers):
            return
        program, mesh, step = self._program(size), _mesh(), size * len(workers())
        starts = range(0, len(numbers), step)
        chunks = (self.take(padded_to(np.asarray(numbers[start : start + step]), step)) for start in starts)
        if mesh.size == 1:
            results = in_threads(partial(program, jax.device_put(self.shared)), chunks, cores() + 1 if on_cpu() else 2)
        else:
            shared = _place(self.shared, mesh, P())
            sharded = (program(shared, _place(chunk, mesh, P(_AXIS))) for chunk in chunks)
            results = (jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), part) for part in sharded)
        for start, result in zip(starts, results, strict=True):
            yield jax.tree.map(itemgetter(slice(len(numbers) - start)), result)

    def _program(self, size: int) -> Compiled:
        mesh = _mesh()
        arguments = self.shared, self.take(np.zeros(size * mesh.size, int))
        if mesh.size > 1:
            arguments = _place(arguments[0], mesh, P()), _place(arguments[1], mesh, P(_AXIS))
        return self.compile(Call(_on_each_device, (self.kernel, self.static), arguments))


def even_size(count: int, most: int) -> int:
    """The size, up to `most`, that takes `count` items in the fewest calls and with the least padding."""
    share = math.ceil(count / len(workers()))
    return math.ceil(share / math.ceil(share / most))


def padded_to(numbers: np.ndarray, length: int) -> np.ndarray:
    """Repeat the last number up to a length."""
    return np.pad(numbers, (0, length - len(numbers)), mode="edge")


def map_items(function: Callable[[Any], Any], items: Any, width: int | None = None) -> Any:
    """Map a function over axis 0, `width` items side by side. By default they all are."""
    width = width or len(jax.tree.leaves(items)[0])
    return jax.lax.map(function, items, batch_size=width if width > 1 else None)


def memory_of(program: Compiled) -> int:
    """The bytes that a compiled program needs on each device: its arguments, its results and its scratch space."""
    plan = program.memory_analysis()
    return 0 if plan is None else plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes


def _mesh() -> Mesh:
    return Mesh(np.array(workers()), (_AXIS,))


def _on_each_device(kernel: Callable[..., Any], static: Hashable, shared: object, chunk: object) -> object:
    mesh, function = _mesh(), partial(kernel, static)
    if mesh.size == 1:
        return function(shared, chunk)
    each = jax.shard_map(function, mesh=mesh, in_specs=(P(), P(_AXIS)), out_specs=P(_AXIS), check_vma=False)
    return jax.lax.with_sharding_constraint(each(shared, chunk), NamedSharding(mesh, P()))


def _place(tree: Any, mesh: Mesh, spec: P) -> Any:
    """Shard a pytree over the mesh. Every host holds the same values, and gives its own devices their shards."""

    def place(leaf: Any) -> jax.Array:
        host = np.asarray(leaf, jax.numpy.result_type(leaf))
        return jax.make_array_from_callback(host.shape, NamedSharding(mesh, spec), host.__getitem__)

    return jax.tree.map(place, tree)
