"""The files of a checkpoint, and `load_study`. The format is described in docs/checkpoints.md.

A checkpoint is made of rectangular blocks of grid points. The first block is in the checkpoint's own folder, and each
block that was added later is in a subfolder with the same layout. Files appear by an atomic rename, so a study that is
killed at any moment leaves a valid checkpoint.
"""

import json
import os
import warnings
import zipfile
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._runtime.files import atomic_write
from .grids import Labels, Over, labels_of, positions, shape_of, uncovered

FORMAT = "fecg-jax study"
VERSION = 1
MANIFEST = "study.json"
Manifest = dict[str, Any]
Leaf = dict[str, Any]  # the path, dtype and shape of one array of a trial's result
_REFERENCE = "replayed.npz"
_DAMAGED = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
# The leaves that result types have gained since the first release, and the kind of their dtype.
_GAINED = {"rank": "int32", "electrodes": "float", "fetal_rotation": "float"}
_GAINED |= {f"{heart}_position": "float" for heart in ("fetal", "maternal", "twin")}


class Labelled(np.ndarray):
    """An array of stored results that knows the labels of its grid. Arrays that are computed from it do not."""

    labels: Labels | None = None

    def __array_wrap__(self, array: np.ndarray, context: object = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)


def load_study(checkpoint: str | os.PathLike[str], over: Over | None = None) -> dict[str, np.ndarray]:
    """Read the finished trials of a `monte_carlo` checkpoint, without running anything.

    Args:
        checkpoint: the folder.
        over: the part of the grid to read, as values or labels for each axis; by default, all of it.

    Returns:
        An array of shape `(*grid, trials, ...)` for each leaf of the trial's result. The keys are the leaves' paths,
        such as `"snr"` or `"fit.0"`, and `""` for a bare array. The arrays know the labels of the grid, so `summarize`
        and `compare` need no `over`. If some points have more trials than others, the extra trials are left out, with
        a warning.

    Raises:
        ValueError: if the folder is not a checkpoint, is of a later format, or lacks a point of `over`.
    """
    blocks = read_blocks(Path(checkpoint))
    grid = whole = grid_of(blocks)
    if over is not None:
        grid = as_stored(labels_of(over))
        if not includes(whole, grid):
            raise ValueError(f"over must be a part of the checkpoint's grid, which is {whole}")

    pieces, counts = [], [0] if uncovered(grid, [_within(labels_in(one), grid) for one in blocks.values()]) else []
    for folder, manifest in blocks.items():
        labels, leaves = labels_in(manifest), manifest["leaves"]
        if all((wanted := _within(labels, grid)).values()):
            results = allocate(leaves, highest_trial(folder))
            counts.append(read_trials(folder, results, leaves))
            index = _every_trial(wanted, labels) if wanted != labels else ()
            pieces.append((wanted, {leaf["path"]: values[index] for leaf, values in zip(leaves, results, strict=True)}))
    if min(counts) < max(counts):
        warnings.warn(
            f"some points in {checkpoint} have {max(counts)} trials, but only {min(counts)} are finished at every "
            "point, and only those are returned; resume the study, or choose points with over=",
            stacklevel=2,
        )

    study: dict[str, np.ndarray] = {}
    for path in pieces[0][1] if pieces else ():
        values = assemble([(labels, arrays[path][: min(counts)]) for labels, arrays in pieces], grid)
        study[path] = _labelled(values, grid) if grid else values
    return study


def _labelled(values: np.ndarray, grid: Labels) -> Labelled:
    view = values.view(Labelled)
    view.labels = grid
    return view


def assemble(pieces: list[tuple[Labels, np.ndarray]], grid: Labels) -> np.ndarray:
    """Join the blocks of one leaf, each `(trials, *block, ...)`, into `(*grid, trials, ...)`."""
    labels, whole = pieces[0]
    if labels != grid:
        whole = np.empty((len(whole), *shape_of(grid), *whole.shape[1 + len(grid) :]), whole.dtype)
        for labels, values in pieces:
            whole[_every_trial(labels, grid)] = values
    return np.moveaxis(whole, 0, len(grid))


def _every_trial(block: Labels, grid: Labels) -> tuple[Any, ...]:
    return slice(None), *positions(block, grid)


def as_stored(labels: Labels) -> Labels:
    """Labels as they read after a trip through the manifest, which holds them as text. Repeats are numbered."""
    stored: Labels = {}
    for name, given in labels.items():
        seen, stored[name] = Counter[object](), []
        for label in (_number_or_text(str(one)) for one in given):
            seen[label] += 1
            stored[name].append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return stored


def as_text(labels: Labels) -> dict[str, list[str]] | None:
    """Labels as the manifest holds them."""
    return {name: list(map(str, given)) for name, given in labels.items()} or None


def _number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            if str(kind(text)) == text != "nan":
                return kind(text)
    return text


def labels_in(manifest: Manifest) -> Labels:
    """The points of one block."""
    return as_stored(manifest.get("over") or {})


def grid_of(blocks: dict[Path, Manifest]) -> Labels:
    """The whole grid, in the order of the latest run."""
    first = next(iter(blocks.values()))
    grids = [as_stored(first.get("grid") or {}), *map(labels_in, blocks.values())]
    return {
        name: list(dict.fromkeys(label for grid in grids for label in grid.get(name, ()))) for name in labels_in(first)
    }


def includes(grid: Labels, block: Labels) -> bool:
    """Whether a grid has the same axes as a block, and all of its points."""
    return list(grid) == list(block) and _within(block, grid) == block


def _within(block: Labels, grid: Labels) -> Labels:
    return {name: [label for label in labels if label in grid[name]] for name, labels in block.items()}


def added_folder(checkpoint: Path, number: int) -> Path:
    """The folder of a block that was added to the grid. They are numbered from 1."""
    return checkpoint / f"added-{number:04d}"


def read_blocks(checkpoint: Path) -> dict[Path, Manifest]:
    """The folder and the manifest of each block."""
    added = sorted(path.parent for path in checkpoint.glob(f"added-*/{MANIFEST}"))
    return {folder: _read_manifest(folder) for folder in (checkpoint, *added)}


def _read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    damaged = ValueError(f"{path} is missing or damaged, so {folder} is not a usable checkpoint")
    try:
        manifest = dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError, FileNotFoundError, NotADirectoryError):
        raise damaged from None
    if (manifest.get("format"), manifest.get("version")) != (FORMAT, VERSION):
        raise ValueError(f"{path} is not of checkpoint format version {VERSION}; upgrade fecg-jax to open it")
    if not isinstance(manifest.get("leaves"), list):
        raise damaged
    return manifest


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Write the manifest of one block."""
    folder.mkdir(exist_ok=True)
    with atomic_write(folder / MANIFEST) as file:
        file.write(json.dumps({"format": FORMAT, "version": VERSION} | manifest, indent=1).encode())


def is_gained(leaf: Leaf) -> bool:
    """Whether trials that an earlier release stored may lack this leaf. They then read as −1 or NaN."""
    return bool(leaf["dtype"].startswith(_GAINED.get(leaf["path"].rpartition(".")[2], "none")))


def allocate(leaves: list[Leaf], trials: int) -> list[np.ndarray]:
    """An empty `(trials, ...)` array for each leaf."""
    return [np.empty((trials, *leaf["shape"]), jnp.dtype(leaf["dtype"])) for leaf in leaves]


def as_rows(values: np.ndarray) -> np.ndarray:
    """A view of the raw bytes of one leaf, with a row for each trial."""
    return values.reshape(len(values), int(np.prod(values.shape[1:]))).view(np.uint8)


def _parts(folder: Path) -> list[tuple[Path, int, int]]:
    pattern = f"trials-{'[0-9]' * 12}-{'[0-9]' * 12}.npz"
    return [(path, int(path.stem[7:19]), int(path.stem[20:])) for path in sorted(folder.glob(pattern))]


def highest_trial(folder: Path) -> int:
    """The number of trials in a block, if none of its files is damaged."""
    return max((stop for _, _, stop in _parts(folder)), default=0)


def read_trials(folder: Path, results: list[np.ndarray], leaves: list[Leaf]) -> int:
    """Fill the results from the first trial up to the first that is missing or damaged, and return how many that is."""
    done = 0
    for path, start, stop in _parts(folder):
        if start <= done < stop <= len(results[0]):
            with suppress(*_DAMAGED), np.load(path, allow_pickle=False) as part:
                _fill([values[start:stop] for values in results], part, leaves)
                done = stop
    return done


def write_trials(folder: Path, results: list[np.ndarray], start: int, stop: int) -> None:
    """Write a range of trials to one file."""
    _write(folder / f"trials-{start:012d}-{stop:012d}.npz", [values[start:stop] for values in results])


def read_reference(folder: Path, leaves: list[Leaf]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The numbers and the results of the trials that `write_reference` kept; empty if there are none."""
    with suppress(*_DAMAGED), np.load(folder / _REFERENCE, allow_pickle=False) as part:
        results = allocate(leaves, len(part["trials"]))
        _fill(results, part, leaves)
        return part["trials"], results
    return np.empty(0, int), allocate(leaves, 0)


def write_reference(folder: Path, trials: np.ndarray, results: list[np.ndarray]) -> None:
    """Keep what a changed program gave for some stored trials, so that a later run can recognise that program."""
    _write(folder / _REFERENCE, results, trials=trials)


def _write(path: Path, results: list[np.ndarray], **extra: Any) -> None:
    arrays: dict[str, Any] = {f"leaf_{i}": as_rows(values) for i, values in enumerate(results)}
    with atomic_write(path) as file:
        np.savez(file, **arrays, **extra)


def _fill(results: list[np.ndarray], part: np.lib.npyio.NpzFile, leaves: list[Leaf]) -> None:
    for i, (values, leaf) in enumerate(zip(results, leaves, strict=True)):
        is_absent = f"leaf_{i}" not in part and is_gained(leaf)
        as_rows(values)[:] = 0xFF if is_absent else part[f"leaf_{i}"]
