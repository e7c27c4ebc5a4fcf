"""Find the files of fetal beats in a folder, by the name of the recording that each belongs to."""

import csv
import os
import re
from collections.abc import Iterable
from pathlib import Path

from ..results.loading import SUMMARY, read_summary
from .annotations import beat_rate
from .discovery import BATCH_LOCK, OWNER, TABLE

FAILURE = "failed.txt"  # in a folder of results: the latest analysis failed, and the results are from an earlier one
# The endings of a file of fetal beats, the likeliest first. The recording's own suffix may come before the ending.
_SURE_ENDINGS = [
    r"[._]fqrs(\.txt|\.csv)?",
    r"[._]qrs(\.txt|\.csv)?",
    r"[._](beats|ann|ref|reference|fetal_r)(\.txt|\.csv)?",
    r"\.atr",
]
_UNSURE_ENDINGS = [r"(?<![._][mt]qrs)\.(txt|csv|tsv)", r"\.[eb]df"]  # such a file may be a recording, or anything
_PATTERNS = [
    re.compile(rf"([^.].*?)(?:\.(?:edf|bdf|rec|mat|csv|txt))?{ending}", re.IGNORECASE)
    for ending in _SURE_ENDINGS + _UNSURE_ENDINGS
]


def beat_files(top: Path) -> dict[str, tuple[Path, ...]]:
    """For each recording at any depth, the files that are likeliest to hold its fetal beats.

    A recording whose latest analysis in a batch failed has no files. That also holds if the batch has results under
    the same name from another path, which may be the same recording before it was moved.
    """
    if not top.is_dir():
        raise ValueError(f"{top} is not a folder; to score a whole folder, give a folder of each")
    analysed: dict[str, tuple[Path, ...]] = {}
    others, failed = list[Path](), list[tuple[str, Path]]()  # a failure's name, and its folder of results
    for parent, folders, files in os.walk(top):
        folder, folders[:] = Path(parent), sorted(name for name in folders if not name.startswith("."))
        if OWNER in files or (SUMMARY in files and "beats.csv" in files):
            if SUMMARY in files and latest_analysis_failed(folder):
                failed.append((_recording_of(folder), folder))
            elif SUMMARY in files:
                name = _recording_of(folder)
                analysed[name] = (*analysed.get(name, ()), folder / "beats.csv")
        elif BATCH_LOCK in files:
            failed += [(Path(row["input"]).stem, folder / row["name"]) for row in _failed_rows(folder)]
        else:
            others += [folder / name for name in files]
    for name, folder in failed:
        # A table may be older than the results in the folder that it names, so only other folders are overruled.
        if folder / "beats.csv" not in analysed.get(name, ()):
            analysed[name] = ()
    return by_recording(others) | analysed


def by_recording(files: Iterable[Path]) -> dict[str, tuple[Path, ...]]:
    """Group files of beats by the name of their recording, and keep those with the likeliest ending."""
    ranked: dict[str, dict[int, list[Path]]] = {}
    for file in files:
        for rank, pattern in enumerate(_PATTERNS):
            if match := pattern.fullmatch(file.name):
                ranked.setdefault(match[1], {}).setdefault(rank, []).append(file)
                break
    found = {}
    for name, by_rank in ranked.items():
        for rank in sorted(by_rank):
            if kept := tuple(file for file in by_rank[rank] if rank < len(_SURE_ENDINGS) or _holds_beats(file)):
                found[name] = kept
                break
    return found


def only_file(name: str, files: tuple[Path, ...]) -> Path:
    """The one file of beats of a recording."""
    if len(files) > 1:
        raise ValueError(f"both {files[0]} and {files[1]} may be the beats of {name}; use their folders one by one")
    return files[0]


def latest_analysis_failed(folder: Path) -> bool:
    """Whether a folder's results are left over from before an analysis that failed."""
    if not (folder / OWNER).is_file():
        return False
    if (folder / FAILURE).is_file():
        return True
    if not (folder / SUMMARY).is_file() or "tag" in read_summary(folder):
        return False
    # The releases that wrote no `tag` in the summary noted a failure only in the batch's table.
    return any(row["name"] == folder.name for row in _failed_rows(folder.parent))


def _failed_rows(batch: Path) -> list[dict[str, str]]:
    if not ((batch / BATCH_LOCK).exists() and (batch / TABLE).is_file()):
        return []
    with (batch / TABLE).open(encoding="utf-8", errors="replace", newline="") as file:
        return [row for row in csv.DictReader(file) if row.get("status") == "failed"]


def _recording_of(results: Path) -> str:
    """The recording's name, which may differ from that of its folder of results."""
    file = read_summary(results).get("input", {}).get("file")
    return Path(file).stem if file else results.name


def _holds_beats(file: Path) -> bool:
    try:
        beat_rate(file)
    except ValueError:
        return False
    return True
