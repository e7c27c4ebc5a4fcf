"""Atomic file writes, for checkpoints and results alike."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedWriter
from pathlib import Path


@contextmanager
def atomic_write(path: Path) -> Iterator[BufferedWriter]:
    """Open a file that appears at ``path`` whole or not at all. A retry reuses what a killed writer left."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
