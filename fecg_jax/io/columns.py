"""Columns of numbers to channels: find the time column, take the rate from it, and open its gaps."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..recordings.labels import SECONDS, TIME_WORDS, is_time, is_time_unit, words_of
from ..recordings.recording import Contents, gap, require_within_limit

_INDEX = re.compile(
    r"#|n|i|no\.?|nr\.?|idx|index|row|n?seq|counter|unnamed: 0|samples?[ _]?(#|no\.?|number|index|interval)?",
    re.IGNORECASE,
)
_PLAUSIBLE_RATES = (30.0, 25_000.0)  # narrower than the factor between two units, so at most one unit fits
_LONGEST_GAPS = 20  # times the rows that are there
_LONGEST_BURST = 2000  # rows
_LEAST_SLIPS, _SLIP_SCATTER = 3, 0.1  # of a rounded clock, and the relative scatter of the rows between them
_MOST_DRIFT, _DRIFT_ROWS = 0.01, 200  # the relative error of a clock's rate, and the rows over which it is measured


class Table(NamedTuple):
    """Named columns. ``chunks`` yields ``(columns, rows)`` from the start, and ``rate`` is what the file says apart."""

    chunks: Callable[[], Iterator[np.ndarray]]
    names: list[str]
    units: list[str]
    rate: float | None
    notes: list[str]
    rows: float


class _Axis(NamedTuple):
    """A column that places the rows. A step of more than ``limit`` is a gap, and a counter wraps at ``period``.

    A clock may wander from an even time base by ``drift`` steps.
    """

    column: int
    step: float
    limit: float
    period: float = 0
    drift: float = 0


def from_table(table: Table) -> Contents:
    """The channels of a table. An empty name is replaced by the channel's number. The first chunk sets the axis."""
    first, names, units, notes = next(table.chunks()), table.names, table.units, table.notes
    if first.shape[1] < 2:
        raise ValueError("it has fewer than two rows of numbers")
    clocks, counters = _axes(first, names, units)
    leads = [i for i in range(len(first)) if i not in clocks + counters]
    if not leads:
        raise ValueError("it holds only times or sample numbers, and no signal; it may be a list of beats")
    axis, rate = None, table.rate
    if clocks:
        axis = _fit(clocks[0], first[clocks[0]])
        span = np.ptp(first[axis.column][np.isfinite(first[axis.column])]) / axis.step
        found = _rate(
            axis.step,
            names[axis.column],
            units[axis.column],
            span * (1 if axis.limit < np.inf else 0.01) / (1 + 4 * axis.drift),
        )
        if rate and found and abs(found / rate - 1) > (1e-2 if axis.limit < np.inf else 5e-2):
            notes.append(f"it states a rate of {rate:g} Hz, but its time column gives {found:g} Hz")
            rate = found = None
        rate = rate or found
        if axis.drift:
            notes.append(f"its clock drifts by {axis.drift:.2g} samples; the rows are taken as evenly spaced")
        if axis.limit == np.inf and not table.rate:
            notes.append("its times come in bursts, so the rows are taken as evenly spaced, at their mean rate")
    if counters and (axis is None or axis.limit == np.inf):
        values = first[counters[0]][np.isfinite(first[counters[0]])]
        axis = _Axis(counters[0], 1, 1.5, np.ptp(values) + 1 if np.any(np.diff(values) < 0) else 0)

    def blocks(chosen: list[int]) -> Iterator[np.ndarray]:
        columns = [leads[i] for i in chosen]
        return (chunk[columns] for chunk in table.chunks()) if axis is None else _placed(table, axis, columns)

    labels = [names[i] or str(number + 1) for number, i in enumerate(leads)]
    seconds = table.rows / rate if rate else 0
    return Contents(labels, [units[i] for i in leads], [rate] * len(leads), blocks, notes, seconds)


def signal_columns(first: np.ndarray, names: list[str], units: list[str]) -> list[int]:
    """The columns that are neither times nor counts, for rows that need no placing."""
    readable = [i for i, name in enumerate(names) if not TIME_WORDS & set(words_of(name))]
    if len(readable) < len(names):
        return [i for i in readable if not _counts(first[i])]
    clocks, counters = _axes(first, names, units)
    return [i for i in readable if i not in clocks + counters]


def _axes(columns: np.ndarray, names: list[str], units: list[str]) -> tuple[list[int], list[int]]:
    """Which columns are times, and which count the samples."""
    named = [is_time(name) or is_time_unit(unit) for name, unit in zip(names, units, strict=True)]
    clocks = [i for i, name in enumerate(names) if named[i] and _rises(columns[i], is_time(name))]
    counters = [
        i
        for i, name in enumerate(names)
        if i not in clocks and (i < 2 or _INDEX.fullmatch(name)) and not is_time(name) and _counts(columns[i])
    ]
    for i, name in enumerate(names):
        if i not in clocks and TIME_WORDS & set(words_of(name)):
            raise ValueError(f"its time column {name!r} does not rise; sort the rows by time, or remove the column")
    if not clocks and len(counters) < min(len(columns) - 1, 2) and _rises(columns[len(counters)], False):
        clocks = [len(counters)]
    return clocks, counters


def _rises(column: np.ndarray, named: bool) -> bool:
    """Whether nearly no step goes back. Times may be rounded so coarsely that most steps are zero."""
    steps = np.diff(column[np.isfinite(column)])
    if not np.any(steps > 0) or np.mean(steps < 0) > (0.45 if named else 0.01):
        return False
    evenly = not np.any(steps < 0) and all(
        np.mean(part > 0) > 0.04 for part in np.array_split(steps, min(len(steps), 10))
    )
    return bool(named or evenly or np.mean(steps > 0) > 0.97)


def _counts(column: np.ndarray) -> bool:
    """Whether it goes up in ones. It may skip, and wrap round."""
    steps = np.diff(column[np.isfinite(column)])
    return bool(len(steps) and np.mean(steps == 1) > 0.85 and np.all(np.abs(steps) >= 1))


def _filled(time: np.ndarray) -> np.ndarray:
    rows, known = np.arange(len(time)), np.isfinite(time)
    if known.all() or known.sum() < 2:
        return time
    usual = np.median(np.diff(time[known]) / np.diff(rows[known]))
    return np.asarray(usual * rows + np.interp(rows, rows[known], time[known] - usual * rows[known]))


def _fit(column: int, time: np.ndarray) -> _Axis:
    """The step of times that may be rounded, jitter, skip rows, or be those at which bursts of rows arrived."""
    time = _filled(time)
    steps, rows, drifting = np.diff(time), np.arange(len(time)), None
    low, middle, high = np.quantile(steps, [0.02, 0.5, 0.98])
    if high - low < 0.5 * middle and _only_rounded(steps, middle):
        return _Axis(column, float(middle), 2.5 * middle, drift=np.ptp(time - middle * rows) / middle)
    # First as times that are rounded or jitter, where the spread of the steps is no gap; then as exact ones.
    for spread, limit in ((high - low, high + 0.5 * steps[steps <= high].mean()), (0.0, 1.5 * middle)):
        step = steps[steps <= limit].mean()
        if step > 0 and steps.sum() / step <= _LONGEST_GAPS * len(time) and steps.min() >= 0:
            slots = np.concatenate([[0], np.cumsum(np.where(steps <= limit, 1, np.round(steps / step)))])
            step = _slope(slots, time)
            in_bursts = np.sum(steps > limit) > 5 and slots[-1] > 2 * len(time)
            if (low == 0 or steps.min() > 0) and not in_bursts:
                error, allowed = time - step * slots, 1.05 * spread + 0.5 * step
                if np.ptp(error) <= allowed:
                    return _Axis(column, float(step), limit)
                if drifting is None and _drifts(error, allowed, step):
                    drifting = _Axis(column, float(step), limit, drift=np.ptp(error) / step)
    if drifting:
        return drifting
    step = _slope(rows, time)
    if abs(middle) < 0.5 * step and np.ptp(time - step * rows) < min(_LONGEST_BURST, len(time) / 4) * step:
        return _Axis(column, float(step), np.inf)
    _require_order(time, 0)
    if steps.sum() > _LONGEST_GAPS * len(time) * middle > 0:
        raise ValueError(f"its time jumps by {steps.max():g} after data row {steps.argmax() + 1}; split it there")
    row = int(np.argmax(np.abs(steps - middle) > 0.25 * middle))
    raise ValueError(
        f"its times are not evenly spaced: {time[row]:g} is followed by {time[row + 1]:g} at data row {row + 2}; "
        "remove repeated rows, or drop the time column and pass --fs"
    )


def _only_rounded(steps: np.ndarray, tick: float) -> bool:
    """Whether a clock that ticks once a row slips by one tick at even intervals throughout, as lost rows would not."""
    slips = np.flatnonzero(np.abs(steps - tick) > 0.5 * tick)
    if len(slips) < _LEAST_SLIPS or np.abs(steps - tick).max() > 1.5 * tick or np.ptp(steps[slips]) > 0.5 * tick:
        return False
    apart = np.diff([0, *slips, len(steps)])
    return bool(apart.max() <= (1 + _SLIP_SCATTER) * apart[1:-1].min() + 1)


def _drifts(error: np.ndarray, allowed: float, step: float) -> bool:
    """Whether a clock's error from an even base grows only slowly, unlike that of lost rows or of a change of rate."""
    parts = np.array_split(error, max(len(error) // _DRIFT_ROWS, 1))
    return len(parts) > 1 and all(np.ptp(part) <= allowed + _MOST_DRIFT * len(part) * step for part in parts)


def _slope(slots: np.ndarray, time: np.ndarray) -> float:
    """The step of the best line. Where rows come in bursts, it goes through the first row of each."""
    steps = np.diff(time)
    firsts = np.flatnonzero(steps > 4 * steps.mean()) + 1
    rows = firsts if len(firsts) > 2 and 2 * np.median(steps) < steps.mean() else slice(None)
    return float(np.polyfit(slots[rows], time[rows] - time[0], 1)[0])


def _require_order(time: np.ndarray, first_row: int) -> None:
    for row in np.flatnonzero(np.diff(time) < 0)[:1]:
        raise ValueError(
            f"its time goes back from {time[row]:g} to {time[row + 1]:g} at data row {first_row + row + 2}; "
            "sort or split it"
        )


def _placed(table: Table, axis: _Axis, columns: list[int]) -> Iterator[np.ndarray]:
    """The columns, with a gap wherever the axis skips rows."""
    last, rows, missing, since = np.empty(0), 0, 0, 0.0
    for chunk in (chunk for chunk in table.chunks() if chunk.size):
        time = np.concatenate([last, chunk[axis.column]])
        time = np.where(np.isfinite(time), time, np.nan) if axis.period else _filled(time)
        steps = np.diff(time) % axis.period if axis.period else np.diff(time)
        if axis.limit < np.inf and not axis.period:
            _require_order(time, rows - len(last))
        start = 0
        for at in np.flatnonzero(steps > axis.limit).tolist():
            skipped, stop = round(steps[at] / axis.step) - 1, at + 1 - len(last)
            missing, since = missing + skipped, since if missing else time[at]
            require_within_limit((rows + missing) * len(columns))
            yield chunk[columns, start:stop]
            yield from gap(len(columns), skipped)
            start = stop
        yield chunk[columns, start:]
        last, rows = time[-1:], rows + chunk.shape[1]
    if missing:
        table.notes.append(f"{missing} rows are missing, the first after time {since:g}; they are left as a gap")


def _rate(step: float, name: str, unit: str, samples: float) -> float | None:
    """The rate, if the unit of time is stated or only one makes sense. A bare step of one may be a sample count."""
    stated = [SECONDS[word] for word in (*words_of(unit)[:1] * (":" not in unit), *words_of(name)) if word in SECONDS]
    if not stated and abs(step - 1) < 1e-9:
        return None
    fitting = stated[:1] or [
        u for u in (1.0, 1e-3, 1e-6) if _PLAUSIBLE_RATES[0] <= 1 / (step * u) <= _PLAUSIBLE_RATES[1]
    ]
    if not fitting:
        return None
    rate = 1 / (step * fitting[0])
    return float(round(rate)) if abs(rate - round(rate)) * samples < 0.25 * rate else float(f"{rate:.8g}")
