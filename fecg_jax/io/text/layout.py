"""Detect the separator and the header of a text table from its first lines."""

import csv
import re
from typing import NamedTuple

from ..recordings.cells import MISSING, PADDING, is_value
from ..recordings.units import is_time, is_time_unit, is_unit, split_unit

WHITESPACE = " "
_RATE = re.compile(
    r"(?:\bfs|sampl(?:e|ing)[ _]?(?:rate|freq\w*)|\brate|(?:sampled|recorded) at(?= [\d.,]+ ?k?hz))"
    r"\W{0,3}(?:\(?hz\)?|\[hz\])?[\s:=;,\"']+"
    r"(\d+(?:[.,]\d+)?(?:e\+?\d+)?)(?![.,]?\d)\s*(k?)",
    re.IGNORECASE,
)
_SLOWEST_RATE = 30.0  # hertz
_MISTYPED = re.compile(r"[-+]?[\d.,]*\d[\d.,]*[OolI][\d.,]*")  # such as 17O, which is a damaged row and no header
COMMENT = re.compile(r"#(?!(?i:n/?a|nv)\b|[A-Z]+(?:/0)?[!?])")  # but not a spreadsheet's error


class TableLayout(NamedTuple):
    """How a text table is laid out.

    Attributes:
        separator: the character between cells.
        skip: the number of lines before the data.
        numeric: for each column, whether it holds numbers or times.
        names: the name of each column, or "".
        units: the unit of each column, or "".
        rate: the sampling rate in hertz, if a title line states it.
        notes: warnings about the header.
    """

    separator: str
    skip: int
    numeric: list[bool]
    names: list[str]
    units: list[str]
    rate: float | None
    notes: tuple[str, ...]


def split(line: str, separator: str) -> list[str]:
    """Return the cells of one line, without quotes or padding."""
    if separator == WHITESPACE:
        return [cell.strip(PADDING) for cell in re.findall(r"\"[^\"]*\"|'[^']*'|[^ \t\r\n]+", line)]
    return [
        cell.strip(PADDING)
        for cell in next(csv.reader([line.rstrip("\r\n")], delimiter=separator, skipinitialspace=True), [])
    ]


def detect_separator(lines: list[str], decimal: str | None) -> str:
    """Return the separator that splits the last lines into the largest share of numbers."""
    sample = [line for line in lines if re.search(r"\d", line)][-40:]
    if not sample:
        raise ValueError("it holds no numbers, so it is not a table of samples")

    def share_of_numbers(separator: str) -> float:
        rows = [split(line[:2000], separator) for line in sample]
        shares = [
            sum(is_value(cell) or cell.lower() in MISSING for cell in row) / len(row) for row in rows if len(row) > 1
        ]
        return round(sum(shares) / len(rows), 1) if len(shares) > len(rows) / 2 else 0

    best = max(("\t", ";", "|", ",", WHITESPACE), key=share_of_numbers)
    if best == "," and all(re.fullmatch(r"[-+]?\d+,\d+", line.strip()) for line in sample[len(sample) // 2 :]):
        headers = [line for line in lines if re.search(r"[^\W\d]", line) and not line.startswith("#")]
        if decimal is None and not headers:
            raise ValueError(
                f"{sample[-1].strip()!r} may be two columns, or one with a decimal comma; say which with --decimal"
            )
        return WHITESPACE if decimal == "," or (decimal is None and "," not in headers[-1]) else ","
    return best if share_of_numbers(best) > 0 else WHITESPACE


def detect_layout(lines: list[str], separator: str) -> TableLayout:
    """Find the first row of data, and read the lines before it."""
    rows = [split(line, separator) for line in lines]
    body = [row for row in rows if any(map(is_value, row)) and not COMMENT.match(row[0])][-100:]
    if not body:
        raise ValueError("it has no rows of numbers, so it is not a table of samples")
    width = max({len(row) for row in body}, key=[len(row) for row in body].count)
    columns = list(zip(*(row for row in body if len(row) == width), strict=True))
    numeric = [
        sum(is_value(cell) or cell.lower() in MISSING for cell in column) > 0.5 * len(column) for column in columns
    ]
    filled = [number and any(column) for number, column in zip(numeric, columns, strict=True)]

    def is_data(row: list[str]) -> bool:
        cells = [cell for cell, used in zip(row, filled, strict=False) if used]
        marks = sum(cell.lower() in MISSING and (bool(cell) or is_value(cells[0])) for cell in cells)
        numbers = [cell for cell in row if cell.isdigit()]
        counting = (
            len(numbers) >= max(3, width - 1)
            and numbers[0] in "01"
            and list(map(int, numbers)) == list(range(int(numbers[0]), int(numbers[0]) + len(numbers)))
        )
        values = sum(is_value(cell) or bool(_MISTYPED.fullmatch(cell)) for cell in cells)
        plain = values > 0 or (bool(cells) and all(cell.lower() in MISSING and cell.strip("-–—.?") for cell in cells))
        starts_as_data = separator != WHITESPACE and len(row) == width and is_value(cells[0] if cells else "")
        enough = values + marks + starts_as_data / 2 > sum(filled) / 2
        return plain and enough and not counting and not COMMENT.match(row[0]) and not (filled[0] and is_time(row[0]))

    skip = next((i for i, row in enumerate(rows) if is_data(row)), None)
    if skip is None or not any(filled):
        raise ValueError("it has no rows of numbers, so it is not a table of samples")
    above = [
        line.strip("\r\n").lstrip("#% ") if line.strip() != "#" and not re.match(r"#[,;\t|]", line) else line
        for line in lines[:skip]
        if re.search(r"\w", line)
    ]
    names, units, notes = _header(above, separator, width, filled)
    stated = next(filter(None, map(_RATE.search, lines[:skip])), None)
    rate = None if stated is None else _hertz(stated[1], kilo=bool(stated[2]))
    extra = len(names) - width
    return TableLayout(separator, skip, numeric + [True] * extra, names, units, rate, notes)


def _hertz(number: str, kilo: bool) -> float:
    """Read a stated rate. No ECG is sampled at 1 Hz, so `1.000` means 1000 Hz, while `250.000` means 250 Hz."""
    value = float(number.replace(",", "."))
    return (
        round(value * 1000, 6) if kilo or (value < _SLOWEST_RATE and re.fullmatch(r"\d+[.,]\d{3}", number)) else value
    )


def _header(
    lines: list[str], separator: str, width: int, filled: list[bool]
) -> tuple[list[str], list[str], tuple[str, ...]]:
    """Read the names and the units from the last lines above the data, and return them with any warnings."""
    names, units = [""] * width, [""] * width
    for line in reversed(lines[-6:]):
        cells = _header_cells(line, separator, width)
        bare = [cell.strip("()[]") for cell in cells]
        if len(cells) == width - 1 and all(cells) and width > 2:  # R leaves the column of row numbers unnamed
            cells, bare = ([*cells, ""], [*bare, ""]) if not filled[-1] else (["", *cells], ["", *bare])
        if (
            len(cells) < width
            or (len(cells) > width and separator == WHITESPACE)
            or 2 * sum(map(bool, cells)) < sum(filled)
        ):
            continue
        if not any(units) and 2 * sum(is_unit(cell) or is_time_unit(cell) for cell in bare) > sum(map(bool, bare)):
            units = bare
        elif not _RATE.search(line):
            names = cells
            break
    size = max(len(names), len(units))
    names, units = (values + [""] * (size - len(values)) for values in (names, units))
    for i, name in enumerate(names):
        names[i], unit = split_unit(name)
        units[i] = units[i] or unit
    unread = lines and not any(names) and not _RATE.search(lines[-1]) and len(split(lines[-1], separator)) > width
    return names, units, ("its header does not line up with its columns, so they are numbered",) if unread else ()


def _header_cells(line: str, separator: str, width: int) -> list[str]:
    if separator != WHITESPACE:
        return split(line, separator)
    if width == 1:
        return [line.strip(PADDING)]
    ways = (
        split(line, separator),
        [cell.strip(PADDING) for cell in re.split(r"\t| {2,}", line.strip())],
        re.findall(r"(?:(?i:elapsed|sample|time and) )?\S+(?: [(\[]\S+[)\]]| \d+\b)?", line),
        split(line, ","),
    )
    return next((cells for cells in ways if len(cells) == width), ways[0])
