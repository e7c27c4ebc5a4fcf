"""BrainVision: a ``.vhdr`` header that names a file of binary samples."""

import configparser
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...recordings.recording import (
    BLOCK_VALUES,
    Contents,
    Options,
    decoded,
    gap,
    pause_samples,
    require_within_limit,
    sibling,
)

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


def _header(path: Path) -> configparser.ConfigParser:
    text = decoded(path.read_bytes()).partition("[Comment]")[0]  # the comment is free text
    header = configparser.ConfigParser(interpolation=None, strict=False, allow_no_value=True)
    header.read_string(text[text.find("[") :].replace("[Common infos]", "[Common Infos]"))
    return header


def brainvision_files(path: Path) -> list[Path]:
    """The header, and the samples and the markers if they are there."""
    try:
        common = _header(path)["Common Infos"]
        return [path, *filter(None, (_named(path, common, kind) for kind in ("DataFile", "MarkerFile")))]
    except (configparser.Error, KeyError, OSError):
        return [path]  # reading it will say what is wrong


def _named(path: Path, common: configparser.SectionProxy, kind: str) -> Path | None:
    return sibling(path, (common.get(kind) or "").replace("$b", path.stem))


def _pauses(markers: Path | None, length: int, rate: float, notes: list[str]) -> dict[int, int]:
    """The samples at which recording was resumed, with how many were not taken before each."""
    text, pauses = decoded(markers.read_bytes()) if markers else "", {}
    found = re.findall(r"^Mk\d+=New Segment,[^,\n]*,(\d+)(?:,\d*,\d*,(\d{20}))?", text, re.MULTILINE | re.IGNORECASE)
    segments = sorted((int(position) - 1, _seconds(date)) for position, date in found)
    for (before, began), (at, resumed) in pairwise([(0, np.nan), *segments]):
        if before < at < length and (
            skipped := pause_samples(resumed - began - (at - before) / rate, at / rate, rate, notes)
        ):
            pauses[at] = skipped
    return pauses


def _seconds(date: str) -> float:
    try:
        return datetime.strptime(date, "%Y%m%d%H%M%S%f").replace(tzinfo=UTC).timestamp()
    except ValueError:
        return np.nan


def open_brainvision(path: Path, _: Options) -> Contents:
    """Samples stored by time or by channel. A pause in the recording becomes missing samples."""
    header = _header(path)
    common, notes = header["Common Infos"], list[str]()
    if common.get("DataFormat", "BINARY").upper() != "BINARY":
        raise ValueError("its samples are text; name their file instead, with --fs")
    if (data := _named(path, common, "DataFile")) is None:
        raise ValueError(f"its signal file {common['DataFile']} is missing")
    order = ">" if header["Binary Infos"].get("UseBigEndianOrder", "NO").upper() == "YES" else "<"
    kind, count = np.dtype(order + _TYPES[header["Binary Infos"]["BinaryFormat"]]), int(common["NumberOfChannels"])
    channels = [[*header["Channel Infos"][f"Ch{i + 1}"].split(","), "", "", ""] for i in range(count)]
    length, rate = data.stat().st_size // (kind.itemsize * count), 1e6 / float(common["SamplingInterval"])
    require_within_limit(length * count)
    pauses = _pauses(_named(path, common, "MarkerFile"), length, rate, notes)

    def blocks(chosen: list[int]) -> Iterator[np.ndarray]:
        gains, size = np.array([[float(channels[i][2] or 1)] for i in chosen]), max(BLOCK_VALUES // count, 1)
        for at, stop in pairwise(sorted({*range(0, length, size), *pauses, length})):
            yield from gap(len(chosen), pauses.get(at, 0))
            samples = stop - at
            if common.get("DataOrientation", "").upper() == "VECTORIZED":
                yield gains * [
                    np.fromfile(data, kind, samples, offset=(i * length + at) * kind.itemsize) for i in chosen
                ]
            else:
                values = np.fromfile(data, kind, samples * count, offset=at * count * kind.itemsize)
                yield gains * values.reshape(-1, count).T[chosen]

    names, units = [one[0].replace("\\1", ",") for one in channels], [one[3] or "uV" for one in channels]
    return Contents(names, units, [rate] * count, blocks, notes, length / rate)
