"""NPY and NPZ. No pickle is ever loaded."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from ..recordings.recording import Contents, Options, require_bytes, require_within_limit
from .variables import from_variables


def open_numpy(path: Path, options: Options) -> Contents:
    """Open an NPY or NPZ file."""
    with path.open("rb") as file:
        magic = file.read(6)
        file.seek(0)
        if magic == b"\x93NUMPY":
            if _claimed_values(file, path.stat().st_size) is None:
                raise ValueError("it holds pickled Python objects, which are never loaded; save a numeric array")
            return from_variables({"signals": np.load(path, allow_pickle=False)}, None)
    if not magic.startswith(b"PK"):
        raise ValueError(
            "it is not a NumPy file (and a pickle is never loaded); save it with numpy.save or numpy.savez"
        )
    return from_variables(read_npz(path), options.variable)


def read_npz(path: Path, limited: bool = True) -> dict[str, np.ndarray]:
    """Load the arrays of an NPZ file, except those of objects. If `limited`, their total size is checked too."""
    with zipfile.ZipFile(path) as archive:
        sizes = {}
        for entry in archive.infolist():
            if entry.filename.endswith(".npy"):
                with archive.open(entry) as member:
                    sizes[entry.filename[:-4]] = _claimed_values(member, entry.file_size)
    require_within_limit(sum(filter(None, sizes.values())) * limited)
    if sizes and all(size is None or size < 2 for size in sizes.values()) and None in sizes.values():
        raise ValueError("it holds pickled Python objects, which are never loaded; save numeric arrays")
    with np.load(path, allow_pickle=False) as arrays:
        return {name: arrays[name] for name, size in sizes.items() if size is not None}


def _claimed_values(file: IO[bytes], held: int) -> int | None:
    """Return the number of values that an NPY header claims, or None for an array of objects."""
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return None
    values = math.prod(shape) * max(1, dtype.itemsize // 8)
    require_bytes(file.tell() + math.prod(shape) * dtype.itemsize, held)
    require_within_limit(values)
    return values
