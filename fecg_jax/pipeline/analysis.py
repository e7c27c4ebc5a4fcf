"""The result of `analyze`."""

from dataclasses import dataclass, field

import numpy as np

from ..metrics import rates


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
        confidence: for each fetal beat, the probability that it is within 50 ms of a true one; NaN if unknown.
        lost_reasons: for each lost stretch, "no signal", "noise", "artefact" or "mother's rhythm"; empty if unknown.
        warnings: what is implausible about the result.
        twin: the second fetus's analysis, if two were asked for and found. It shares ``fetal_ecg``, which holds both.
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
    confidence: np.ndarray = field(default_factory=lambda: np.empty(0))
    lost_reasons: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    twin: "Analysis | None" = None

    def __post_init__(self) -> None:
        if len(self.confidence) != len(self.fetal_beats):
            object.__setattr__(self, "confidence", np.full(len(self.fetal_beats), np.nan))
        if len(self.lost_reasons) != len(self.lost):
            object.__setattr__(self, "lost_reasons", ("",) * len(self.lost))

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
    def fetal_trace(self) -> np.ndarray:
        """`fetal_rate` at 4 Hz, as a cardiotocograph exports it; NaN where it is not known."""
        return rates.trace(self.fetal_beats / self.fs, self.fetal_rate, len(self.source) / self.fs)

    @property
    def maternal_trace(self) -> np.ndarray:
        """As `fetal_trace`, for the mother."""
        return rates.trace(self.maternal_beats / self.fs, self.maternal_rate, len(self.source) / self.fs)

    @property
    def baseline_bpm(self) -> float:
        """The mean fetal rate within 15 bpm of its median, which leaves out accelerations and decelerations."""
        return rates.baseline(self.fetal_trace)

    @property
    def stv_ms(self) -> float:
        """Short-term variation: the mean change of the fetal interval from one epoch of 3.75 s to the next."""
        return rates.variation(self.fetal_trace)[0]

    @property
    def ltv_ms(self) -> float:
        """Long-term variation: the mean range of those epochs within a minute."""
        return rates.variation(self.fetal_trace)[1]

    @property
    def coverage(self) -> float:
        """The share of the recording that is not lost."""
        return float(1 - np.diff(self.lost).sum() / len(self.source))

    def __repr__(self) -> str:
        if not self.found:
            return f"<Analysis: no fetal rhythm; {self.reason}>"
        twin = f"twin at {self.twin.fetal_bpm:.0f} bpm; " if self.twin else ""
        return (
            f"<Analysis: {len(self.fetal_beats)} fetal beats at {self.fetal_bpm:.0f} bpm "
            f"over {self.coverage:.0%} of the recording; {twin}mother at {self.maternal_bpm:.0f} bpm>"
        )


def _median(values: np.ndarray) -> float:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else float("nan")
