"""Atomic file writes, used for checkpoints and results."""

import itertools
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedWriter
from pathlib import Path

_ABANDONED_AFTER = 3600.0  # seconds without a write, after which a partial file is assumed to have no writer
_NAME_BYTES = 200  # of the target's name that go into the partial file's name; most file systems allow 255


@contextmanager
def atomic_write(path: Path) -> Iterator[BufferedWriter]:
    """Open a file that appears at `path` complete or not at all.

    Each writer has its own hidden `.partial` file, so if several write one path, the last to finish wins.
    """
    partial, file = _create_partial(path)
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def _create_partial(path: Path) -> tuple[Path, BufferedWriter]:
    """Create the first numbered partial file that no other writer is using."""
    name = os.fsencode(path.name)[:_NAME_BYTES].decode(errors="ignore")
    numbers = itertools.count()
    while True:
        partial = path.with_name(f".{name}.{next(numbers)}.partial")
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED_AFTER:
                partial.unlink()
        with suppress(FileExistsError):
            return partial, partial.open("xb")


def is_partial(path: Path) -> bool:
    """Whether a file is the unfinished output of `atomic_write`."""
    return path.name.startswith(".") and path.suffix == ".partial"


def remove_partials(folder: Path) -> None:
    """Delete the files that killed writers left in a folder. The caller must hold the folder's lock."""
    for path in filter(is_partial, folder.glob(".*")):
        path.unlink(missing_ok=True)
