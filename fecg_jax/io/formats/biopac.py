"""AcqKnowledge's own `.acq` files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..recordings.recording import Contents, Options


def open_acq(path: Path, _: Options) -> Contents:
    """Open an `.acq` file. Each channel keeps its own sampling rate."""
    import bioread

    with path.open("rb") as file:
        recording = bioread.read(file)
    if recording is None or not recording.channels or any(one.raw_data is None for one in recording.channels):
        raise ValueError("it is truncated, or not an AcqKnowledge file")
    channels = recording.channels

    def blocks(chosen: list[int]) -> Iterator[np.ndarray]:
        length = min(len(channels[i].data) for i in chosen)
        yield np.array([channels[i].data[:length] for i in chosen], float)

    names, units = [one.name for one in channels], [one.units for one in channels]
    rates = [float(one.samples_per_second) for one in channels]
    return Contents(names, units, rates, blocks, [], len(channels[0].data) / rates[0])
