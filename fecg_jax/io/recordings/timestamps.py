"""Convert clock times, with or without dates, to seconds that run on past midnight."""

import re
from contextlib import suppress
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_TIME = r"(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)"
_HALF_DAY, _UTC_OFFSET = r"\s?(?i:([ap])\.?\s?m\b\.?)", r"\s?(?:Z|UTC|GMT)?(?:([-+])(\d\d?):?(\d\d)?)?"
_DATE = r"(?:\d{1,4}[-/.]\d{1,2}[-/.]|\d{1,4}[- ][A-Za-z]{3,9}[- ]|[A-Za-z]{3,9} \d\d?,? )\d{1,4}"
_DAY_AFTER = r"\d\d?/\d\d?/\d{4}|\d+(?=\])"  # WFDB's tools put the date, or the number of the day, after the time
CLOCK = re.compile(rf"\[?{_TIME}(?:{_HALF_DAY})?{_UTC_OFFSET}(?: (?:{_DAY_AFTER}))?\]?")
DATE, DATE_AND_TIME = re.compile(_DATE), re.compile(rf"{_DATE},?[T ]\d+:\d+.*")
_SUMMER_TIME = r"\b(?:[A-Z]{1,2}DT|[CEW]EST|BST|MESZ)\b"  # named time zones that are an hour ahead
_DATE_FORMATS = [
    order.format(year=year, month=month)
    for order in ("{year} {month} %d", "%d {month} {year}", "{month} %d {year}")
    for year in ("%Y", "%y")
    for month in ("%m", "%b")
]
_HOUR, _DAY = 3600, 86_400  # seconds
_MOMENT = 60  # seconds; rows that are closer than this follow each other


class Clock:
    """Reads a column of clock times, a chunk of rows at a time."""

    def __init__(self) -> None:
        self._last: tuple[float, str] | None = None  # the time of day and the date of the last row
        self._added = 0.0  # the seconds that were added to that time of day

    def seconds(self, cells: "pd.Series", dates: "pd.Series | None") -> np.ndarray:
        """Return the seconds since the first row's midnight, or NaN. Dates in the cells come before other `dates`."""
        seconds, period = _time_of_day(cells)
        own = cells.str.extract(rf"^({_DATE})|:\S+ ({_DAY_AFTER})")
        days = own[0].fillna(own[1])
        days = days if days.notna().any() or dates is None else dates
        if not (known := np.isfinite(seconds)).any():
            return seconds
        times, days = seconds[known], days.ffill().fillna("").to_numpy(object)[known]
        time_before, day_before = self._last or (times[0], days[0])
        steps, earlier = np.diff(times, prepend=time_before), np.append([day_before], days[:-1])
        # The clock starts again, or jitters back across the moment at which it did.
        jumps = period * (1.0 * (steps < -period / 2) - ((steps > period - _MOMENT) & (steps < period)))
        for row in np.flatnonzero((days != earlier) & (earlier != "")):
            # A 12-hour clock with no AM or PM goes on from 11:59 to 12:00 at midnight.
            is_midnight = 0 <= times[row] - _DAY / 2 < steps[row] < _MOMENT
            jumps[row] = _DAY * (_days_between(earlier[row], days[row]) - is_midnight)
        added = self._added + np.cumsum(jumps)
        self._last, self._added, seconds[known] = (times[-1], days[-1]), added[-1], times + added
        return seconds


def _time_of_day(cells: "pd.Series") -> tuple[np.ndarray, int]:
    """Return the time of day in seconds, in UTC if its offset is given, and the period of the clock."""
    import pandas as pd

    parts = cells.str.extract(rf"{_TIME}(?![\d:])(?:{_HALF_DAY})?{_UTC_OFFSET}").astype("string")

    def number(group: int) -> np.ndarray:
        return np.asarray(pd.to_numeric(parts[group].str.replace(",", ".")).to_numpy(float, na_value=np.nan))

    hours, half, sign = number(0), parts[3].str.lower().fillna("").to_numpy(), parts[4].fillna("").to_numpy()
    on_a_dial = not (half != "").any() and np.all(np.isnan(hours) | ((hours >= 1) & (hours <= 12)))  # 1 may follow 12
    hours = np.where(half != "", hours % 12 + 12 * (half == "p"), hours)
    offset = np.where(sign == "-", -1, 1) * (_HOUR * np.nan_to_num(number(5)) + 60 * np.nan_to_num(number(6)))
    offset = offset + _HOUR * cells.str.contains(_SUMMER_TIME).to_numpy(bool) * (sign == "")
    period = _HOUR if np.isnan(hours).all() else _DAY // 2 if on_a_dial else _DAY
    return _HOUR * np.nan_to_num(hours) + 60 * number(1) + number(2) - offset, period


def _days_between(earlier: str, later: str) -> int:
    """Count the days between two dates. If day and month could be either way round, the nearer reading is taken."""
    if earlier.isdecimal() and later.isdecimal():
        return int(later) - int(earlier)
    dates = [" ".join(re.findall(r"\d+|(?<![A-Za-z])[A-Za-z]{3}", date)[:3]) for date in (earlier, later)]
    readings = []
    for form in _DATE_FORMATS:
        with suppress(ValueError):
            readings.append((datetime.strptime(dates[1], form) - datetime.strptime(dates[0], form)).days)
    if not readings:
        raise ValueError(
            f"its date changes from {earlier!r} to {later!r}, which cannot be read; write it as 2024-05-31"
        )
    return min(readings, key=lambda days: (abs(days), days < 0))
