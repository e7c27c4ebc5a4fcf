"""The types that readers return, the limits on their size, and the search for a header's other files."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

MAX_VALUES = 1_000_000_000  # samples × channels; 24 hours of 8 leads at 1 kHz are 691,200,000
MAX_BYTES = 16 * MAX_VALUES
BLOCK_VALUES = 2_000_000  # values that are read at a time
UTERINE_RATE = 4.0  # hertz


@dataclass(frozen=True, eq=False)
class Recording:
    """The leads of a recording, at one sampling rate. `io.read` returns it, and `analyze` takes it.

    Attributes:
        signals: `(leads, samples)`, with NaN for missing samples.
        fs: the sampling rate in hertz.
        names: the name of each lead.
        units: the unit of each lead: "uV" for any voltage, and "" where the file does not say.
        left_out: the names of the file's other channels.
        warnings: what was unusual about the file, such as gaps or a missing end.
        uterine: the file's channel of uterine activity at 4 Hz, in its own unit; None if it has none.
    """

    signals: np.ndarray
    fs: float
    names: tuple[str, ...]
    units: tuple[str, ...]
    left_out: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    uterine: np.ndarray | None = None


class Contents(NamedTuple):
    """All the channels of a file or an object, before the leads are chosen.

    Attributes:
        names: the name of each channel.
        units: the unit of each channel, as it is written; "" if it is not stated.
        rates: the sampling rate of each channel in hertz; None if it is not stated.
        blocks: takes the indices of channels of one rate, and yields their `(channels, samples)` piece by piece.
        warnings: what is unusual about the recording. The list may grow while the blocks are read.
        seconds: the approximate duration, for a progress bar; zero if it is unknown.
        no_rate: why the sampling rate is unknown, if there is a time column that should have given it.
    """

    names: Sequence[str]
    units: Sequence[str]
    rates: Sequence[float | None]
    blocks: Callable[[list[int]], Iterator[np.ndarray]]
    warnings: list[str]
    seconds: float = 0.0
    no_rate: str = ""


class Refusal(ValueError):
    """An error whose cause is kept apart from its cure, so that a caller can offer another cure."""

    def __init__(self, cause: str, cure: str) -> None:
        super().__init__(cause, cure)
        self.cause = cause

    def __str__(self) -> str:
        return "; ".join(self.args)


class Options(NamedTuple):
    """The user's choices for a file that could be read in several ways.

    Attributes:
        variable: the array, sheet or block to read.
        decimal: the decimal mark of a text table, "." or ",".
    """

    variable: str | None = None
    decimal: str | None = None


def sibling(path: Path, name: str) -> Path | None:
    """Find the file called `name` in the folder of `path`, ignoring case and the Unicode form of accents."""

    def folded(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    if "/" in name or len(name.encode(errors="replace")) > 255 or not name.isprintable():
        return None
    if (exact := path.parent / name).is_file():
        return exact
    others = path.parent.iterdir() if path.parent.is_dir() else ()
    return next((other for other in others if folded(other.name) == folded(name) and other.is_file()), None)


def require_within_limit(values: float) -> None:
    """Raise a `ValueError` for more than `MAX_VALUES` values. Call it before anything large is allocated."""
    if values > MAX_VALUES:
        raise ValueError(f"it holds or claims {values:,.0f} values, and the limit is {MAX_VALUES:,}; split it")


def require_bytes(claimed: float, held: int, name: str = "the file") -> None:
    """Raise a `ValueError` for a file that is shorter than its header says."""
    if claimed > held:
        raise ValueError(f"it is truncated: the header claims {claimed:,.0f} bytes, but {name} holds {held:,}")
