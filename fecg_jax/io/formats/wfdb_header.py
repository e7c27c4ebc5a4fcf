"""WFDB headers, parsed as the format specifies. The wfdb package misreads exponents, µ and dotted names."""

import re
from pathlib import Path
from typing import NamedTuple

from ..decoding import decoded
from ..recordings.recording import sibling

_HEADER_BYTES = 2**22
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_STORAGE = re.compile(r"(\d+)(?:x(\d+))?(?::\d+)?(?:\+(\d+))?")
_GAIN = re.compile(rf"({_NUMBER})(?:\((-?\d+)\))?(?:/(.*))?")
_DEFAULT_GAIN, _DEFAULT_UNIT = 200.0, "mV"


class Signal(NamedTuple):
    """A signal's line in a header. `storage` is its second field: the format, samples per frame, skew and offset."""

    file: str
    storage: str
    format: str
    per_frame: int
    offset: int
    gain: float
    baseline: int
    first: int
    unit: str
    name: str


class Header(NamedTuple):
    """A header has either `signals`, or `segments` with their names and lengths. A length of zero means unknown."""

    fs: float | None  # the standard's default of 250 Hz would be a guess
    length: int
    signals: list[Signal]
    segments: list[tuple[str, int]]
    notes: list[str]


def read_header(path: Path) -> Header:
    """Parse a `.hea` file."""
    with path.open("rb") as file:
        text = decoded(file.read(_HEADER_BYTES)).replace("\x1a", "")
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    top = lines[0].split() if lines else []
    if len(top) < 2 or not top[1].isdecimal() or path.stat().st_size > _HEADER_BYTES:
        raise ValueError("it is not a WFDB header: the first line must give the record's name and number of signals")
    rate = re.fullmatch(rf"({_NUMBER})(?:[/(].*)?", top[2]) if len(top) > 2 else None
    if (len(top) > 2 and rate is None) or (len(top) > 3 and not top[3].isdecimal()):
        raise ValueError(f"its first line, {lines[0][:60]!r}, has no number where the rate or the length should be")
    parts = top[0].partition("/")[2]
    count, kind = (int(parts), "segments") if parts.isdecimal() else (int(top[1]), "signals")
    if not 0 < count < len(lines):
        raise ValueError(f"the header claims {count} {kind} and describes {len(lines) - 1}; it may be truncated")
    body, extra = lines[1 : count + 1], len(lines) - count - 1
    notes = [f"{extra} lines after the header's last signal were skipped"] if extra else []
    fs, length = (rate and float(rate[1])) or None, int(top[3]) if len(top) > 3 else 0
    if kind == "signals":
        return Header(fs, length, [_signal(line, i) for i, line in enumerate(body)], [], notes)
    return Header(fs, length, [], [(line.split()[0], int([*line.split(), "0"][1])) for line in body], notes)


def _signal(line: str, index: int) -> Signal:
    file, storage, gain, *rest = [*line.split(maxsplit=8), *[""] * 8][:9]
    stored, scale = _STORAGE.fullmatch(storage), _GAIN.fullmatch(gain or "0")
    if stored is None or scale is None:
        raise ValueError(f"its line {line[:60]!r} has no format or gain that can be read")
    count = next((i for i, field in enumerate(rest[:5]) if not re.fullmatch(r"[-+]?\d+", field)), 5)
    zero = int(rest[1]) if count > 1 else 0
    return Signal(
        file=file,
        storage=storage,
        format=stored[1],
        per_frame=int(stored[2] or 1) or 1,
        offset=int(stored[3] or 0),
        gain=float(scale[1]) or _DEFAULT_GAIN,
        baseline=int(scale[2] or zero),
        first=int(rest[2]) if count > 2 else zero,
        unit="" if scale[3] == "NU" else scale[3] or _DEFAULT_UNIT,
        name=" ".join(rest[count:]).strip() or str(index + 1),
    )


def header_of(path: Path) -> Path | None:
    """Return the header of a record, given its `.hea`, one of its signal files or its bare name; else None."""
    if path.suffix.lower() == ".hea":
        return path if path.is_file() else None
    if not path.is_file():
        return sibling(path, f"{path.name}.hea")
    if path.suffix.lower() not in (".dat", ".mat"):
        return None
    own = sibling(path, f"{path.stem}.hea")
    headers = [own] if own else sorted(path.parent.glob("*.[hH][eE][aA]")) if path.suffix.lower() == ".dat" else []
    return next((header for header in headers if path.name in [file.name for file in record_files(header)]), None)


def record_files(path: Path, nested: bool = False) -> list[Path]:
    """Return the existing files of a record and of its segments, the header first."""
    try:
        header = read_header(path)
    except (ValueError, OSError):
        return [path]  # reading it will report the error
    files = [path, *(sibling(path, name) for name in dict.fromkeys(signal.file for signal in header.signals))]
    for name in dict.fromkeys(name for name, _ in header.segments if not nested):
        files += record_files(segment, nested=True) if (segment := sibling(path, f"{name}.hea")) else []
    return list(filter(None, files))
