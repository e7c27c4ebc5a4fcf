"""Write EDF and EDF+ a few records at a time. The libraries hold a whole file in memory.

EDF has no missing value, and holds only whole records. So a gap is bridged by a straight line, the last value is held
to the end of the last record, and both stretches are annotated, which lets `edf.py` restore them.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import IO

import numpy as np

from ..recordings.gaps import GAP, fill_gaps
from ..recordings.recording import BLOCK_VALUES
from ..recordings.units import ascii_unit, in_ascii
from .edf import FIELDS, FULL_NAME, PADDING, Mark

_LONGEST_RECORD, _RECORD_VALUES = 10.0, 2**19  # seconds and values; a record of one second may hold more
_EXACT = 1e-10  # the relative error of a rate, which is 0.01 samples in a day at 1 kHz
_LEAST, _MOST = -(2**15), 2**15 - 1
_ANNOTATIONS = "EDF Annotations"


def write_edf(
    file: IO[bytes],
    cut: Callable[[int, int], np.ndarray],
    samples: int,
    fs: float,
    names: Sequence[str],
    units: Sequence[str],
    marks: Iterable[Mark] = (),
) -> None:
    """Write signals piece by piece, after a first pass for their ranges and their gaps.

    Args:
        file: where to write.
        cut: returns the signals from one sample up to another, as `(signals, samples)` with NaN for missing samples.
        samples: their length.
        fs: their sampling rate in hertz.
        names, units: of each signal.
        marks: annotations. The file is EDF+ if it has any, or has gaps or padding.
    """
    count, seconds = _record_for(fs, len(names))
    rate, records, labels = count / float(seconds), -(-samples // count), _labels(names)
    if abs(rate / fs - 1) * samples > 0.1:
        warnings.warn(f"EDF cannot hold a rate of {fs:.12g} Hz, so {rate:.12g} Hz is written", stacklevel=3)
    units, scales = zip(*map(ascii_unit, units), strict=True)
    for unit in {unit for unit in units if len(unit) > FIELDS["unit"]}:
        warnings.warn(f"EDF holds only the first {FIELDS['unit']} characters of the unit {unit!r}", stacklevel=3)
    size = max(BLOCK_VALUES // (len(names) * count), 1) * count

    def pieces() -> Iterator[np.ndarray]:
        for start in range(0, samples, size):
            piece = np.asarray(cut(start, start + size), float) * np.array(scales)[:, None]
            yield np.where(np.isfinite(piece), piece, np.nan)

    limits, gaps = _limits_and_gaps(pieces(), labels)
    marks = [*marks, *(Mark(start / rate, (stop - start) / rate, text) for start, stop, text in gaps)]
    marks += [Mark(samples / rate, (-samples % count) / rate, PADDING)] if samples % count else []
    notes = _annotations(marks, records, seconds) if marks else np.empty((records, 0), "<i2")

    channels: list[tuple[object, ...]] = [
        (label, _full_name(name, label), unit, *ends, _LEAST, _MOST, "", count)
        for label, name, unit, ends in zip(labels, names, units, limits, strict=True)
    ]
    channels += [(_ANNOTATIONS, "", "", -1, 1, _LEAST, _MOST, "", notes.shape[1])] if marks else []
    file.write(_header(channels, records, seconds, is_plus=bool(marks)))
    (low, high), last = np.array(limits, float).T[..., None], np.full((len(names), 1), np.nan)
    for first, piece in zip(range(0, records, size // count), pieces(), strict=True):
        bridged = fill_gaps(np.hstack([last, piece]))[:, 1:].clip(low, high)
        padded, last = np.pad(bridged, ((0, 0), (0, -piece.shape[1] % count)), "edge"), bridged[:, -1:]
        counts = (np.round((padded - low) / (high - low) * (_MOST - _LEAST)) + _LEAST).astype("<i2")
        rows = np.hstack(list(counts.reshape(len(names), -1, count)))
        file.write(np.hstack([rows, notes[first : first + len(rows)]]).astype("<i2").tobytes())


def _record_for(fs: float, signals: int) -> tuple[int, Decimal]:
    """Choose the samples and the seconds of a record: near one second, and giving `fs` as closely as they can."""
    counts = np.arange(1, max(math.ceil(fs), min(_LONGEST_RECORD * fs, _RECORD_VALUES / signals)) + 1, dtype=int)
    decimals = 6 - np.log10(np.maximum(counts / fs, 1)).astype(int)  # the duration is written in eight characters
    ticks = np.maximum(np.round(counts / fs * 10.0**decimals), 1)
    seconds = ticks / 10.0**decimals
    best = np.lexsort([np.abs(np.log(seconds)), np.maximum(np.abs(counts / seconds / fs - 1), _EXACT)])[0]
    return int(counts[best]), Decimal(int(ticks[best])).scaleb(-int(decimals[best])).normalize()


def _labels(names: Sequence[str]) -> list[str]:
    """Make distinct labels in ASCII. A long name loses its middle, because the names of leads differ at the end."""
    width, labels = FIELDS["label"], list[str]()
    for number, name in enumerate(names, 1):
        text = in_ascii(name) or str(number)
        label = text if len(text) <= width else f"{text[: width // 2]}~{text[1 - width // 2 :]}"
        while label.lower() in map(str.lower, [*labels, _ANNOTATIONS]):
            label, number = f"{text[: width - len(str(number)) - 1]}~{number}", number + 1
        labels.append(label)
    return labels


def _full_name(name: str, label: str) -> str:
    """The entry for the sensor's field, which keeps a name that the label could not."""
    entry = FULL_NAME + name.encode("unicode_escape").decode()
    return entry if name != label and len(entry) <= FIELDS["sensor"] else ""


def _limits_and_gaps(
    pieces: Iterable[np.ndarray], labels: list[str]
) -> tuple[list[tuple[str, str]], list[tuple[int, int, str]]]:
    """Return the range of each signal, and the first sample, the end and the annotation of each gap."""
    low = high = np.full(len(labels), np.nan)
    texts, gaps, done = [GAP, *(f"{GAP}@@{label}" for label in labels)], [], 0
    for piece in pieces:
        low, high = np.fmin(low, np.fmin.reduce(piece, axis=1)), np.fmax(high, np.fmax.reduce(piece, axis=1))
        in_all = (missing := np.isnan(piece)).all(axis=0)
        for text, row in zip(texts, [in_all, *(missing & ~in_all)], strict=True):
            runs = done + np.flatnonzero(np.diff(row, prepend=False, append=False)).reshape(-1, 2)
            gaps += [(start, stop, text) for start, stop in runs.tolist()]
        done += piece.shape[1]
    return list(map(_range, np.nan_to_num(low), np.nan_to_num(high))), gaps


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


def _annotations(marks: list[Mark], records: int, seconds: Decimal) -> np.ndarray:
    """Return `(records, words)`: each record's own onset, and then its share of the marks.

    The marks are spread evenly, because every record takes as much room as the fullest.
    """
    texts = [f"+{record * seconds:f}\x14\x14\0".encode() for record in range(records)]
    for number, (onset, duration, label) in enumerate(sorted(marks)):
        timing = f"+{onset:.7f}" + (f"\x15{duration:.7f}" if duration else "")
        texts[number * records // len(marks)] += f"{timing}\x14{label}\x14\0".encode()
    words = (max(map(len, texts)) + 1) // 2
    return np.array(texts, f"S{2 * words}").view("<i2").reshape(records, words)


def _header(channels: Sequence[Sequence[object]], records: int, seconds: Decimal, is_plus: bool) -> bytes:
    """Each channel has a value for each of `FIELDS`. The patient and the start are unknown, as EDF+ spells that."""
    fields: list[tuple[object, int]] = [(0, 8), ("X X X X", 80), ("Startdate X X X X", 80)]
    fields += [("01.01.85", 8), ("00.00.00", 8), (256 * (len(channels) + 1), 8), ("EDF+C" * is_plus, 44)]
    fields += [(records, 8), (f"{seconds:f}", 8), (len(channels), 4)]
    fields += [(channel[i], width) for i, width in enumerate(FIELDS.values()) for channel in channels]
    fields += [("", 32 * len(channels))]
    return "".join(str(value)[:width].ljust(width) for value, width in fields).encode("ascii")
