"""Lists of beats in text: find the column that holds the beats, and whether it counts samples or time."""

import re
from collections.abc import Sequence

import numpy as np

from ...recordings.clocks import counts_up
from ...recordings.columns import Table
from ...recordings.units import is_time, time_unit, words_of
from ..beat_units import NAME_THE_UNIT, POSSIBLE_INTERVALS, SAMPLES, Beats, rate_between, usual_interval
from .layout import detect_layout, detect_separator, split
from .parsing import HEAD_LINES, parse

_BEAT = re.compile(
    r"(?i:((f|m|foetal|fetal|maternal|normal)[ _-]?)?(qrs|r|r[ _-]?(peak|wave)|(heart)?beat)"
    r"([ _-]?(complex|\d+))?|fo?et(al|us)|maternal|mother)|[NVAS]"
)
_WFDB_BEATS = set("NLRBAaJSVrFejnE/fQ?")
_SAMPLE_WORDS = {"sample", "samples", "samp", "index", "indexes", "indices", "ind", "idx"}
_MATERNAL_WORDS = {"maternal", "mother", "mqrs"}
_INTERVAL_WORDS = {"rr", "ibi", "interval", "intervals", "duration", "rate", "frequency"}
_FEW = 20  # rows, in which no spacing is judged
_CLOSEST, _CLOSEST_SAMPLES = 0.05, 3  # seconds and samples: rows that are usually closer than this are not beats
_FEWEST_SAMPLES = 20  # between beats: 300 bpm at 100 Hz
_MOST_FLAGS = 10  # a flag is a whole number below this


def fetal_marks(labels: Sequence[str]) -> list[int]:
    """Return the indices of the labels that name a fetal beat, or else of those that name any non-maternal beat."""
    beats = [i for i, label in enumerate(labels) if _BEAT.fullmatch(label) and label[0] not in "mM"]
    return [i for i in beats if labels[i][0] in "fF"] or beats


def parse_beats(lines: list[str], notes: list[str]) -> Beats:
    """Read the lines of a text file of beats, and add its warnings to `notes`."""
    if re.fullmatch(r"\W*(sample|time)[^\d\n]*\s*", "".join(lines[:20]), re.IGNORECASE):  # a header and no rows
        return Beats(np.empty(0), SAMPLES, None)
    table = parse_table(lines)
    columns = np.concatenate(list(table.chunks()), axis=1)
    if columns.shape[1] == 1 and not any(table.names) and _rises(columns[:, 0]):  # a few beats on one line
        columns, table = columns.T, table._replace(names=[""], units=[""])
    notes += table.notes
    return _from_columns(columns, table)


def parse_table(lines: list[str]) -> Table:
    """Parse lines as a table of beats, without the rows that are labelled as something else."""
    lines = [line.rstrip("\r\n") + "\n" for line in lines]  # so that a short last line is not taken as cut off
    decimal = _decimal_mark(lines[:HEAD_LINES])
    rows = _beat_rows(lines, decimal)
    return parse(lambda: iter(rows), decimal)


def is_beat_list(table: Table) -> bool:
    """Return whether a table is surely a list of beats, and not a recording."""
    columns = next(table.chunks())
    try:
        beats = _from_columns(columns, table)
    except ValueError:
        return False
    closest = _FEWEST_SAMPLES if beats.unit == SAMPLES else POSSIBLE_INTERVALS[0] / (beats.unit or 1)
    return _rises(beats.values) and usual_interval(beats.values) >= closest and not _has_signals(columns, table.names)


def _decimal_mark(lines: list[str]) -> str:
    """Choose the decimal mark. `50,1` is a beat and a flag, but `0,355` and `1,25;1` have decimal commas."""
    rows = [line.strip() for line in lines if re.match(r"\W*\d", line)]
    pairs = [row.split(",") for row in rows if re.fullmatch(r"\d+,\d+", row)]
    if any(re.search(r"\d\.\d", row) for row in rows) or 2 * sum("," in row for row in rows) <= len(rows):
        return "."
    if 2 * len(pairs) <= len(rows):
        return "." if detect_separator(lines, ".") == "," else ","
    if header := [line for line in lines if re.match(r"[\s\"']*,?[^\W\d]", line)]:
        return "." if "," in header[-1] else ","
    first, second = np.array(pairs, float).T
    return "." if _rises(second) or (_rises(first) and _is_flag(second)) else ","


def _beat_rows(lines: list[str], decimal: str) -> list[str]:
    """If a column labels the rows, as in the output of WFDB's `rdann`, keep the header and the fetal beats."""
    separator = detect_separator(lines[:HEAD_LINES], decimal)
    layout = detect_layout(lines[:HEAD_LINES], separator)
    header, rows = lines[: layout.skip], lines[layout.skip :]
    for column in (i for i, numeric in enumerate(layout.numeric) if not numeric):
        labels = ["".join(split(row, separator)[column : column + 1]) for row in rows]
        if kept := fetal_marks(["N" if label in _WFDB_BEATS else label for label in labels]):
            return header + [rows[i] for i in kept]
    return lines


def _from_columns(columns: np.ndarray, table: Table) -> Beats:
    """Take the beats from a column of sample numbers if there is one, and otherwise from a column of times."""
    found = [_described(columns[i], table.names[i], table.units[i], table.rate) for i in _candidates(columns, table)]
    samples, times = [one for one in found if one.unit == SAMPLES], [one for one in found if one.unit != SAMPLES]
    beats = (samples or times)[0]
    if not np.all(np.isfinite(beats.values) & (beats.values >= 0)):
        raise ValueError("it has negative or missing values, so it is not a list of beats")
    steps = np.diff(np.sort(beats.values))
    if len(steps) >= _FEW:
        if np.median(steps) < (_CLOSEST_SAMPLES if beats.unit == SAMPLES else _CLOSEST / (beats.unit or 1)):
            raise ValueError(
                f"its {len(beats.values)} rows are too close together to be beats, so it may be a recording; "
                f"if they are beats, {NAME_THE_UNIT}"
            )
        is_even = np.mean(np.isclose(steps, np.median(steps), rtol=0.01)) > 0.9
        if is_even and not beats.unit and _has_signals(columns, table.names):
            raise ValueError("its rows are evenly spaced and hold signals, so it is a recording, not a list of beats")
    return beats._replace(fs=rate_between(beats.values, times[0]) or beats.fs) if samples and times else beats


def _candidates(columns: np.ndarray, table: Table) -> list[int]:
    """Return the columns that may hold the positions of beats: by their names, or else because they rise."""
    words = [set(words_of(f"{name} {unit}")) for name, unit in zip(table.names, table.units, strict=True)]
    usable = [i for i in range(len(columns)) if not words[i] & _INTERVAL_WORDS]
    if not usable:
        raise ValueError("it holds intervals or rates, not beats; add the intervals up into a column of times")
    usable = [i for i in usable if not words[i] & _MATERNAL_WORDS] or usable
    usable = [i for i in usable if not counts_up(columns[i])] or usable  # a counter only numbers the beats
    named = [i for i in usable if words[i] & _SAMPLE_WORDS or is_time(table.names[i])]
    if named or len(usable) == 1:
        return named or usable
    rising = [i for i in usable if _rises(columns[i])]
    if len(rising) == 1 or (len(rising) == 2 and _are_sample_and_time(*columns[rising])):
        return rising
    raise ValueError(
        f"it has {len(columns)} columns, and may be a recording; name the column of beats 'sample' or 'time'"
    )


def _described(values: np.ndarray, name: str, unit: str, fs: float | None) -> Beats:
    """Read a column's unit from its label. Whole numbers with no unit, and no name that says time, are samples."""
    words = set(words_of(f"{name} {unit}"))
    if seconds := time_unit(name, unit):
        return Beats(values, seconds, fs)
    if words & _SAMPLE_WORDS or (not is_time(name) and _is_whole(values)):
        return Beats(values, SAMPLES, fs)
    return Beats(values, None, fs)


def _are_sample_and_time(one: np.ndarray, other: np.ndarray) -> bool:
    in_proportion = np.allclose(np.diff(one) / np.ptp(one), np.diff(other) / np.ptp(other), rtol=0.02, atol=0)
    return in_proportion and _is_whole(one) != _is_whole(other)


def _has_signals(columns: np.ndarray, names: list[str]) -> bool:
    """Return whether any column varies as a signal does, and is not named as a property of beats."""
    described = _INTERVAL_WORDS | {"bpm", "hr", "fhr", "confidence", "quality", "amplitude"}
    others = (column for column, name in zip(columns, names, strict=True) if not described & set(words_of(name)))
    return any(not _rises(column) and not _is_flag(column) for column in others)


def _rises(values: np.ndarray) -> bool:
    return len(values) > 1 and bool(np.all(np.diff(values) > 0))


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.round(values)))


def _is_flag(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return _is_whole(values) and bool(np.all(np.abs(values) < _MOST_FLAGS))
