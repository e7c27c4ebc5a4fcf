"""How a text table is laid out: its encoding, separator, decimal mark and header, from its first lines."""

import codecs
import csv
import re
from typing import NamedTuple

import charset_normalizer

from ...recordings.labels import is_time, is_time_unit
from ...recordings.leads import is_unit

WHITESPACE = " "
MISSING = {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null"}
MISSING |= {"none", "nil", "missing", "#value!", "#num!", "#div/0!", "#ref!", "#name?", "#nv", "\\n"}
HALF_DAY, UTC_OFFSET = r"\s?(?i:([ap])\.?\s?m\b\.?)", r"\s?(?:Z|UTC|GMT)?(?:([-+])(\d\d?):?(\d\d)?)?"
CLOCK = re.compile(
    rf"\[?(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)(?:{HALF_DAY})?{UTC_OFFSET}"
    r"(?: \d\d?/\d\d?/\d{4}\]| \d+\]|\]| \d\d?/\d\d?/\d{4})?"
)
DATE = re.compile(
    r"(?:\d{1,4}[-/.]\d{1,2}[-/.]|\d{1,4}[- ][A-Za-z]{3,9}[- ]|[A-Za-z]{3,9} \d\d?,? )\d{1,4},?[T ]\d+:\d+.*"
)
PADDING = " \t'\"\u00a0\u202f\u200b\ufeff"
_NUMBER = re.compile(
    r"[-+−]?(\d+([.,'’\u00a0\u202f]\d+| \d{3}(?!\d))*[.,]?|[.,]\d+)([eEdD][-+−]?\d+)?|[-+]?inf", re.IGNORECASE
)
_RATE = re.compile(
    r"(?:\bfs|sampl(?:e|ing)[ _]?(?:rate|freq\w*)|\brate|(?:sampled|recorded) at(?= [\d.,]+ ?k?hz))"
    r"\W{0,3}(?:\(?hz\)?|\[hz\])?[\s:=;,\"']+"
    r"(\d+(?:[.,]\d+)?(?:e\+?\d+)?)(?![.,]?\d)\s*(k?)",
    re.IGNORECASE,
)
_SLOWEST_RATE = 30.0  # hertz
COMMENT = re.compile(r"#(?!(?i:n/?a|nv)\b|[A-Z]+(?:/0)?[!?])")  # but not a spreadsheet's error
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Layout(NamedTuple):
    """``skip`` lines come before the data. ``numeric`` says which columns hold numbers or times."""

    separator: str
    skip: int
    numeric: list[bool]
    names: list[str]
    units: list[str]
    rate: float | None
    notes: tuple[str, ...]


def detect_encoding(head: bytes) -> str:
    """From a byte-order mark or the bytes themselves. A legacy code page affects only names, never numbers."""
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and max(head[::2].count(0), head[1::2].count(0)) > 0.45 * len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
            encoding = "utf-8"
        except UnicodeDecodeError:
            # Single bytes between ASCII, such as µ or é, say too little for a detector; they are nearly always Western.
            guess = charset_normalizer.from_bytes(head).best() if re.search(rb"[\x80-\xff]{3}", head) else None
            encoding = guess.encoding if guess and not guess.encoding.startswith("utf_") else "cp1252"
    text = head.decode(encoding, "replace")
    if len(re.findall(r"[\x00-\x08\x0e-\x19\x1b-\x1f\ufffd]", text)) > 0.01 * len(text) + 1:
        raise ValueError(
            "it is binary, not a text table, and not of another format that can be read; "
            "a WFDB signal file needs its .hea beside it"
        )
    return encoding


def split(line: str, separator: str) -> list[str]:
    """The cells of one line, without quotes or padding."""
    if separator == WHITESPACE:
        return [cell.strip(PADDING) for cell in re.findall(r"\"[^\"]*\"|'[^']*'|[^ \t\r\n]+", line)]
    return [
        cell.strip(PADDING)
        for cell in next(csv.reader([line.rstrip("\r\n")], delimiter=separator, skipinitialspace=True), [])
    ]


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a time."""
    return bool(_NUMBER.fullmatch(cell) or CLOCK.fullmatch(cell) or DATE.fullmatch(cell))


def detect_separator(lines: list[str], decimal: str | None) -> str:
    """The separator under which most of the last lines are all values; the first, among equals."""
    sample = [line for line in lines if re.search(r"\d", line)][-40:]
    if not sample:
        raise ValueError("it holds no numbers, so it is not a table of samples")

    def merit(separator: str) -> float:
        rows = [split(line[:2000], separator) for line in sample]
        shares = [
            sum(is_value(cell) or cell.lower() in MISSING for cell in row) / len(row) for row in rows if len(row) > 1
        ]
        return round(sum(shares) / len(rows), 1) if len(shares) > len(rows) / 2 else 0

    best = max(("\t", ";", "|", ",", WHITESPACE), key=merit)
    if best == "," and all(re.fullmatch(r"[-+]?\d+,\d+", line.strip()) for line in sample[len(sample) // 2 :]):
        headers = [line for line in lines if re.search(r"[^\W\d]", line) and not line.startswith("#")]
        if decimal is None and not headers:
            raise ValueError(
                f"{sample[-1].strip()!r} may be two columns, or one with a decimal comma; say which with --decimal"
            )
        return WHITESPACE if decimal == "," or (decimal is None and "," not in headers[-1]) else ","
    return best if merit(best) > 0.3 else WHITESPACE


def detect_layout(lines: list[str], separator: str) -> Layout:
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
        plain = any(map(is_value, cells)) or (bool(cells) and all(cell.lower() in ("nan", "na") for cell in cells))
        enough = sum(map(is_value, cells)) + marks > sum(filled) / 2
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
    return Layout(separator, skip, numeric + [True] * extra, names, units, rate, notes)


def _hertz(number: str, kilo: bool) -> float:
    """Three decimals are thousands where no ECG could be that slow: 1.000 is a kilohertz, and 250.000 is not."""
    value = float(number.replace(",", "."))
    return (
        round(value * 1000, 6) if kilo or (value < _SLOWEST_RATE and re.fullmatch(r"\d+[.,]\d{3}", number)) else value
    )


def _header(
    lines: list[str], separator: str, width: int, filled: list[bool]
) -> tuple[list[str], list[str], tuple[str, ...]]:
    """Names and units from the last lines above the data."""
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
        match = re.fullmatch(r"(.+?)[ _]*(?:[(\[]\s*(\S+?)\s*[)\]]|[_/ ]\s*(\w?V))", name)
        if match and is_unit(match[2] or match[3]):
            names[i], units[i] = match[1], units[i] or match[2] or match[3]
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
