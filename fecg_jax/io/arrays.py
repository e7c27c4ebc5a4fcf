"""MAT, NPY and NPZ: find the signals, the rate and the names among a file's variables. No pickle is ever loaded."""

import math
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from .recording import Contents, require_bytes, require_within_limit
from .table import from_columns, is_time

_RATE = re.compile(r"f_?s|sfreq|srate|sr|rate|freq(uency)?|sampl(e|ing)_?(rate|freq(uency)?)", re.IGNORECASE)
_NAMES = re.compile(r"(ch(annel)?_?|lead_?|sig_?)?(names?|labels?)|channels|leads", re.IGNORECASE)
_UNITS = re.compile(r"units?", re.IGNORECASE)
_SIGNALS = re.compile(r"signals?|data|a?ecg|val|x", re.IGNORECASE)
_DEEPEST = 6  # levels of structs and cells


def open_numpy(path: Path, variable: str | None) -> Contents:
    """An NPY or NPZ file."""
    with path.open("rb") as file:
        magic = file.read(6)
        file.seek(0)
        if magic == b"\x93NUMPY":
            if _claimed_values(file, path.stat().st_size) is None:
                raise ValueError("it holds pickled Python objects, which are never loaded; save a numeric array")
            return _from_variables({"signals": np.load(path, allow_pickle=False)}, None)
    if not magic.startswith(b"PK"):
        raise ValueError(
            "it is not a NumPy file (and a pickle is never loaded); save it with numpy.save or numpy.savez"
        )
    return _from_variables(read_npz(path), variable)


def read_npz(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an archive that hold no objects."""
    with zipfile.ZipFile(path) as archive:
        sizes = {}
        for entry in archive.infolist():
            if entry.filename.endswith(".npy"):
                with archive.open(entry) as member:
                    sizes[entry.filename[:-4]] = _claimed_values(member, entry.file_size)
    require_within_limit(sum(filter(None, sizes.values())))
    if sizes and all(size is None or size < 2 for size in sizes.values()) and None in sizes.values():
        raise ValueError("it holds pickled Python objects, which are never loaded; save numeric arrays")
    with np.load(path, allow_pickle=False) as arrays:
        return {name: arrays[name] for name, size in sizes.items() if size is not None}


def _claimed_values(file: IO[bytes], held: int) -> int | None:
    """From an NPY header; None for an array of objects."""
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return None
    values = math.prod(shape) * max(1, dtype.itemsize // 8)
    require_bytes(file.tell() + math.prod(shape) * dtype.itemsize, held)
    require_within_limit(values)
    return values


def open_mat(path: Path, variable: str | None) -> Contents:
    """A MATLAB file of any version."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return _from_variables(dict(_flatten("", _from_hdf5(file, [0], 0), 0)), variable)
    require_within_limit(sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)))
    return _from_variables(dict(_flatten("", scipy.io.loadmat(path, simplify_cells=True), 0)), variable)


def _from_hdf5(node: Any, total: list[int], depth: int) -> Any:
    """Version 7.3, which stores arrays transposed, text as code points and cells as references."""
    if depth > _DEEPEST:
        return {}
    if isinstance(node, h5py.Group):
        own = (name for name in node if name[0] != "#" and isinstance(node.get(name, getlink=True), h5py.HardLink))
        return {name: _from_hdf5(node[name], total, depth + 1) for name in own}
    total[0] += node.size or 0
    require_within_limit(total[0])
    if node.external or node.is_virtual or node.attrs.get("MATLAB_empty"):
        return {}
    if node.size and not node.id.get_storage_size():
        raise ValueError(f"it claims {node.size:,} values for {node.name}, but holds none")
    value = np.asarray(node[()]).T
    if h5py.check_ref_dtype(node.dtype):
        cells = [_from_hdf5(node.file[reference], total, depth + 1) for reference in value.ravel()]
        return cells[0] if len(cells) == 1 else cells
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.squeeze(["".join(map(chr, row)) for row in np.atleast_2d(value)])
    return value


def _flatten(name: str, value: Any, depth: int) -> Iterator[tuple[str, np.ndarray]]:
    if depth > _DEEPEST or name.startswith("__"):
        return
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(f"{name}.{key}" if name else key, item, depth + 1)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = list(value.ravel() if isinstance(value, np.ndarray) else value)
        if all(isinstance(item, str) or getattr(item, "dtype", np.dtype(float)).kind == "U" for item in items):
            yield name, np.array([str(item) for item in items])
        else:
            for i, item in enumerate(items):
                yield from _flatten(f"{name}.{i + 1}", item, depth + 1)
    else:
        yield name, np.asarray(value)


def _from_variables(variables: dict[str, np.ndarray], wanted: str | None) -> Contents:
    variables = {name: np.squeeze(value) for name, value in variables.items()}
    numeric = {name: value for name, value in variables.items() if value.dtype.kind in "iuf"}
    rates = {float(value) for value in _named(numeric, _RATE).values() if value.size == 1}
    times = {name: value for name, value in numeric.items() if value.ndim == 1 and is_time(name.split(".")[-1])}
    signals = {name: value for name, value in numeric.items() if value.ndim in (1, 2) and value.size > 1}
    chosen = _choose({name: value for name, value in signals.items() if name not in times}, wanted)

    first = next(iter(chosen.values()))
    if len(chosen) > 1:
        columns, names = list(chosen.values()), [name.split(".")[-1] for name in chosen]
    else:
        columns = list(np.atleast_2d(first.T if first.shape[0] > first.shape[-1] else first))
        names = _labels(variables, _NAMES, len(columns), shared=False)
    units = _labels(variables, _UNITS, len(columns), shared=True)
    for name, time in list(times.items())[:1]:
        if len(time) == len(columns[0]):
            columns, names, units = [time, *columns], [name.split(".")[-1], *names], ["", *units]
    return from_columns(
        [column.astype(float) for column in columns], names, units, rates.pop() if len(rates) == 1 else None
    )


def _named(variables: dict[str, np.ndarray], pattern: re.Pattern[str]) -> dict[str, np.ndarray]:
    return {name: value for name, value in variables.items() if pattern.fullmatch(name.split(".")[-1])}


def _choose(signals: dict[str, np.ndarray], wanted: str | None) -> dict[str, np.ndarray]:
    """One matrix, or several vectors of one length."""
    listed = ", ".join(f"{name} {value.shape}" for name, value in signals.items())
    if not signals:
        raise ValueError("it holds no real numeric array with one or two dimensions")
    if wanted is not None:
        if wanted not in signals:
            raise ValueError(f"it has no array named {wanted!r}; it has {listed}")
        return {wanted: signals[wanted]}
    longest = max(max(value.shape) for value in signals.values())
    long = {name: value for name, value in signals.items() if 10 * max(value.shape) > longest}
    if len(long) == 1 or all(value.shape == (longest,) for value in long.values()):
        return long
    if len(usual := _named(long, _SIGNALS)) == 1:
        return usual
    raise ValueError(f"it holds several arrays that could be the signals: {listed}; choose with --variable")


def _labels(variables: dict[str, np.ndarray], pattern: re.Pattern[str], count: int, shared: bool) -> list[str]:
    for value in _named(variables, pattern).values():
        if value.dtype.kind in "US" and (value.size == count or (shared and value.size == 1)):
            return [str(label).strip() for label in np.broadcast_to(value.astype(str).ravel(), count)]
    return [""] * count
