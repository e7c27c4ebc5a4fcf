"""The table of formats, each with its reader. A file is recognised by its first bytes, or else by its suffix."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..recordings.columns import from_table
from ..recordings.recording import Contents, Options
from ..text import packing
from ..text.beats import is_beat_list
from ..text.parsing import read_table
from . import unread
from .biopac import open_acq
from .brainvision import brainvision_files, brainvision_header, open_brainvision
from .edf import open_edf
from .hdf5 import open_hdf5
from .matlab import info_of, open_mat
from .numpy import open_numpy
from .spreadsheet import open_xlsx
from .wfdb import open_wfdb
from .wfdb_header import header_of, record_files

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".asc")
_HEAD_BYTES = 16_384  # enough to pass the comments above the root of an XML file


class Format(NamedTuple):
    """A format that is read.

    Attributes:
        name: its name in messages.
        suffixes: its file suffixes, in lower case.
        open: opens a file.
        mark: a pattern for the first bytes of a file, if they identify the format.
        files: lists all the files that a recording is read from, the given one first.
    """

    name: str
    suffixes: tuple[str, ...]
    open: Callable[[Path, Options], Contents]
    mark: bytes | None = None
    files: Callable[[Path], list[Path]] = lambda path: [path]


def _open_text(path: Path, options: Options) -> Contents:
    table = read_table(path, options.decimal)
    if is_beat_list(table):
        raise ValueError("it is a list of beats, and holds no signal; read it with read_beats or fecg score")
    return from_table(table)


TEXT = Format("text", TEXT_SUFFIXES + tuple(a + b for a in TEXT_SUFFIXES for b in packing.SUFFIXES), _open_text)
_MAT_4 = rb"[\0\n\x14\x1e(2]\0\0\0.{8}\0\0\0\0[\x02-\x40]\0\0\0[A-Za-z]\w*\0"
FORMATS = (
    Format("WFDB", (".hea",), open_wfdb, files=record_files),
    Format("EDF, BDF", (".edf", ".bdf", ".rec"), open_edf, rb"(0 {7}|\xffBIOSEMI)[^\n]{160}\d\d\.\d\d\.\w\w\d\d\."),
    Format("HDF5", (".h5", ".hdf5", ".hdf"), open_hdf5, rb"(.{512})?\x89HDF\r\n"),
    Format(
        "MAT", (".mat",), open_mat, rb"MATLAB 5.0 MAT|" + _MAT_4, lambda path: [path, *filter(None, [info_of(path)])]
    ),
    Format("NPY, NPZ", (".npy", ".npz"), open_numpy, rb"\x93NUMPY"),
    Format("XLSX", (".xlsx", ".xlsm"), open_xlsx),
    Format("ACQ", (".acq",), open_acq),
    Format("BrainVision", (".vhdr",), open_brainvision, files=brainvision_files),
    TEXT,
)


def head_of(path: Path) -> bytes:
    """Return the first bytes of a file, or none if it cannot be read."""
    try:
        with path.open("rb") if path.is_file() else io.BytesIO() as file:
            return file.read(_HEAD_BYTES)
    except OSError:
        return b""  # reading it will report the error


def unread_format(path: Path) -> str | None:
    """Return the advice for a file in a format that is recognised but not read, or None for any other file."""
    head = head_of(path)
    kind = unread.by_content(head) or (None if format_of(path) else unread.by_suffix(path.name, head))
    return kind and f"it is in the {kind.name} format, which is not read; {kind.cure}"


def format_of(path: Path) -> Format | None:
    """Return the format of a file, or None if it is of no kind that is read."""
    head = head_of(path)
    marked = (kind for kind in FORMATS if kind.mark and re.match(kind.mark, head, re.DOTALL))
    named = (kind for kind in FORMATS if path.name.lower().endswith(kind.suffixes))
    return next(marked, None) or next(named, None)


def main_file(path: Path) -> Path:
    """Return the header of the WFDB or BrainVision recording that `path` is a part of, or else `path` itself."""
    return header_of(path) or brainvision_header(path) or path
