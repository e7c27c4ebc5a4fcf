"""Trace a trial once, and run it in chunks on every core, device and host."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled

from .._runtime import devices
from .._runtime.programs import without_data
from .._runtime.tracing import is_traced
from .grids import Over, on_grid

_CHUNK_BYTES = 2**24  # of data and results, for one call on one device
_CHUNKS = 64  # at least this many if there are enough trials, to balance the cores and keep the progress bar moving
_MAX_CHUNK = 1024


class Layout(NamedTuple):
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
        return devices.map_items(one, width, self.key, items)

    def layout(self, trials: int, width: int | None, chunk_size: int | None) -> Layout:
        """The caller's choices, with defaults that suit the device."""
        share = math.ceil(trials / len(devices.workers()))

        def with_width(width: int) -> Layout:
            size = chunk_size
            if size is None:
                moved = [*jax.tree.leaves(self.shapes), *(leaf[0] for leaf in self.data)]
                per_trial = max(1, sum(leaf.size * leaf.dtype.itemsize for leaf in moved))
                most = min(_MAX_CHUNK, _CHUNK_BYTES // per_trial, trials // _CHUNKS)
                size = width * max(1, most // width)  # a remainder would compile the trial a second time
            return Layout(min(width, size, share), min(size, share))

        def in_equal_batches(most: int) -> Layout:
            """So that the last batch is not mostly padding."""
            return with_width(math.ceil(share / math.ceil(share / most)))

        def compiled_for(most: int) -> Compiled:
            layout = in_equal_batches(most)
            compile_for, shared = self._compiler(layout)
            return compile_for(shared, self._chunk(range(1), layout))

        if width is not None or devices.on_cpu():
            return with_width(width or 1)
        return in_equal_batches(devices.widest(min(share, _MAX_CHUNK), compiled_for))

    def run(self, trials: range | np.ndarray, layout: Layout) -> Iterator[list[np.ndarray]]:
        """Run the trials with these numbers, and yield their leaves chunk by chunk. Each chunk carries its own data."""
        starts = range(0, len(trials), layout.chunk_size * len(devices.workers()))
        chunks = (self._chunk(trials[start : start + starts.step], layout) for start in starts)
        for start, part in zip(starts, devices.spread(*self._compiler(layout), chunks), strict=True):
            yield [leaf[: len(trials) - start] for leaf in part]

    def _compiler(self, layout: Layout) -> tuple[Callable[..., Compiled], tuple[Array, list[Array]]]:
        """The function that compiles the program of a chunk, and the arguments that all chunks share."""
        (evaluate, large_constants), impl = without_data(self.traced), jax.random.key_impl(self.key)

        def run_chunk(shared: tuple[Array, list[Array]], chunk: tuple[Array, list[Array]]) -> list[Array]:
            def one(key: Array, numbered: tuple[Array, list[Array]]) -> list[Array]:
                return evaluate(shared[1], jax.random.fold_in(key, numbered[0]), *numbered[1])

            return devices.map_items(one, layout.width, jax.random.wrap_key_data(shared[0], impl=impl), chunk)

        return partial(devices.compile_function, run_chunk), (jax.random.key_data(self.key), large_constants)

    def _chunk(self, trials: range | np.ndarray, layout: Layout) -> tuple[np.ndarray, list[np.ndarray]]:
        """The numbers and the data of some trials. Every chunk is padded to one shape, so there is one compilation."""
        numbers = np.arange(trials.start, trials.stop) if isinstance(trials, range) else trials
        numbers = np.pad(numbers, (0, layout.chunk_size * len(devices.workers()) - len(numbers)), mode="edge")
        return numbers.astype(np.uint32), [leaf[numbers] for leaf in self.data]
