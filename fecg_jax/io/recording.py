"""What is read from a file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

MAX_VALUES = 1_000_000_000  # samples × channels; 24 hours of 8 leads at 1 kHz are 691,200,000
MAX_BYTES = 16 * MAX_VALUES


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
    """

    signals: np.ndarray
    fs: float
    names: tuple[str, ...]
    units: tuple[str, ...]
    left_out: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Contents(NamedTuple):
    """A file's channels, before any is chosen. ``load`` takes indices, and returns their ``(channels, samples)``."""

    names: Sequence[str]
    units: Sequence[str]
    rates: Sequence[float | None]
    load: Callable[[list[int]], np.ndarray]
    warnings: Sequence[str] = ()


def require_within_limit(values: float) -> None:
    """Refuse a recording, or a header's claim, before anything large is allocated."""
    if values > MAX_VALUES:
        raise ValueError(f"it holds or claims {values:,.0f} values, and the limit is {MAX_VALUES:,}; split it")


def require_bytes(claimed: float, held: int, name: str = "the file") -> None:
    """Refuse a file that is shorter than its header says."""
    if claimed > held:
        raise ValueError(f"it is truncated: the header claims {claimed:,.0f} bytes, but {name} holds {held:,}")
