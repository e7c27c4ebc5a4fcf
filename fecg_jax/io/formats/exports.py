"""The MAT files that LabChart and AcqKnowledge export."""

import re
from collections.abc import Iterator

import numpy as np

from ...recordings.labels import seconds_in
from ...recordings.recording import Contents, gap, pause_samples

Variables = dict[str, np.ndarray]
_DAY = 86_400  # seconds
_SIMPLE_NAMES = {
    "data": "data",
    "ticktimes": "time (s)",
    "titles": "labels",
    "units": "units",
}  # LabChart's simple format


def with_usual_names(variables: Variables) -> Variables:
    """Add ``fs`` for AcqKnowledge's interval, and rename the one block of LabChart's simple format."""
    if variables.get("isi", np.empty(0)).size == 1 and "isi_units" in variables:
        interval = float(variables["isi"]) * seconds_in(str(variables["isi_units"]).strip())
        return variables | ({"fs": np.array(float(f"{1 / interval:.8g}"))} if interval > 0 else {})
    if "data_block1" in variables and "data_block2" not in variables:
        return {_SIMPLE_NAMES.get(re.sub("_block1$", "", name), name): value for name, value in variables.items()}
    return variables


def is_labchart(variables: Variables) -> bool:
    """Whether all the samples are in one vector, which tables of channels by blocks divide up."""
    return {"data", "datastart", "dataend", "samplerate", "titles"} <= set(variables)


def from_labchart(variables: Variables) -> Contents:
    """Each channel at its own rate. A pause between blocks, and a block without the channel, become missing samples."""
    names, data, notes = (
        [str(title).strip() for title in np.atleast_1d(variables["titles"])],
        variables["data"].ravel(),
        list[str](),
    )

    def table(name: str, otherwise: float) -> np.ndarray:
        return np.reshape(
            variables.get(name, np.full(variables["datastart"].size, otherwise)), (len(names), -1)
        ).astype(float)

    starts, stops, rates = (
        table("datastart", -1).astype(int) - 1,
        table("dataend", -1).astype(int),
        table("samplerate", 0),
    )
    present, gains, offsets = starts >= 0, table("scaleunits", 1), table("scaleoffset", 0)
    if stops.max() > len(data):
        raise ValueError(f"it is truncated: its blocks reach value {stops.max():,} of {len(data):,}")
    unit_names = ["", *(str(unit).strip() for unit in np.atleast_1d(variables.get("unittext", [])))]
    kinds = np.where(present, table("unittextmap", 0), 0).astype(int).clip(0)
    if any(len(set(values[channel, own])) > 1 for values in (rates, kinds) for channel, own in enumerate(present)):
        raise ValueError("its blocks differ in their rates or units; export them one by one")
    seconds = np.max(np.where(present, (stops - starts) / np.where(rates > 0, rates, np.inf), 0), axis=0)
    began = _DAY * np.resize(variables.get("blocktimes", np.nan), len(seconds))
    own_rates = np.where(present, rates, 0).max(axis=1)

    def blocks(chosen: list[int]) -> Iterator[np.ndarray]:
        fs = own_rates[chosen[0]]
        for block, duration in enumerate(seconds):
            if block:
                pause = began[block] - began[block - 1] - seconds[block - 1]
                yield from gap(len(chosen), pause_samples(pause, seconds[:block].sum(), fs, notes))
            values = np.full((len(chosen), round(duration * fs)), np.nan)
            for row, i in zip(values, chosen, strict=True):
                own = data[starts[i, block] : stops[i, block]][: len(row)] if present[i, block] else data[:0]
                row[: len(own)] = (own + offsets[i, block]) * gains[i, block]
            yield values

    units = [unit_names[kind] for kind in kinds.max(axis=1)]
    return Contents(names, units, [float(rate) or None for rate in own_rates], blocks, notes, float(seconds.sum()))
