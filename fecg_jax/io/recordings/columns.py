"""Turn columns of numbers into channels: find the time column, take the rate from it, and leave gaps for lost rows.

Text files, spreadsheets, arrays with a time vector and DataFrames are all read here.
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .clocks import Axis, UnusableTimes, counts_up, filled, fit_clock, rate_of, require_order, rises
from .gaps import with_gaps
from .recording import Contents, require_within_limit
from .units import has_other_tick, has_time_word, is_time, is_time_unit, may_be_time, time_unit

_INDEX = re.compile(
    r"#|n|i|no\.?|nr\.?|idx|index|row|n?seq|counter|unnamed: 0|samples?[ _]?(#|no\.?|number|index|interval)?",
    re.IGNORECASE,
)


class Table(NamedTuple):
    """Named columns of numbers.

    Attributes:
        chunks: yields the values from the first row on, as `(columns, rows)`.
        names: the name of each column, or "".
        units: the unit of each column, or "".
        rate: the sampling rate in hertz, if it is stated outside the columns.
        notes: the warnings so far.
        rows: the approximate number of rows.
    """

    chunks: Callable[[], Iterator[np.ndarray]]
    names: list[str]
    units: list[str]
    rate: float | None
    notes: list[str]
    rows: float


def from_table(table: Table) -> Contents:
    """Return the channels of a table. A column with no name is given its number.

    The first chunk decides which column is the time, and what its step is.

    Raises:
        ValueError: if the table holds no signal, or its times cannot be read.
    """
    first, names, units, notes = next(table.chunks()), table.names, table.units, table.notes
    if first.shape[-1] < 2:
        raise ValueError("it has fewer than two rows of numbers")
    clocks, counters = _axes(first, names, units)
    leads = [i for i, name in enumerate(names) if i not in clocks + counters and not has_time_word(name)]
    if not leads:
        raise ValueError("it holds only times or sample numbers, and no signal; it may be a list of beats")
    axis, rate, no_rate = None, table.rate, ""
    if clocks:
        axis = fit_clock(clocks[0], first[clocks[0]])
        rate, no_rate = _rate(table, axis, first[axis.column])
    if counters and (axis is None or axis.limit == np.inf):
        values = first[counters[0]][np.isfinite(first[counters[0]])]
        axis = Axis(counters[0], 1, 1.5, np.ptp(values) + 1 if np.any(np.diff(values) < 0) else 0)

    def blocks(chosen: list[int]) -> Iterator[np.ndarray]:
        columns = [leads[i] for i in chosen]
        return (chunk[columns] for chunk in table.chunks()) if axis is None else _placed(table, axis, columns)

    labels = [names[i] or str(number + 1) for number, i in enumerate(leads)]
    seconds = table.rows / rate if rate else 0
    return Contents(labels, [units[i] for i in leads], [rate] * len(leads), blocks, notes, seconds, no_rate)


def _rate(table: Table, axis: Axis, time: np.ndarray) -> tuple[float | None, str]:
    """Return the rate that the table states or its times give, or else None and the cause. Warn about the clock."""
    in_bursts, rate, name, unit = axis.limit == np.inf, table.rate, table.names[axis.column], table.units[axis.column]
    samples = np.ptp(time[np.isfinite(time)]) / axis.step
    reliable = samples * (0.01 if in_bursts else 1) / (1 + 4 * axis.drift)
    found = None if has_other_tick(f"{name} ({unit})") else rate_of(axis.step, time_unit(name, unit), reliable)
    cause = f"the unit of its times, which rise by {axis.step:.4g}, is unclear (label the column as in 'time (min)')"
    if rate and found and abs(found / rate - 1) > (5e-2 if in_bursts else 1e-2):
        cause = f"it states a rate of {rate:g} Hz, but its time column gives {found:g} Hz"
        table.notes.append(cause)
        rate = found = None
    if axis.drift:
        table.notes.append(f"its clock drifts by {axis.drift:.2g} samples; the rows are taken as evenly spaced")
    if in_bursts and not table.rate:
        table.notes.append("its times come in bursts, so the rows are taken as evenly spaced, at their mean rate")
    return rate or found, "" if rate or found else cause


def signal_columns(first: np.ndarray, names: list[str], units: list[str]) -> list[int]:
    """Return the columns that are neither times nor counters, for a live source, whose rows are taken in order."""
    readable = [i for i, name in enumerate(names) if not has_time_word(name)]
    if len(readable) < len(names):
        return [i for i in readable if not counts_up(first[i])]
    clocks, counters = _axes(first, names, units)
    return [i for i in readable if i not in clocks + counters]


def _axes(columns: np.ndarray, names: list[str], units: list[str]) -> tuple[list[int], list[int]]:
    """Return the indices of the time columns, and of the columns that count samples."""
    named = [is_time(name) or is_time_unit(unit) for name, unit in zip(names, units, strict=True)]
    clocks = [i for i, name in enumerate(names) if named[i] and rises(columns[i], is_time(name))]
    if not any(map(has_time_word, names)):
        clocks += [i for i, name in enumerate(names) if not named[i] and may_be_time(name) and _is_clock(columns[i])]
    counters = [
        i
        for i, name in enumerate(names)
        if i not in clocks and (i < 2 or _INDEX.fullmatch(name)) and not is_time(name) and counts_up(columns[i])
    ]
    if not clocks and (name := next(filter(has_time_word, names), None)):
        raise UnusableTimes(f"its time column {name!r} does not rise", "sort the rows by time, or remove the column")
    if not clocks and len(counters) < min(len(columns) - 1, 2) and rises(columns[len(counters)], False):
        clocks = [len(counters)]
    return clocks, counters


def _is_clock(values: np.ndarray) -> bool:
    """Return whether a column rises in nearly every row. A count of epochs or of minutes does not."""
    return bool(np.mean(np.diff(values) > 0) > 0.9)


def _placed(table: Table, axis: Axis, columns: list[int]) -> Iterator[np.ndarray]:
    """Yield the chosen columns, with a gap wherever the axis skips rows."""
    last, rows, missing, since = np.empty(0), 0, 0, 0.0
    for chunk in (chunk for chunk in table.chunks() if chunk.size):
        time = np.concatenate([last, chunk[axis.column]])
        time = np.where(np.isfinite(time), time, np.nan) if axis.period else filled(time)
        steps = np.diff(time) % axis.period if axis.period else np.diff(time)
        if axis.limit < np.inf and not axis.period:
            require_order(time, rows - len(last))
        skips = np.flatnonzero(steps > axis.limit).tolist()
        gaps = {at + 1 - len(last): round(steps[at] / axis.step) - 1 for at in skips}
        if skips and not missing:
            since = time[skips[0]]
        missing += sum(gaps.values())
        require_within_limit((rows + missing) * len(columns))
        yield from with_gaps([chunk[columns]], gaps)
        last, rows = time[-1:], rows + chunk.shape[1]
    if missing:
        table.notes.append(f"{missing} rows are missing, the first after time {since:g}; they are left as a gap")
