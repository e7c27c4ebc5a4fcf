"""WFDB records, read in blocks.

The wfdb package is slow to import, so it only decodes the formats that are not plain integers. It is given a
simplified header that it cannot misread.
"""

import shutil
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..recordings.gaps import gap
from ..recordings.recording import BLOCK_VALUES, Contents, Options, require_bytes, require_within_limit, sibling
from ..recordings.units import microvolts
from .wfdb_header import Signal, read_header

# Bytes per sample. The FLAC formats are compressed, and so have no width.
_WIDTHS = {"8": 1, "80": 1, "16": 2, "61": 2, "160": 2, "212": 1.5, "310": 4 / 3, "311": 4 / 3, "24": 3, "32": 4}
_WIDTHS |= dict.fromkeys(("508", "516", "524"), 0)
_INTEGERS = {"80": "u1", "16": "<i2", "61": ">i2", "160": "<u2", "32": "<i4"}


class _Part(NamedTuple):
    """A segment: its number of frames, and its stored signals with their files, by their index in the record."""

    length: int
    signals: dict[int, tuple[Signal, Path]]


def open_wfdb(path: Path, _: Options) -> Contents:
    """Open a record of one or more segments. Where a segment lacks a signal, its samples are missing."""
    header = read_header(path)
    layout = header.signals
    parts = [_part(path, layout, header.length, list(range(len(layout))))] if layout else []
    for name, length in header.segments:
        if name == "~":
            parts.append(_Part(length, {}))
            continue
        if (file := sibling(path, f"{name}.hea")) is None:
            raise ValueError(f"its segment {name}.hea is missing")
        segment = read_header(file)
        if segment.segments or (segment.fs or header.fs) != (header.fs or segment.fs):
            raise ValueError(f"its segment {name} has segments or a rate of its own")
        layout = layout or segment.signals
        places = _places(name, segment.signals, layout, header.notes)
        parts.append(_part(file, segment.signals, length or segment.length, places))
    frames = sum(part.length for part in parts)
    require_within_limit(frames * sum(signal.per_frame for signal in layout))

    def blocks(chosen: list[int]) -> Iterator[np.ndarray]:
        for part in parts:
            yield from _blocks(part, {i: layout[i] for i in chosen})

    rates = [header.fs and header.fs * signal.per_frame for signal in layout]
    names, units = [signal.name for signal in layout], [signal.unit for signal in layout]
    return Contents(names, units, rates, blocks, header.notes, frames / (header.fs or np.inf))


def _places(segment: str, signals: list[Signal], layout: list[Signal], notes: list[str]) -> list[int]:
    """Match a segment's signals to the record's by name. Those that share a name are matched in order."""
    free, places = list(range(len(layout))), []
    for signal in signals:
        namesakes = [i for i in free if layout[i].name == signal.name]
        if not namesakes:
            raise ValueError(f"its segment {segment} has signals that the record does not list")
        # A voltage and a pressure may share a name, so a signal of the same quantity comes first.
        alike = [i for i in namesakes if bool(microvolts(layout[i].unit)) == bool(microvolts(signal.unit))]
        places.append((alike or namesakes)[0])
        free.remove(places[-1])
    for name in sorted({layout[i].name for i in free} & {signal.name for signal in signals}):
        notes.append(f"its segment {segment} has only some of the signals named {name}; they were matched in order")
    return places


def _part(header: Path, signals: list[Signal], length: int, places: list[int]) -> _Part:
    """Check a header against the sizes of its files. If it gives no length, take the length from them."""
    files, lengths = {}, []
    for name in dict.fromkeys(signal.file for signal in signals if signal.file != "~" and signal.format != "0"):
        inside, file = [signal for signal in signals if signal.file == name], sibling(header, name)
        if file is None:
            raise ValueError(f"its signal file {name} is missing")
        if inside[0].format not in _WIDTHS:
            raise ValueError(f"its signal file {name} has the format {inside[0].format}, which is not a WFDB format")
        frame = _WIDTHS[inside[0].format] * sum(signal.per_frame for signal in inside)
        require_within_limit(length * len(inside))
        require_bytes(int(length * frame) + inside[0].offset, file.stat().st_size, name)
        files[name] = file
        lengths += [int((file.stat().st_size - inside[0].offset) / frame + 1e-6)] if frame else []
    stored = {i: (one, files[one.file]) for i, one in zip(places, signals, strict=True) if one.file in files}
    return _Part(length or min(lengths, default=0), stored)


def _blocks(part: _Part, chosen: dict[int, Signal]) -> Iterator[np.ndarray]:
    per_frame, wanted = next(iter(chosen.values())).per_frame, sorted(i for i in chosen if i in part.signals)
    if not wanted:
        yield from gap(len(chosen), part.length * per_frame)
        return
    differences = any(signal.format == "8" for signal, _ in part.signals.values())  # which must be read from the start
    size = max(part.length if differences else BLOCK_VALUES // (len(part.signals) * per_frame), 1)
    spans = list(pairwise([*range(0, part.length, size), part.length]))
    is_plain = all(signal.format in _INTEGERS and ":" not in signal.storage for signal, _ in part.signals.values())
    for (start, stop), counts in zip(spans, (_integers if is_plain else _unpacked)(part, wanted, spans), strict=True):
        block = np.full((len(chosen), (stop - start) * per_frame), np.nan)
        for place, values in counts.items():
            signal = part.signals[place][0]
            unit = (microvolts(signal.unit) or 1) / (microvolts(chosen[place].unit) or 1)
            block[list(chosen).index(place)] = (values - signal.baseline) / signal.gain * unit
        yield block


def _integers(part: _Part, wanted: list[int], spans: list[tuple[int, int]]) -> Iterator[dict[int, np.ndarray]]:
    """For each span of frames, yield the counts of the wanted signals. The lowest count marks a missing sample."""
    for start, stop in spans:
        counts = {}
        for file in {part.signals[place][1] for place in wanted}:
            inside = {place: signal for place, (signal, own) in part.signals.items() if own == file}
            first, edges = next(iter(inside.values())), np.cumsum([signal.per_frame for signal in inside.values()])
            dtype, width = np.dtype(_INTEGERS[first.format]), int(edges[-1])
            frames = np.fromfile(
                file, dtype, (stop - start) * width, offset=first.offset + start * width * dtype.itemsize
            )
            lowest, zero = np.iinfo(dtype).min, 2.0 ** (8 * dtype.itemsize - 1) * (dtype.kind == "u")
            for place, stored in zip(inside, np.split(frames.reshape(-1, width), edges[:-1], axis=1), strict=True):
                if place in wanted:
                    counts[place] = np.where(stored == lowest, np.nan, stored - zero).ravel()
        yield counts


def _unpacked(part: _Part, wanted: list[int], spans: list[tuple[int, int]]) -> Iterator[dict[int, np.ndarray]]:
    """As `_integers`, for packed, compressed or skewed signals."""
    import wfdb

    channels = {channel: place for channel, place in enumerate(part.signals) if place in wanted}
    with tempfile.TemporaryDirectory() as folder:
        name = _plain_record(part, Path(folder))
        for start, stop in spans:
            record = wfdb.rdrecord(name, start, stop, list(channels), physical=False, smooth_frames=False)
            yield dict(zip(channels.values(), record.dac(expanded=True), strict=True))


def _plain_record(part: _Part, folder: Path) -> str:
    """Write a header in `folder` that describes the same samples as raw counts, with ASCII names."""
    files = list(dict.fromkeys(file for _, file in part.signals.values()))
    for number, file in enumerate(files):
        try:
            (folder / f"f{number}.dat").symlink_to(file.absolute())
        except OSError:  # Windows lets few users make links
            shutil.copyfile(file, folder / f"f{number}.dat")
    lines = [f"record {len(part.signals)} 250 {part.length}"] + [
        f"f{files.index(file)}.dat {signal.storage} 1(0)/mV 0 0 {signal.first} 0 0 s{place}"
        for place, (signal, file) in part.signals.items()
    ]
    (folder / "record.hea").write_text("\n".join(lines) + "\n")
    return str(folder / "record")
