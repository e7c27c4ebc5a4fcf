"""Columns of numbers to channels: find the time column, take the rate from it, and open its gaps."""

import re

import numpy as np

from .recording import Contents, require_within_limit

_SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "second": 1.0, "seconds": 1.0, "min": 60.0, "minutes": 60.0}
_SECONDS |= dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3) | {"ns": 1e-9}
_SECONDS |= dict.fromkeys(("us", "µs", "μs", "usec", "microseconds"), 1e-6)
_TIME_WORDS = {"time", "times", "timestamp", "timestamps", "datetime", "elapsed", "zeit", "temps", "tiempo", "tempo"}
_INDEX = re.compile(
    r"#|n|i|no\.?|nr\.?|idx|index|row|unnamed: 0|samples?[ _]?(#|no\.?|number|index|interval)?", re.IGNORECASE
)
_PLAUSIBLE_RATES = (30.0, 25_000.0)  # narrower than the factor between two units, so at most one unit fits
_LONGEST_GAPS = 20  # times the rows that are there


def is_time_unit(text: str) -> bool:
    """Whether a header cell is a unit of time, or a clock format."""
    return text.lower() in _SECONDS or bool(re.fullmatch(r"(h+:)?m+:s+([.,]\w+)?|samples?", text, re.IGNORECASE))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_time(name: str) -> bool:
    """Whether a column's name says that it holds time."""
    words = _words(name)
    bare = bool(words) and not re.search(r"\d", name) and all(word in _SECONDS or word in ("t", "tm") for word in words)
    return bare or bool(_TIME_WORDS & set(words))


def from_columns(
    columns: list[np.ndarray], names: list[str], units: list[str], rate: float | None, notes: tuple[str, ...] = ()
) -> Contents:
    """``rate`` is what the file says outside its columns. An empty name is replaced by the channel's number."""
    if len(columns[0]) < 2:
        raise ValueError("it has fewer than two rows of numbers")
    clocks = [
        i for i, name in enumerate(names) if (is_time(name) or is_time_unit(units[i])) and _rises(columns[i], 0.5, name)
    ]
    counters = [
        i
        for i, name in enumerate(names)
        if i not in clocks and (i < 2 or _INDEX.fullmatch(name)) and _counts(columns[i], name)
    ]
    for i, name in enumerate(names):
        if i not in clocks and _TIME_WORDS & set(_words(name)):
            raise ValueError(f"its time column {name!r} does not rise; sort the rows by time, or remove the column")
    if not clocks and len(columns) > 1 and len(counters) < len(columns) - 1:
        clocks = [i for i in (0, 1) if i == len(counters) and _rises(columns[i], 0.97, names[i])]
    leads = [i for i in range(len(columns)) if i not in clocks + counters]
    if not leads:
        raise ValueError("it holds only times or sample numbers, and no signal; it may be a list of beats")

    slots, warnings = np.arange(len(columns[0])), list(notes)
    for axis in (clocks + counters)[:1]:
        slots, step = _slots(columns[axis])
        found = _rate(step, names[axis], units[axis], slots[-1]) if clocks else None
        if rate and found and abs(found / rate - 1) > 1e-2:
            warnings.append(f"it states a rate of {rate:g} Hz, but its time column gives {found:g} Hz")
            rate = found = None
        rate = rate or found
        if missing := int(slots[-1]) + 1 - len(slots):
            first = columns[axis][np.argmax(np.diff(slots) > 1)]
            warnings.append(f"{missing} rows are missing, the first after time {first:g}; they are left as a gap")
    require_within_limit((int(slots[-1]) + 1) * len(leads))

    def load(chosen: list[int]) -> np.ndarray:
        signals = np.full((len(chosen), slots[-1] + 1), np.nan)
        for row, index in enumerate(chosen):
            signals[row, slots] = columns[leads[index]]
        return signals

    labels = [names[i] or str(number + 1) for number, i in enumerate(leads)]
    return Contents(labels, [units[i] for i in leads], [rate] * len(leads), load, warnings)


def _rises(column: np.ndarray, share: float, name: str) -> bool:
    """Whether nearly no step goes back; a named time column may be rounded so coarsely that many steps are zero."""
    steps = np.diff(column[np.isfinite(column)])
    if not len(steps) or np.mean(steps < 0) > (0.2 if is_time(name) else 0.01):
        return False
    return bool(np.mean(steps > 0) > (0 if is_time(name) else share))


def _counts(column: np.ndarray, name: str) -> bool:
    steps = np.diff(column)
    return bool(np.mean(steps == 1) > 0.9 and np.all(steps > 0)) and not is_time(name)


def _slots(time: np.ndarray) -> tuple[np.ndarray, float]:
    """Each row's sample number, and the step. The times may be rounded, or skip rows."""
    rows, known = np.arange(len(time)), np.isfinite(time)
    if not known.all():
        usual = np.median(np.diff(time[known]) / np.diff(rows[known]))
        time = usual * rows + np.interp(rows, rows[known], time[known] - usual * rows[known])
    steps = np.diff(time)
    if (steps < 0).any():
        row = int(np.argmax(steps < 0))
        raise ValueError(
            f"its time goes back from {time[row]:g} to {time[row + 1]:g} at data row {row + 2}; sort or split it"
        )
    low, middle, high = np.quantile(steps, [0.02, 0.5, 0.98])
    # First as times that are rounded or jitter, where the spread of the steps is no gap; then as exact ones.
    for spread, limit in ((high - low, high + 0.5 * steps[steps <= high].mean()), (0.0, 1.5 * middle)):
        regular = steps <= limit
        step = steps[regular].mean()
        if step > 0 and steps.sum() / step > _LONGEST_GAPS * len(time):
            raise ValueError(f"its time jumps by {steps.max():g} after data row {steps.argmax() + 1}; split it there")
        if step > 0:
            slots = np.concatenate([[0], np.cumsum(np.where(regular, 1, np.round(steps / step)))]).astype(np.int64)
            step = np.polyfit(slots, time - time[0], 1)[0]
            drift = np.ptp(time - step * slots)
            if drift <= 1.05 * spread + 0.5 * step and (low == 0 or (steps > 0).all()):
                return slots, float(step)
    row = int(np.argmax(np.abs(steps - middle) > 0.25 * middle))
    raise ValueError(
        f"its times are not evenly spaced: {time[row]:g} is followed by {time[row + 1]:g} at data row {row + 2}; "
        "remove repeated rows, or drop the time column and pass --fs"
    )


def _rate(step: float, name: str, unit: str, samples: int) -> float | None:
    """The rate, if the unit of time is stated or only one makes sense. A bare step of one may be a sample count."""
    stated = [_SECONDS[word] for word in (unit.lower(), *_words(name)) if word in _SECONDS]
    if not stated and abs(step - 1) < 1e-9:
        return None
    fitting = stated[:1] or [
        u for u in (1.0, 1e-3, 1e-6) if _PLAUSIBLE_RATES[0] <= 1 / (step * u) <= _PLAUSIBLE_RATES[1]
    ]
    if not fitting:
        return None
    rate = 1 / (step * fitting[0])
    return float(round(rate)) if abs(rate - round(rate)) * samples < 0.25 * rate else float(f"{rate:.8g}")
