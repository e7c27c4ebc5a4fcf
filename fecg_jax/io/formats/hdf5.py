"""HDF5, including MATLAB's version 7.3, which stores arrays transposed, text as numbers and cells as references."""

from pathlib import Path
from typing import Any

import numpy as np

from ..recordings.recording import Contents, Options, require_within_limit
from .variables import DEEPEST, from_variables


def open_hdf5(path: Path, options: Options) -> Contents:
    """Open a file, with its datasets and attributes as the variables. Links to other files are not followed."""
    import h5py

    with h5py.File(path, "r") as file:
        return from_variables(_contents(file, [0], 0), options.variable)


def _contents(node: Any, total: list[int], depth: int) -> Any:
    import h5py

    if depth > DEEPEST or "MATLAB_object_decode" in node.attrs:  # an object's numbers only point to its properties
        return {}
    attributes = {name: value for name, value in node.attrs.items() if not name.startswith(("MATLAB_", "H5PATH"))}
    if isinstance(node, h5py.Group):
        own = (name for name in node if name[0] != "#" and isinstance(node.get(name, getlink=True), h5py.HardLink))
        return attributes | {name: _contents(node[name], total, depth + 1) for name in own}
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or node.attrs.get("MATLAB_empty"):
        return {}
    total[0] += node.size or 0
    require_within_limit(total[0])
    if node.size and not node.id.get_storage_size():
        raise ValueError(f"it claims {node.size:,} values for {node.name}, but holds none")
    value, kind = np.asarray(node[()]).T, np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
    if h5py.check_ref_dtype(node.dtype):
        cells = [_contents(node.file[reference], total, depth + 1) for reference in value.ravel()]
        return cells[0] if len(cells) == 1 else cells
    if kind == "char":
        return np.squeeze(["".join(map(chr, row)) for row in np.atleast_2d(value)])
    is_number = not kind or kind.startswith(("double", "single", "int", "uint"))
    return attributes | {"": value} if is_number else {}
