"""Small signal operations that the stages share, on NumPy arrays with time last."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numpy as np
from scipy import ndimage, signal

from ..solve.devices import cores

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map on a thread for each core; NumPy, SciPy and JAX release the interpreter while they compute."""
    with ThreadPoolExecutor(min(cores(), 8)) as executor:
        return list(executor.map(function, items))


@cache
def _butterworth(fs: float, low: float, high: float | None) -> np.ndarray:
    highpass = signal.butter(2, low, "highpass", fs=fs, output="sos")
    return highpass if high is None else np.vstack([highpass, signal.butter(4, high, fs=fs, output="sos")])


def band_pass(x: np.ndarray, fs: float, low: float, high: float | None = None) -> np.ndarray:
    """A zero-phase Butterworth filter."""
    padding = min(x.shape[-1] - 1, round(fs / low))
    return signal.sosfiltfilt(_butterworth(fs, low, high), x, padlen=padding, padtype="even").astype(np.float32)


def smooth(x: np.ndarray, samples: float) -> np.ndarray:
    """A moving mean over about that many samples, centred."""
    return ndimage.uniform_filter1d(x, int(samples) // 2 * 2 + 1, axis=-1, mode="reflect")


def in_blocks(x: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    """Split the last axis into blocks, filling the last."""
    padded = np.full((*x.shape[:-1], -(-x.shape[-1] // size) * size), fill, x.dtype)
    padded[..., : x.shape[-1]] = x
    return padded.reshape(*x.shape[:-1], -1, size)


def cut(x: np.ndarray, start: int, length: int) -> np.ndarray:
    """``x[..., start : start + length]``, with zeros where that lies outside ``x``."""
    piece = np.zeros((*x.shape[:-1], length), x.dtype)
    inside = x[..., max(start, 0) : max(start + length, 0)]
    piece[..., max(-start, 0) : max(-start, 0) + inside.shape[-1]] = inside
    return piece


def around(x: np.ndarray, centres: np.ndarray, before: int, after: int) -> np.ndarray:
    """The stretch of ``x`` around each centre, ``(..., centres, before + after + 1)``, with zeros outside ``x``."""
    index = centres[:, None] + np.arange(-before, after + 1)
    stretches = np.take(x, index, axis=-1, mode="clip")
    for row in np.flatnonzero((index[:, 0] < 0) | (index[:, -1] >= x.shape[-1])):
        stretches[..., row, (index[row] < 0) | (index[row] >= x.shape[-1])] = 0
    return stretches


def runs(mask: np.ndarray) -> np.ndarray:
    """The (start, stop) of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def covered(spans: np.ndarray, length: int) -> np.ndarray:
    """The mask of the given (start, stop) spans."""
    mask = np.zeros(length, bool)
    for start, stop in np.maximum(spans, 0):
        mask[start:stop] = True
    return mask


def running_median(values: np.ndarray, size: int) -> np.ndarray:
    """The median of each value's neighbours; of them all, if there are few."""
    if len(values) <= size:
        return np.full_like(values, np.median(values) if len(values) else 0)
    return ndimage.median_filter(values, size, mode="reflect")


def typical(values: np.ndarray) -> float:
    """The median of the values that are positive, so that dead stretches do not count; one if there are none."""
    positive = values[values > 0]
    middle = positive.size // 2
    return float(np.partition(positive, middle)[middle]) if positive.size else 1.0


def reduce_leads(x: np.ndarray, limit: int) -> np.ndarray:
    """The leading principal components, where there are more leads than the limit."""
    if len(x) <= limit:
        return x
    sample = x[:, :: max(1, x.shape[1] // 100_000)]
    return np.linalg.eigh(sample @ sample.T)[1][:, ::-1][:, :limit].T @ x
