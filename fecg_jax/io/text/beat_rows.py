"""Parse the lines of a list of beats into a table, and tell which labels name a fetal beat."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ..recordings.cells import decimal_mark
from ..recordings.columns import Table
from ..recordings.units import is_time, words_of
from .layout import Layout, detect_layout, detect_separator, split
from .parsing import HEAD_LINES, parse

SAMPLE_WORDS = {"sample", "samples", "samp", "index", "indexes", "indices", "ind", "idx"}
_BEAT = re.compile(
    r"(?i:((f|m|foetal|fetal|maternal|normal)[ _-]?)?(qrs|r|r[ _-]?(peak|wave)|(heart)?beat)"
    r"([ _-]?(complex|\d+))?)|[NVAS]"
)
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
    _require_header(header, layout)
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


def _require_header(header: list[str], layout: Layout) -> None:
    """Refuse a damaged first row that was taken for the header, because the true header's unit would be lost."""
    if any(map(names_beats, layout.names)):
        return
    for number, line in enumerate(header[:-1], 1):
        cells = [line] if len(layout.numeric) == 1 else split(line, layout.separator)
        is_header = len(cells) == len(layout.numeric) and not re.search(r"^#|[\d:]", line)
        if is_header and any(map(names_beats, cells)) and re.search(r"\d|/|#.*!|^\W", below := header[number].strip()):
            raise ValueError(f"line {number + 1}, {below[:40]!r}, is not a beat; correct it or remove it")


def _beat_rows(rows: list[str], layout: Layout, notes: list[str]) -> list[str]:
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
