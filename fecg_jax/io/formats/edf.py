"""EDF, EDF+ and BDF, record by record. The libraries hold a whole file, and hide a calibration they cannot read."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ...recordings.recording import BLOCK_VALUES, Contents, Options, decoded, gap, require_bytes, require_within_limit

# The fields of each signal in the header, with their widths in bytes.
FIELDS = {"label": 16, "sensor": 80, "unit": 8, "low": 8, "high": 8, "least": 8, "most": 8, "filter": 80, "count": 8}


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan


def _text(file: IO[bytes], width: int) -> str:
    return decoded(file.read(width)).strip(" \0")


def open_edf(path: Path, _: Options) -> Contents:
    """The gaps of a discontinuous file become missing samples. One that was cut off gives its whole records."""
    with path.open("rb") as file:
        fixed, held = file.read(256), path.stat().st_size
        width = 3 if fixed.startswith(b"\xffBIOSEMI") else 2
        if width == 2 and not fixed.startswith(b"0 "):
            raise ValueError("it is not an EDF or BDF file: it does not begin with either's version mark")
        require_bytes(256, len(fixed))
        claimed, duration, channels = int(fixed[236:244]), _number(decoded(fixed[244:252])), int(fixed[252:256])
        require_bytes(start := 256 * (channels + 1), held)
        head = {name: [_text(file, size) for _ in range(channels)] for name, size in FIELDS.items()}
    edges = np.cumsum([0, *map(int, head["count"])]) * width
    require_bytes(start + int(edges[-1]), held)
    if not duration > 0 or not edges[-1] or np.any(np.diff(edges) < 0):
        raise ValueError("its header gives its records no duration or no samples")
    records = claimed if claimed > 0 else (held - start) // int(edges[-1])  # −1 is left by a recorder that stopped
    require_within_limit(records * int(edges[-1]) / width)
    texts = [i for i, label in enumerate(head["label"]) if label in ("EDF Annotations", "BDF Annotations")]
    signals = [i for i in range(channels) if i not in texts]
    notes = []
    if (spare := (held - start) // int(edges[-1]) - records) > 0:
        notes.append(f"it holds {spare} more records than its header says; they were skipped")
    elif spare < 0:
        records += spare
        notes.append(
            f"it is truncated: of the {claimed * duration:g} s in its header, "
            f"the {records * duration:g} s that are whole were read"
        )
    elif claimed <= 0 and (held - start) % int(edges[-1]):
        notes.append(f"it is truncated: the {records * duration:g} s that are whole were read")

    low, high, least, most = (np.array(list(map(_number, head[name]))) for name in ("low", "high", "least", "most"))
    with np.errstate(all="ignore"):
        gains = (high - low) / (most - least)
    raw = ~np.isfinite(gains) | (gains == 0)
    gains[raw], low[raw], least[raw] = 1, 0, 0

    def pieces() -> Iterator[np.ndarray]:
        size = max(BLOCK_VALUES * width // int(edges[-1]), 1)
        with path.open("rb") as file:
            file.seek(start)
            for first in range(0, records, size):
                yield np.fromfile(file, np.uint8, min(size, records - first) * int(edges[-1])).reshape(-1, edges[-1])

    def blocks(chosen: list[int]) -> Iterator[np.ndarray]:
        picked, reached = [signals[i] for i in chosen], None
        count = int(head["count"][picked[0]])
        notes.extend(f"{head['label'][i]} has no usable calibration, so it is in raw counts" for i in picked if raw[i])
        for piece in pieces():
            block = np.stack(
                [(_counts(piece[:, edges[i] : edges[i + 1]], width) - least[i]) * gains[i] + low[i] for i in picked]
            )
            if fixed[195:197] != b"+D" or not texts:
                yield block
                continue
            onsets = np.round(_onsets(piece[:, edges[texts[0]] : edges[texts[0] + 1]]) / duration * count).astype(int)
            skips = np.diff(onsets, prepend=onsets[0] - count if reached is None else reached) - count
            if skips.min() < -1:
                raise ValueError("its records overlap or go back in time")
            cuts, reached = np.flatnonzero(skips > 1), onsets[-1]
            for skipped, part in zip([0, *skips[cuts].tolist()], np.split(block, cuts * count, axis=1), strict=True):
                notes.extend(["it is discontinuous; its gaps are left as missing samples"] * bool(skipped))
                yield from gap(len(picked), skipped)
                yield part

    names = [head["label"][i] or str(number + 1) for number, i in enumerate(signals)]
    units = ["" if raw[i] else head["unit"][i].replace("ƒÊ", "µ") for i in signals]  # µ in Shift JIS
    return Contents(
        names, units, [int(head["count"][i]) / duration for i in signals], blocks, notes, records * duration
    )


def _counts(data: np.ndarray, width: int) -> np.ndarray:
    """Little-endian signed integers of two or three bytes."""
    digits = data.reshape(-1, width)
    counts = digits[:, -1].astype(np.int8).astype(np.int32)
    for place in reversed(range(width - 1)):
        counts = counts * 256 + digits[:, place]
    return counts


def _onsets(annotations: np.ndarray) -> np.ndarray:
    """Each record's first annotation says when it begins."""
    found = [re.match(rb"[-+]\d+\.?\d*", row.tobytes()) for row in annotations]
    if not all(found):
        raise ValueError("it is discontinuous, but a record does not say when it begins")
    return np.array([float(onset[0]) for onset in found if onset])
