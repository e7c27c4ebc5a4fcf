"""Gaps: the missing samples that stand for lost rows and for pauses in a recording."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from .recording import BLOCK_VALUES, require_within_limit

LONGEST_PAUSE, _UNKNOWN_PAUSE = 3600.0, 1.0  # seconds
GAP = "BAD_ACQ_SKIP"  # MNE's annotation for samples that were not acquired


def gap(channels: int, samples: int) -> Iterator[np.ndarray]:
    """Return `samples` missing samples, as blocks of NaN with the shape `(channels, samples)`."""
    require_within_limit(channels * samples)
    size = max(BLOCK_VALUES // channels, 1)
    return (np.full((channels, min(size, samples - at)), np.nan) for at in range(0, samples, size))


def pause_samples(seconds: float, after: float, fs: float, notes: list[str]) -> int:
    """Return the number of missing samples to leave for a pause, and add a warning to `notes`.

    Args:
        seconds: the length of the pause, or NaN if it is unknown. An unknown or very long pause becomes one second.
        after: the seconds of signal before the pause, for the warning.
        fs: the sampling rate in hertz.
        notes: the recording's warnings.
    """
    if abs(seconds) * fs < 1:
        return 0
    cause = f"a new block begins after {after:g} s"
    if not 0 < seconds <= LONGEST_PAUSE:
        cause += ", following a pause of " + ("over an hour" if seconds > 0 else "unknown length")
        seconds = _UNKNOWN_PAUSE
    notes.append(f"{cause}; a gap of {seconds:.3g} s is left before it")
    return round(seconds * fs)


def with_gaps(blocks: Iterable[np.ndarray], gaps: Mapping[int, int]) -> Iterator[np.ndarray]:
    """Insert gaps into a stream of `(channels, samples)` blocks.

    Args:
        blocks: the stored samples, in order.
        gaps: maps the index of a stored sample to the number of missing samples before it.
    """
    first = 0
    for block in blocks:
        start = 0
        for stop in sorted(at - first for at in gaps if 0 <= at - first < block.shape[1]):
            yield block[:, start:stop]
            yield from gap(len(block), gaps[first + stop])
            start = stop
        yield block[:, start:]
        first += block.shape[1]


def fill_gaps(signals: ArrayLike) -> np.ndarray:
    """Replace NaN and infinite samples by linear interpolation, because `extract` and `sweep` need finite input.

    Args:
        signals: `(leads, samples)`, or `(samples,)` for one lead.

    Returns:
        A float64 copy, `(leads, samples)`. A lead with no finite sample becomes zero.

    Examples:
        >>> fill_gaps([1.0, np.nan, 3.0]).tolist()
        [[1.0, 2.0, 3.0]]
    """
    leads = np.array(signals, float, ndmin=2)
    for lead in leads:
        known = np.isfinite(lead)
        lead[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), lead[known]) if known.any() else 0
    return leads
