"""A `Recording` to a file."""

import re
import tempfile
from fractions import Fraction
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import wfdb

from ..core.files import atomic_write
from .reader import FilePath
from .recording import Recording

WRITABLE = (".hea", ".edf", ".csv", ".npz")


def write(path: FilePath, recording: Recording) -> None:
    """Write a recording atomically, as WFDB (``.hea``), EDF, CSV or NPZ by the suffix."""
    path, suffix = Path(path), Path(path).suffix.lower()
    if suffix not in WRITABLE:
        raise ValueError(
            f"{path.name}: a recording can be written as {', '.join(WRITABLE)}; end the name in one of them"
        )
    if suffix == ".hea":
        _write_wfdb(path, recording)
        return
    signals, names, units = np.asarray(recording.signals), recording.names, recording.units
    with atomic_write(path) as file:
        if suffix == ".edf":
            _as_edf(recording).write(file)
        elif suffix == ".npz":
            np.savez(file, signals=signals, fs=recording.fs, names=names, units=units)
        else:
            labels = [as_cell(f"{name} ({unit})" if unit else name) for name, unit in zip(names, units, strict=True)]
            table = pd.DataFrame(signals.T, columns=labels)
            table.insert(0, "time (s)", np.char.mod("%.6f", np.arange(signals.shape[1]) / recording.fs))
            table.to_csv(file, index=False, float_format="%.7g", na_rep="NaN")


def as_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if re.match(r"\s*[-=+@]|[\t\r\n]", text) else text


def _write_wfdb(header: Path, recording: Recording) -> None:
    if not re.fullmatch(r"[-\w]+", header.stem, re.ASCII):
        raise ValueError(f"{header.name}: a WFDB record's name may have only letters, digits, hyphens and underscores")
    with tempfile.TemporaryDirectory() as folder:
        wfdb.wrsamp(
            header.stem, recording.fs, [unit or "NU" for unit in recording.units], list(recording.names),
            p_signal=np.asarray(recording.signals, float).T, fmt=["16"] * len(recording.names), write_dir=folder,
        )  # fmt: skip
        for target in (header.with_suffix(".dat"), header):
            with atomic_write(target) as file:
                file.write(Path(folder, header.stem + target.suffix.lower()).read_bytes())


def _as_edf(recording: Recording) -> edfio.Edf:
    """EDF has whole records, ASCII labels and no missing values: the end and the gaps are filled with zeros."""
    rate = Fraction(recording.fs).limit_denominator(100)
    signals = np.nan_to_num(np.asarray(recording.signals, float), posinf=0, neginf=0)
    signals = np.pad(signals, ((0, 0), (0, -signals.shape[1] % rate.numerator)))

    def plain(text: str, length: int) -> str:
        return re.sub(r"[^ -~]", "?", text)[:length]

    channels = [
        edfio.EdfSignal(lead, float(rate), label=plain(name, 16), physical_dimension=plain(unit, 8))
        for lead, name, unit in zip(signals, recording.names, recording.units, strict=True)
    ]
    return edfio.Edf(channels, data_record_duration=rate.denominator)
