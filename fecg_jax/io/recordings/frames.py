"""The channels of a pandas DataFrame. Its columns are read by the same code as those of a text file."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .cells import PADDING, dates_in, decimal_mark, numbers_in
from .clocks import UnusableTimes, counts_up
from .columns import Table, from_table
from .recording import Contents
from .units import is_time, is_time_unit, may_be_time, split_unit

_SAMPLE_ROWS = 400  # of a column of text, from which its kind is judged
_FEWEST_VALUES = 10  # distinct numbers, below which a column of text holds labels and not a signal

_Column = tuple[str, str, np.ndarray]  # a name, a unit and the values


def from_frame(frame: pd.DataFrame, fs: float | None) -> Contents:
    """Return the channels of a DataFrame. A time column or the index gives the sampling rate and the gaps.

    If `fs` is given, times that show no even spacing are ignored, with a warning.
    """
    dates = dates_in(frame)
    columns = [column for label, values in frame.items() if (column := _column(label, values, dates))]
    if not columns:
        kinds = sorted({*map(str, frame.dtypes)})
        raise ValueError(f"none of its columns holds numbers: their types are {kinds}")
    if index := _index(frame.index):
        columns.insert(0, index)
    try:
        return from_table(_table(columns, []))
    except UnusableTimes as error:
        if fs is None:
            raise
        signals = [(name, unit, values) for name, unit, values in columns if not (is_time(name) or is_time_unit(unit))]
        return from_table(_table(signals, [f"{error.cause}; the rows are taken as evenly spaced at {fs:g} Hz"]))


def _table(columns: list[_Column], notes: list[str]) -> Table:
    values = np.array([values for _, _, values in columns])
    names, units = [name for name, _, _ in columns], [unit for _, unit, _ in columns]
    return Table(lambda: iter([values]), names, units, None, notes, values.shape[-1])


def _column(label: Hashable, values: pd.Series, dates: pd.Series | None = None) -> _Column | None:
    """Return a column as numbers, with dates and clock times in seconds, or None if it holds something else."""
    # A header may have several rows, such as a name above a unit.
    first, *others = (str(part).strip(PADDING) for part in (label if isinstance(label, tuple) else [label]))
    name, unit = split_unit(f"{first} ({others[-1]})" if others else first)
    if values.dtype.kind in "fiu":
        return name, unit, values.to_numpy(float, na_value=np.nan)
    if values.dtype.kind in "mM":
        return name, "s", (values - values.min()).dt.total_seconds().to_numpy(float, na_value=np.nan)
    head = values.head(_SAMPLE_ROWS)
    decimal = decimal_mark([str(cell) for cell in head], default=".")
    sample, unreadable, is_clock = numbers_in(head, decimal)
    if unreadable.mean() > 0.5 or not (is_clock or len(np.unique(sample)) > _FEWEST_VALUES):
        return None
    return name, "s" if is_clock else unit, numbers_in(values, decimal, dates=dates)[0]


def _index(index: pd.Index) -> _Column | None:
    """Return the index as a column, if it holds times, or row numbers of which some were dropped."""
    if isinstance(index, pd.MultiIndex):
        levels = (_index(index.get_level_values(level)) for level in range(index.nlevels))
        return next(filter(None, levels), None)
    if is_time(str(index.name)) or index.dtype.kind in "mM":
        return _column(index.name or "time", index.to_series())
    if index.dtype.kind in "iuf" and may_be_time(str(index.name)):
        return _column(f"time {index.name}", index.to_series())
    if index.dtype.kind not in "iu":
        column = _column("time", index.to_series())
        return column if column and (column[1] == "s" or index.is_monotonic_increasing) else None
    steps = np.diff(index.to_numpy(float, na_value=np.nan))
    if not len(steps) or not steps.min() > 0 or not np.ptp(steps):
        return None
    rows = np.cumsum([0, *steps]) / steps.min()
    return ("index", "", rows) if counts_up(rows) else None
