"""Open text that is compressed with gzip, bzip2, xz or ZIP."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

SUFFIXES = (".gz", ".bz2", ".xz", ".zip")


def _only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        files = [entry for entry in archive.infolist() if not entry.is_dir() and "__MACOSX" not in entry.filename]
        if len(files) != 1:
            raise ValueError(f"it is an archive of {len(files)} files; unpack it, and name the folder")
        return archive.open(files[0])


_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"PK\x03\x04": _only_member,
}


def unpacked(path: Path) -> IO[bytes]:
    """Open a file for reading bytes, and decompress it if its first bytes show that it is compressed."""
    with path.open("rb") as file:
        head = file.read(5)
    return next((opener(path) for mark, opener in _OPENERS.items() if head.startswith(mark)), None) or path.open("rb")
