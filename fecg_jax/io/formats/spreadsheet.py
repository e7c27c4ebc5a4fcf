"""Excel workbooks. A sheet is converted to text, and read as a text table."""

import datetime
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from ..recordings.columns import from_table
from ..recordings.recording import Contents, Options, require_within_limit
from ..text.parsing import parse


def open_xlsx(path: Path, options: Options) -> Contents:
    """Open the largest sheet, or the one that `options.variable` names."""
    import openpyxl

    with path.open("rb") as file, closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if options.variable not in (None, *sheets):
            raise ValueError(f"it has no sheet named {options.variable!r}; it has {', '.join(sheets)}")
        for sheet in sheets.values():
            if sheet.max_row is None and next(sheet.iter_rows(), None):  # some programs do not store a sheet's size
                sheet.calculate_dimension(force=True)
        sizes = {name: (sheet.max_row or 1) * (sheet.max_column or 1) for name, sheet in sheets.items()}
        name = options.variable or max(sizes, key=sizes.__getitem__)
        require_within_limit(sizes[name])
        rows = [list(map(_as_text, row)) for row in sheets[name].iter_rows(values_only=True)]
    width = max(map(len, rows), default=0)

    def lines() -> Iterator[str]:
        return ("\t".join(row + [""] * (width - len(row))) + "\n" for row in rows)

    contents = from_table(parse(lines, options.decimal))
    if not options.variable and sum(10 * size > sizes[name] for size in sizes.values()) > 1:
        contents.warnings.append(f"it has several sheets, and {name!r} was read; choose another with --variable")
    return contents


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat(timespec="microseconds")
    if isinstance(cell, datetime.timedelta):
        return str(cell.total_seconds())
    return "" if cell is None else " ".join(str(cell).split())
