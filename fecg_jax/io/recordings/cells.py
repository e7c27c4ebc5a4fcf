"""Convert cells of text to numbers: with either decimal mark, as clock times, or as marks of a missing value."""

import re
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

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
_GROUPING = "['’ \u00a0\u202f]"
_SUMMER_TIME = r"\b(?:[A-Z]{1,2}DT|[CEW]EST|BST|MESZ)\b"  # named time zones that are an hour ahead


def _with_minus(cell: str) -> str:
    """Rewrite a spreadsheet's `(1.5)` or `1.5-` as `-1.5`."""
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", cell)


def is_value(cell: str) -> bool:
    """Return whether a cell is a number or a time."""
    return bool(_NUMBER.fullmatch(_with_minus(cell)) or CLOCK.fullmatch(cell) or DATE.fullmatch(cell))


def decimal_mark(cells: list[str], default: str | None = None) -> str:
    """Return the decimal mark, "." or ",", of a sample of cells.

    Raises:
        ValueError: if a comma may mark either decimals or thousands, and there is no `default`.
    """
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
        if default:
            return default
        raise ValueError(f"the comma in {marked[0]!r} may mark decimals or thousands; say which with --decimal")
    return "," if marked and "," in marked[0] else "."


def numbers_in(column: "pd.Series", decimal: str) -> tuple[np.ndarray, np.ndarray, int]:
    """Convert a column to numbers.

    Returns:
        The values, with clock times in seconds; a mask of the cells that could not be read; and the seconds after
        which a clock starts again, which is zero for other columns.
    """
    import pandas as pd

    if column.dtype.kind in "iuf":
        return column.to_numpy(float), np.zeros(len(column), bool), 0
    text = column.astype("string").fillna("").str.strip(PADDING)
    missing = text.str.lower().isin(MISSING).to_numpy()
    first = text[~missing].iloc[0] if not missing.all() else ""
    period = 0
    if CLOCK.fullmatch(first) or DATE.fullmatch(first):
        values, period = _clock_seconds(text)
    else:
        values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
        again = ~missing & (np.isnan(values) | (decimal == ","))
        values[again] = [spelled(cell, decimal) for cell in text[again]]
    return values, np.isnan(values) & ~missing, period


def _clock_seconds(text: "pd.Series") -> tuple[np.ndarray, int]:
    """Return the time of day in seconds, in UTC if its offset is given, and the period of the clock."""
    import pandas as pd

    parts = text.str.extract(rf"(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)(?![\d:])(?:{HALF_DAY})?{UTC_OFFSET}").astype(
        "string"
    )

    def number(group: int) -> np.ndarray:
        return np.asarray(pd.to_numeric(parts[group].str.replace(",", ".")).to_numpy(float, na_value=np.nan))

    hours, half, sign = number(0), parts[3].str.lower().fillna("").to_numpy(), parts[4].fillna("").to_numpy()
    on_a_dial = not (half != "").any() and np.all(np.isnan(hours) | ((hours >= 1) & (hours <= 12)))  # 1 may follow 12
    hours = np.where(half != "", hours % 12 + 12 * (half == "p"), hours)
    offset = np.where(sign == "-", -1, 1) * (3600 * np.nan_to_num(number(5)) + 60 * np.nan_to_num(number(6)))
    offset = offset + 3600 * text.str.contains(_SUMMER_TIME).to_numpy(bool) * (sign == "")
    period = 3600 if np.isnan(hours).all() else 43_200 if on_a_dial else 86_400
    return 3600 * np.nan_to_num(hours) + 60 * number(1) + number(2) - offset, period


def spelled(cell: str, decimal: str) -> float:
    """Read a number that may have a typographic minus, a Fortran exponent or grouped thousands; else return NaN."""
    cell, other = _with_minus(cell), "," if decimal == "." else r"\."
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
