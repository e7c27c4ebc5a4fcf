"""What is read from a file."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

MAX_VALUES = 1_000_000_000  # samples × channels; 24 hours of 8 leads at 1 kHz are 691,200,000
MAX_BYTES = 16 * MAX_VALUES
BLOCK_VALUES = 2_000_000  # read at a time
UTERINE_RATE = 4.0  # hertz
_LONGEST_PAUSE, _UNKNOWN_PAUSE = 3600.0, 1.0  # seconds


@dataclass(frozen=True, eq=False)
class Recording:
    """Leads at one rate.

    Attributes:
        signals: ``(leads, samples)``, with NaN for missing samples.
        fs: the sampling rate in hertz.
        names: of the leads.
        units: of the leads: "uV" for any voltage, and "" where the file does not say.
        left_out: the names of the file's other channels.
        warnings: what was odd about the file.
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
    """A file's channels, before any is chosen.

    Attributes:
        blocks: given the indices of channels of one rate, it yields their ``(channels, samples)`` piece by piece.
        warnings: it may grow as the blocks are read.
        seconds: about how long the recording is, for a progress bar; zero if unknown.
    """

    names: Sequence[str]
    units: Sequence[str]
    rates: Sequence[float | None]
    blocks: Callable[[list[int]], Iterator[np.ndarray]]
    warnings: list[str]
    seconds: float = 0.0


class Options(NamedTuple):
    """What the user says about a file that could be read in several ways."""

    variable: str | None = None
    decimal: str | None = None


def gap(channels: int, samples: int) -> Iterator[np.ndarray]:
    """That many missing samples, in blocks."""
    require_within_limit(channels * samples)
    size = max(BLOCK_VALUES // channels, 1)
    return (np.full((channels, min(size, samples - at)), np.nan) for at in range(0, samples, size))


def pause_samples(seconds: float, after: float, fs: float, notes: list[str]) -> int:
    """The gap to leave for a pause in recording, which is noted. One of unknown length, or very long, is shortened."""
    if abs(seconds) * fs < 1:
        return 0
    seconds = seconds if 0 < seconds <= _LONGEST_PAUSE else _UNKNOWN_PAUSE
    notes.append(f"a new block begins after {after:g} s; a gap of {seconds:.3g} s is left before it")
    return round(seconds * fs)


def decoded(text: bytes) -> str:
    """The text of a header, which is UTF-8 or a Western code page."""
    try:
        return text.decode("utf-8-sig")
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")


def sibling(path: Path, name: str) -> Path | None:
    """The file of that name beside ``path``, in any case and with its accents composed either way."""

    def folded(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    if "/" in name or len(name.encode(errors="replace")) > 255 or not name.isprintable():
        return None
    if (exact := path.parent / name).is_file():
        return exact
    others = path.parent.iterdir() if path.parent.is_dir() else ()
    return next((other for other in others if folded(other.name) == folded(name) and other.is_file()), None)


def require_within_limit(values: float) -> None:
    """Refuse a recording, or a header's claim, before anything large is allocated."""
    if values > MAX_VALUES:
        raise ValueError(f"it holds or claims {values:,.0f} values, and the limit is {MAX_VALUES:,}; split it")


def require_bytes(claimed: float, held: int, name: str = "the file") -> None:
    """Refuse a file that is shorter than its header says."""
    if claimed > held:
        raise ValueError(f"it is truncated: the header claims {claimed:,.0f} bytes, but {name} holds {held:,}")
