"""Write a `Recording` to a file."""

import re
from pathlib import Path
from typing import IO

import numpy as np

from .._runtime.files import atomic_write
from .formats.edf_writing import write_edf
from .formats.wfdb_header import record_files
from .reader import FilePath, require_rate
from .recordings.recording import Recording
from .recordings.units import ascii_unit

_MOST = 2**15 - 1  # the largest count; −32768 is kept free, because it marks a missing sample in WFDB
WRITABLE = (".hea", ".edf", ".csv", ".npz")


def write(path: FilePath, recording: Recording) -> None:
    """Write a recording to a file. The file appears by an atomic rename, so it is never half written.

    WFDB and EDF hold 16 bits, at any amplitude. EDF cannot mark a missing sample, so a gap is bridged by a straight
    line and annotated as `BAD_ACQ_SKIP`; `read` gives it back as a gap.

    Args:
        path: the file. Its suffix selects the format: ``.hea`` (WFDB), ``.edf``, ``.csv`` or ``.npz``.
        recording: the signals, with their sampling rate, names and units.

    Raises:
        ValueError: if the suffix is none of those, if the recording lacks a name or a unit for a lead, or if a WFDB
            record has a name that WFDB does not allow, or would replace a ``.dat`` file that is not its own.

    >>> import pathlib, tempfile
    >>> from fecg_jax.io import read
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write(path := pathlib.Path(folder, "a.edf"), Recording(np.array([[0, np.nan, 2]]), 250, ("A",), ("µV",)))
    ...     read(path).signals.tolist()
    [[0.0, nan, 2.0]]
    """
    path, suffix = Path(path), Path(path).suffix.lower()
    if suffix not in WRITABLE:
        raise ValueError(
            f"{path.name}: a recording can be written as {', '.join(WRITABLE)}; end the name in one of them"
        )
    signals, names, units = np.asarray(recording.signals), recording.names, recording.units
    require_rate(float(recording.fs))
    if signals.ndim != 2 or not signals.size or not len(signals) == len(names) == len(units):
        raise ValueError(
            f"the signals have the shape {signals.shape}, with {len(names)} names and {len(units)} units; "
            "they must be (leads, samples), with a name and a unit for each lead"
        )
    if suffix == ".hea":
        _write_wfdb(path, recording)
        return
    with atomic_write(path) as file:
        if suffix == ".edf":
            write_edf(file, lambda a, b: signals[:, a:b], signals.shape[1], recording.fs, names, units)
        elif suffix == ".npz":
            np.savez(file, signals=signals, fs=recording.fs, names=names, units=units)
        else:
            _write_csv(file, recording)


def _write_csv(file: IO[bytes], recording: Recording) -> None:
    import pandas as pd

    signals, described = np.asarray(recording.signals), zip(recording.names, recording.units, strict=True)
    table = pd.DataFrame(signals.T, columns=[as_cell(f"{name} ({unit})" if unit else name) for name, unit in described])
    table.insert(0, "time (s)", np.char.mod("%.6f", np.arange(signals.shape[1]) / recording.fs), True)
    table.to_csv(file, index=False, float_format="%.9g", na_rep="NaN")


def as_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if re.match(r"\s*[-=+@]|[\t\r\n]", text) else text


def _write_wfdb(header: Path, recording: Recording) -> None:
    if not re.fullmatch(r"[-\w]+", header.stem, re.ASCII):
        raise ValueError(f"{header.name}: a WFDB record's name may have only letters, digits, hyphens and underscores")
    signals, data = np.asarray(recording.signals, float), header.with_suffix(".dat")
    if data.exists() and not (header.is_file() and any(map(data.samefile, record_files(header)))):
        raise ValueError(
            f"{header.name}: its samples would replace {data}, which is not part of that record; choose another name"
        )
    known, counts = np.isfinite(signals), np.full(signals.shape, -_MOST - 1, "<i2")
    lines = [f"{header.stem} {len(signals)} {np.format_float_positional(recording.fs, trim='-')} {signals.shape[1]}"]
    for i, (name, unit) in enumerate(zip(recording.names, recording.units, strict=True)):
        unit, scale = ascii_unit(unit)
        unit = re.sub(r"[^\w^?%/-]", "", "_".join(unit.split())) or "NU"  # the wfdb package misreads any other sign
        values = scale * signals[i, known[i]]
        low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
        # The baseline must fit 32 bits, which limits the gain of a small signal on a large offset.
        gain = float(f"{(_MOST - 2) / (max(high / 2 - low / 2, 2e-5 * abs(high)) or 1):.6g}")
        baseline = -round((high / 2 + low / 2) * gain)
        counts[i, known[i]] = np.round(values * gain + baseline)
        checksum = (int(counts[i].sum(dtype=np.int64)) + 2**15) % 2**16 - 2**15
        calibration = f"{np.format_float_positional(gain, trim='-')}({baseline})/{unit}"
        lines.append(f"{data.name} 16 {calibration} 16 0 {counts[i, 0]} {checksum} 0 {' '.join(name.split())}")
    for target, content in ((data, counts.T.tobytes()), (header, "\n".join([*lines, ""]).encode())):
        with atomic_write(target) as file:
            file.write(content)
