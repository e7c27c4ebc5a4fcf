"""One reader for each format, behind one table. A file is known by its first bytes, and failing that by its name."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ...recordings.recording import Contents, Options
from ..columns import from_table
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


# Formats that are known and not read: the name, the suffixes, the first bytes, and a way to convert one.
_TO_TABLE, _WITH_MNE = "and save the leads as CSV or NPZ", "and pass the Raw to analyze, or export it as EDF"
_UNREAD = (
    ("XDF (Lab Streaming Layer)", (".xdf", ".xdfz", ".xdf.gz"), rb"XDF:", f"load it with pyxdf.load_xdf, {_TO_TABLE}"),
    ("TDMS (LabVIEW)", (".tdms", ".tdms_index"), rb"TDS[mh]", f"load it with nptdms.TdmsFile.read, {_TO_TABLE}"),
    ("GDF", (".gdf",), rb"GDF \d\.\d", f"load it with mne.io.read_raw_gdf, {_WITH_MNE}"),
    ("FIF (MNE)", (".fif", ".fif.gz"), None, f"load it with mne.io.read_raw_fif, {_WITH_MNE}"),
    ("LabChart", (".adicht",), None, "export it from LabChart as a MAT file or as text"),
    ("Parquet", (".parquet",), rb"PAR1", "load it with pandas.read_parquet, and pass the DataFrame to analyze"),
    ("old Excel", (".xls",), None, "save it as .xlsx or CSV"),
    ("DICOM", (".dcm",), rb".{128}DICM", f"load it with pydicom's waveform_array, {_TO_TABLE}"),
)


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") if path.is_file() else io.BytesIO() as file:
            return file.read(520)
    except OSError:
        return b""  # reading it will say what is wrong


def unread_format(path: Path) -> str | None:
    """What to say of a file in a format that is known and not read."""
    head = _head(path)
    for name, suffixes, mark, cure in _UNREAD:
        if (mark and re.match(mark, head, re.DOTALL)) or (
            path.name.lower().endswith(suffixes) and _is_binary(head, mark) and not format_of(path)
        ):
            return f"it is in the {name} format, which is not read; {cure}"
    return None


def _is_binary(head: bytes, mark: bytes | None) -> bool:
    """Some devices write a text table under another format's suffix."""
    return bool(mark) or bool(re.search(rb"[\0-\x08]", head))


def format_of(path: Path) -> Format | None:
    """None for a file that is of no known kind."""
    head = _head(path)
    marked = (kind for kind in FORMATS if kind.mark and re.match(kind.mark, head, re.DOTALL))
    named = (kind for kind in FORMATS if path.name.lower().endswith(kind.suffixes))
    return next(marked, None) or next(named, None)
