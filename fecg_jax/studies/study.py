"""Monte Carlo studies."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from ..core import checks
from ..runtime import devices
from ..runtime.programs import peak_bytes, without_data
from ..runtime.tracing import is_traced
from .checkpoint import Checkpoint
from .grids import Over, axes_of, on_grid
from .identity import identify

_CHUNK_BYTES = 2**24  # of results that one device returns from one call
_CHUNKS = 64  # at least this many where the trials allow, to keep the cores level and the progress bar moving
_MAX_CHUNK = 1024


@devices.outside_meshes
def monte_carlo(
    trial: Callable[..., Any],
    key: jax.Array | int,
    trials: int,
    *,
    over: Over | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    width: int | None = None,
    chunk_size: int | None = None,
) -> Any:
    """Run ``trial(jax.random.fold_in(key, i))`` for each i, on every core, device and host.

    Returns the trials' pytrees of arrays stacked on axis 0, as NumPy arrays. The memory is that of the results plus
    a fixed work space. Under a transformation it is one pure ``lax.map``, with no checkpoint or progress bar.

    Args:
        trial: a function of a key that JAX can trace.
        key: a random key.
        trials: how many.
        over: the axes of a grid: for each keyword of ``trial``, its values, or a mapping from labels to them. Every
            point gets the same keys, and the results gain these axes before that of the trials; see `summarize`.
            Numbers are traced and share one program. Methods, other objects and shapes are looped over.
        checkpoint: a folder in which to keep finished trials. A study that was killed resumes from it, and a larger
            ``trials`` extends it. A folder that holds another study is refused. If an upgrade has changed some
            results, a warning gives their share, and the folder records from which trial on they are the new ones.
        progress: whether to show a bar on standard error; by default, when that is a terminal.
        width: trials that one device vmaps. Those wait for their slowest, so the default on a CPU is 1; on an
            accelerator it is what fits the memory.
        chunk_size: trials that one device takes in one call.

    >>> draws = monte_carlo(lambda key: jax.random.normal(key), key=jax.random.key(0), trials=1000)
    >>> draws.shape, bool(abs(draws.mean()) < 0.1)
    ((1000,), True)
    """
    if not callable(trial):
        raise ValueError(f"trial must be a function of a key, not {trial!r}")
    key, trials = checks.as_key(key), checks.as_count(trials, "trials")
    width = None if width is None else checks.as_count(width, "width")
    axes = {name: list(map(str, axis[0])) for name, axis in axes_of({} if over is None else over).items()}
    trial = on_grid(trial, over, key) if over else trial

    def arranged(results: Any) -> Any:
        return jax.tree.map(
            lambda leaf: leaf.transpose(*range(1, len(axes) + 1), 0, *range(len(axes) + 1, leaf.ndim)), results
        )

    # A fresh trace sees the trial as it is now; JAX's cache would hide a change to a variable that it closes over.
    program, shapes = jax.make_jaxpr(lambda key: trial(key), return_shape=True)(key)
    leaves, structure = jax.tree.flatten(shapes)
    if not leaves or any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves):
        raise ValueError("trial must return a pytree of numeric arrays, with at least one; use key_data for a key")
    words, impl = jax.random.key_data(key), jax.random.key_impl(key)
    if is_traced((words, program.consts)):
        if checkpoint is not None:
            raise ValueError("a checkpoint cannot be written under jit, vmap or grad; call monte_carlo outside them")
        indices = jnp.arange(trials, dtype=jnp.uint32)
        return arranged(devices.map_items(lambda key, i: trial(jax.random.fold_in(key, i)), width or 1, key, indices))

    workers = len(devices.workers())
    width = width or (
        1 if devices.on_cpu() else int(np.clip(devices.work_space() // peak_bytes(program.jaxpr), 1, _MAX_CHUNK))
    )
    if chunk_size is None:
        per_trial = max(1, sum(leaf.size * leaf.dtype.itemsize for leaf in leaves))
        chunk_size = max(width, min(_MAX_CHUNK, _CHUNK_BYTES // per_trial, trials // _CHUNKS))
    chunk_size = min(checks.as_count(chunk_size, "chunk_size"), -(-trials // workers))
    size, results = chunk_size * workers, [np.empty((trials, *leaf.shape), leaf.dtype) for leaf in leaves]
    one_trial, data = without_data(program)

    def run_chunk(shared: tuple[Array, list[Array]], indices: Array) -> list[Array]:
        def one(key: Array, index: Array) -> list[Array]:
            return one_trial(shared[1], jax.random.fold_in(key, index))

        return devices.map_items(one, min(width, chunk_size), jax.random.wrap_key_data(shared[0], impl=impl), indices)

    def run(first: int, last: int) -> Iterator[list[np.ndarray]]:
        starts = range(first, last, size)
        chunks = (np.minimum(np.arange(at, at + size), last - 1).astype(np.uint32) for at in starts)
        for at, part in zip(starts, devices.spread_afresh(run_chunk, (words, data), chunks), strict=True):
            yield [leaf[: last - at] for leaf in part]

    def replay(first: int, last: int) -> list[np.ndarray]:
        return [np.concatenate(pieces) for pieces in zip(*run(first, last), strict=True)]

    with ExitStack() as stack:
        store = None
        if checkpoint is not None:
            identity = identify(program, shapes, key) | {"over": axes or None}
            store = stack.enter_context(Checkpoint(checkpoint, identity, results))
        done = 0 if store is None else store.restore(replay)
        hidden = True if jax.process_index() else None if progress is None else not progress
        bar = stack.enter_context(tqdm(total=trials, initial=done, unit="trial", disable=hidden))
        for part in run(done, trials):
            for whole, piece in zip(results, part, strict=True):
                whole[done : done + len(piece)] = piece
            done += len(part[0])
            bar.update(len(part[0]))
            if store is not None:
                store.reached(done)
    return arranged(jax.tree.unflatten(structure, results))
