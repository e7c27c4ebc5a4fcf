"""WFDB and EDF, through their libraries, once the header's claims have been checked against the files."""

import tempfile
from pathlib import Path
from typing import Any

import edfio
import numpy as np
import wfdb

from .recording import Contents, require_bytes, require_within_limit

# Bytes to a sample. The FLAC formats are compressed, and so are absent.
_WFDB_WIDTHS = {"8": 1, "80": 1, "16": 2, "61": 2, "160": 2, "212": 1.5, "310": 4 / 3, "311": 4 / 3, "24": 3, "32": 4}
_HEADER_BYTES = 2**20


def sibling(path: Path, name: str) -> Path | None:
    """The file of that name beside ``path``, in any case."""
    exact = path.parent / name
    if exact.is_file():
        return exact
    others = path.parent.iterdir() if path.parent.is_dir() else ()
    return next((other for other in others if other.name.lower() == name.lower() and other.is_file()), None)


def wfdb_header(path: Path) -> Path | None:
    """The header of the WFDB record that ``path`` names by its ``.hea``, by one of its signal files, or bare."""
    if path.suffix.lower() == ".hea":
        return path if path.is_file() else None
    if not path.is_file():
        return sibling(path, f"{path.name}.hea")
    header = sibling(path, f"{path.stem}.hea") if path.suffix.lower() in (".dat", ".mat") else None
    return header if header and path.name.lower() in [file.name.lower() for file in wfdb_files(header)] else None


def _header_lines(header: Path) -> list[list[str]]:
    with header.open("rb") as file:
        lines = file.read(_HEADER_BYTES).decode("utf-8-sig", "replace").splitlines()
    return [line.split() for line in lines if line.strip() and not line.lstrip().startswith("#")]


def wfdb_files(header: Path) -> list[Path]:
    """The files of a record that exist, the header first; for a record in segments, theirs too."""
    lines, files = _header_lines(header), [header]
    for name in dict.fromkeys(
        line[0] for line in lines[1:1025] if "/" not in line[0] and len(line[0]) < 200 and line[0].isprintable()
    ):
        if "/" not in lines[0][0]:
            files += filter(None, [sibling(header, name)])
        elif (segment := sibling(header, f"{name}.hea")) and "/" not in _header_lines(segment)[0][0]:
            files += wfdb_files(segment)
    return files


def open_wfdb(header: Path) -> Contents:
    """A WFDB record."""
    lines = _header_lines(header)
    if not lines or len(lines[0]) < 2 or not lines[0][1].isdigit() or header.stat().st_size > _HEADER_BYTES:
        raise ValueError("it is not a WFDB header: the first line must give the record's name and number of signals")
    if "/" not in lines[0][0] and not 0 < int(lines[0][1]) == len(lines) - 1:
        raise ValueError(f"the header claims {lines[0][1]} signals and describes {len(lines) - 1}; it may be truncated")
    with tempfile.TemporaryDirectory() as folder:
        name = _in_expected_case(header, Path(folder))
        described = wfdb.rdheader(name, rd_segments=True)
        require_within_limit((described.sig_len or 0) * described.n_sig)
        for segment in filter(None, getattr(described, "segments", [described])):
            _check_signal_files(segment, Path(name).parent)
        record = wfdb.rdrecord(name, smooth_frames=False)
    signals = record.e_p_signal
    # A header with no rate means 250 Hz by the standard's default, which is a guess.
    rates = [record.fs * per_frame if len(lines[0]) > 2 else None for per_frame in record.samps_per_frame]
    names = [name or str(i + 1) for i, name in enumerate(record.sig_name)]
    return Contents(
        names, [unit or "" for unit in record.units], rates, lambda chosen: np.stack([signals[i] for i in chosen])
    )


def _in_expected_case(header: Path, folder: Path) -> str:
    """The record's name for the library, which opens only the exact names; links stand in for others."""
    named = {line[0]: sibling(header, line[0]) for line in _header_lines(header)[1:] if "/" not in line[0]}
    if header.suffix == ".hea" and all(file is None or file.name == name for name, file in named.items()):
        return str(header.absolute().with_suffix(""))
    for name, file in (named | {"record.hea": header}).items():
        if file is not None:
            (folder / name).symlink_to(file.absolute())
    return str(folder / "record")


def _check_signal_files(record: wfdb.Record, folder: Path) -> None:
    for name in dict.fromkeys(name for name in record.file_name if name != "~"):
        if not (folder / name).is_file():
            raise ValueError(f"its signal file {name} is missing")
        inside = [i for i, other in enumerate(record.file_name) if other == name]
        size, width = (folder / name).stat().st_size, _WFDB_WIDTHS.get(record.fmt[inside[0]], 0)
        values = (record.sig_len or 0) * sum(record.samps_per_frame[i] or 1 for i in inside)
        require_within_limit(values or size / (width or 1))
        require_bytes(int(values * width) + (record.byte_offset[inside[0]] or 0), size, name)


def open_edf(path: Path) -> Contents:
    """An EDF, EDF+ or BDF file. The wfdb package's reader would return some of them decimated."""
    is_bdf = _check_edf_header(path)
    edf = edfio.read_bdf(path, header_encoding="latin-1") if is_bdf else edfio.read_edf(path, header_encoding="latin-1")
    if edf.reserved.endswith("+D") and not edf.is_continuous:
        raise ValueError("it is a discontinuous EDF+ file; export its stretches as continuous files")
    signals: Any = edf.signals
    return Contents(
        [signal.label.strip() or str(i + 1) for i, signal in enumerate(signals)],
        [signal.physical_dimension.replace("Â", "") for signal in signals],  # µ in UTF-8
        [signal.sampling_frequency for signal in signals],
        lambda chosen: np.stack([signals[i].data for i in chosen]),
    )


def _check_edf_header(path: Path) -> bool:
    """Return whether the samples have 24 bits. The library would only warn of missing records."""
    with path.open("rb") as file:
        fixed = file.read(256)
        is_bdf = fixed.startswith(b"\xffBIOSEMI")
        if not (is_bdf or fixed.startswith(b"0 ")):
            raise ValueError("it is not an EDF or BDF file: it does not begin with either's version mark")
        require_bytes(256, len(fixed))
        records, channels = int(fixed[236:244]), int(fixed[252:256])
        require_bytes(256 * (channels + 1), path.stat().st_size)
        file.seek(256 + 216 * channels)
        per_record = sum(int(file.read(8)) for _ in range(channels))
    width, held = 3 if is_bdf else 2, path.stat().st_size
    require_bytes(256 * (channels + 1) + max(records, 1) * per_record * width, held)
    require_within_limit(held / width)
    return is_bdf
