"""The tables of a batch, ``summary.csv`` and ``index.html``, which have a row for each recording."""

import csv
import io
from pathlib import Path
from typing import Any

from .._runtime.files import atomic_write
from ..io.discovery import BATCH_LOCK, INDEX, TABLE
from ..io.writer import as_cell
from ..physiology.rate.figures import FIGURES
from ..report import html_index
from .loading import REPORT
from .saving import WAVES

# Users' programs may read these by position, so new columns go after them.
_FIRST_COLUMNS = (
    *("name", "status", "found", "beats", "fetal_bpm", "maternal_bpm", "coverage", "quality", "duration_s", "leads"),
    *("note", "input", "baseline_bpm", "stv_ms", "ltv_ms", *WAVES, "mean_confidence", "twin_beats", "twin_bpm"),
)
_OF_RATE = (*FIGURES, "rate_note")
_COLUMNS = tuple(dict.fromkeys([*_FIRST_COLUMNS, *_OF_RATE, *(f"twin_{name}" for name in _OF_RATE)]))


def require_own_tables(output: Path, inputs: set[Path]) -> None:
    """Refuse to overwrite a file that is not a table from an earlier run."""
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output} is a file, but the output must be a folder")
    for table in (output / TABLE, output / INDEX):
        if table.exists() and (table.resolve() in inputs or not (output / BATCH_LOCK).exists()):
            raise ValueError(
                f"{table} would be overwritten, and is not a table of an earlier run; choose another output folder"
            )


def row_of(recording: Path, folder: Path, summary: dict[str, Any], error: str) -> dict[str, Any]:
    """One recording's row."""
    twin = summary.get("twin")
    return {name: summary.get(name) for name in _COLUMNS} | {
        "name": folder.name,
        "status": "failed" if error else "done",
        "beats": len(summary["fetal_beats"]) if summary else None,
        "leads": " ".join(summary.get("leads", ())),
        "note": "; ".join(filter(None, [error, summary.get("reason"), *summary.get("warnings", ())])),
        "input": str(recording),
        "report": f"{folder.name}/{REPORT}" if REPORT in summary.get("files", ()) else None,
        "twin_beats": twin and len(twin["fetal_beats"]),
        "twin_bpm": twin and twin["fetal_bpm"],
        **{f"twin_{name}": twin and twin.get(name) for name in _OF_RATE},
    }


def write_tables(output: Path, rows: list[dict[str, Any]]) -> None:
    """Write ``summary.csv`` and ``index.html``."""
    text = io.StringIO()
    table = csv.DictWriter(text, _COLUMNS, extrasaction="ignore")
    table.writeheader()
    table.writerows(
        {name: as_cell(value) if isinstance(value, str) else value for name, value in row.items()} for row in rows
    )
    for name, content in ((TABLE, text.getvalue()), (INDEX, html_index(rows))):
        with atomic_write(output / name) as file:
            file.write(content.encode(errors="replace"))
