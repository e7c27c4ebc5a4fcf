"""Read the rows of a table as they arrive. A live source cannot be read again, so a bad row is taken as missing."""

from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np

from ..recordings.cells import MISSING, decimal_mark, spelled
from ..recordings.columns import signal_columns
from ..recordings.leads import Channels, choose_leads, is_scalp, require_ecg
from ..recordings.recording import Contents
from .dialects import DIALECTS
from .layout import COMMENT, detect_layout, detect_separator, split

_FIRST_SECONDS = 2  # of rows, from which the layout is read


def live_rows(
    lines: Iterator[str], fs: float, channels: Channels, decimal: str | None, warn: Callable[[str], None]
) -> tuple[list[str], Iterator[list[float]]]:
    """Return the names of the leads, which are chosen as in a file, and an iterator over their values by row."""
    head = [line.lstrip("\ufeff") for line in islice(lines, round(_FIRST_SECONDS * fs) + 40)]
    dialect = next(filter(None, (recognise(head) for recognise in DIALECTS if head)), None)
    layout = dialect.layout if dialect else detect_layout(head[:400], detect_separator(head[:400], decimal))
    lines = islice(dialect.rows(chain(head, lines), []) if dialect else chain(head, lines), layout.skip, None)
    used = [i for i, numeric in enumerate(layout.numeric) if numeric]
    mark = decimal or decimal_mark([cell for line in head[layout.skip :] for cell in split(line, layout.separator)])

    def rows() -> Iterator[list[float]]:
        warned = False
        for number, line in enumerate(lines, layout.skip + 1):
            if not line.strip() or COMMENT.match(line):
                continue
            cells = split(line, layout.separator)
            whole = used[-1] <= len(cells) <= len(layout.numeric) + 1 and (
                layout.separator != " " or used[-1] < len(cells)
            )
            cells = [*cells, ""] if whole else ["bad"] * (used[-1] + 1)
            row = [spelled(cells[i], mark) for i in used]
            bad = (
                np.isnan(value) and cells[i].lower() not in MISSING and ":" not in cells[i]
                for i, value in zip(used, row, strict=True)
            )
            if not warned and (warned := any(bad)):
                warn(f"line {number} is not a row of numbers; such values are taken as missing")
            yield row

    rest = rows()
    first = np.array(list(islice(rest, max(len(head) - layout.skip, 2))), ndmin=2).T
    names, units = [layout.names[i] for i in used], [layout.units[i] for i in used]
    columns = [i for i in signal_columns(first, names, units) if names[i] or np.isfinite(first[i]).any()]
    labels = [names[i] or str(number + 1) for number, i in enumerate(columns)]
    contents = Contents(
        labels, [units[i] for i in columns], [fs] * len(columns), lambda some: iter([first[columns][some]]), []
    )
    chosen = choose_leads(contents, channels)
    require_ecg([labels[i] for i in chosen], [contents.units[i] for i in chosen], fs)
    for name in filter(is_scalp, (labels[i] for i in chosen)):
        warn(f"{name} is a scalp lead, so it gives the answer away")
    return [labels[i] for i in chosen], ([row[columns[i]] for i in chosen] for row in chain(first.T.tolist(), rest))
