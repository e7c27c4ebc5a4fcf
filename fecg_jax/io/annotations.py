"""Read and write beats: WFDB annotation files, the annotations of EDF+, and text."""

import codecs
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.files import atomic_write
from .beat_units import SAMPLES, StoredBeats, to_samples
from .formats import FORMATS, TEXT, TEXT_SUFFIXES, format_of, unread_format
from .formats.edf import open_edf, read_marks
from .formats.wfdb_annotations import format_annotations, parse_annotations
from .formats.wfdb_header import read_header
from .reader import FilePath, reading, require_rate
from .recordings.leads import choose_leads
from .recordings.recording import Options, sibling
from .text.beat_rows import fetal_marks
from .text.beats import parse_beats
from .text.parsing import lines_of


def read_beats(path: FilePath, fs: float | None = None) -> np.ndarray:
    """Read beats from a WFDB annotation file, from the annotations of EDF+, or from text.

    Annotations that do not mark a beat are skipped. In text, the beats are the column that is named as samples or as
    a time, or else the only column that rises; other columns, such as flags, are ignored. A time may have any unit
    from nanoseconds to hours, as in `time (ms)`. Whole numbers with no name are sample indices. Any other unit that
    is not stated is inferred from the interval between beats, with a warning unless it is seconds.

    Args:
        path: the file.
        fs: the sampling rate in hertz at which times become sample indices. By default it is the file's own.
            Beats that are stored as sample indices are returned unchanged.

    Returns:
        The sample indices of the beats, sorted, as `(beats,)` integers.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if it is not a file of beats, its unit is ambiguous, or it holds times and no rate is known.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "beats.csv")).write_text("time (ms)\\n400\\n840\\n1280\\n")
    ...     read_beats(path, fs=250).tolist()
    [100, 210, 320]
    """
    fs = None if fs is None else float(fs)
    require_rate(fs)
    path, notes = Path(path), list[str]()
    with reading(path):
        samples = to_samples(_read(path, notes), fs, notes)
    for note in notes:
        warnings.warn(f"{path.name}: {note}", stacklevel=2)
    return samples


def beat_rate(path: FilePath) -> float | None:
    """Return the sampling rate that a file of beats gives.

    Args:
        path: a file that `read_beats` takes. For WFDB annotations, the rate may come from the header beside it.

    Returns:
        The rate in hertz, or None if the file does not give one.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if it is not a file of beats.
    """
    with reading(Path(path)):
        return _read(Path(path), []).fs


def _read(path: Path, notes: list[str]) -> StoredBeats:
    if advice := unread_format(path):
        raise ValueError(advice)
    kind = format_of(path)
    if kind and kind.open is open_edf:
        return _from_edf(path, notes)
    if kind and kind is not TEXT:
        raise ValueError(f"it is a recording ({kind.name}), not a file of beats")
    if kind is None and _is_binary(content := path.read_bytes()):
        return _from_wfdb(path, content)
    return parse_beats(list(lines_of(path)), notes)


def _is_binary(content: bytes) -> bool:
    """Return whether content has a zero byte, as WFDB annotations do, and is not UTF-16 text."""
    is_utf_16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return b"\0" in content and not is_utf_16


def _from_edf(path: Path, notes: list[str]) -> StoredBeats:
    marks, rate = read_marks(path, notes), None
    onsets = np.array([marks[i].onset for i in fetal_marks([mark.text for mark in marks])])
    if not len(onsets):
        kinds = ", ".join(list(dict.fromkeys(repr(mark.text[:20]) for mark in marks))[:5]) or "none"
        raise ValueError(f"it is a recording with no marks of fetal beats, such as 'QRS'; its annotations are: {kinds}")
    with suppress(ValueError):  # a file of annotations alone has no leads
        contents = open_edf(path, Options())
        rate = contents.rates[choose_leads(contents, None)[0]]
    return StoredBeats(onsets[onsets >= 0], 1.0, rate)


def _from_wfdb(path: Path, content: bytes) -> StoredBeats:
    beats, rate = parse_annotations(content)
    if not rate and (header := sibling(path, f"{path.stem}.hea")):
        with suppress(ValueError):
            rate = read_header(header).fs
    return StoredBeats(beats, SAMPLES, rate)


def write_beats(path: FilePath, beats: ArrayLike, fs: float) -> None:
    """Write beats to a file, which appears whole or not at all.

    Args:
        path: a text file (`.csv`, `.txt`, `.tsv` and the like) gets the columns `sample` and `time_s`. Any other
            suffix, such as `.fqrs`, gets WFDB annotations.
        beats: `(beats,)` sample indices, counted from 0. They are sorted, and the −1 that pads slots is left out.
        fs: the sampling rate in hertz.

    Raises:
        ValueError: if the beats are not sample indices, or the suffix is that of another format, such as `.edf`.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_beats(path := pathlib.Path(folder, "a.fqrs"), [100, 210, -1], fs=250)
    ...     read_beats(path).tolist(), beat_rate(path)
    ([100, 210], 250.0)
    """
    path, fs, samples = Path(path), float(fs), _as_samples(beats)
    require_rate(fs)
    if path.suffix.lower() in TEXT_SUFFIXES:
        rows = [("sample", "time_s"), *((str(sample), f"{sample / fs:.6f}") for sample in samples)]
        separator = "," if path.suffix.lower() == ".csv" else "\t"
        content = "".join(separator.join(row) + "\n" for row in rows).encode()
    elif any(path.name.lower().endswith(kind.suffixes) for kind in FORMATS):
        raise ValueError(f"{path.name}: beats are not written as {path.suffix}; end the name in .csv, .txt or .fqrs")
    else:
        content = format_annotations(samples, fs)
    with atomic_write(path) as file:
        file.write(content)


def _as_samples(beats: ArrayLike) -> list[int]:
    values = np.asarray(beats)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise ValueError(f"beats must be one list of sample indices, not {values.dtype} of the shape {values.shape}")
    if len(wrong := values[~np.isfinite(values) | (values != np.round(values)) | (values < -1)]):
        raise ValueError(
            f"beats must be sample indices, and {wrong[0]:g} is not one; for seconds, pass np.round(times * fs)"
        )
    return sorted(values[values >= 0].astype(np.int64).tolist())
