"""MATLAB files before version 7.3, and PhysioNet's, whose `.info` file has the names, the gains and the rate."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..decoding import decoded
from ..recordings.recording import Contents, Options, require_within_limit, sibling
from .variables import from_variables


def open_mat(path: Path, options: Options) -> Contents:
    """Open a MAT file of version 4 to 7."""
    import scipy.io

    with path.open("rb") as file:
        require_within_limit(sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(file)))
        file.seek(0)
        variables = scipy.io.loadmat(file, simplify_cells=True)
    info = info_of(path)
    if info is None or "val" not in variables or options.variable not in (None, "val"):
        return from_variables(variables, options.variable)
    return _described(np.atleast_2d(variables["val"]), decoded(info.read_bytes()), info.name)


def info_of(path: Path) -> Path | None:
    """Return the `.info` file that goes with a MAT file, or None."""
    return sibling(path, f"{path.stem}.info")


def _described(counts: np.ndarray, info: str, name: str) -> Contents:
    number = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
    rows = re.findall(rf"^\d+\s+(.*?)\s+({number})\s+({number})[ \t]*(\S*)\s*?$", info, re.MULTILINE)
    if len(rows) != len(counts):
        raise ValueError(f"{name} describes {len(rows)} signals, but val has {len(counts)} rows")
    stated = re.search(rf"Sampling frequency:\s*({number})", info)
    rate = stated and float(stated[1])

    def blocks(chosen: list[int]) -> Iterator[np.ndarray]:
        values = np.where(counts[chosen] == -(2**15), np.nan, counts[chosen])
        yield (values - [[float(rows[i][2])] for i in chosen]) / [[float(rows[i][1]) or 200] for i in chosen]

    names, units = [row[0] for row in rows], [row[3] for row in rows]
    return Contents(names, units, [rate] * len(rows), blocks, [], counts.shape[1] / (rate or np.inf))
