"""The result of `analyze`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ..metrics import rates

if TYPE_CHECKING:
    import mne
    import pandas as pd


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
        lead_names: the channels that were used, if the input named them.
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
    lead_names: tuple[str, ...] = ()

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

    @property
    def early_beats(self) -> np.ndarray:
        """The fetal beats that came at least 13% early, as sample indices."""
        return self.fetal_beats[1:][rates.irregular_beats(self.fetal_rate)[0]]

    @property
    def pauses(self) -> np.ndarray:
        """``(pauses, 2)``, the beats round each interval over 1.6 times the usual. A missed beat makes one too."""
        ends = np.flatnonzero(rates.irregular_beats(self.fetal_rate)[1])
        return np.stack([self.fetal_beats[ends], self.fetal_beats[ends + 1]], axis=1)

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each fetal beat: its ``sample``, ``time_s``, the ``bpm`` since the last, and ``confidence``."""
        import pandas as pd  # here, because importing the package loads no file library

        beats, bpm = self.fetal_beats, np.append(np.nan, self.fetal_rate)[: len(self.fetal_beats)]
        return pd.DataFrame({"sample": beats, "time_s": beats / self.fs, "bpm": bpm, "confidence": self.confidence})

    def to_annotations(self) -> "mne.Annotations":
        """For ``raw.set_annotations``: "fetal beat", "twin beat", "maternal beat", and each "fetus lost"."""
        try:
            import mne
        except ImportError:
            raise ImportError("to_annotations needs MNE; pip install mne") from None
        beats = {"fetal": self.fetal_beats, "maternal": self.maternal_beats} | (
            {"twin": self.twin.fetal_beats} if self.twin else {}
        )
        marks = [(at / self.fs, 0.0, f"{heart} beat") for heart, samples in beats.items() for at in samples]
        marks += [(start / self.fs, (stop - start) / self.fs, "fetus lost") for start, stop in self.lost]
        return mne.Annotations(*([mark[field] for mark in marks] for field in range(3)))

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
