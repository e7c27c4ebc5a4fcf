"""The recordings among files and folders."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from .clinical import wfdb_files, wfdb_header
from .reader import SUFFIXES, FilePath

OWNER = ".fecg-input"  # marks a folder of results, and names the input that they are of
BATCH_LOCK = ".fecg-batch"  # marks the folder of a batch
TABLE = "summary.csv"
_NOT_A_RECORDING = re.compile(
    r"[._~].*|(readme|licen[cs]e|copying|records|annotators|sha\d*sums|md5sums|notes?|changes)(\W.*)?"
    r"|.*[._]([fm]?qrs|beats|ann)\.(txt|csv)|.*-sweep\.csv",
    re.IGNORECASE,
)


def find_recordings(paths: Iterable[FilePath]) -> list[Path]:
    """Each recording once. A file is taken as given; a folder is searched at any depth, in order of name.

    The search passes over hidden files, READMEs and the like, lists of beats, WFDB signal files, and results.
    """
    found: dict[str, Path] = {}
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        for recording in _search(path) if path.is_dir() else [wfdb_header(path) or path]:
            found.setdefault(os.path.realpath(recording), recording)
    return list(found.values())


def _search(top: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(top):
        folders[:] = sorted(folder for folder in folders if not folder.startswith((".", "__MACOSX")))
        if OWNER in names:
            continue
        files = [Path(parent, name) for name in sorted(names) if not _NOT_A_RECORDING.fullmatch(name)]
        parts = {part for file in files if file.suffix.lower() == ".hea" for part in files_of(file)[1:]}
        if BATCH_LOCK in names:
            parts.add(Path(parent, TABLE))
        yield from (file for file in files if file.suffix.lower() in SUFFIXES and file not in parts)


def files_of(recording: Path) -> list[Path]:
    """All the files that a recording is read from, itself first."""
    try:
        return wfdb_files(recording) if recording.suffix.lower() == ".hea" and recording.is_file() else [recording]
    except (OSError, IndexError):
        return [recording]  # reading it will say what is wrong
