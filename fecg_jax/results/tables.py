"""The tables of a batch: a row for each recording in its folder, and one for each file that was skipped."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .._runtime.files import atomic_write
from ..io.discovery import Skipped
from ..io.outputs import is_own_output
from ..io.writer import as_cell
from ..physiology.rate.figures import FIGURES
from ..report import html_index
from .loading import REPORT, SUMMARY, read_summary
from .naming import BATCH_LOCK, FAILURE, INDEX, SKIPPED, TABLE, absolute, owner_of, result_folders
from .pairing import latest_analysis_failed
from .saving import WAVES

FAILED = "The latest analysis failed: "  # begins the note of a failure
_OF_RATE = (*FIGURES, "rate_note")
_COLUMNS = (
    *("name", "status", "found", "beats", "fetal_bpm", "maternal_bpm", "coverage", "quality", "mean_confidence"),
    *("duration_s", "leads", "note", "input", *_OF_RATE, *WAVES),
    *("twin_beats", "twin_bpm", *(f"twin_{name}" for name in _OF_RATE)),
)


def require_own_tables(output: Path) -> None:
    """Refuse to overwrite a file that is not a table from an earlier run."""
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output} is a file, but the output must be a folder")
    for table in (output / TABLE, output / INDEX, output / SKIPPED):
        if table.exists() and not ((output / BATCH_LOCK).exists() and is_own_output(table)):
            raise ValueError(
                f"{table} would be overwritten, and is not a table of an earlier run; "
                "move it, or choose another output folder"
            )


def row_of(name: str, recording: Path | None, summary: dict[str, Any], error: str) -> dict[str, Any]:
    """One recording's row."""
    twin = summary.get("twin")
    return {column: summary.get(column) for column in _COLUMNS} | {
        "name": name,
        "status": "failed" if error else "done",
        "beats": len(summary["fetal_beats"]) if summary else None,
        "leads": " ".join(summary.get("leads", ())),
        "note": "; ".join(filter(None, [error, summary.get("reason"), *summary.get("warnings", ())])),
        "input": recording and str(absolute(recording)),
        "report": f"{name}/{REPORT}" if REPORT in summary.get("files", ()) else None,
        "twin_beats": twin and len(twin["fetal_beats"]),
        "twin_bpm": twin and twin["fetal_bpm"],
        **{f"twin_{column}": twin and twin.get(column) for column in _OF_RATE},
    }


def _stored_row(name: str, folder: Path) -> dict[str, Any]:
    """The row of a recording that an earlier run left."""
    try:
        if (folder / FAILURE).is_file():
            raise ValueError((folder / FAILURE).read_text("utf-8", "replace").partition("\n")[0].removeprefix(FAILED))
        if not (folder / SUMMARY).is_file() or latest_analysis_failed(folder):
            raise ValueError("its latest analysis did not finish; analyse it again")
        return row_of(name, owner_of(folder), read_summary(folder), "")
    except (OSError, ValueError) as error:
        return row_of(name, owner_of(folder), {}, str(error))


def write_tables(output: Path, rows: list[dict[str, Any]], skipped: list[Skipped]) -> None:
    """Write the tables, from the rows of this run and the other results in the folder."""
    by_name = {row["name"]: row for row in rows}
    for folder in result_folders(output):
        if (name := folder.relative_to(output).as_posix()) not in by_name:
            by_name[name] = _stored_row(name, folder)
    rows = [by_name[name] for name in sorted(by_name)]
    texts = {
        TABLE: _as_csv([_COLUMNS, *([row[column] for column in _COLUMNS] for row in rows)]),
        INDEX: html_index(rows),
        SKIPPED: _as_csv([("input", "reason"), *((str(absolute(one.path)), one.reason) for one in skipped)]),
    }
    for name, content in texts.items():
        with atomic_write(output / name) as file:
            file.write(content.encode(errors="replace"))


def _as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([as_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return text.getvalue()
