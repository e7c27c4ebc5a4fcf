"""The two kinds of MAT file that LabChart exports. Both hold blocks, which are stretches of continuous recording."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..recordings.clocks import fit_clock, rate_of
from ..recordings.gaps import gap, pause_samples
from ..recordings.recording import Contents

Variables = dict[str, np.ndarray]
_DAY = 86_400  # seconds


class _Channel(NamedTuple):
    """One channel of one block. Its values in `unit` are `(stored + offset) * gain`."""

    stored: np.ndarray
    gain: float
    offset: float
    unit: str
    rate: float | None


class _Block(NamedTuple):
    """A block's channels by their index, which leaves out those that were off, and its start in seconds or NaN."""

    names: list[str]
    channels: dict[int, _Channel]
    began: float

    @property
    def seconds(self) -> float:
        return max((len(one.stored) / one.rate for one in self.channels.values() if one.rate), default=0.0)


def from_labchart(variables: Variables, wanted: str | None) -> Contents | None:
    """Return the channels of a LabChart export, or None if the variables are not one or `wanted` is not a block.

    Args:
        variables: the arrays of the MAT file.
        wanted: one block, such as "data_block2". By default all are joined, with a gap for each pause.
    """
    if {"data", "datastart", "dataend", "samplerate", "titles"} <= set(variables):
        blocks = _standard_blocks(variables)
    else:
        numbers = sorted(int(found[1]) for name in variables if (found := re.fullmatch(r"data_block(\d+)", name)))
        blocks = {number: _simple_block(variables, number) for number in numbers}
    choice = re.fullmatch(r"(?:(?:data_)?block ?)?(\d+)", wanted or "", re.IGNORECASE)
    if not blocks or not (choice or wanted in (None, "data")):
        return None
    listed = ", ".join(f"data_block{number}" for number in blocks)
    if choice and int(choice[1]) not in blocks:
        raise ValueError(f"it has no block named {wanted!r}; it has {listed}")
    return _joined([blocks[int(choice[1])]] if choice else list(blocks.values()), listed)


def _texts(values: np.ndarray | None) -> list[str]:
    return [] if values is None else [str(text).strip(" \0") for text in np.atleast_1d(values)]


def _standard_blocks(variables: Variables) -> dict[int, _Block]:
    """Read the format whose samples are in one vector, which tables of `(channels, blocks)` divide up."""
    names, data = _texts(variables["titles"]), variables["data"].ravel()

    def table(name: str, otherwise: float) -> np.ndarray:
        values = variables.get(name, np.full(variables["datastart"].size, otherwise))
        return np.reshape(values, (len(names), -1)).astype(float)

    starts, stops = table("datastart", -1).astype(int) - 1, table("dataend", -1).astype(int)
    if stops.max() > len(data):
        raise ValueError(f"it is truncated: its blocks reach value {stops.max():,} of {len(data):,}")
    rates, gains, offsets = table("samplerate", 0), table("scaleunits", 1), table("scaleoffset", 0)
    units = np.array(["", *_texts(variables.get("unittext"))])[table("unittextmap", 0).astype(int).clip(0)]

    def channel(at: tuple[int, int]) -> _Channel:
        return _Channel(data[starts[at] : stops[at]], gains[at], offsets[at], str(units[at]), float(rates[at]) or None)

    began = _DAY * np.resize(variables.get("blocktimes", np.nan), starts.shape[1])
    return {
        block + 1: _Block(names, {i: channel((i, block)) for i in range(len(names)) if starts[i, block] >= 0}, start)
        for block, start in enumerate(began)
    }


def _simple_block(variables: Variables, number: int) -> _Block:
    """Read a block of the "simple" format, which has its own variables: `data_block1`, `titles_block1` and so on."""
    suffix = f"_block{number}"
    own = {name.removesuffix(suffix): value for name, value in variables.items() if name.endswith(suffix)}
    data, times = np.atleast_2d(own["data"]), np.ravel(own.get("ticktimes", []))
    data = data.T if len(data) > data.shape[1] else data
    names, units = (_texts(own.get(name)) + [""] * len(data) for name in ("titles", "units"))
    if units[0] == "V" * len(data):  # a column of single letters may have been saved as one word
        units = list(units[0])
    scales = np.reshape(own.get("scale", [1, 0] * len(data)), (len(data), 2))  # the gain and offset of 16-bit counts
    rate = rate_of(fit_clock(0, times).step, 1.0, len(times)) if len(times) > 1 else None
    channels = {
        i: _Channel(row, float(gain), float(offset), units[i], rate)
        for i, (row, (gain, offset)) in enumerate(zip(data, scales, strict=True))
        if row.size
    }
    # If each block's times start from zero, the pause seems negative, and is treated as one of unknown length.
    began = times[0] if len(times) else np.nan
    return _Block([names[i] or str(i + 1) for i in range(len(data))], channels, began)


def _joined(blocks: list[_Block], listed: str) -> Contents:
    """Join blocks in time. A pause, and a block that lacks a channel, become missing samples."""
    blocks = [block for block in blocks if block.channels]
    if not blocks:
        raise ValueError("it holds no samples")
    names, notes = blocks[0].names, list[str]()
    forms = {(i, one.unit, one.rate) for block in blocks for i, one in block.channels.items()}
    if len(forms) > len({i for i, _, _ in forms}) or any(block.names != names for block in blocks):
        raise ValueError(f"its blocks differ in their channels, rates or units; choose with --variable: {listed}")
    units, rates = {i: unit for i, unit, _ in forms}, {i: rate for i, _, rate in forms}

    def pieces(chosen: list[int]) -> Iterator[np.ndarray]:
        fs, elapsed, ended = rates.get(chosen[0]) or 1.0, 0.0, None
        for block in blocks:
            if ended is not None:
                yield from gap(len(chosen), pause_samples(block.began - ended, elapsed, fs, notes))
            present = {row: block.channels[i] for row, i in enumerate(chosen) if i in block.channels}
            length = max([round(block.seconds * fs), *(len(one.stored) for one in present.values())])
            values = np.full((len(chosen), length), np.nan)
            for row, one in present.items():
                values[row, : len(one.stored)] = (one.stored.astype(float) + one.offset) * one.gain
            yield values
            elapsed, ended = elapsed + block.seconds, block.began + block.seconds

    indices, seconds = range(len(names)), sum(block.seconds for block in blocks)
    return Contents(names, [units.get(i, "") for i in indices], [rates.get(i) for i in indices], pieces, notes, seconds)
