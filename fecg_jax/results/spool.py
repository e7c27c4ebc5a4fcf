"""A long signal on disk, written piece by piece and read in stretches."""

import shutil
import tempfile
from pathlib import Path
from typing import IO, Any, Self

import numpy as np


class Spool:
    """An array on disk whose last axis is time. It supports `shape`, appending, and slices of time.

    Its file has no name, so a killed process leaves nothing behind. It is not a memory map, because every page that a
    map has touched counts towards the memory of the process.
    """

    def __init__(self, folder: Path) -> None:
        self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115  # closed with the spool
        self.shape: tuple[int, ...] = (0,)
        self.dtype = np.dtype(np.float32)

    def __del__(self) -> None:
        if hasattr(self, "file"):
            self.file.close()

    def append(self, piece: np.ndarray) -> None:
        """Add samples at the end."""
        self.dtype = self.dtype if self.shape[-1] else piece.dtype
        self.shape = (*piece.shape[:-1], self.shape[-1] + piece.shape[-1])
        self.file.write(piece.astype(self.dtype).T.tobytes())

    def whole(self) -> Self:
        """Return the whole signal, which is the spool itself."""
        return self

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: slice | tuple[Any, ...]) -> np.ndarray:
        *leads, time = index if isinstance(index, tuple) else (index,)
        (start, stop, _), row = time.indices(self.shape[-1]), int(np.prod(self.shape[:-1])) * self.dtype.itemsize
        self.file.seek(start * row)
        values = np.frombuffer(self.file.read(max(stop - start, 0) * row), self.dtype)
        return values.reshape(-1, *self.shape[:-1]).T[(*leads, slice(None))]

    def write_npy(self, file: IO[bytes]) -> None:
        """Write the signal as an NPY file. In Fortran order, its bytes can be copied as they are."""
        np.lib.format.write_array_header_1_0(
            file, {"descr": self.dtype.str, "fortran_order": True, "shape": self.shape}
        )
        self.file.seek(0)
        shutil.copyfileobj(self.file, file, 2**22)
