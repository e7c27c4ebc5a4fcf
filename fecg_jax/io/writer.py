"""Write a `Recording`, or any signals with annotations as EDF, to a file."""

import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._runtime.files import atomic_write
from .formats.edf import FIELDS
from .reader import FilePath
from .recordings.recording import BLOCK_VALUES, Recording

_MOST = 2**15 - 1  # the largest count; −32768 is kept free, because it marks a missing sample in WFDB
WRITABLE = (".hea", ".edf", ".csv", ".npz")


def write(path: FilePath, recording: Recording) -> None:
    """Write a recording to a file. The file appears by an atomic rename, so it is never half written.

    WFDB and EDF hold 16 bits, at any amplitude. EDF has whole records and cannot mark a missing sample, so the gaps
    and the end are filled with zeros.

    Args:
        path: the file. Its suffix selects the format: ``.hea`` (WFDB), ``.edf``, ``.csv`` or ``.npz``.
        recording: the signals, with their sampling rate, names and units.

    Raises:
        ValueError: if the suffix is none of those, or WFDB does not allow the name.
    """
    path, suffix = Path(path), Path(path).suffix.lower()
    if suffix not in WRITABLE:
        raise ValueError(
            f"{path.name}: a recording can be written as {', '.join(WRITABLE)}; end the name in one of them"
        )
    if suffix == ".hea":
        _write_wfdb(path, recording)
        return
    signals, names, units = np.asarray(recording.signals), recording.names, recording.units
    with atomic_write(path) as file:
        if suffix == ".edf":
            write_edf(file, lambda a, b: signals[:, a:b], signals.shape[1], recording.fs, names, units)
        elif suffix == ".npz":
            np.savez(file, signals=signals, fs=recording.fs, names=names, units=units)
        else:
            import pandas as pd

            labels = [as_cell(f"{name} ({unit})" if unit else name) for name, unit in zip(names, units, strict=True)]
            table = pd.DataFrame(signals.T, columns=labels)
            table.insert(0, "time (s)", np.char.mod("%.6f", np.arange(signals.shape[1]) / recording.fs), True)
            table.to_csv(file, index=False, float_format="%.7g", na_rep="NaN")


def as_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if re.match(r"\s*[-=+@]|[\t\r\n]", text) else text


def _write_wfdb(header: Path, recording: Recording) -> None:
    if not re.fullmatch(r"[-\w]+", header.stem, re.ASCII):
        raise ValueError(f"{header.name}: a WFDB record's name may have only letters, digits, hyphens and underscores")
    signals, data = np.asarray(recording.signals, float), header.with_suffix(".dat")
    known, counts = np.isfinite(signals), np.full(signals.shape, -_MOST - 1, "<i2")
    lines = [f"{header.stem} {len(signals)} {np.format_float_positional(recording.fs, trim='-')} {signals.shape[1]}"]
    for i, (name, unit) in enumerate(zip(recording.names, recording.units, strict=True)):
        values = signals[i, known[i]]
        low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
        # The baseline must fit 32 bits, which limits the gain of a small signal on a large offset.
        gain = float(f"{(_MOST - 2) / (max(high / 2 - low / 2, 2e-5 * abs(high)) or 1):.6g}")
        baseline = -round((high / 2 + low / 2) * gain)
        counts[i, known[i]] = np.round(values * gain + baseline)
        checksum = (int(counts[i].sum(dtype=np.int64)) + 2**15) % 2**16 - 2**15
        scale = f"{np.format_float_positional(gain, trim='-')}({baseline})/{'_'.join(unit.split()) or 'NU'}"
        lines.append(f"{data.name} 16 {scale} 16 0 {counts[i, 0]} {checksum} 0 {' '.join(name.split())}")
    for target, content in ((data, counts.T.tobytes()), (header, "\n".join([*lines, ""]).encode())):
        with atomic_write(target) as file:
            file.write(content)


def write_edf(
    file: IO[bytes],
    cut: Callable[[int, int], np.ndarray],
    samples: int,
    fs: float,
    names: Sequence[str],
    units: Sequence[str],
    marks: Iterable[tuple[float, float, str]] | None = None,
) -> None:
    """Write ``cut(start, stop)`` piece by piece, after a first pass for the range of each signal.

    EDF has whole records, ASCII labels and no missing values: the end and the gaps are filled with zeros.
    With ``marks``, each an onset and a duration in seconds and a label, the file is EDF+ and they are its annotations.
    """
    import edfio

    rate = Fraction(fs).limit_denominator(100)
    records = -(-samples // rate.numerator)
    size = max(BLOCK_VALUES // (len(names) * rate.numerator), 1) * rate.numerator

    def pieces() -> Iterator[np.ndarray]:
        for start in range(0, samples, size):
            piece = np.nan_to_num(np.asarray(cut(start, start + size), float), posinf=0, neginf=0)
            yield np.pad(piece, ((0, 0), (0, -piece.shape[1] % rate.numerator)))

    def plain(text: str, length: int) -> str:
        return re.sub(r"[^ -~]", "?", text)[:length]

    ends = np.array([(piece.min(axis=1), piece.max(axis=1)) for piece in pieces()])
    lows, highs = zip(*map(_range, ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)), strict=True)
    low, high = (np.array(texts, float)[:, None] for texts in (lows, highs))
    notes = None if marks is None else _annotations(marks, records, rate.denominator)
    if notes is not None:
        lows, highs = (*lows, "-32768"), (*highs, "32767")

    def signal(counts: np.ndarray, per_record: int, name: str, unit: str) -> edfio.EdfSignal:
        # The library writes no exponents, so it gets the counts, and the ranges are put into its header afterwards.
        labels: dict[str, Any] = {"label": plain(name, 16), "physical_dimension": plain(unit, 8)}
        return edfio.EdfSignal(counts, per_record / rate.denominator, physical_range=(-32768, 32767), **labels)

    for number, piece in enumerate(pieces()):
        counts, stream = np.round((piece - low) / (high - low) * 65535) - 32768, io.BytesIO()
        channels = [signal(row, rate.numerator, *label) for row, *label in zip(counts, names, units, strict=True)]
        if notes is not None:
            # The library's own annotations would restart at time 0 in each piece, so the marks are written as a signal.
            words = notes[number * size // rate.numerator :][: piece.shape[1] // rate.numerator]
            channels.append(signal(words.ravel().astype(float), notes.shape[1], "", ""))
        edfio.Edf(channels, data_record_duration=rate.denominator).write(stream)
        content, at = bytearray(stream.getvalue()), 256 + len(channels) * sum(list(FIELDS.values())[:3])
        content[236:244] = f"{records:<8}".encode()
        content[at : at + 16 * len(channels)] = "".join(f"{text:<8}" for text in lows + highs).encode()
        if notes is not None:
            label_at = 256 + FIELDS["label"] * len(names)
            content[192:197], content[label_at : label_at + 15] = b"EDF+C", b"EDF Annotations"
        file.write(content[256 * (len(channels) + 1) :] if number else content)


def _annotations(marks: Iterable[tuple[float, float, str]], records: int, seconds: int) -> np.ndarray:
    """``(records, words)``, EDF+'s annotation signal: each record's own onset, and then the marks that begin in it."""
    texts = [f"+{record * seconds}\x14\x14\0".encode() for record in range(records)]
    for onset, duration, label in sorted(marks):
        timing = f"+{onset:.6f}" + (f"\x15{duration:.6f}" if duration else "")
        texts[min(int(onset // seconds), records - 1)] += f"{timing}\x14{label}\x14\0".encode()
    words = (max(map(len, texts)) + 1) // 2
    return np.array(texts, f"S{2 * words}").view("<i2").reshape(records, words)


def _range(low: float, high: float) -> tuple[str, str]:
    """The tightest limits around two numbers that can each be written in eight characters."""
    high = high if high > low else low + max(abs(low), 1e-30 if low else 1)
    size = math.floor(math.log10(max(abs(low), abs(high))))
    for exponent in range(size - 6, size + 2):
        steps = math.floor(low / 10.0**exponent), math.ceil(high / 10.0**exponent)
        plain = [f"{step * 10.0**exponent:.{max(-exponent, 0)}f}" for step in steps]
        texts = [text if len(text) <= 8 else f"{step}e{exponent}" for text, step in zip(plain, steps, strict=True)]
        if max(map(len, texts)) <= 8:
            break
    return texts[0], texts[1]
