"""Parse the lines of a list of beats into a table, and tell which labels name a fetal beat."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ..recordings.cells import MISSING, decimal_mark, is_value
from ..recordings.columns import Table
from ..recordings.units import is_time, is_time_unit, words_of
from .layout import COMMENT, TableLayout, detect_layout, detect_separator, split
from .parsing import HEAD_LINES, parse

SAMPLE_WORDS = {"sample", "samples", "samp", "index", "indexes", "indices", "ind", "idx"}
_BEAT = re.compile(
    r"(?i:((f|m|foetal|fetal|maternal|normal)[ _-]?)?(qrs|r|r[ _-]?(peak|wave)|(heart)?beat)"
    r"([ _-]?(complex|\d+))?)|[NVAS]"
)
# The start of a mistyped number, such as "17O" or "l70", or of a spreadsheet's error.
_DAMAGED = re.compile(r"\W*[OolI]?\d|#[A-Z]|#+$|Err:")
_HEARTS = {"fetal": "fQRS", "foetal": "fQRS", "fetus": "fQRS", "maternal": "mQRS", "mother": "mQRS"}
_WFDB_BEATS = set("NLRBAaJSVrFejnE/fQ?")
_OTHER_SYMBOLS = set("M+~|x()ptu`'^[]!sT*D=@") | {""}  # a maternal beat, and WFDB's marks that are not beats


def fetal_marks(labels: Sequence[str]) -> list[int]:
    """Return the indices of the labels that name a fetal beat, or else of those that name any non-maternal beat."""
    beats = [i for i, label in enumerate(labels) if _BEAT.fullmatch(label) and label[0] not in "mM"]
    return [i for i in beats if labels[i][0] in "fF"] or beats


def names_beats(name: str) -> bool:
    """Return whether a column's name says that it holds sample numbers or times."""
    return is_time(name) or bool(SAMPLE_WORDS & set(words_of(name)))


def parse_table(lines: list[str]) -> Table:
    """Parse lines as a table of beats, without the rows that are labelled as something else."""
    lines = [line.rstrip("\r\n") + "\n" for line in lines]  # so that a short last line is not taken as cut off
    decimal, notes = _decimal_mark(lines[:HEAD_LINES]), list[str]()
    layout = detect_layout(lines[:HEAD_LINES], detect_separator(lines[:HEAD_LINES], decimal))
    header = lines[: layout.skip]
    _require_first_beat(lines[: layout.skip + 1], layout)
    kept = header + _beat_rows(lines[layout.skip :], layout, notes)
    table = parse(lambda: iter(kept), decimal)
    table.notes.extend(notes)
    return table


def _decimal_mark(lines: list[str]) -> str:
    """Choose the decimal mark. `50,1` is a beat and a flag, but `0,355` and `1,25;1` have decimal commas."""
    rows = [line.strip() for line in lines if re.match(r"\W*\d", line)]
    pairs = [row.split(",") for row in rows if re.fullmatch(r"\d+,\d+", row)]
    if any(re.search(r"\d\.\d", row) for row in rows) or 2 * sum("," in row for row in rows) <= len(rows):
        return "."
    if 2 * len(pairs) <= len(rows):
        return "." if detect_separator(lines, ".") == "," else ","
    if header := [line for line in lines if re.match(r"[\s\"']*,?[^\W\d]", line)]:
        return "." if "," in header[-1] else decimal_mark(rows, default=".")
    first, second = np.array(pairs, float).T
    is_numbered, is_flagged = np.all(np.diff(second) > 0), np.all(np.diff(first) > 0) and second.max() < 10
    return "." if is_numbered or is_flagged else decimal_mark(rows, default=".")


def _require_first_beat(lines: list[str], layout: TableLayout) -> None:
    """Refuse a damaged first beat, which would be taken for a header. `lines` end with the first row of data."""
    is_headed = False
    for number, line in enumerate(lines, 1):
        cells = split(line, layout.separator)
        if COMMENT.match(line) and cells[0].strip("#"):
            continue
        if any(names_beats(cell) or is_time_unit(cell) for cell in cells if not _DAMAGED.match(cell)):
            is_headed |= not re.search(r"[\d:]", line)  # a title, such as a start time, has numbers
            continue
        if len(cells) != len(layout.numeric):
            continue
        first, *others = [cell for cell, numeric in zip(cells, layout.numeric, strict=True) if numeric]
        if not first:  # pandas leaves its index unnamed, and numbers its columns from 0
            is_damaged = any(map(is_value, others)) and others[0] != "0"
        else:
            is_odd = first.lower() in MISSING or _DAMAGED.match(first) or (is_headed and re.search(r"\d|^\W", first))
            is_damaged = bool(is_odd) and not is_value(first)
            is_damaged |= number < len(lines) and is_value(first) and not all(map(is_value, others))
        if is_damaged:
            raise ValueError(f"line {number}, {line.strip()[:40]!r}, is not a beat; correct it or remove it")


def _beat_rows(rows: list[str], layout: TableLayout, notes: list[str]) -> list[str]:
    """If a column labels the rows, as in the output of WFDB's `rdann`, keep only the fetal beats."""
    for column in (i for i, numeric in enumerate(layout.numeric) if not numeric):
        cells = ("".join(split(row, layout.separator)[column : column + 1]) for row in rows)
        labels = [unicodedata.normalize("NFKC", cell).rstrip(".") for cell in cells]
        labels = [_HEARTS.get(label.lower(), label) for label in labels]
        if set(labels) <= _WFDB_BEATS | _OTHER_SYMBOLS:
            kept = [i for i, label in enumerate(labels) if label in _WFDB_BEATS]
        elif max(map(len, labels)) > 1:
            kept = fetal_marks(labels)
        else:  # single letters that are not WFDB's, such as Y and N
            continue
        if kept:
            others = sorted(label for label in set(labels) - _OTHER_SYMBOLS - _WFDB_BEATS if not _BEAT.fullmatch(label))
            if others:
                notes.append(f"rows labelled {', '.join(map(repr, others[:5]))} are not beats, and were skipped")
            return [rows[i] for i in kept]
    return rows
