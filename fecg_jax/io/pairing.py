"""Find the files of fetal beats among others, by the name of the recording that each belongs to."""

import re
from collections.abc import Iterable
from pathlib import Path

from .annotations import beat_rate

# The endings of a file of fetal beats, the likeliest first. The recording's own suffix may come before the ending.
_SURE_ENDINGS = [
    r"[._]fqrs(\.txt|\.csv)?",
    r"[._]qrs(\.txt|\.csv)?",
    r"[._](beats|ann|ref|reference|fetal_r)(\.txt|\.csv)?",
    r"\.atr",
]
_UNSURE_ENDINGS = [r"(?<![._][mt]qrs)\.(txt|csv|tsv)", r"\.[eb]df"]  # such a file may be a recording, or anything
_PATTERNS = [
    re.compile(rf"(?!\._)(.+?)(?:\.(?:edf|bdf|rec|mat|csv|txt))?{ending}", re.IGNORECASE)
    for ending in _SURE_ENDINGS + _UNSURE_ENDINGS
]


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


def _holds_beats(file: Path) -> bool:
    try:
        beat_rate(file)
    except ValueError:
        return False
    return True
