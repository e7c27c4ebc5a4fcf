"""Parse a text table into columns of numbers, a chunk of rows at a time."""

import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..decoding import as_text
from ..recordings.cells import MISSING, dates_in, decimal_mark, numbers_in
from ..recordings.columns import Table
from ..recordings.recording import BLOCK_VALUES, require_within_limit
from ..recordings.timestamps import Clock
from ..recordings.units import is_time
from .dialects import DIALECTS
from .layout import COMMENT, WHITESPACE, TableLayout, detect_layout, detect_separator, split
from .packing import unpacked
from .quantities import has_units, with_column_units, without_units

if TYPE_CHECKING:
    import pandas as pd

HEAD_LINES = 400
_LONGEST_LINE, _JUDGED_CHARACTERS = 2**28, 2**14
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")


def lines_of(path: Path) -> Iterator[str]:
    """Yield the lines of a text file, which may be compressed."""
    with unpacked(path) as file:
        text = as_text(file)
        start = text.read(_JUDGED_CHARACTERS)
        if len(_CONTROL.findall(start)) > 0.01 * len(start) + 1 or 2 * sum(map(str.isascii, start)) < len(start):
            raise ValueError(
                "it is binary, and it is not a format that can be read; if it holds only samples, "
                "put the header that describes them (.hea or .vhdr) beside it"
            )
        text.seek(0)
        yield from iter(lambda: text.readline(_LONGEST_LINE), "")


def read_table(path: Path, decimal: str | None = None) -> Table:
    """Read the table in a text file. `decimal` is its decimal mark, which by default is detected."""
    return parse(lambda: lines_of(path), decimal, path.stat().st_size)


def parse(lines: Callable[[], Iterator[str]], decimal: str | None, size: int = 0) -> Table:
    """Parse a table. One with a row for each lead is transposed.

    Args:
        lines: returns the lines from the start, each time that it is called.
        decimal: the decimal mark, or None to detect it.
        size: the approximate number of characters, from which the number of rows is estimated.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    head = list(itertools.islice(lines(), HEAD_LINES))
    if not head:
        raise ValueError("it holds no numbers, so it is not a table of samples")
    rows = size / max(sum(map(len, head[-20:])), 1) * len(head[-20:])
    if dialect := next(filter(None, (recognise(head) for recognise in DIALECTS)), None):
        return _table(lambda: dialect.rows(lines(), dialect.notes), dialect.layout, decimal, rows, dialect.notes)
    if has_units(head):
        bare = list(without_units(head))
        layout = with_column_units(detect_layout(bare, detect_separator(bare, decimal)), head)
        return _table(lambda: without_units(lines()), layout, decimal, rows, [])
    separator = detect_separator(head, decimal)
    width = max(len(split(line, separator)) for line in head[-3:])
    require_within_limit(rows * width / 2)
    if len(head) < HEAD_LINES and width > max(sum(bool(line.strip()) for line in head), 8):
        turned = _turn(head, separator, width)
        return _table(lambda: iter(turned), detect_layout(turned[:HEAD_LINES], "\t"), decimal, width, [])
    return _table(lines, detect_layout(head, separator), decimal, rows, [])


def _turn(lines: list[str], separator: str, width: int) -> list[str]:
    rows = [(line, split(line, separator)) for line in lines]
    titles = [line for line, cells in rows if sum(map(bool, cells)) <= 8]
    leads = [cells for _, cells in rows if sum(map(bool, cells)) > 8]
    if len({len(cells) for cells in leads}) > 1:
        raise ValueError(f"its rows have from {min(map(len, leads))} to {width} values; it may be truncated")
    return [
        *(f"# {line.strip()}\n" for line in titles),
        *("\t".join(cells) + "\n" for cells in zip(*leads, strict=True)),
    ]


class _Rows(io.TextIOBase):
    """The data lines of a file. Comments and repeats of the header become blank, so that line numbers still hold."""

    def __init__(self, lines: Iterator[str], layout: TableLayout, notes: list[str]) -> None:
        header = list(itertools.islice(lines, layout.skip))
        self.lines, self.layout, self.notes = lines, layout, notes
        repeats = "".join(f"|{re.escape(line.strip())}[ \t]*$" for line in header[-3:] if re.search(r"[^\W\d]", line))
        self.noise = re.compile(rf"^[ \t\ufeff]*(?:{COMMENT.pattern}.*{repeats})|\x1a", re.MULTILINE)

    def read(self, size: int | None = -1, /) -> str:
        lines = list(itertools.islice(self.lines, 1 + 200_000 // len(self.layout.numeric)))
        if lines and not lines[-1].endswith("\n") and self._stops_short(lines[-1], lines[-9:-1]):
            self.notes.append(f"its last line, {lines[-1].strip()[:60]!r}, stops short and was skipped")
            lines[-1] = "\n"
        text = "".join(lines)
        return self.noise.sub("", text) if re.search(r"[^-+\d\s.,;]", text) else text

    def _stops_short(self, line: str, before: list[str]) -> bool:
        """Return whether a line was cut off: it has too few cells, or its last number is incomplete."""
        cells, *earlier = (split(one.rstrip(" \t\r\n,;"), self.layout.separator) for one in (line, *before))
        if not re.match(r"\W*\d|[-+]$", line) or not cells or not earlier:
            return False
        decimals = {len(re.sub(r"^[^.,]*", "", row[-1])) for row in earlier if row}
        fewer = len(decimals) == 1 and len(re.sub(r"^[^.,]*", "", cells[-1])) < min(decimals)
        return len(cells) < min(map(len, earlier)) or fewer or bool(re.search(r"(\d[eE]|[-+])$", cells[-1]))


def _chunks(rows: _Rows, decimal: str) -> Iterator["pd.DataFrame"]:
    """Yield rows indexed by their line number. Only empty cells are NaN here; any other mark makes a column text."""
    import pandas as pd

    layout, width = rows.layout, len(rows.layout.numeric)
    separator = r"\s+" if layout.separator == WHITESPACE else layout.separator
    try:
        with pd.read_csv(
            rows, sep=separator, header=None, names=range(width + 1), index_col=False, decimal=decimal,
            keep_default_na=False, na_values=[""], skipinitialspace=True, skip_blank_lines=False, low_memory=False,
            chunksize=BLOCK_VALUES // width + 1000,
        ) as reader:  # fmt: skip
            for chunk in reader:
                chunk.index += layout.skip + 1
                if chunk[width].notna().any():
                    raise ValueError(f"line {chunk[width].first_valid_index()} has more than {width} cells")
                yield chunk.drop(columns=width)
    except pd.errors.ParserError as error:
        line = re.search(r"(?:line|row) (\d+)", str(error))
        place = f"line {int(line[1]) + layout.skip}" if line else "a line"
        raise ValueError(f"{place} has more than {width} cells, or a quote that is not closed") from None


def _table(
    lines: Callable[[], Iterator[str]], layout: TableLayout, decimal: str | None, rows: float, notes: list[str]
) -> Table:
    """Build the table. The first chunk decides which columns are channels, and is kept to avoid parsing it twice."""
    sample = itertools.islice(lines(), layout.skip, HEAD_LINES)
    mark = decimal or decimal_mark([cell for line in sample for cell in split(line, layout.separator)])
    used, units = [i for i, numeric in enumerate(layout.numeric) if numeric], list(layout.units)
    notes += layout.notes

    def parts() -> Iterator[np.ndarray]:
        chunks = _chunks(_Rows(lines(), layout, notes), "." if mark == layout.separator else mark)
        return _values(chunks, layout, used, mark, units, notes)

    first, *more = itertools.islice(parts(), 2)
    kept = [row for row, i in enumerate(used) if _is_channel(layout.names[i], first[row])]
    names, longer = [layout.names[used[row]] for row in kept], bool(more)

    def chunks() -> Iterator[np.ndarray]:
        yield first[kept]
        yield from (part[kept] for part in itertools.islice(parts(), 1, None)) if longer else ()

    return Table(
        chunks, names, [units[used[row]] for row in kept], layout.rate, notes, rows if longer else first.shape[1]
    )


def _values(
    chunks: Iterable["pd.DataFrame"],
    layout: TableLayout,
    used: list[int],
    decimal: str,
    units: list[str],
    notes: list[str],
) -> Iterator[np.ndarray]:
    """Yield the numbers of each chunk, as `(columns, rows)`. A column of clock times gets the unit "s"."""
    blank, inside, footer, last_line, total, clocks = np.empty(0), 0, None, 0, 0, [Clock() for _ in used]
    for chunk in chunks:
        empty, dates = chunk.isna().all(axis=1), dates_in(chunk)
        if dates is not None:  # a word in place of the date begins a line such as "Total"
            empty |= ~(dates.fillna("").str.lower().isin(MISSING) | dates.str.contains(r"\d", na=False))
            dates = dates[~empty]
        blank, chunk = np.append(blank, chunk.index[empty]), chunk[~empty]
        values, wrong = np.empty((len(used), len(chunk))), np.zeros((len(used), len(chunk)), bool)
        for row, column in enumerate(used):
            values[row], wrong[row], is_clock = numbers_in(chunk[column], decimal, clocks[row], dates)
            units[column] = "s" if is_clock else units[column]
        if layout.separator == WHITESPACE:
            wrong |= chunk[used].isna().to_numpy().T  # which of the values is missing cannot be told
        if footer is not None and len(chunk):
            raise footer
        end, footer = _end_of_data(chunk, used, values, wrong)
        last_line, total = chunk.index[end - 1] if end else last_line, total + end
        inside, blank = inside + int(np.sum(blank < last_line)), blank[blank > last_line]
        require_within_limit(total * (len(used) - 1))  # less a time column
        yield values[:, :end]
    if inside:
        notes.append(f"{inside} empty rows or comments among the data were skipped")
    if footer is not None:
        notes.append(f"the text after line {last_line} is not data, and was skipped")


def _is_channel(name: str, values: np.ndarray) -> bool:
    """Return whether to keep a column. An empty one is kept if it has a name: it is a lead with no samples."""
    return bool(np.isfinite(values).any() or (name and not is_time(name)))


def _end_of_data(
    chunk: "pd.DataFrame", used: list[int], values: np.ndarray, wrong: np.ndarray
) -> tuple[int, ValueError | None]:
    """Return the number of rows of data, and the error to raise if more rows follow.

    The first bad cell is an error, unless it starts a footer: a few last lines that each begin with a word.
    """
    import pandas as pd

    if not wrong.any():
        return len(chunk), None
    row = int(np.argmax(wrong.any(axis=0)))
    cell = chunk[used[int(np.argmax(wrong[:, row]))]].iloc[row]
    cause = "has too few values" if pd.isna(cell) else f"has {str(cell)[:40]!r} where a number should be"
    error = ValueError(f"line {chunk.index[row]} {cause}; correct it, or mark a missing sample as NaN")
    if len(chunk) - row > 10 or pd.isna(cell) or not wrong[0, row:].all() or re.match(r"\W*\d", str(cell)):
        raise error
    return row, error
