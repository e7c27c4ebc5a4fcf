"""Recognise the files that this package writes as results, by their contents, so that none is taken for a recording."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

from .formats import head_of

OWNER = ".fecg-input"  # holds the path of the input that results came from
_MARKS = re.compile(
    rb"time \(s\),source\r?\n"  # of `fecg extract` and `fecg sweep`
    rb"|sample,time_s(,rr_ms,|\r?\n)|time_s,fetal_bpm,maternal_bpm"
    rb"|name,(status,found|fetus|true_positives),|input,reason\r?\n"
    rb'|\{"format": "fecg-jax'
    rb"|<!doctype html>.*?\xc2\xb7 fecg-jax</title>"
    rb"|\x89PNG.*?Software\0fecg-jax"
    rb"|0 {7}.{184}EDF\+C.{59}source {10}",
    re.DOTALL,
)
_ARRAYS = {"version.npy", "fetal_ecg.npy", "fetal_beats.npy", "average_beat.npy"}


def is_own_output(path: Path) -> bool:
    """Return whether a file is a table, a signal, a report or a figure of an analysis."""
    if (head := head_of(path)).startswith(b"PK"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return _ARRAYS.issubset(archive.namelist())
    return bool(_MARKS.match(head))
