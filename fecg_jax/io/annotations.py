"""Beats in WFDB annotation files and in text."""

import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from wfdb.io.annotation import is_qrs

from ..core.files import atomic_write
from .columns import is_time
from .formats import TEXT_SUFFIXES
from .formats.wfdb_header import read_header
from .reader import FilePath, reading
from .recording import sibling
from .text.parsing import opened, read_table


def read_beats(path: FilePath, fs: float | None = None) -> np.ndarray:
    """Sample indices, sorted, from a WFDB annotation file or from text.

    Text has a ``sample`` column, or one column of sample indices or of times. Times, which are named as such or are
    not whole numbers, need ``fs``. Of WFDB annotations, only those that mark a beat are taken.
    """
    return _read(Path(path), fs, wanted=True)[0]


def beat_rate(path: FilePath) -> float | None:
    """The sampling rate that a file of beats, or the WFDB header beside it, gives."""
    return _read(Path(path), None, wanted=False)[1]


def _read(path: Path, fs: float | None, wanted: bool) -> tuple[np.ndarray, float | None]:
    with reading(path):
        if path.suffix.lower() not in TEXT_SUFFIXES and b"\0" in path.read_bytes():
            return _from_wfdb(path)
        with opened(path) as file:
            if re.fullmatch(r"\s*(sample|time)[^\d\n]*\s*", file.read(1000), re.IGNORECASE):
                return np.empty(0, np.int64), None
        chunks, names, units, rate, *_ = read_table(path, "." if path.suffix.lower() == ".csv" else None)
        columns = np.concatenate(list(chunks()), axis=1)
        samples = [column for column, name in zip(columns, names, strict=True) if re.match("samp|ind", name.lower())]
        times = [
            column * (1e-3 if re.search(r"(?<![a-z])ms", f"{name} {unit}".lower()) else 1)
            for column, name, unit in zip(columns, names, units, strict=True)
            if is_time(name) or unit in ("s", "ms")
        ]
        if not samples and not times:
            if len(columns) > 1:
                raise ValueError(f"it has {len(columns)} columns; beats need one, or one that is named 'sample'")
            (samples if np.all(columns[0] == np.round(columns[0])) else times).append(columns[0])
        if samples and times and times[0].max() > 0:
            rate = float(f"{samples[0].max() / times[0].max():.6g}")
        if not samples and wanted and not (fs or rate):
            raise ValueError("its beats are times, so the sampling rate is needed; pass it with --fs")
        beats = samples[0] if samples else times[0] * (fs or rate or 1)
        if not np.all(beats >= 0):
            raise ValueError("it has negative or missing values, so it is not a list of beats")
        return np.sort(np.round(beats).astype(np.int64)), rate


def _from_wfdb(path: Path) -> tuple[np.ndarray, float | None]:
    content = path.read_bytes()
    if len(content) % 2 or not content.endswith(b"\0\0") or not path.suffix:
        raise ValueError("it is truncated, or not a WFDB annotation file: it lacks the end mark")
    if len(content) == 2:
        return np.empty(0, np.int64), None
    with tempfile.TemporaryDirectory() as folder:  # away from the header, which the library may misread
        Path(folder, "beats.ann").write_bytes(content)
        found = wfdb.rdann(str(Path(folder, "beats")), "ann", return_label_elements=["label_store"])
    beats = found.sample[[label < len(is_qrs) and is_qrs[label] for label in found.label_store]]
    rate = found.fs and float(found.fs)
    if not rate and (header := sibling(path, f"{path.stem}.hea")):
        with suppress(ValueError):
            rate = read_header(header).fs
    return np.sort(beats).astype(np.int64), rate


def write_beats(path: FilePath, beats: Any, fs: float) -> None:
    """Write sample indices: to a ``.csv`` with their times, and under any other suffix as WFDB annotations."""
    path, beats = Path(path), np.asarray(beats, np.int64)
    if path.suffix.lower() == ".csv":
        content = "".join(["sample,time_s\n", *(f"{beat},{beat / fs:.6f}\n" for beat in beats)]).encode()
    elif not len(beats):
        content = b"\0\0"  # the end mark alone, which the library reads but will not write
    else:
        with tempfile.TemporaryDirectory() as folder:
            wfdb.wrann("beats", "ann", beats, symbol=["N"] * len(beats), fs=fs, write_dir=folder)
            content = Path(folder, "beats.ann").read_bytes()
    with atomic_write(path) as file:
        file.write(content)
