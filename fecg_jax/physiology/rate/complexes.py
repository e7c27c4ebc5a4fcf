"""What the extracted fetal signal adds to its beats: their times between samples, and whether a sudden rate is real.

The signal may be on disk, so it is only read in short slices.
"""

import numpy as np

from .intervals import TimedBeats

_REACH = 0.025  # seconds from a beat within which its peak lies
_SLICE = 60.0  # seconds that are read at a time
_FEWEST = 30  # beats; fewer cannot show whether they lie on peaks
_ON_PEAKS = 2 / 3  # of the beats; in white noise, a third are on peaks by chance
_PEAK_ERROR = 1 / 6  # samples; the error that remains, measured on simulated recordings at 250 Hz
_CHECKED = 100  # intervals of a stretch, at most
_CLEAR = 1.5  # times the highest value between two beats, which a complex exceeds


def between_samples(beats: TimedBeats, source: np.ndarray, fs: float) -> TimedBeats:
    """Move each beat to the peak of its complex, by half a sample at most, if most beats lie on such peaks."""
    if len(beats.times) < _FEWEST or not beats.error:
        return beats
    windows = _windows(source, np.round(beats.times * fs).astype(int), max(round(_REACH * fs), 2), round(_SLICE * fs))
    # Beats that the user gave may lie at any fixed distance from the peaks.
    usual = 2 + np.argmax(windows[:, 2:-2].mean(axis=0))
    peaks = usual - 1 + np.argmax(windows[:, usual - 1 : usual + 2], axis=1)
    before, height, after = np.take_along_axis(windows, peaks[:, None] + [-1, 0, 1], axis=1).T.astype(float)
    curvature = 2 * height - before - after
    if not (curvature > 0).any():
        return beats
    vertices = peaks + (after - before) / (2 * np.where(curvature > 0, curvature, np.nan))  # of a parabola
    shifts = vertices - np.nanmedian(vertices)
    if np.mean(np.abs(shifts) <= 0.5) < _ON_PEAKS:
        return beats
    return TimedBeats(beats.times + np.clip(np.nan_to_num(shifts), -0.5, 0.5) / fs, _PEAK_ERROR / fs, beats.lost)


def shows_rhythm(source: np.ndarray, fs: float, maternal: np.ndarray, intervals: np.ndarray) -> bool:
    """Whether the ``(intervals, 2)``, in seconds, have a fetal complex at each end and none between.

    That is so in a heart block or a sudden tachycardia, but not when beats were skipped or added, or are ``maternal``.
    """
    reach, ends, between, shared = round(_REACH * fs), [], [], []
    for start, stop in np.round(intervals[:: 1 + len(intervals) // _CHECKED] * fs).astype(int):
        signal = source[max(start - reach, 0) : stop + reach + 1]
        ends.append(min(signal[: 2 * reach + 1].max(initial=0), signal[-2 * reach - 1 :].max(initial=0)))
        between.append(signal[3 * reach : -3 * reach].max(initial=0))
        shared.append(np.any(np.abs(maternal - start) <= 2 * reach))
    return bool(np.median(ends) > _CLEAR * np.median(between) and np.mean(shared) < 0.5)


def _windows(source: np.ndarray, beats: np.ndarray, reach: int, step: int) -> np.ndarray:
    """``(beats, 2 * reach + 1)``: the signal around each beat, and zero beyond its ends."""
    windows = np.zeros((len(beats), 2 * reach + 1), np.float32)
    for start in range(0, len(source), step):
        first, rows = max(start - reach, 0), slice(*np.searchsorted(beats, [start, min(start + step, len(source))]))
        signal = np.pad(source[first : start + step + reach], reach)
        windows[rows] = signal[beats[rows, None] - first + np.arange(2 * reach + 1)]
    return windows
