"""Fit an even time base to a column of times, which may be rounded, jitter, drift, skip rows or arrive in bursts."""

from typing import NamedTuple

import numpy as np

from .recording import Refusal

_PLAUSIBLE_RATES = (30.0, 25_000.0)  # hertz; the range is narrower than the factor between two units
_USUAL_UNITS = (1.0, 1e-3, 1e-6, 1e-9)  # seconds
_SLOWEST_RATE = 100.0  # hertz, at which a recording can be analysed
_LONGEST_GAPS = 20  # the gaps together, as a multiple of the rows that are present
_LONGEST_BURST = 2000  # rows
_MOST_JITTER = 20  # steps
_LEAST_SLIPS, _SLIP_SCATTER = 3, 0.1  # of a rounded clock: its slips, and the relative scatter of the rows between them
_MOST_DRIFT, _DRIFT_ROWS = 0.01, 200  # the relative error of a clock's rate, and the rows over which it is measured


class UnusableTimes(Refusal):
    """A time column shows neither a sampling rate nor where rows were lost."""


class Axis(NamedTuple):
    """A column of times or of sample numbers, which gives each row its place.

    Attributes:
        column: its index in the table.
        step: the usual difference between rows, in the column's unit.
        limit: a larger difference is a gap. It is infinite for times that arrive in bursts.
        period: the value at which a counter starts again, or zero.
        drift: how far the clock wanders from an even time base, in steps.
    """

    column: int
    step: float
    limit: float
    period: float = 0
    drift: float = 0


def rises(column: np.ndarray, named: bool) -> bool:
    """Return whether a column rises as time does. The test is looser if it is `named` as a time.

    Times may be rounded so coarsely that most steps are zero.
    """
    steps = np.diff(column[np.isfinite(column)])
    if not np.any(steps > 0) or np.mean(steps < 0) > (0.45 if named else 0.01):
        return False
    evenly = not np.any(steps < 0) and all(
        np.mean(part > 0) > 0.04 for part in np.array_split(steps, min(len(steps), 10))
    )
    return bool(named or evenly or np.mean(steps > 0) > 0.97)


def counts_up(column: np.ndarray) -> bool:
    """Return whether a column is a counter: it goes up in ones, though it may skip or start again."""
    steps = np.diff(column[np.isfinite(column)])
    return bool(len(steps) and np.mean(steps == 1) > 0.85 and np.all(np.abs(steps) >= 1))


def filled(time: np.ndarray) -> np.ndarray:
    """Return the times with the missing ones interpolated."""
    rows, known = np.arange(len(time)), np.isfinite(time)
    if known.all() or known.sum() < 2:
        return time
    usual = np.median(np.diff(time[known]) / np.diff(rows[known]))
    return np.asarray(usual * rows + np.interp(rows, rows[known], time[known] - usual * rows[known]))


def fit_clock(column: int, time: np.ndarray) -> Axis:
    """Find the step between rows, and the step above which rows were lost.

    Raises:
        ValueError: if the times go back, jump too far, or are not evenly spaced.
    """
    time = filled(time)
    steps, rows, drifting = np.diff(time), np.arange(len(time)), None
    low, middle, high = np.quantile(steps, [0.02, 0.5, 0.98])
    if high - low < 0.5 * middle and _only_rounded(steps, middle):
        return Axis(column, float(middle), 2.5 * middle, drift=np.ptp(time - middle * rows) / middle)
    # First assume rounded or jittering times, whose spread of steps is not a gap. Then assume exact times.
    for spread, limit in ((high - low, high + 0.5 * steps[steps <= high].mean()), (0.0, 1.5 * middle)):
        step = steps[steps <= limit].mean()
        if step > 0 and steps.sum() / step <= _LONGEST_GAPS * len(time) and steps.min() >= 0:
            slots = np.concatenate([[0], np.cumsum(np.where(steps <= limit, 1, np.round(steps / step)))])
            step = _slope(slots, time)
            in_bursts = np.sum(steps > limit) > 5 and slots[-1] > 2 * len(time)
            if (low == 0 or steps.min() > 0) and not in_bursts:
                error, allowed = time - step * slots, 1.05 * spread + 0.5 * step
                if np.ptp(error) <= allowed:
                    return Axis(column, float(step), limit)
                if drifting is None and _drifts(error, allowed, step):
                    drifting = Axis(column, float(step), limit, drift=np.ptp(error) / step)
    if drifting:
        return drifting
    step = _slope(rows, time)
    if abs(middle) < 0.5 * step and np.ptp(time - step * rows) < min(_LONGEST_BURST, len(time) / 4) * step:
        return Axis(column, float(step), np.inf)
    if np.ptp(time - step * rows) > _MOST_JITTER * step:  # a smaller step back is jitter, not a restart
        require_order(time, 0)
    if steps.sum() > _LONGEST_GAPS * len(time) * middle > 0:
        raise ValueError(f"its time jumps by {steps.max():g} after data row {steps.argmax() + 1}; split it there")
    row = int(np.argmax(np.abs(steps - middle) > 0.25 * middle))
    raise UnusableTimes(
        f"its times are not evenly spaced: {time[row]:g} is followed by {time[row + 1]:g} at data row {row + 2}",
        "remove repeated rows, or drop the time column and pass --fs (fs= in Python)",
    )


def _only_rounded(steps: np.ndarray, tick: float) -> bool:
    """Return whether a clock that ticks once a row slips by one tick at regular intervals. Lost rows are irregular."""
    slips = np.flatnonzero(np.abs(steps - tick) > 0.5 * tick)
    if len(slips) < _LEAST_SLIPS or np.abs(steps - tick).max() > 1.5 * tick or np.ptp(steps[slips]) > 0.5 * tick:
        return False
    apart = np.diff([0, *slips, len(steps)])
    return bool(apart.max() <= (1 + _SLIP_SCATTER) * apart[1:-1].min() + 1)


def _drifts(error: np.ndarray, allowed: float, step: float) -> bool:
    """Return whether a clock's error grows slowly. Lost rows or a change of rate make it grow fast."""
    parts = np.array_split(error, max(len(error) // _DRIFT_ROWS, 1))
    return len(parts) > 1 and all(np.ptp(part) <= allowed + _MOST_DRIFT * len(part) * step for part in parts)


def _slope(slots: np.ndarray, time: np.ndarray) -> float:
    """Return the slope of the least-squares line. If rows come in bursts, only the first row of each is fitted."""
    steps = np.diff(time)
    firsts = np.flatnonzero(steps > 4 * steps.mean()) + 1
    rows = firsts if len(firsts) > 2 and 2 * np.median(steps) < steps.mean() else slice(None)
    return float(np.polyfit(slots[rows], time[rows] - time[0], 1)[0])


def require_order(time: np.ndarray, first_row: int) -> None:
    """Raise a `ValueError` that names the first row at which time goes back."""
    for row in np.flatnonzero(np.diff(time) < 0)[:1]:
        raise ValueError(
            f"its time goes back from {time[row]:g} to {time[row + 1]:g} at data row {first_row + row + 2}; "
            "sort or split it"
        )


def rate_of(step: float, unit: float | None, samples: float) -> float | None:
    """Return the sampling rate in hertz, if the unit of time is stated or only one unit gives a plausible rate.

    Args:
        step: the time between rows, in the column's unit.
        unit: that unit in seconds, or None if it is not stated.
        samples: over how many samples the step was measured. The rate is rounded to whole hertz if they allow it.
    """
    if unit is None:
        slowest, fastest = _PLAUSIBLE_RATES
        unit = next((usual for usual in _USUAL_UNITS if slowest <= 1 / (step * usual) <= fastest), None)
        if unit is None or abs(step - 1) < 1e-9:  # a step of one may be a count of samples
            return None
        in_minutes = _rounded(1 / (60 * step), samples)
        if unit == 1 and in_minutes >= _SLOWEST_RATE and in_minutes.is_integer():  # 15 kHz, or 250 Hz in minutes
            return None
    return _rounded(1 / (step * unit), samples)


def _rounded(rate: float, samples: float) -> float:
    return float(round(rate)) if abs(rate - round(rate)) * samples < 0.25 * rate else float(f"{rate:.8g}")
