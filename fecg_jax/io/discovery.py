"""The recordings among files and folders."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from .formats import format_of
from .formats.wfdb_header import header_of
from .reader import FilePath

OWNER = ".fecg-input"  # marks a folder of results, and names the input that they are of
BATCH_LOCK = ".fecg-batch"  # marks the folder of a batch
TABLE, INDEX = "summary.csv", "index.html"
_ANNOTATION = re.compile(r"\.([fmt]?qrs|atr|ann|q\dc|pu\d?|man|vmrk|xws|i{1,3}|av[rlf]|v\d)", re.IGNORECASE)
_NOT_A_RECORDING = re.compile(
    r"[._~].*|(readme|licen[cs]e|copying|records|annotators|sha\d*sums|md5sums|notes?|changes)(\W.*)?"
    r"|.*[._]([fmt]?qrs|beats|ann)\.(txt|csv)|.*-sweep\.csv",
    re.IGNORECASE,
)


def find_recordings(paths: Iterable[FilePath]) -> list[Path]:
    """Each recording once. A file is taken as given; a folder is searched at any depth, in order of name.

    The search passes over hidden files, READMEs and the like, lists of beats, WFDB signal files, and results.
    """
    return survey(paths)[0]


def survey(paths: Iterable[FilePath]) -> tuple[list[Path], list[Path]]:
    """The recordings, and the files in the folders that are of no kind that can be read and belong to no recording."""
    found: dict[str, Path] = {}
    strangers: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        for recording in _search(path, strangers) if path.is_dir() else [header_of(path) or path]:
            found.setdefault(os.path.realpath(recording), recording)
    return list(found.values()), [file for file in dict.fromkeys(strangers) if os.path.realpath(file) not in found]


def _search(top: Path, strangers: list[Path]) -> Iterator[Path]:
    for parent, folders, names in os.walk(top):
        folders[:] = sorted(folder for folder in folders if not folder.startswith((".", "__MACOSX")))
        if OWNER in names:
            continue
        files = [Path(parent, name) for name in sorted(names) if not _NOT_A_RECORDING.fullmatch(name)]
        known = dict.fromkeys(filter(format_of, files))
        parts = {part for file in known for part in files_of(file)[1:]}
        if BATCH_LOCK in names:
            parts |= {Path(parent, TABLE), Path(parent, INDEX)}
        stems = {name for file in known for name in (file.stem, file.name)}
        others = (file for file in files if file not in known and file not in parts)
        strangers += [file for file in others if not (file.stem in stems and _ANNOTATION.fullmatch(file.suffix))]
        yield from (file for file in known if file not in parts)


def files_of(recording: Path) -> list[Path]:
    """All the files that a recording is read from, itself first."""
    kind = format_of(recording)
    return kind.files(recording) if kind else [recording]
