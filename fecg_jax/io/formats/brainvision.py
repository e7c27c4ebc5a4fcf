"""BrainVision: a `.vhdr` header, a file of binary samples, and a file of markers that shows the pauses."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from ..decoding import decoded
from ..recordings.gaps import pause_samples, with_gaps
from ..recordings.recording import BLOCK_VALUES, Contents, Options, require_within_limit, sibling

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4", "IEEE_FLOAT_64": "f8"}
_SUFFIXES = {"DataFile": (".eeg", ".dat", ".seg"), "MarkerFile": (".vmrk",)}
_SECTIONS = ("common infos", "binary infos", "channel infos", "marker infos")


class _Entries:
    """The `Name=value` lines of a header or a marker file. Names are matched in any case."""

    def __init__(self, path: Path) -> None:
        self.lines: list[tuple[str, str]] = []
        wanted = True
        for line in map(str.strip, re.split(r"[\r\n]+", decoded(path.read_bytes()))):
            if section := re.match(r"\[(.*?)\]", line):
                wanted = section[1].strip().lower() in _SECTIONS  # others, such as [Coordinates], reuse the names
            elif wanted and "=" in line and not line.startswith(";"):
                name, _, value = line.partition("=")
                self.lines.append((name.strip().lower(), value.strip(' \t"')))
        self._values = dict(self.lines)

    def text(self, name: str, default: str = "") -> str:
        return self._values.get(name.lower()) or default

    def number(self, name: str) -> float:
        return float(self.text(name, "0").replace(",", "."))


class _Storage(NamedTuple):
    """Where the samples lie in their file.

    Attributes:
        offset: the bytes before the first value.
        values: how many values the file holds.
        length: the samples in each channel.
        by_channel: True if each channel is stored whole before the next ("vectorized").
    """

    file: Path
    dtype: np.dtype
    offset: int
    values: int
    channels: int
    length: int
    by_channel: bool

    def read(self, chosen: list[int], start: int, stop: int) -> np.ndarray:
        """Return `(channels, samples)`. Samples that the file lacks are NaN."""
        if self.by_channel:
            return np.stack([self._run(i * self.length + start, stop - start) for i in chosen])
        rows = self._run(start * self.channels, (stop - start) * self.channels).reshape(-1, self.channels)
        return rows.T[chosen]

    def _run(self, first: int, count: int) -> np.ndarray:
        run, held = np.full(count, np.nan), min(count, self.values - first)
        if held > 0:
            run[:held] = np.fromfile(self.file, self.dtype, held, offset=self.offset + first * self.dtype.itemsize)
        return run


def open_brainvision(path: Path, _: Options) -> Contents:
    """Open a BrainVision header. Pauses in the recording, and samples that were cut off, become missing samples."""
    header, notes = _Entries(path), list[str]()
    count, interval = int(header.number("NumberOfChannels")), header.number("SamplingInterval")
    if count < 1 or not interval > 0:
        raise ValueError("it is not a whole BrainVision header: it lacks NumberOfChannels or SamplingInterval")
    storage, rate = _storage(path, header, count, notes), 1e6 / interval
    markers = _companion(path, header, "MarkerFile", notes)
    if (name := header.text("MarkerFile")) and not (markers and markers.stat().st_size):
        notes.append(f"its marker file {name} is missing or empty, so any pauses in the recording cannot be found")
    gaps = _gaps(_Entries(markers), storage.length, rate, notes) if markers else {}

    # A channel's entry is: name, reference, resolution, unit. Each may be empty.
    channels = [[field.strip() for field in f"{header.text(f'Ch{i + 1}')},,,".split(",")] for i in range(count)]
    names = [fields[0].replace("\\1", ",") or str(i + 1) for i, fields in enumerate(channels)]
    gains = np.array([[float(fields[2] or 1)] for fields in channels])

    def blocks(chosen: list[int]) -> Iterator[np.ndarray]:
        edges = [*range(0, storage.length, max(BLOCK_VALUES // count, 1)), storage.length]
        return with_gaps((gains[chosen] * storage.read(chosen, start, stop) for start, stop in pairwise(edges)), gaps)

    units = [fields[3] or "uV" for fields in channels]
    return Contents(names, units, [rate] * count, blocks, notes, storage.length / rate)


def brainvision_files(path: Path) -> list[Path]:
    """Return the header, and those of its sample and marker files that exist."""
    try:
        header = _Entries(path)
    except OSError:
        return [path]  # reading it will report the error
    return [path, *filter(None, (_companion(path, header, entry, []) for entry in _SUFFIXES))]


def brainvision_header(path: Path) -> Path | None:
    """Return the header beside a file of samples or markers that belongs to it, or None."""
    if not any(path.suffix.lower() in suffixes for suffixes in _SUFFIXES.values()):
        return None
    header = sibling(path, f"{path.stem}.vhdr")
    return header if header and path in brainvision_files(header) else None


def _companion(path: Path, header: _Entries, entry: str, notes: list[str]) -> Path | None:
    """Find the file that an entry names. If the files were renamed, take the one with the header's own stem."""
    name = PureWindowsPath(header.text(entry).replace("$b", path.stem)).name
    if name and (named := sibling(path, name)):
        return named
    suffixes = filter(None, (Path(name).suffix, *_SUFFIXES[entry]))
    found = next(filter(None, (sibling(path, path.stem + suffix) for suffix in suffixes)), None)
    if found and name:
        notes.append(f"it names {name}, which is missing, so {found.name} was read instead")
    return found


def _storage(path: Path, header: _Entries, channels: int, notes: list[str]) -> _Storage:
    """Check the header's description of the samples against the size of their file."""
    if header.text("DataFormat").upper() == "ASCII":
        raise ValueError("its samples are text; name their file instead, with --fs")
    if header.text("DataType", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise ValueError(f"its DataType is {header.text('DataType')}, not a signal over time; export the raw data")
    if header.number("SegmentHeaderSize") or header.number("ChannelOffset"):
        raise ValueError("it has headers among its samples, which are not read; export it in the default binary format")
    if (kind := header.text("BinaryFormat", "INT_16").upper()) not in _TYPES:
        raise ValueError(f"its BinaryFormat {kind} is not one of {', '.join(_TYPES)}")
    if (file := _companion(path, header, "DataFile", notes)) is None:
        raise ValueError(f"its signal file {header.text('DataFile', path.stem + '.eeg')} is missing")

    dtype = np.dtype((">" if header.text("UseBigEndianOrder").upper() == "YES" else "<") + _TYPES[kind])
    offset, claimed = int(header.number("DataOffset")), max(int(header.number("DataPoints")), 0)
    size = max(file.stat().st_size - offset - int(header.number("TrailerSize")), 0)
    whole, rest = divmod(size, dtype.itemsize * channels)
    by_channel = header.text("DataOrientation").upper() == "VECTORIZED"
    require_within_limit(max(claimed or whole, 1) * channels)
    if not whole:
        raise ValueError(f"its signal file {file.name} is empty or truncated")
    if by_channel and rest and not claimed:
        raise ValueError(f"{file.name} is truncated; add DataPoints to the header, so that its channels can be aligned")

    length = (claimed if by_channel else min(claimed, whole)) or whole
    if claimed > whole and by_channel:
        notes.append(f"{file.name} is truncated: the samples that its last channels lack are left as missing")
    elif claimed > whole or (rest and not claimed):
        notes.append(f"{file.name} is truncated: the {whole:,} samples that are whole were read")
    elif 0 < claimed < whole:
        notes.append(f"{file.name} holds {whole - claimed:,} more samples than its header says; they were skipped")
    return _Storage(file, dtype, offset, size // dtype.itemsize, channels, length, by_channel)


def _gaps(markers: _Entries, length: int, rate: float, notes: list[str]) -> dict[int, int]:
    """Map each sample at which recording resumed to the number of samples that were not taken before it."""
    segments = {0: np.nan}
    for name, value in markers.lines:
        # A marker is: type, description, position from 1, size, channel, date. The last three may be left out.
        kind, _, position, *rest = (field.strip(' \t"') for field in f"{value},,".split(","))
        if name.startswith("mk") and re.fullmatch(r"new[ _]*segment", kind, re.IGNORECASE) and position:
            start, date = max(int(float(position)) - 1, 0), _seconds(max(rest, key=len, default=""))
            if np.isnan(segments.get(start, np.nan)):
                segments[start] = date
    return {
        start: pause_samples(resumed - began - (start - before) / rate, start / rate, rate, notes)
        for (before, began), (start, resumed) in pairwise(sorted(segments.items()))
        if start < length
    }


def _seconds(date: str) -> float:
    """Read `YYYYMMDDhhmmss` and any decimals of the second. Return NaN for a date that is absent or not valid."""
    if not re.fullmatch(r"\d{14,}", date):
        return np.nan
    try:
        moment = datetime.strptime(date[:14], "%Y%m%d%H%M%S").replace(tzinfo=UTC)
    except ValueError:
        return np.nan
    return moment.timestamp() + float(f"0.{date[14:]}")
