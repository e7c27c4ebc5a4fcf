"""WFDB annotation files. They are parsed here because the wfdb package never returns from some valid comments."""

import re
from typing import NamedTuple

import numpy as np
from wfdb.io.annotation import is_qrs

# A file is a series of 16-bit words, each with a code in its top six bits and data in the other ten.
_COMMENT, _LAST_LABEL, _SKIP, _TEXT = 22, 49, 59, 63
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
            if code < len(is_qrs) and is_qrs[code]:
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
