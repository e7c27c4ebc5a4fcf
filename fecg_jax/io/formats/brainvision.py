"""BrainVision: a ``.vhdr`` header that names a file of binary samples."""

import configparser
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..recording import BLOCK_VALUES, Contents, Options, decoded, require_within_limit, sibling

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


def _header(path: Path) -> configparser.ConfigParser:
    text = decoded(path.read_bytes()).partition("[Comment]")[0]  # the comment is free text
    header = configparser.ConfigParser(interpolation=None, strict=False, allow_no_value=True)
    header.read_string(text[text.find("[") :].replace("[Common infos]", "[Common Infos]"))
    return header


def brainvision_files(path: Path) -> list[Path]:
    """The header, and the samples if they are there."""
    try:
        return [path, *filter(None, [sibling(path, _header(path)["Common Infos"]["DataFile"])])]
    except (configparser.Error, KeyError, OSError):
        return [path]  # reading it will say what is wrong


def open_brainvision(path: Path, _: Options) -> Contents:
    """Samples stored by time or by channel."""
    header = _header(path)
    common, files = header["Common Infos"], brainvision_files(path)
    if common.get("DataFormat", "BINARY").upper() != "BINARY":
        raise ValueError("its samples are text; name their file instead, with --fs")
    if len(files) < 2:
        raise ValueError(f"its signal file {common['DataFile']} is missing")
    order = ">" if header["Binary Infos"].get("UseBigEndianOrder", "NO").upper() == "YES" else "<"
    kind, count = np.dtype(order + _TYPES[header["Binary Infos"]["BinaryFormat"]]), int(common["NumberOfChannels"])
    channels = [[*header["Channel Infos"][f"Ch{i + 1}"].split(","), "", "", ""] for i in range(count)]
    length, rate = files[1].stat().st_size // (kind.itemsize * count), 1e6 / float(common["SamplingInterval"])
    require_within_limit(length * count)

    def blocks(chosen: list[int]) -> Iterator[np.ndarray]:
        gains, size = np.array([[float(channels[i][2] or 1)] for i in chosen]), max(BLOCK_VALUES // count, 1)
        for at in range(0, length, size):
            samples = min(size, length - at)
            if common.get("DataOrientation", "").upper() == "VECTORIZED":
                yield gains * [
                    np.fromfile(files[1], kind, samples, offset=(i * length + at) * kind.itemsize) for i in chosen
                ]
            else:
                values = np.fromfile(files[1], kind, samples * count, offset=at * count * kind.itemsize)
                yield gains * values.reshape(-1, count).T[chosen]

    names, units = [one[0].replace("\\1", ",") for one in channels], [one[3] or "uV" for one in channels]
    return Contents(names, units, [rate] * count, blocks, [], length / rate)
