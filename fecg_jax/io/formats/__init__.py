"""One reader for each format, behind one table. A file is known by its first bytes, and failing that by its name."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..columns import from_table
from ..recording import Contents, Options
from ..text import packing
from ..text.parsing import read_table
from .biopac import open_acq
from .brainvision import brainvision_files, open_brainvision
from .edf import open_edf
from .hdf5 import open_hdf5
from .matlab import info_of, open_mat
from .numpy import open_numpy
from .spreadsheet import open_xlsx
from .wfdb import open_wfdb
from .wfdb_header import record_files

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".asc")


class Format(NamedTuple):
    """``mark`` is a pattern for a file's first bytes, and ``files`` lists all that a recording is read from."""

    name: str
    suffixes: tuple[str, ...]
    open: Callable[[Path, Options], Contents]
    mark: bytes | None = None
    files: Callable[[Path], list[Path]] = lambda path: [path]


def _open_text(path: Path, options: Options) -> Contents:
    return from_table(read_table(path, options.decimal))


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


def format_of(path: Path) -> Format | None:
    """None for a file that is of no known kind."""
    try:
        with path.open("rb") if path.is_file() else io.BytesIO() as file:
            head = file.read(520)
    except OSError:
        head = b""  # reading it will say what is wrong
    marked = (kind for kind in FORMATS if kind.mark and re.match(kind.mark, head, re.DOTALL))
    named = (kind for kind in FORMATS if path.name.lower().endswith(kind.suffixes))
    return next(marked, None) or next(named, None)
