"""Find the recordings among files and folders."""

import os
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from .formats import TEXT, format_of, main_file
from .reader import FilePath, reading
from .text.beat_rows import parse_table
from .text.beats import is_beat_list
from .text.parsing import HEAD_LINES, lines_of

OWNER = ".fecg-input"  # marks a folder of results, and names the input that they came from
BATCH_LOCK = ".fecg-batch"  # marks the folder of a batch
TABLE, INDEX = "summary.csv", "index.html"
_LARGEST_BEAT_LIST = 2**25  # bytes; a day of beats takes about a tenth of this
_ANNOTATION = re.compile(r"\.([fmt]?qrs|atr|ann|q\dc|pu\d?|man|vmrk|xws|i{1,3}|av[rlf]|v\d)", re.IGNORECASE)
_NOT_A_RECORDING = re.compile(
    r"[._~].*|(readme|licen[cs]e|copying|records|annotators|sha\d*sums|md5sums|notes?|changes)(\W.*)?"
    r"|.*[._]([fmt]?qrs|beats|ann)\.(txt|csv)|events\.txt|.*_(events|channels)\.tsv|.*-sweep\.csv",
    re.IGNORECASE,
)


def find_recordings(paths: Iterable[FilePath]) -> list[Path]:
    """Find the recordings among files and folders.

    A folder is searched at any depth, in order of name. The search skips hidden files, READMEs and the like, lists of
    beats, the signal files that belong to a header, and the results of earlier runs.

    Args:
        paths: files and folders, or a single one. A file is returned as given, or as the header that it belongs to.

    Returns:
        The path of each recording, once, as `read` takes it.
    """
    return survey(paths)[0]


def survey(paths: Iterable[FilePath]) -> tuple[list[Path], list[Path]]:
    """Return the recordings, and the other files in the folders that cannot be read and belong to no recording."""
    found: dict[str, Path] = {}
    strangers: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        for recording in _search(path, strangers) if path.is_dir() else [main_file(path)]:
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
        yield from (file for file in known if file not in parts and not _is_beat_list(file))


def _is_beat_list(file: Path) -> bool:
    """Return whether the first lines of a file show that it is a list of beats."""
    try:
        with reading(file):
            if format_of(file) is not TEXT or file.stat().st_size > _LARGEST_BEAT_LIST:
                return False
            return is_beat_list(parse_table(list(islice(lines_of(file), HEAD_LINES))))
    except (ValueError, OSError):
        return False  # reading it as a recording will report the error


def files_of(recording: Path) -> list[Path]:
    """Return all the files that a recording is read from, the given one first."""
    kind = format_of(recording)
    return kind.files(recording) if kind else [recording]
