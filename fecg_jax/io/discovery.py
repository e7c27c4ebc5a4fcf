"""Find the recordings among files and folders. What a file holds decides, and each other file gets a reason."""

import os
import re
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from .formats import TEXT, format_of, head_of, main_file, unread_format
from .formats.wfdb_annotations import parse_annotations
from .outputs import OWNER, is_own_output
from .reader import FilePath, reading
from .recordings.cells import MISSING
from .recordings.recording import Options
from .text.beat_rows import parse_table
from .text.beats import is_beat_list
from .text.parsing import HEAD_LINES, lines_of

OWN_OUTPUT = "it is an output of fecg-jax, not a recording"
_LARGEST_BEAT_LIST = 2**25  # bytes; a day of beats takes about a tenth of this
_ANNOTATION = re.compile(r"\.([fmt]?qrs|atr|ann|q\dc|pu\d?|man|vmrk|xws|i{1,3}|av[rlf]|v\d)", re.IGNORECASE)
_DOCUMENT_SUFFIXES = ("", ".txt", ".tsv", ".md")  # of text that need not be samples
_NUMBER = re.compile(r"[-+−(\[]?[\d.:/]*\d([eE][-+]?\d+)?\D{0,3}")  # perhaps with a unit
_APPLE_DOUBLE = b"\0\x05\x16\x07"  # macOS leaves such a file beside each one that it copies to another system


class Skipped(NamedTuple):
    """A file or folder that is not analysed. It is `doubtful` if it may hold a recording all the same."""

    path: Path
    reason: str
    doubtful: bool = False


class Survey(NamedTuple):
    """The recordings, the other files, and the folders and links that could not be followed, with the cause."""

    recordings: list[Path]
    skipped: list[Skipped]
    unreachable: dict[Path, str]


def find_recordings(paths: Iterable[FilePath]) -> list[Path]:
    """Find the recordings among files and folders.

    A folder is searched at any depth, in order of name, and links are followed. Documents, lists of beats, the signal
    files of a header, and this package's outputs are not recordings. A warning names anything else that is passed
    over: a file of an unknown kind, a hidden folder, or a folder that cannot be listed.

    Args:
        paths: files and folders, or a single one. A file is returned as given, or as the header that it belongs to.

    Returns:
        The path of each recording, once, as `read` takes it.
    """
    found = survey(paths)
    warn_of([*found.skipped, *(Skipped(path, cause, doubtful=True) for path, cause in found.unreachable.items())])
    return found.recordings


def as_paths(paths: Iterable[FilePath]) -> list[Path]:
    """Return several paths, or a single one, as a list."""
    return list(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths))


def warn_of(skipped: Iterable[Skipped]) -> None:
    """Warn of each skipped file that may hold a recording."""
    for path, reason, doubtful in skipped:
        if doubtful:
            warnings.warn(f"{path} was passed over, as {reason}", stacklevel=3)


def survey(paths: Iterable[FilePath]) -> Survey:
    """Sort files, and the contents of folders, into recordings and the rest."""
    candidates, skipped, unreachable = list[Path](), list[Skipped](), dict[Path, str]()
    for path in as_paths(paths):
        if not path.is_dir():
            if is_own_output(path):
                skipped.append(Skipped(path, OWN_OUTPUT, doubtful=True))
            else:
                candidates.append(main_file(path))
            continue
        for folder, files in walk(path, unreachable.__setitem__, skipped.append):
            known = list(filter(format_of, files))
            parts = {part for file in known for part in files_of(file)[1:]}
            stems = {name for file in known for name in (file.stem, file.name)}
            for file in (file for file in files if file not in parts):
                if (why := _why_not(file, stems)) is None:
                    candidates.append(file)
                elif why.doubtful or folder / OWNER not in files:  # a folder of results needs no explanation
                    skipped.append(why)
    found: dict[str, Path] = {}
    for file in candidates:
        if (first := found.setdefault(os.path.realpath(file), file)) != file:
            skipped.append(Skipped(file, f"it is the same file as {first}"))
    chosen = set(found.values())
    return Survey(list(found.values()), [one for one in dict.fromkeys(skipped) if one.path not in chosen], unreachable)


def walk(
    top: Path, fail: Callable[[Path, str], None], skip: Callable[[Skipped], None] = lambda _: None
) -> Iterator[tuple[Path, list[Path]]]:
    """Yield each folder at any depth once, with its files in order of name. Linked folders come last.

    Args:
        top: the folder to start from.
        fail: is called with each folder or link that cannot be followed, and the cause.
        skip: is called for each folder that is not entered.
    """
    waiting, seen = deque([top]), dict[str, Path]()
    while waiting:
        folder = waiting.popleft()
        if (first := seen.setdefault(os.path.realpath(folder), folder)) != folder:
            skip(Skipped(folder, f"it is the same folder as {first}"))
            continue
        try:
            with os.scandir(folder) as listing:
                entries = sorted(map(Path, listing))
            os.stat(os.path.join(folder, os.curdir))  # noqa: PTH116, PTH118  # its names may be all that can be read
        except OSError as error:
            fail(folder, f"it is a folder that cannot be listed ({error.strerror or error})")
            continue
        files, below = list[Path](), list[Path]()
        for entry in entries:
            try:
                entry.stat()
            except OSError as error:
                fail(entry, f"it is a link that cannot be followed ({error.strerror})")
                continue
            if not entry.is_dir():
                files.append(entry)
            elif entry.name.startswith("."):  # other programs keep old copies in these
                skip(Skipped(entry, "it is a hidden folder, which is searched only if you name it", doubtful=True))
            else:
                (waiting if entry.is_symlink() else below).append(entry)
        waiting.extendleft(reversed(below))
        yield folder, files


def _why_not(file: Path, stems: set[str]) -> Skipped | None:
    """Say why a file is not a recording. A damaged recording is one, so that reading it reports the error."""
    kind, suffix = format_of(file), file.suffix.lower()
    if is_own_output(file):
        return Skipped(file, OWN_OUTPUT)
    if head_of(file).startswith(_APPLE_DOUBLE):
        return Skipped(file, "it holds the attributes that macOS gives another file")
    if kind not in (TEXT, None):
        return None
    lines = _first_lines(file)
    if _holds_beats(file, lines) or (not kind and file.stem in stems and _ANNOTATION.fullmatch(suffix)):
        return Skipped(file, "it holds beats or other annotations")
    if lines and _is_numeric(lines):
        if kind or _is_table(file, lines):
            return None
    elif kind and not (lines and suffix in _DOCUMENT_SUFFIXES):
        return None
    if lines and suffix in _DOCUMENT_SUFFIXES and not unread_format(file):
        return Skipped(file, "it is text with no table of samples")
    return Skipped(file, unread_format(file) or "it is of no kind that can be read", not file.name.startswith("."))


def _first_lines(file: Path) -> list[str]:
    """Return the first lines of text, or none for any other file."""
    with suppress(ValueError, OSError), reading(file):
        return list(islice(lines_of(file), HEAD_LINES))
    return []


def _is_numeric(lines: list[str]) -> bool:
    """Return whether numbers are a good share of the words in the last lines."""
    words = re.findall(r"[^\s,;|\"']+", "".join(line[:2000] for line in lines[-100:]))
    return 5 * sum(bool(_NUMBER.fullmatch(word)) or word.lower() in MISSING for word in words) >= len(words) > 0


def _is_table(file: Path, lines: list[str]) -> bool:
    """Return whether text with an unknown suffix reads as a recording, and is long enough for one."""
    with suppress(ValueError, OSError), reading(file):
        return len(lines) == HEAD_LINES and bool(TEXT.open(file, Options()).names)
    return False


def _holds_beats(file: Path, lines: list[str]) -> bool:
    with suppress(ValueError, OSError), reading(file):
        if file.stat().st_size <= _LARGEST_BEAT_LIST:
            if lines:
                return is_beat_list(parse_table(lines))
            return parse_annotations(file.read_bytes()).beats.size > 0
    return False


def files_of(recording: Path) -> list[Path]:
    """Return all the files that a recording is read from, the given one first."""
    kind = format_of(recording)
    return kind.files(recording) if kind else [recording]
