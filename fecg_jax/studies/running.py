"""Trace a trial once, and run it in chunks on every core, device and host."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime import devices
from .._runtime.batches import Batches, even_size, map_items
from .._runtime.compiling import compiled_afresh
from .._runtime.programs import without_data
from .._runtime.tracing import is_traced
from .grids import Over, on_grid

_CHUNK_BYTES = 2**24  # of data and results, for one call on one device
_CHUNKS = 64  # at least this many if there are enough trials, to balance the cores and keep the progress bar moving
_MAX_CHUNK = 1024


class BatchSizes(NamedTuple):
    """How many trials one device runs side by side, and how many it takes in one call."""

    width: int
    chunk_size: int


class Program:
    """A trial at every point of a grid, traced as it is now.

    Attributes:
        key: the study's key.
        data: the flat leaves of the study's data, with an item on each row.
        shapes: the pytree of shapes and dtypes that one trial returns, with the grid's axes in front.
        traced: the program of one trial.
    """

    def __init__(self, trial: Callable[..., Any], key: Array, data: object, over: Over | None) -> None:
        self.key, self.data = key, jax.tree.leaves(data)
        example = (key,) if data is None else (key, jax.tree.map(lambda leaf: leaf[0], data))
        whole = on_grid(trial, over, example) if over else trial
        # The new lambda forces a new trace. JAX's cache would hide a change to a variable that the trial closes over.
        self.traced, self.shapes = jax.make_jaxpr(lambda *given: whole(*given), return_shape=True)(*example)
        leaves = jax.tree.leaves(self.shapes)
        if not leaves or any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves):
            raise ValueError("trial must return a pytree of numeric arrays, with at least one; use key_data for a key")

    @property
    def is_transformed(self) -> bool:
        """Whether the study is under `jit`, `vmap` or `grad`."""
        return is_traced((jax.random.key_data(self.key), self.traced.consts, self.data))

    def mapped(self, trials: int, width: int) -> list[Array]:
        """The leaves of the first trials, as one pure computation."""

        def one(key: Array, numbered: tuple[Array, list[Array]]) -> list[Array]:
            number, item = numbered
            return jax.core.eval_jaxpr(self.traced.jaxpr, self.traced.consts, jax.random.fold_in(key, number), *item)

        items = jnp.arange(trials, dtype=jnp.uint32), [leaf[:trials] for leaf in self.data]
        return map_items(partial(one, self.key), items, width)

    def layout(self, trials: int, width: int | None, chunk_size: int | None) -> BatchSizes:
        """The caller's choices, with defaults that suit the device."""
        share = even_size(trials, trials)
        if width is None and not devices.on_cpu():
            width = self._batches(None).fitting_size(trials, min(chunk_size or _MAX_CHUNK, _MAX_CHUNK))
            chunk_size = chunk_size or width
        width = width or 1
        if chunk_size is None:
            moved = [*jax.tree.leaves(self.shapes), *(leaf[0] for leaf in self.data)]
            per_trial = max(1, sum(leaf.size * leaf.dtype.itemsize for leaf in moved))
            most = min(_MAX_CHUNK, _CHUNK_BYTES // per_trial, trials // _CHUNKS)
            chunk_size = width * max(1, most // width)  # a remainder would compile the trial a second time
        return BatchSizes(min(width, chunk_size, share), min(chunk_size, share))

    def run(self, trials: range | np.ndarray, layout: BatchSizes) -> Iterator[list[np.ndarray]]:
        """Run the trials with these numbers, and yield their leaves chunk by chunk. Each chunk carries its own data."""
        return self._batches(layout.width).run(trials, layout.chunk_size)

    def _batches(self, width: int | None) -> Batches:
        """The trials in chunks, `width` side by side. By default a device takes its whole chunk at once."""
        (evaluate, large_constants), impl = without_data(self.traced), jax.random.key_impl(self.key)

        def run_chunk(_: None, shared: tuple[Array, list[Array]], chunk: tuple[Array, list[Array]]) -> list[Array]:
            key = jax.random.wrap_key_data(shared[0], impl=impl)
            return map_items(lambda item: evaluate(shared[1], jax.random.fold_in(key, item[0]), *item[1]), chunk, width)

        def take(numbers: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
            return numbers.astype(np.uint32), [leaf[numbers] for leaf in self.data]

        return Batches(run_chunk, None, (jax.random.key_data(self.key), large_constants), take, compiled_afresh)
