"""EDF, EDF+ and BDF, read a few records at a time.

The libraries are not used here, because they hold a whole file in memory, hide a calibration that they cannot read,
and refuse annotations that are not UTF-8.
"""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ..decoding import decoded
from ..recordings.gaps import GAP, with_gaps
from ..recordings.recording import BLOCK_VALUES, Contents, Options, require_bytes, require_within_limit

# The fields of each signal in the header, with their widths in bytes.
FIELDS = {"label": 16, "sensor": 80, "unit": 8, "low": 8, "high": 8, "least": 8, "most": 8, "filter": 80, "count": 8}
_ANNOTATION_LABELS = ("edf annotations", "bdf annotations")
# An onset, an optional duration after byte 21, and texts that each end in byte 20.
_ANNOTATION = re.compile(rb"([-+]\d+\.?\d*)(?:\x15(\d+\.?\d*)?)?\x14([^\0]*)")
PADDING = f"{GAP} padding"  # fills the last record, and is not part of the recording
FULL_NAME = "name: "  # in the sensor's field, before a name that does not fit the label


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan


def _text(file: IO[bytes], width: int) -> str:
    return decoded(file.read(width)).strip(" \0")


class Mark(NamedTuple):
    """An annotation of EDF+: its onset from the first sample and its duration, in seconds, and its text."""

    onset: float
    duration: float
    text: str


class _File:
    """The header of a file, checked against the file's size.

    Attributes:
        width: the bytes in a sample.
        duration: the seconds in a record.
        head: for each of `FIELDS`, its value for each channel.
        edges: the byte at which each channel begins in a record, and then the size of a record.
        records: the number of whole records to read.
        texts: the indices of the channels that hold annotations.
        notes: the warnings.
    """

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            fixed, held = file.read(256), path.stat().st_size
            self.path, self.width = path, 3 if fixed.startswith(b"\xffBIOSEMI") else 2
            if self.width == 2 and not fixed.startswith(b"0 "):
                raise ValueError("it is not an EDF or BDF file: it does not begin with the version mark of either")
            require_bytes(256, len(fixed))
            claimed, self.duration, channels = (
                int(fixed[236:244]),
                _number(decoded(fixed[244:252])),
                int(fixed[252:256]),
            )
            self.start, self.discontinuous = 256 * (channels + 1), fixed[195:197] == b"+D"
            require_bytes(self.start, held)
            self.head = {name: [_text(file, size) for _ in range(channels)] for name, size in FIELDS.items()}
        self.texts = [i for i, label in enumerate(self.head["label"]) if label.lower() in _ANNOTATION_LABELS]
        self.edges = np.cumsum([0, *map(int, self.head["count"])]) * self.width
        require_bytes(self.start + int(self.edges[-1]), held)
        if not self.edges[-1] or np.any(np.diff(self.edges) < 0):
            raise ValueError("its header gives its records no samples")
        whole, rest = divmod(held - self.start, int(self.edges[-1]))
        require_within_limit((claimed if claimed > 0 else whole) * int(self.edges[-1]) / self.width)
        self.records = min(claimed, whole) if claimed > 0 else whole  # a recorder that stopped early leaves −1
        self.notes, seconds = list[str](), self.records * self.duration
        if 0 < claimed < whole:
            self.notes.append(f"it holds {whole - claimed} more records than its header says; they were skipped")
        elif claimed > whole:
            self.notes.append(
                f"it is truncated: of the {claimed * self.duration:g} s in its header, "
                f"the {seconds:g} s that are whole were read"
            )
        elif claimed <= 0 and rest:
            self.notes.append(f"it is truncated: the {seconds:g} s that are whole were read")

    def pieces(self) -> Iterator[list[np.ndarray]]:
        """Yield a few records at a time, as the bytes of each channel with the shape `(records, bytes)`."""
        record = int(self.edges[-1])
        size = max(BLOCK_VALUES * self.width // record, 1)
        with self.path.open("rb") as file:
            file.seek(self.start)
            for first in range(0, self.records, size):
                piece = np.fromfile(file, np.uint8, min(size, self.records - first) * record).reshape(-1, record)
                yield np.split(piece, self.edges[1:-1], axis=1)

    def marks(self) -> Iterator[Mark]:
        """Yield the annotations, in any encoding."""
        origin = None
        for piece in self.pieces() if self.texts else ():
            for record in np.hstack([piece[i] for i in self.texts]):
                for onset, duration, texts in _ANNOTATION.findall(record.tobytes()):
                    if origin is None:  # an empty first annotation says when the first sample was taken
                        origin = float(onset) if texts.startswith(b"\x14") else 0.0
                    for text in filter(None, texts.split(b"\x14")):
                        yield Mark(float(onset) - origin, float(duration or 0), decoded(text).strip())


def read_marks(path: Path, notes: list[str]) -> list[Mark]:
    """Read the annotations of an EDF+ or BDF+ file, without their channels, and add the file's warnings to `notes`."""
    edf = _File(path)
    notes += edf.notes
    return [mark._replace(text=mark.text.partition("@@")[0].strip()) for mark in edf.marks()]


def open_edf(path: Path, _: Options) -> Contents:
    """Open an EDF or BDF file. The pauses of a discontinuous one, and annotated gaps, become missing samples."""
    edf = _File(path)
    head, notes, duration = edf.head, edf.notes, edf.duration
    signals = [i for i in range(len(head["label"])) if i not in edf.texts]
    if not signals:
        raise ValueError("it holds only annotations, and no signal; read its beats with read_beats or fecg score")
    if not duration > 0:
        raise ValueError("its header gives its records no duration")

    low, high, least, most = (np.array(list(map(_number, head[name]))) for name in ("low", "high", "least", "most"))
    with np.errstate(all="ignore"):
        gains = (high - low) / (most - least)
    raw = ~np.isfinite(gains) | (gains == 0)
    gains[raw], low[raw], least[raw] = 1, 0, 0

    def stored(chosen: list[int]) -> Iterator[np.ndarray]:
        picked, reached = [signals[i] for i in chosen], None
        count = int(head["count"][picked[0]])
        notes.extend(f"{head['label'][i]} has no usable calibration, so it is in raw counts" for i in picked if raw[i])
        for piece in edf.pieces():
            block = np.stack([(_counts(piece[i], edf.width) - least[i]) * gains[i] + low[i] for i in picked])
            if not edf.discontinuous or not edf.texts:
                yield block
                continue
            onsets = np.round(_onsets(piece[edf.texts[0]]) / duration * count).astype(int)
            skips = np.diff(onsets, prepend=onsets[0] - count if reached is None else reached) - count
            if skips.min() < -1:
                raise ValueError("its records overlap or go back in time")
            gaps = {record * count: skipped for record, skipped in enumerate(skips.tolist()) if skipped > 1}
            if gaps:
                notes.append("it is discontinuous; its gaps are left as missing samples")
            yield from with_gaps([block], gaps)
            reached = onsets[-1]

    @cache
    def skips() -> list[Mark]:
        return [mark for mark in edf.marks() if mark.text.startswith(GAP)]

    def blocks(chosen: list[int]) -> Iterator[np.ndarray]:
        rate = int(head["count"][signals[chosen[0]]]) / duration
        return _without_skips(stored(chosen), skips(), [head["label"][signals[i]] for i in chosen], rate)

    names = [_name(head["label"][i], head["sensor"][i]) or str(number + 1) for number, i in enumerate(signals)]
    units = ["" if raw[i] else head["unit"][i] for i in signals]
    return Contents(
        names, units, [int(head["count"][i]) / duration for i in signals], blocks, notes, edf.records * duration
    )


def _name(label: str, sensor: str) -> str:
    return sensor.removeprefix(FULL_NAME).encode().decode("unicode_escape") if sensor.startswith(FULL_NAME) else label


def _without_skips(
    blocks: Iterator[np.ndarray], skips: list[Mark], labels: list[str], fs: float
) -> Iterator[np.ndarray]:
    """Make annotated gaps missing samples, and drop the padding. A label after "@@" limits a gap to a channel."""
    spans = np.round(fs * np.reshape([(mark.onset, mark.onset + mark.duration) for mark in skips], (-1, 2))).astype(int)
    for block in blocks:
        samples = block.shape[1]
        for i in np.flatnonzero((spans[:, 0] < samples) & (spans[:, 1] > 0)):
            (start, stop), channel = spans[i].clip(0), skips[i].text.partition("@@")[2]
            if skips[i].text == PADDING:
                block = block[:, :start]
            else:
                block[[channel in ("", label) for label in labels], start:stop] = np.nan
        spans -= samples
        yield block


def _counts(data: np.ndarray, width: int) -> np.ndarray:
    """Decode little-endian signed integers of two or three bytes."""
    digits = data.reshape(-1, width)
    counts = digits[:, -1].astype(np.int8).astype(np.int32)
    for place in reversed(range(width - 1)):
        counts = counts * 256 + digits[:, place]
    return counts


def _onsets(annotations: np.ndarray) -> np.ndarray:
    """Return the start of each record in seconds, which its first annotation gives."""
    found = [re.match(rb"[-+]\d+\.?\d*", row.tobytes()) for row in annotations]
    if not all(found):
        raise ValueError("it is discontinuous, but a record does not say when it begins")
    return np.array([float(onset[0]) for onset in found if onset])
