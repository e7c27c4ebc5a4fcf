"""Lists of beats in text: find the column that holds the beats, and whether it counts samples or time."""

import re

import numpy as np

from ..beat_units import NAME_THE_UNIT, POSSIBLE_INTERVALS, SAMPLES, StoredBeats, rate_between, usual_interval
from ..recordings.clocks import counts_up
from ..recordings.columns import Table
from ..recordings.leads import is_heart_rate
from ..recordings.units import is_time, time_unit, time_unit_within, words_of
from .beat_rows import SAMPLE_WORDS, names_beats, parse_table

_MATERNAL_WORDS = {"maternal", "mother", "mqrs", "mhr"}
_INTERVAL_WORDS = {"rr", "nn", "ibi", "interval", "intervals", "duration", "rate", "frequency"}
_FEW = 20  # rows, in which no spacing is judged
_CLOSEST, _CLOSEST_SAMPLES = 0.05, 3  # seconds and samples: rows that are usually closer than this are not beats
_FEWEST_SAMPLES = 20  # between beats: 300 bpm at 100 Hz
_RATE_TOLERANCE = 0.2  # between a column of heart rates, which may be smoothed, and the rate of the rows
_MOST_FLAGS = 10  # a flag is a whole number below this


def parse_beats(lines: list[str], notes: list[str]) -> StoredBeats:
    """Read the lines of a text file of beats, and add its warnings to `notes`."""
    if re.fullmatch(r"\W*(sample|time)[^\d\n]*\s*", "".join(lines[:20]), re.IGNORECASE):  # a header and no rows
        return StoredBeats(np.empty(0), SAMPLES, None)
    table = parse_table(lines)
    columns = np.concatenate(list(table.chunks()), axis=1)
    if columns.shape[1] == 1 and not any(table.names) and _rises(columns[:, 0]):  # a few beats on one line
        columns, table = columns.T, table._replace(names=[""], units=[""])
    beats = _from_columns(columns, table)
    notes += table.notes
    if len(back := np.flatnonzero(np.diff(beats.values) < 0)):
        notes.append(f"its beats are out of order after beat {back[0] + 1}; they were sorted")
    return beats


def is_beat_list(table: Table) -> bool:
    """Return whether a table is surely a list of beats, and not a recording."""
    columns = next(table.chunks())
    try:
        beats = _from_columns(columns, table)
    except ValueError:
        return False
    # Even steps with no unit may be a recording's milliseconds, so they must be as wide as steps in samples.
    like_samples = beats.unit == SAMPLES or (beats.unit is None and len(columns) > 1 and _is_even(beats.values))
    closest = _FEWEST_SAMPLES if like_samples else POSSIBLE_INTERVALS[0] / (beats.unit or 1)
    return _rises(beats.values) and usual_interval(beats.values) >= closest and not _has_signals(columns, table.names)


def _from_columns(columns: np.ndarray, table: Table) -> StoredBeats:
    """Take the beats from a column of sample numbers if there is one, and otherwise from a column of times."""
    found = [_described(columns[i], table.names[i], table.units[i], table.rate) for i in _candidates(columns, table)]
    samples, times = [one for one in found if one.unit == SAMPLES], [one for one in found if one.unit != SAMPLES]
    beats = (samples or times)[0]
    if not np.all(np.isfinite(beats.values) & (beats.values >= 0)):
        raise ValueError("it has negative or missing values, so it is not a list of beats")
    if _is_trace(beats, columns, table):
        raise ValueError(
            "its heart rate does not fit the spacing of its rows, so it is a heart-rate trace, not a list of beats; "
            "for its figures, call fj.heart_rate(fj.io.read(path)) in Python"
        )
    steps = np.diff(np.sort(beats.values))
    if len(steps) >= _FEW:
        if np.median(steps) < (_CLOSEST_SAMPLES if beats.unit == SAMPLES else _CLOSEST / (beats.unit or 1)):
            raise ValueError(
                f"its {len(beats.values)} rows are too close together to be beats, so it may be a recording; "
                f"if they are beats, {NAME_THE_UNIT}"
            )
        if _is_even(beats.values) and _has_signals(columns, table.names):
            raise ValueError("its rows are evenly spaced and hold signals, so it is a recording, not a list of beats")
    return beats._replace(fs=rate_between(beats.values, times[0]) or beats.fs) if samples and times else beats


def _candidates(columns: np.ndarray, table: Table) -> list[int]:
    """Return the columns that may hold the positions of beats: by their names, or else because they rise."""
    words = [set(words_of(f"{name} {unit}")) for name, unit in zip(table.names, table.units, strict=True)]
    usable = [i for i in range(len(columns)) if not words[i] & _INTERVAL_WORDS]
    if not usable:
        raise ValueError("it holds intervals or rates, not beats; add the intervals up into a column of times")
    usable = [i for i in usable if not words[i] & _MATERNAL_WORDS] or usable
    # A counter only numbers the beats, even if it is named "index".
    usable = [i for i in usable if is_time(table.names[i]) or not counts_up(columns[i])] or usable
    named = [i for i in usable if names_beats(f"{table.names[i]} {table.units[i]}")]
    if named or len(columns) == 1:
        return named or usable
    rising = [i for i in usable if _rises(columns[i])]
    if len(rising) == 1 or (len(rising) == 2 and _are_sample_and_time(*columns[rising])):
        return rising
    raise ValueError(
        f"it has {len(columns)} columns, and may be a recording; name the column of beats 'sample' or 'time'"
    )


def _described(values: np.ndarray, name: str, unit: str, fs: float | None) -> StoredBeats:
    """Read a column's unit from its label. Whole numbers with no unit, and no name that says time, are samples."""
    words = words_of(f"{name} {unit}")
    seconds = time_unit(name, unit) if is_time(name) else time_unit_within(f"{name} {unit}")
    if seconds and (is_time(name) or words[-2:] != ["sample", "s"]):  # "sample(s)" is a plural
        return StoredBeats(values, seconds, fs)
    is_samples = SAMPLE_WORDS & set(words) or (not is_time(name) and _is_whole(values))
    return StoredBeats(values, SAMPLES if is_samples else None, fs)


def _are_sample_and_time(one: np.ndarray, other: np.ndarray) -> bool:
    in_proportion = np.allclose(np.diff(one) / np.ptp(one), np.diff(other) / np.ptp(other), rtol=0.02, atol=0)
    return in_proportion and _is_whole(one) != _is_whole(other)


def _is_trace(beats: StoredBeats, columns: np.ndarray, table: Table) -> bool:
    """Return whether the rows are samples of a heart rate: there is one, and it cannot be the rate of the rows."""
    interval = usual_interval(beats.values)
    unit = 1.0 if beats.unit is None and interval <= POSSIBLE_INTERVALS[1] else beats.unit

    def contradicts(bpm: np.ndarray) -> bool:
        varies_alone = _is_even(beats.values) and np.ptp(bpm) > _RATE_TOLERANCE / 4 * np.median(bpm)
        return varies_alone or bool(unit and abs(np.median(bpm) * interval * unit / 60 - 1) > _RATE_TOLERANCE)

    rates = [
        column[column > 0]
        for column, name, own_unit in zip(columns, table.names, table.units, strict=True)
        if is_heart_rate(name, own_unit) and not _MATERNAL_WORDS & set(words_of(name))
    ]
    rates = [bpm for bpm in rates if len(bpm) and not _rises(bpm)]  # "hr" may also be a time in hours
    return len(beats.values) > 2 and bool(rates) and all(map(contradicts, rates))


def _has_signals(columns: np.ndarray, names: list[str]) -> bool:
    """Return whether any column varies as a signal does, and is not named as a property of beats."""
    described = _INTERVAL_WORDS | {"bpm", "hr", "fhr", "confidence", "quality"}
    others = (column for column, name in zip(columns, names, strict=True) if not described & set(words_of(name)))
    return any(not _rises(column) and not _is_flag(column) for column in others)


def _rises(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(len(steps) and np.all(steps > 0))


def _is_even(values: np.ndarray) -> bool:
    return len(values) > 1 and bool(np.mean(np.isclose(np.diff(values), usual_interval(values), rtol=0.005)) > 0.9)


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.round(values)))


def _is_flag(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return _is_whole(values) and bool(np.all(np.abs(values) < _MOST_FLAGS))
