"""Turn bytes into text."""

import io
from functools import lru_cache
from typing import IO, TYPE_CHECKING

if TYPE_CHECKING:
    from charset_normalizer import CharsetMatch

# These files are ASCII but for a µ or an accent, which is too little evidence to choose among all code pages.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_WITHOUT_MARK = ["utf_16_le", "utf_16_be"]  # any short label is valid in these, so only whole files are offered them
_SAMPLE_BYTES = 2**16


def _best(content: bytes, encodings: list[str]) -> "CharsetMatch":
    from charset_normalizer import from_bytes

    return from_bytes(content, cp_isolation=encodings, threshold=float("inf"), preemptive_behaviour=False)[0]


@lru_cache(256)  # the annotations of EDF+ repeat a few labels many times
def decoded(content: bytes) -> str:
    """Decode a header, a label or a remark."""
    return str(_best(content, _ENCODINGS))


def as_text(file: IO[bytes]) -> io.TextIOWrapper:
    """Read a seekable file as text, in the encoding of its start."""
    sample = file.read(_SAMPLE_BYTES)
    while not sample[-4:].isascii() and (rest := file.read(4)):  # so that the sample ends with a whole character
        sample += rest
    file.seek(0)
    encoding = _best(sample, _ENCODINGS + _WITHOUT_MARK).encoding
    return io.TextIOWrapper(file, encoding.replace("utf_8", "utf_8_sig"), "replace")
