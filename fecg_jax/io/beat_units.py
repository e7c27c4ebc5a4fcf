"""Convert beats from a file's own unit to sample indices. An unstated unit is inferred from the heart rate."""

from typing import NamedTuple

import numpy as np

SAMPLES = 0.0  # the `unit` of beats that are sample numbers
POSSIBLE_INTERVALS = (0.15, 5.0)  # seconds between beats
NAME_THE_UNIT = "name the column with its unit, such as 'sample', 'time (s)' or 'time (min)'"
_COMMON_INTERVALS = (0.25, 1.5)  # seconds: from 240 to 40 bpm
_LATEST_START = 3600.0  # seconds; a later first beat suggests a time of day or a Unix time
_FEWEST_BEATS = 5  # below which the intervals are not judged


class StoredBeats(NamedTuple):
    """Beats as a file holds them.

    Attributes:
        values: their positions.
        unit: the unit of the positions in seconds; `SAMPLES` for sample numbers; None if it is not stated.
        fs: the sampling rate in hertz, if the file gives one.
    """

    values: np.ndarray
    unit: float | None
    fs: float | None


def to_samples(beats: StoredBeats, fs: float | None, notes: list[str]) -> np.ndarray:
    """Convert beats to sorted sample indices, and warn in `notes` if their intervals or their start are implausible.

    Raises:
        ValueError: if they are times and there is no sampling rate, or if their unit cannot be told.
    """
    values, fs = np.sort(beats.values), fs or beats.fs
    if beats.unit != SAMPLES and not fs:
        raise ValueError("its beats are times or fractions, so the sampling rate is needed; pass it with --fs")
    unit = _likely_unit(values, fs, notes) if beats.unit is None else beats.unit
    if fs and len(values) >= _FEWEST_BEATS:
        seconds = values * (unit or 1 / fs)
        if not _within(POSSIBLE_INTERVALS, usual_interval(seconds)):
            notes.append(f"its beats are {usual_interval(seconds):.3g} s apart; if that is wrong, {NAME_THE_UNIT}")
        elif unit != SAMPLES and seconds[0] > _LATEST_START:
            notes.append(f"its first beat is at {seconds[0]:,.0f} s; times are counted from the recording's start")
    return np.round(values * (unit * fs if unit and fs else 1)).astype(np.int64)


def _likely_unit(values: np.ndarray, fs: float | None, notes: list[str]) -> float:
    """Infer an unstated unit from the interval between beats. Only one unit may give a plausible heart rate."""
    interval = usual_interval(values)
    if _within(POSSIBLE_INTERVALS, interval) or not interval:
        return 1.0
    units = {1 / (fs or 1): "samples", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
    fitting = [unit for unit in units if _within(_COMMON_INTERVALS, interval * unit)]
    if len(fitting) == 1:
        bpm = 60 / (interval * fitting[0])
        notes.append(f"it states no unit; its beats were read as {units[fitting[0]]}, which gives {bpm:.0f} bpm")
        return fitting[0]
    if not fitting and len(values) < _FEWEST_BEATS:
        return 1.0
    cause = f"may be {' or '.join(units[unit] for unit in fitting)}" if fitting else "gives no plausible heart rate"
    raise ValueError(f"it states no unit, and its usual interval, {interval:.4g}, {cause}; {NAME_THE_UNIT}")


def rate_between(samples: np.ndarray, times: StoredBeats) -> float | None:
    """Return the sampling rate that the same beats as samples and as times give."""
    fitting = (unit for unit in (1, 1e-3, 1e-6) if _within(POSSIBLE_INTERVALS, usual_interval(times.values) * unit))
    seconds = times.values * (times.unit or next(fitting, 1))
    if len(samples) == 1:
        samples, seconds = np.append(samples, 0), np.append(seconds, 0)
    if not (np.ptp(seconds) > 0 and np.ptp(samples) > 0):
        return None
    rate = np.ptp(samples) / np.ptp(seconds)
    whole = max(round(rate), 1)  # preferred if it fits as well, because times are rounded
    fits = np.ptp(samples / whole - seconds) <= 2 * np.ptp(samples / rate - seconds) + 1e-6
    return float(whole) if fits else float(f"{rate:.6g}")


def usual_interval(values: np.ndarray) -> float:
    """Return the median interval between distinct beats, or zero if there is none."""
    steps = np.diff(np.unique(values))
    return float(np.median(steps)) if len(steps) else 0.0


def _within(limits: tuple[float, float], value: float) -> bool:
    return limits[0] <= value <= limits[1]
