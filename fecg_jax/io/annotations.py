"""Beats in WFDB annotation files, in EDF+ and in text."""

import re
import tempfile
from contextlib import suppress
from pathlib import Path

import edfio
import numpy as np
import wfdb
from numpy.typing import ArrayLike
from wfdb.io.annotation import is_qrs

from ..recordings.labels import is_time
from ..recordings.leads import choose_leads
from ..recordings.recording import Options, sibling
from ..runtime.files import atomic_write
from .formats import TEXT, TEXT_SUFFIXES, format_of, unread_format
from .formats.edf import open_edf
from .formats.wfdb_header import read_header
from .reader import FilePath, reading
from .text.parsing import opened, read_table

_BEAT = re.compile(
    r"(?i:((f|m|foetal|fetal|maternal|normal)[ _-]?)?(qrs|r|r[ _-]?(peak|wave)|(heart)?beat)"
    r"([ _-]?(complex|\d+))?)|[NVAS]"
)
_MATERNAL = re.compile("m", re.IGNORECASE)
_LAST_LABEL, _SKIP, _NOTE = 49, 59, 63  # WFDB's codes
_FEW = 20
_CLOSEST, _CLOSEST_SAMPLES = 0.05, 3  # seconds, and samples: the usual step between rows, below which they are no beats


def read_beats(path: FilePath, fs: float | None = None) -> np.ndarray:
    """Sample indices, sorted, from a WFDB annotation file, from the annotations of EDF+, or from text.

    Text has a ``sample`` column, or one column of sample indices or of times. Times, which are named as such or are
    not whole numbers, need ``fs``. Of annotations, only those that mark a beat are taken.
    """
    return _read(Path(path), fs, wanted=True)[0]


def beat_rate(path: FilePath) -> float | None:
    """The sampling rate that a file of beats, or the WFDB header beside it, gives."""
    return _read(Path(path), None, wanted=False)[1]


def _read(path: Path, fs: float | None, wanted: bool) -> tuple[np.ndarray, float | None]:
    with reading(path):
        if (kind := format_of(path)) and kind.open is open_edf:
            return _from_edf(path, fs, wanted)
        if advice := unread_format(path) or (
            kind not in (None, TEXT) and f"it is a recording ({kind and kind.name}), not a file of beats"
        ):
            raise ValueError(advice)
        if path.suffix.lower() not in TEXT_SUFFIXES and b"\0" in path.read_bytes():
            return _from_wfdb(path)
        with opened(path) as file:
            if re.fullmatch(r"\s*(sample|time)[^\d\n]*\s*", file.read(1000), re.IGNORECASE):
                return np.empty(0, np.int64), None
        chunks, names, units, rate, *_ = read_table(path, "." if path.suffix.lower() == ".csv" else None)
        columns = np.concatenate(list(chunks()), axis=1)
        samples = [column for column, name in zip(columns, names, strict=True) if re.match("samp|ind", name.lower())]
        times = [
            column * (1e-3 if re.search(r"(?<![a-z])ms", f"{name} {unit}".lower()) else 1)
            for column, name, unit in zip(columns, names, units, strict=True)
            if is_time(name) or unit in ("s", "ms")
        ]
        if not samples and not times:
            if len(columns) > 1:
                raise ValueError(f"it has {len(columns)} columns; beats need one, or one that is named 'sample'")
            (samples if np.all(columns[0] == np.round(columns[0])) else times).append(columns[0])
        if samples and times and times[0].max() > 0:
            rate = float(f"{samples[0].max() / times[0].max():.6g}")
        if not samples and wanted and not (fs or rate):
            raise ValueError("its beats are times, so the sampling rate is needed; pass it with --fs")
        beats = samples[0] if samples else times[0] * (fs or rate or 1)
        if not np.all(beats >= 0):
            raise ValueError("it has negative or missing values, so it is not a list of beats")
        if len(beats) > _FEW and np.median(np.diff(np.sort((samples or times)[0]))) < (
            _CLOSEST_SAMPLES if samples else _CLOSEST
        ):
            raise ValueError(f"its {len(beats)} rows are too close together to be beats; it may be a recording")
        return np.sort(np.round(beats).astype(np.int64)), rate


def _from_edf(path: Path, fs: float | None, wanted: bool) -> tuple[np.ndarray, float | None]:
    """The marks that are called fetal beats, or failing those the marks of any beat but the mother's."""
    with path.open("rb") as file:
        read = edfio.read_bdf if file.read(1) == b"\xff" else edfio.read_edf
    notes, rate = read(path).annotations, None
    marks = [note for note in notes if _BEAT.fullmatch(note.text.strip()) and not _MATERNAL.match(note.text.strip())]
    marks = [note for note in marks if note.text.strip().lower().startswith("f") and len(note.text) > 1] or marks
    if not marks:
        kinds = ", ".join(list(dict.fromkeys(repr(note.text[:20]) for note in notes))[:5]) or "none"
        raise ValueError(f"it is a recording with no marks of fetal beats, such as 'QRS'; its annotations are: {kinds}")
    with suppress(ValueError):  # a file of annotations alone has no leads
        contents = open_edf(path, Options())
        rate = contents.rates[choose_leads(contents, None)[0]]
    if wanted and not (fs or rate):
        raise ValueError("its beats are times, so the sampling rate is needed; pass it with --fs")
    return np.sort(
        np.round([note.onset * (fs or rate or 1) for note in marks if note.onset >= 0]).astype(np.int64)
    ), rate


def _is_annotations(content: bytes) -> bool:
    """Whether WFDB's words, each a code of six bits and ten of data, lead through known codes to the end mark."""
    words, at, blank = np.frombuffer(content, "<u2").tolist(), 0, 0
    while at < len(words) and words[at]:
        code, data = divmod(words[at], 1024)
        if _LAST_LABEL < code < _SKIP or (code == _NOTE and data > 255):
            return False
        at, blank = at + 1 + (2 if code == _SKIP else (data + 1) // 2 if code == _NOTE else 0), blank + (code == 0)
    return at < len(words) and not any(words[at:]) and blank <= _FEW


def _from_wfdb(path: Path) -> tuple[np.ndarray, float | None]:
    content = path.read_bytes()
    if len(content) % 2 or not content.endswith(b"\0\0") or not path.suffix:
        raise ValueError("it is truncated, or not a WFDB annotation file: it lacks the end mark")
    if not _is_annotations(content):
        raise ValueError("it is not a WFDB annotation file, nor text or EDF+, so it holds no beats")
    if len(content) == 2:
        return np.empty(0, np.int64), None
    with tempfile.TemporaryDirectory() as folder:  # away from the header, which the library may misread
        Path(folder, "beats.ann").write_bytes(content)
        found = wfdb.rdann(str(Path(folder, "beats")), "ann", return_label_elements=["label_store"])
    beats = found.sample[[label < len(is_qrs) and is_qrs[label] for label in found.label_store]]
    rate = found.fs and float(found.fs)
    if not rate and (header := sibling(path, f"{path.stem}.hea")):
        with suppress(ValueError):
            rate = read_header(header).fs
    return np.sort(beats).astype(np.int64), rate


def write_beats(path: FilePath, beats: ArrayLike, fs: float) -> None:
    """Write sample indices: to a ``.csv`` with their times, and under any other suffix as WFDB annotations."""
    path, beats = Path(path), np.asarray(beats, np.int64)
    if path.suffix.lower() == ".csv":
        content = "".join(["sample,time_s\n", *(f"{beat},{beat / fs:.6f}\n" for beat in beats)]).encode()
    elif not len(beats):
        content = b"\0\0"  # the end mark alone, which the library reads but will not write
    else:
        with tempfile.TemporaryDirectory() as folder:
            wfdb.wrann("beats", "ann", beats, symbol=["N"] * len(beats), fs=fs, write_dir=folder)
            content = Path(folder, "beats.ann").read_bytes()
    with atomic_write(path) as file:
        file.write(content)
