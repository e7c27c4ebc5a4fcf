"""Text tables, as people save them."""

import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import pandas as pd

from .layout import (
    CLOCK,
    COMMENT,
    DATE,
    MISSING,
    PADDING,
    WHITESPACE,
    Layout,
    detect_encoding,
    detect_layout,
    detect_separator,
    split,
)
from .recording import MAX_VALUES, Contents, require_within_limit
from .table import from_columns, is_time

_HEAD_LINES = 400
_LONGEST_LINE = 2**28
_CHUNK_ROWS = 500_000
_GROUPING = "['’ \u00a0\u202f]"


class Table(NamedTuple):
    """The numeric columns of a text file."""

    columns: list[np.ndarray]
    names: list[str]
    units: list[str]
    rate: float | None
    notes: tuple[str, ...]


def open_text(path: Path, decimal: str | None) -> Contents:
    """A table with a column for each channel, or a row for each."""
    return from_columns(*read_table(path, decimal))


def read_table(path: Path, decimal: str | None = None) -> Table:
    """Parse a text table; it is turned if it is wider than it is long."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    encoding = detect_encoding(path)

    def reopen() -> TextIO:
        return path.open(encoding=encoding, errors="replace")

    with reopen() as file:
        head = list(itertools.islice(iter(lambda: file.readline(_LONGEST_LINE), ""), _HEAD_LINES))
    separator = detect_separator(head, decimal)
    width = max(len(split(line, separator)) for line in head[-3:])
    require_within_limit(path.stat().st_size / len("".join(head).encode(encoding, "replace")) * len(head) * width / 2)
    if len(head) < _HEAD_LINES and width > max(sum(bool(line.strip()) for line in head), 8):
        turned = _turn(head, separator, width)
        return _parse(lambda: io.StringIO("".join(turned)), detect_layout(turned[:_HEAD_LINES], "\t"), decimal, turned)
    return _parse(reopen, detect_layout(head, separator), decimal, head)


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

    def __init__(self, file: TextIO, header: list[str]) -> None:
        self.file, self.last = file, ""
        repeats = "".join(f"|{re.escape(line.strip())}[ \t]*$" for line in header[-3:] if re.search(r"[^\W\d]", line))
        self.noise = re.compile(rf"^[ \t\ufeff]*(?:{COMMENT.pattern}.*{repeats})|\x1a", re.MULTILINE)

    def read(self, size: int | None = -1, /) -> str:
        text = self.file.read(2**22) + self.file.readline()
        self.last = text[text.rfind("\n") + 1 :] if text else self.last
        return self.noise.sub("", text)


def _chunks(file: TextIO, layout: Layout, decimal: str) -> Iterator[pd.DataFrame]:
    """Rows indexed by their line in the file. Only an empty cell is NaN here; a column with any other mark is text."""
    width, rows = len(layout.numeric), _Rows(file, [file.readline() for _ in range(layout.skip)])
    separator = r"\s+" if layout.separator == WHITESPACE else layout.separator
    try:
        with pd.read_csv(
            rows, sep=separator, header=None, names=range(width + 1), index_col=False, decimal=decimal,
            keep_default_na=False, na_values=[""], skipinitialspace=True, skip_blank_lines=False, low_memory=False,
            chunksize=_CHUNK_ROWS,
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
    if 0 < len(split(rows.last, layout.separator)) < sum(layout.numeric) - 1 + bool(
        layout.names[-1] or separator == r"\s+"
    ) and re.match(r"\W*\d", rows.last):
        raise ValueError(f"it is truncated: its last line, {rows.last.strip()[:60]!r}, stops short")


def _parse(reopen: Callable[[], TextIO], layout: Layout, decimal: str | None, head: list[str]) -> Table:
    used = [i for i, numeric in enumerate(layout.numeric) if numeric]
    sample = [cell for line in head[layout.skip : _HEAD_LINES] for cell in split(line, layout.separator)]
    decimal = decimal or _decimal_mark(sample)
    parts: list[np.ndarray] = []
    units, blank, footer = list(layout.units), [], None
    with reopen() as file:
        for chunk in _chunks(file, layout, "." if decimal == layout.separator else decimal):
            empty = chunk.isna().all(axis=1)
            blank += chunk.index[empty].tolist()
            chunk = chunk[~empty]
            values, wrong = np.empty((len(used), len(chunk))), np.zeros((len(used), len(chunk)), bool)
            for row, column in enumerate(used):
                values[row], wrong[row], is_clock = _numbers(chunk[column], decimal)
                units[column] = "s" if is_clock else units[column]
            if layout.separator == WHITESPACE:
                wrong |= chunk[used].isna().to_numpy().T  # which of the values is missing cannot be told
            if footer is not None and len(chunk):
                raise footer
            end, footer = _end_of_data(chunk, used, values, wrong)
            parts.append(values[:, :end])
            last_line = chunk.index[end - 1] if end else 0
            require_within_limit(sum(part.size for part in parts) - MAX_VALUES // 8)  # less a time column
    table, notes = np.concatenate(parts, axis=1), layout.notes
    if inside := sum(line < last_line for line in blank):
        notes += (f"{inside} empty rows or comments among the data were skipped",)
    if footer is not None:
        notes += (f"the text after line {last_line} is not data, and was skipped",)
    kept = [(row, i) for row, i in enumerate(used) if _is_channel(layout.names[i], table[row])]
    names = [layout.names[i] for _, i in kept]
    return Table([table[row] for row, _ in kept], names, [units[i] for _, i in kept], layout.rate, notes)


def _is_channel(name: str, values: np.ndarray) -> bool:
    """An empty column counts only as a named lead that was never measured."""
    return bool(np.isfinite(values).any() or (name and not is_time(name)))


def _end_of_data(
    chunk: pd.DataFrame, used: list[int], values: np.ndarray, wrong: np.ndarray
) -> tuple[int, ValueError | None]:
    """The first bad cell is an error, unless it opens a footer: a few last lines that each begin with a word."""
    if not wrong.any():
        return len(chunk), None
    row = int(np.argmax(wrong.any(axis=0)))
    cell = chunk[used[int(np.argmax(wrong[:, row]))]].iloc[row]
    cause = "has too few values" if pd.isna(cell) else f"has {str(cell)[:40]!r} where a number should be"
    error = ValueError(f"line {chunk.index[row]} {cause}; correct it, or mark a missing sample as NaN")
    if len(chunk) - row > 10 or pd.isna(cell) or not wrong[0, row:].all() or re.match(r"\W*\d", str(cell)):
        raise error
    return row, error


def _decimal_mark(cells: list[str]) -> str:
    numbers = [cell for cell in cells if re.fullmatch(r"[-+−]?[\d.,'’ \u00a0\u202f]+([eE][-+]?\d+)?", cell)]
    marked = [cell for cell in numbers if re.search("[.,]", cell)]
    grouped = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
    for cell in marked:
        if not grouped.fullmatch(cell) and len(re.findall(r"\.", cell)) != 2 and cell.count(",") != 2:
            return str(re.findall("[.,]", cell)[-1])
    if (
        marked
        and (len(marked) < len(numbers) and all(len(cell.lstrip("-+−")) <= 3 for cell in set(numbers) - set(marked)))
        and "," in marked[0]
    ):
        raise ValueError(f"the comma in {marked[0]!r} may mark decimals or thousands; say which with --decimal")
    return "," if marked and "," in marked[0] else "."


def _numbers(column: pd.Series, decimal: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """A column's values, where they could not be read, and whether they were clock times."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(float), np.zeros(len(column), bool), False
    text = column.astype("string").fillna("").str.strip(PADDING)
    missing = text.str.lower().isin(MISSING).to_numpy()
    first = text[~missing].iloc[0] if not missing.all() else ""
    is_clock = bool(CLOCK.fullmatch(first) or DATE.fullmatch(first))
    if is_clock:
        parts = text.str.extract(r"(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)(?![\d:])")
        hours, minutes, seconds = (pd.to_numeric(parts[i].str.replace(",", ".")).astype(float) for i in range(3))
        values = (3600 * hours.fillna(0) + 60 * minutes + seconds).to_numpy(float, copy=True)
        known = np.isfinite(values)
        values[known] = np.unwrap(values[known], period=86_400 if hours.notna().any() else 3600)  # past midnight
    else:
        values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
        again = ~missing & (np.isnan(values) | (decimal == ","))
        values[again] = [_spelled(cell, decimal) for cell in text[again]]
    return values, np.isnan(values) & ~missing, is_clock


def _spelled(cell: str, decimal: str) -> float:
    """A number with a typographic minus, a Fortran exponent, a decimal comma or grouped thousands; else NaN."""
    other = "," if decimal == "." else r"\."
    cell = (
        re.sub(rf"(?:{other}|{_GROUPING})(?=\d{{3}}(?!\d))", "", cell)
        if re.match(rf"[-+−]?[1-9]\d{{0,2}}(?:{other}|{_GROUPING})", cell)
        else cell
    )
    if ("," if decimal == "." else ".") in cell or "_" in cell:
        return np.nan
    try:
        return float(cell.replace(",", ".").replace("−", "-").lower().replace("d", "e"))
    except ValueError:
        return np.nan
