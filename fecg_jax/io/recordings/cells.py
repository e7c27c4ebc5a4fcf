"""Convert cells of text to numbers: with either decimal mark, as clock times, or as marks of a missing value."""

import re
from typing import TYPE_CHECKING

import numpy as np

from .timestamps import CLOCK, DATE, DATE_AND_TIME, Clock

if TYPE_CHECKING:
    import pandas as pd

MISSING = {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null"}
MISSING |= {"none", "nil", "missing", "#value!", "#num!", "#div/0!", "#ref!", "#name?", "#nv", "\\n"}
PADDING = " \t'\"\u00a0\u202f\u200b\ufeff"
_NUMBER = re.compile(
    r"[-+−]?(\d+([.,'’\u00a0\u202f]\d+| \d{3}(?!\d))*[.,]?|[.,]\d+)([eEdD][-+−]?\d+)?|[-+]?inf", re.IGNORECASE
)
_GROUPING = "['’ \u00a0\u202f]"


def _with_minus(cell: str) -> str:
    """Rewrite a spreadsheet's `(1.5)` or `1.5-` as `-1.5`."""
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", cell)


def is_value(cell: str) -> bool:
    """Return whether a cell is a number or a time."""
    is_number = _NUMBER.fullmatch(_with_minus(cell)) and not DATE.fullmatch(cell)
    return bool(is_number or CLOCK.fullmatch(cell) or DATE_AND_TIME.fullmatch(cell))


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


def numbers_in(
    column: "pd.Series", decimal: str, clock: Clock | None = None, dates: "pd.Series | None" = None
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Convert a column to numbers.

    Args:
        column: the cells.
        decimal: their decimal mark.
        clock: what has read the column's earlier rows, if there are any.
        dates: the date of each row, if another column gives it.

    Returns:
        The values, with clock times in seconds; a mask of the cells that could not be read; and whether it is a clock.
    """
    import pandas as pd

    if column.dtype.kind in "iuf":
        return column.to_numpy(float), np.zeros(len(column), bool), False
    text = column.astype("string").fillna("").str.strip(PADDING)
    missing = text.str.lower().isin(MISSING).to_numpy()
    first = text[~missing].iloc[0] if not missing.all() else ""
    if is_clock := bool(CLOCK.fullmatch(first) or DATE_AND_TIME.fullmatch(first)):
        values = (clock or Clock()).seconds(text, dates)
    else:
        values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
        again = ~missing & (np.isnan(values) | (decimal == ","))
        values[again] = [spelled(cell, decimal) for cell in text[again]]
    return values, np.isnan(values) & ~missing, is_clock


def dates_in(table: "pd.DataFrame") -> "pd.Series | None":
    """Return the first column that holds dates without times, or None."""
    for _, column in table.items():
        if column.dtype.kind in "OM" and DATE.fullmatch("".join(column.dropna().head(1).astype(str)).strip(PADDING)):
            return column.astype("string")
    return None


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
