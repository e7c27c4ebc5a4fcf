"""The result of `analyze`."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyze` found. Indices and signals are at the input's rate, and amplitudes in its units.

    Attributes:
        found: whether there is a trustworthy fetal rhythm.
        reason: why there is none; empty when there is.
        fs: the input's sampling rate.
        fetal_beats: sample indices; none when nothing was found, and none in a lost stretch.
        maternal_beats: sample indices; none where her heart could not be seen.
        lost: ``(stretches, 2)``, the first sample of each stretch without a fetal signal, and the one after its last.
        source: ``(samples,)``, the extracted fetal signal, with unit variance and its peaks at the beats. It is zero
            in the lost stretches, where a fitted filter would make a rhythm of noise.
        fetal_ecg: ``(leads, samples)``, each lead without the mother's ECG, baseline wander and hum, in the wide band.
            The other noise is still there. It is zero where the lead was not measured.
        average_beat: ``(leads, len(average_time))``, the trimmed mean of ``fetal_ecg`` around the beats, or NaN.
        average_time: its axis, in seconds from the beat.
        quality: one figure for each second, from 0 (lost) to 1 (beats ten times as high as the noise).
        dead_leads: the indices of the leads that were flat or missing throughout.
    """

    found: bool
    reason: str
    fs: float
    fetal_beats: np.ndarray
    maternal_beats: np.ndarray
    lost: np.ndarray
    source: np.ndarray
    fetal_ecg: np.ndarray
    average_beat: np.ndarray
    average_time: np.ndarray
    quality: np.ndarray
    dead_leads: np.ndarray

    @property
    def fetal_rate(self) -> np.ndarray:
        """The rate in bpm of the interval that ends at each of ``fetal_beats[1:]``; NaN across a lost stretch."""
        crosses = np.diff(np.searchsorted(self.lost[:, 0], self.fetal_beats)) > 0
        return np.where(crosses, np.nan, 60 * self.fs / np.diff(self.fetal_beats))

    @property
    def maternal_rate(self) -> np.ndarray:
        """As `fetal_rate`, for the mother; NaN across a gap of over three seconds."""
        intervals = np.diff(self.maternal_beats) / self.fs
        return np.where(intervals > 3, np.nan, 60 / intervals)

    @property
    def fetal_bpm(self) -> float:
        """The median fetal rate, or NaN."""
        return _median(self.fetal_rate)

    @property
    def maternal_bpm(self) -> float:
        """The median maternal rate, or NaN."""
        return _median(self.maternal_rate)

    @property
    def coverage(self) -> float:
        """The share of the recording that is not lost."""
        return float(1 - np.diff(self.lost).sum() / len(self.source))

    def __repr__(self) -> str:
        if not self.found:
            return f"<Analysis: no fetal rhythm; {self.reason}>"
        return (
            f"<Analysis: {len(self.fetal_beats)} fetal beats at {self.fetal_bpm:.0f} bpm "
            f"over {self.coverage:.0%} of the recording; mother at {self.maternal_bpm:.0f} bpm>"
        )


def _median(rates: np.ndarray) -> float:
    return float(np.nanmedian(rates)) if np.isfinite(rates).any() else float("nan")
