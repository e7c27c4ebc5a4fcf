"""`read`: any supported file to a `Recording`."""

import numbers
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .arrays import open_mat, open_numpy
from .clinical import open_edf, open_wfdb, wfdb_header
from .leads import Channels, choose_leads, is_scalp, microvolts
from .recording import MAX_BYTES, Contents, Recording
from .text import open_text

FilePath = str | os.PathLike[str]
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".asc")
SUFFIXES = (".hea", ".edf", ".bdf", ".mat", ".npy", ".npz", *TEXT_SUFFIXES)


def read(
    path: FilePath,
    fs: float | None = None,
    channels: Channels = None,
    *,
    variable: str | None = None,
    decimal: str | None = None,
) -> Recording:
    """Read WFDB, EDF, EDF+, BDF, a text table, MAT, NPY or NPZ. Voltages are brought to µV.

    Args:
        path: the file; for WFDB, the ``.hea``, the ``.dat`` or the bare name.
        fs: the sampling rate, for a file that does not give it or gives it wrongly. It is never guessed.
        channels: names, patterns such as ``"Abdomen*"``, numbers counted from 1, ranges such as ``"1-4"``, or
            ``"all"``; in a list or separated by commas. By default, scalp leads and what is not ECG are left out.
        variable: the array to take from a MAT or NPZ file that holds several.
        decimal: "." or ",", for a text table in which that is ambiguous.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: naming the file and the cause, if it cannot be read for certain.
    """
    recording = read_quietly(Path(path), fs, channels, variable, decimal)
    for note in recording.warnings:
        warnings.warn(f"{Path(path).name}: {note}", stacklevel=2)
    return recording


def read_quietly(
    path: Path, fs: float | None, channels: Channels, variable: str | None, decimal: str | None
) -> Recording:
    """`read`, with the warnings in the result alone."""
    if fs is not None and not (isinstance(fs, numbers.Real) and 0 < fs < np.inf):
        raise ValueError(f"fs must be a positive number of hertz, not {fs!r}")
    path = wfdb_header(path) or path
    with reading(path):
        contents = _open(path, variable, decimal)
        chosen = choose_leads(contents, channels)
        stated, notes = contents.rates[chosen[0]], list(contents.warnings)
        rate = fs or stated
        if rate is None or not 0 < rate < np.inf:
            raise ValueError("it does not give its sampling rate; pass it with --fs (fs= in Python)")
        if stated and abs(stated / rate - 1) > 1e-3:
            notes.append(f"the file gives a rate of {stated:g} Hz, and {rate:g} Hz is used as asked")
        signals = np.require(contents.load(chosen), float, ["C", "W"])
        if not signals.size:
            raise ValueError("it holds no samples")
    units = [contents.units[i].strip() for i in chosen]
    for lead, unit in enumerate(units):
        if factor := microvolts(unit):
            signals[lead] *= factor
            units[lead] = "uV"
    names = tuple(contents.names[i] for i in chosen)
    notes += [f"{name} is a scalp lead, so it gives the answer away" for name in names if is_scalp(name)]
    left_out = tuple(name for i, name in enumerate(contents.names) if i not in chosen)
    return Recording(signals, float(rate), names, tuple(units), left_out, tuple(notes))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Check that there is a file to read, and turn whatever a library raises for a damaged one into one clear line."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: there is no such file")
    try:
        if not path.is_file():
            raise ValueError("it is a folder or a device, not a file")
        if not path.stat().st_size:
            raise ValueError("the file is empty")
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it has {path.stat().st_size:,} bytes, and the limit is {MAX_BYTES:,}; split it")
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        frame = error.__traceback__
        while frame and frame.tb_next:
            frame = frame.tb_next
        ours = frame is not None and frame.tb_frame.f_globals.get("__package__") == __package__
        if not (ours and type(error) is ValueError):
            cause = f"it is damaged, truncated or not a {path.suffix or 'supported'} file ({cause[:200]})"
        raise ValueError(f"{path.name}: {cause}") from error


def _open(path: Path, variable: str | None, decimal: str | None) -> Contents:
    suffix = path.suffix.lower()
    if suffix == ".hea":
        return open_wfdb(path)
    if suffix in (".edf", ".bdf", ".rec"):
        return open_edf(path)
    if suffix == ".mat":
        return open_mat(path, variable)
    if suffix in (".npy", ".npz"):
        return open_numpy(path, variable)
    return open_text(path, decimal)
