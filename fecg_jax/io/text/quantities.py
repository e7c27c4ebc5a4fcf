"""Tables whose cells each carry their unit, as in `13.0 uV`. The unit may change from one cell to the next."""

import re
from collections.abc import Iterable, Iterator

from .layout import TableLayout, split

_PREFIXES = {"": 0, "m": -3, "u": -6, "µ": -6, "μ": -6, "n": -9}  # powers of ten
_UNIT = re.compile(r"(?<=[\d.])(?:[eE]([-+]?\d+))?[ \u00a0\u202f]?([muµμn]?)(?:([Vv])(?:olts?)?|s(?:ecs?)?)(?![\w/])")
_ROW = re.compile(r"[\s\"',;|]*([-+−]?\.?\d|(?i:nan?)\b)")
_SAMPLE = 40  # rows


def has_units(head: list[str]) -> bool:
    """Return whether most of the last rows have a unit after a number."""
    rows = [line for line in head if line.strip()][-_SAMPLE:]
    return 2 * sum(bool(_ROW.match(line) and _UNIT.search(line)) for line in rows) > len(rows)


def without_units(lines: Iterable[str]) -> Iterator[str]:
    """Replace each unit with an exponent, so that voltages are in µV and times in seconds."""

    def exponent(unit: re.Match[str]) -> str:
        return f"e{int(unit[1] or 0) + _PREFIXES[unit[2]] + (6 if unit[3] else 0)}"

    return (_UNIT.sub(exponent, line) if _ROW.match(line) else line for line in lines)


def with_column_units(layout: TableLayout, head: list[str]) -> TableLayout:
    """Set the units of a layout to those that the columns have after `without_units`."""
    units = list(layout.units)
    for line in filter(_ROW.match, head[-_SAMPLE:]):
        marked = split(_UNIT.sub(lambda unit: "@uV" if unit[3] else "@s", line), layout.separator)
        for column, cell in enumerate(marked[: len(units)]):
            units[column] = cell.partition("@")[2] or units[column]
    return layout._replace(units=units)
