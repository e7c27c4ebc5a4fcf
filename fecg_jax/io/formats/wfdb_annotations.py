"""WFDB annotation files. The wfdb package is slow to import, and never returns from some valid comments."""

import re
from typing import NamedTuple

import numpy as np

# A file is a series of 16-bit words, each with a code in its top six bits and data in the other ten.
_NORMAL, _COMMENT, _LAST_LABEL, _SKIP, _TEXT = 1, 22, 49, 59, 63
_BEAT_CODES = {*range(1, 14), 25, 30, 31, 34, 35, 38, 41}
_LONGEST_SKIP = 2**31 - 1  # samples
_MOST_BLANKS = 20  # words with the code 0, which a file of samples has in plenty
_RESOLUTION = re.compile(rb"## time resolution:\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)")
_NOT_ANNOTATIONS = "it is not a WFDB annotation file, nor text or EDF+, so it holds no beats"


class Annotations(NamedTuple):
    """The sample indices of a file's beats, and the sampling rate in hertz if the file states one."""

    beats: np.ndarray
    fs: float | None


def parse_annotations(content: bytes) -> Annotations:
    """Read the beats of a WFDB annotation file. Comments, rhythm changes and other marks are skipped.

    Raises:
        ValueError: if the content is truncated, or is not in this format.
    """
    if len(content) % 2 or not content.endswith(b"\0\0"):
        raise ValueError("it is truncated, or not a WFDB annotation file: it lacks the end mark")
    words = np.frombuffer(content, "<u2").tolist()
    beats, fs, time, label, blanks, at = [], None, 0, 0, 0, 0
    while at < len(words) and words[at]:
        code, data = divmod(words[at], 1024)
        at += 1
        if _LAST_LABEL < code < _SKIP or (code == _TEXT and data > 255):
            raise ValueError(_NOT_ANNOTATIONS)
        if code <= _LAST_LABEL:  # an annotation, `data` samples after the last
            time, label, blanks = time + data, code, blanks + (code == 0)
            if code in _BEAT_CODES:
                beats.append(time)
        elif code == _SKIP:  # a signed interval of 32 bits follows, with its high word first
            high, low = content[2 * at : 2 * at + 2], content[2 * at + 2 : 2 * at + 4]
            time, at = time + int.from_bytes(low + high, "little", signed=True), at + 2
        elif code == _TEXT:  # `data` bytes of text follow, padded to a whole word
            if label == _COMMENT and not time and (stated := _RESOLUTION.match(content[2 * at : 2 * at + data])):
                fs = fs or float(stated[1]) or None
            at += (data + 1) // 2
    if at >= len(words) or any(words[at:]) or blanks > _MOST_BLANKS:
        raise ValueError(_NOT_ANNOTATIONS)
    return Annotations(np.array(beats, np.int64), fs)


def format_annotations(beats: list[int], fs: float) -> bytes:
    """Return the file that states the sampling rate, and labels the sorted sample indices `beats` as normal beats."""
    text = f"## time resolution: {np.format_float_positional(fs, trim='-')}".encode()
    words = [1024 * _COMMENT, 1024 * _TEXT + len(text), *np.frombuffer(text + b"\0" * (len(text) % 2), "<u2")]
    for step in np.diff([0, *beats]).tolist():
        while step >= 1024:
            words += [1024 * _SKIP, *divmod(skip := min(step, _LONGEST_SKIP), 2**16)]
            step -= skip
        words.append(1024 * _NORMAL + step)
    return np.array([*words, 0], "<u2").tobytes()
