"""`monte_carlo`: run a trial many times, or once for each item of a data set, at every point of a grid."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from .._runtime import devices
from .._runtime.hosts import is_first_host
from .._runtime.retracing import afresh
from ..bse.core import checks
from . import store
from .checkpoint import Checkpoint, planned
from .grids import Labels, Over, axes_of, labels_of
from .identity import leaves_of
from .running import BatchSizes, Program


@devices.outside_meshes
def monte_carlo(
    trial: Callable[..., Any],
    key: Array | int,
    trials: int | None = None,
    *,
    data: object = None,
    over: Over | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    tag: str | None = None,
    accept_changes: bool = False,
    progress: bool | None = None,
    width: int | None = None,
    chunk_size: int | None = None,
) -> Any:
    """Run `trial(jax.random.fold_in(key, i))` for each i, on every core, device and host.

    It needs the memory of the results plus a fixed work space. Under `jit`, `vmap` or `grad` it is one pure `lax.map`,
    with no checkpoint or progress bar.

    Args:
        trial: a function that JAX can trace, which returns a pytree of arrays. It is called as `trial(key, **point)`,
            or with `data` as `trial(key, item, **point)`.
        key: a random key or a seed. The same key draws different numbers when `jax_enable_x64` is on.
        trials: the number of trials. With `data`, the default is one for each item, and fewer use the first items.
        data: a pytree of arrays with an item on each row, such as the strips from `io.read_dataset`. Trial i gets
            item i. The items go to the devices in chunks, and are not compiled into the program.
        over: the axes of a grid. For each keyword of `trial` it gives a sequence of values, or a mapping from labels
            to values. Every point gets the same keys and items. Numbers are traced and share one program; methods,
            other objects and shapes each add to the time to compile.
        checkpoint: a folder that keeps the finished trials. A study that was killed resumes from it. More trials, more
            values on an axis, or more items at the end of `data` extend it, and only the new work is done. Some stored
            trials are always run again, to check that the folder holds this study.
        tag: your own name for this version of the trial. A checkpoint that was written with another tag is refused.
        accept_changes: resume even if the trials that are run again differ from the stored ones. The results then
            come from two programs, which the checkpoint records and a warning repeats.
        progress: whether to show a bar on standard error; by default, only if that is a terminal.
        width: the trials that one device runs side by side. They wait for the slowest, so the default on a CPU is 1.
            On an accelerator it is as many as fit the memory.
        chunk_size: the trials that one device takes in one call.

    Returns:
        The pytree that `trial` returns, with NumPy arrays of shape `(*grid, trials, ...)`. Pass it to `summarize` or
        `compare`.

    Raises:
        ValueError: if an argument is invalid, or the checkpoint holds another study or is in use.

    >>> draws = monte_carlo(lambda key: jax.random.normal(key), key=0, trials=1000)
    >>> draws.shape, bool(abs(draws.mean()) < 0.1)
    ((1000,), True)
    >>> monte_carlo(lambda key, item, gain: gain * item, key=0, data=np.arange(3), over={"gain": [1, 10]}).tolist()
    [[0, 1, 2], [0, 10, 20]]
    """
    if not callable(trial):
        raise ValueError(f"trial must be a function of a key, not {trial!r}")
    if not isinstance(tag, str | None):
        raise ValueError(f"tag must be a string, such as 'v2', not {tag!r}")
    key, data = checks.as_key(key), jax.tree.map(lambda leaf: checks.as_numbers(leaf, "every leaf of data"), data)
    width = None if width is None else checks.as_count(width, "width")
    chunk_size = None if chunk_size is None else checks.as_count(chunk_size, "chunk_size")
    study = _Study(trial, key, _count_trials(trials, data), data, over, width, chunk_size, progress)
    return study.run() if checkpoint is None else study.resume(Path(checkpoint), tag, accept_changes)


def _count_trials(trials: int | None, data: object) -> int:
    if data is None:
        if trials is None:
            raise ValueError("give the number of trials, or data= to run one trial for each item")
        return checks.as_count(trials, "trials")
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"the arrays of data have shapes {shapes[:8]}, but all need the same first axis, with an item on each row; "
            "stack a list of items with np.stack, and let the trial close over whatever the items share"
        )
    items: int = shapes[0][0]
    if trials is not None and checks.as_count(trials, "trials") > items:
        raise ValueError(f"trials = {trials}, but data has {items} items and each is run once; leave trials out")
    return items if trials is None else int(trials)


@dataclass(frozen=True)
class _Study:
    """The checked arguments of `monte_carlo`."""

    trial: Callable[..., Any]
    key: Array
    trials: int
    data: object
    over: Over | None
    width: int | None
    chunk_size: int | None
    progress: bool | None

    def run(self) -> Any:
        """Run every trial, with no checkpoint."""
        axes, program = len(labels_of(self.over)), Program(self.trial, self.key, self.data, self.over)
        if program.is_transformed:
            return _as_tree(program, [jnp.moveaxis(x, 0, axes) for x in program.mapped(self.trials, self.width or 1)])
        results = store.allocate(leaves_of(program), self.trials)
        self._fill(program, self._layout(program), results, 0, lambda done: None)
        return _as_tree(program, [np.moveaxis(values, 0, axes) for values in results])

    def resume(self, checkpoint: Path, tag: str | None, accept_changes: bool) -> Any:
        """Run the trials that a checkpoint lacks. Every block is checked before anything is written."""
        grid = store.as_stored(labels_of(self.over))
        trial = afresh(self.trial)  # a cached trace of a step that has changed since would pass every check
        with planned(checkpoint, grid) as plan:
            blocks = []
            for folder, labels, stored in plan:
                program = Program(trial, self.key, self.data, self._part_of_grid(labels, grid))
                if program.is_transformed:
                    raise ValueError(
                        "a checkpoint cannot be written under jit, vmap or grad; call monte_carlo outside them"
                    )
                blocks.append(Checkpoint(folder, program, self._layout(program), labels, tag))
                blocks[-1].restore(stored, self.trials, accept_changes)
            _require_same_results([block.program for block in blocks], len(grid))
            for block in blocks:
                block.commit(grid)
            for block in blocks:
                try:
                    self._fill(block.program, block.layout, block.results, block.done, block.reached)
                finally:
                    block.save()
        points = [labels for _, labels, _ in plan]
        leaves = zip(*([values[: self.trials] for values in block.results] for block in blocks), strict=True)
        return _as_tree(program, [store.assemble(list(zip(points, leaf, strict=True)), grid) for leaf in leaves])

    def _part_of_grid(self, block: Labels, grid: Labels) -> Over:
        return {
            name: [values[grid[name].index(label)] for label in block[name]]
            for name, (_, values) in axes_of(self.over or {}).items()
        }

    def _layout(self, program: Program) -> BatchSizes:
        return program.layout(self.trials, self.width, self.chunk_size)

    def _fill(
        self, program: Program, layout: BatchSizes, results: list[np.ndarray], done: int, reached: Callable[[int], None]
    ) -> None:
        """Run the trials from `done` on, and report how many are finished after each chunk."""
        hidden = True if not is_first_host() else None if self.progress is None else not self.progress
        with tqdm(total=self.trials, initial=min(done, self.trials), unit="trial", disable=hidden) as bar:
            for chunk in program.run(range(done, self.trials), layout):
                for values, piece in zip(results, chunk, strict=True):
                    values[done : done + len(piece)] = piece
                done += len(chunk[0])
                bar.update(len(chunk[0]))
                reached(done)


def _as_tree(program: Program, leaves: list[np.ndarray] | list[Array]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(program.shapes), leaves)


def _require_same_results(programs: list[Program], axes: int) -> None:
    kinds = [[(leaf["path"], leaf["dtype"], leaf["shape"][axes:]) for leaf in leaves_of(one)] for one in programs]
    if other := next((kind for kind in kinds if kind != kinds[0]), None):
        raise ValueError(
            f"the trial returns {other} at the new points of the grid, but {kinds[0]} at the stored ones; "
            "return results of one type and shape at every point"
        )
