"""The result of `analyze`."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from ..metrics import rates
from ..physiology.rate.complexes import between_samples, shows_rhythm
from ..physiology.rate.figures import Series
from ..physiology.rate.intervals import TimedBeats, clean_intervals, overlaps_a_loss
from ..physiology.rate.result import HeartRate

if TYPE_CHECKING:
    import mne
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyze` found. Indices and signals are at the input's sampling rate, and amplitudes are in its units.

    Pass it to `heart_rate` for the baseline curve, the accelerations and decelerations, and more figures.

    Attributes:
        found: whether there is a trustworthy fetal rhythm. False says nothing about the health of the fetus.
        reason: why no rhythm was found; empty if one was.
        fs: the input's sampling rate in hertz.
        fetal_beats: sample indices. There are none if no rhythm was found, and none in a lost stretch.
        maternal_beats: sample indices. There are none where the maternal ECG could not be detected.
        lost: ``(stretches, 2)``, the first sample of each stretch without a fetal signal, and the one after its last.
        source: ``(samples,)``, the extracted fetal signal, with unit variance and its peaks at the beats. It is zero
            in the lost stretches, where a fitted filter would make noise look like a rhythm.
        fetal_ecg: ``(leads, samples)``, each lead from 0.7 to 100 Hz, after the maternal ECG, baseline wander and hum
            are subtracted. Other noise remains. It is zero where the lead was not measured.
        average_beat: ``(leads, len(average_time))``, the trimmed mean of ``fetal_ecg`` around the beats, or NaN.
        average_time: the time axis of ``average_beat``, in seconds from the beat.
        quality: one figure for each second, from 0 (lost) to 1 (beats ten times as high as the noise).
        dead_leads: the indices of the leads that were flat or missing throughout.
        confidence: for each fetal beat, the probability that it is within 50 ms of a true one; NaN if unknown.
        lost_reasons: for each lost stretch, "no signal", "noise", "artefact", "mother's rhythm", "other fetus" or
            "lost samples"; empty if unknown. "lost samples" means that the recorder dropped samples between two beats.
        warnings: what is implausible about the result: heart rates, a QRS width or a hum that point to a wrong ``fs``,
            a maternal rate as fast as a fetal one, dropped samples, or a second fetus that was not asked for.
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
        """After `dataclasses.replace` with corrected beats or stretches, what described the old ones is unknown."""
        if len(self.confidence) != len(self.fetal_beats):
            object.__setattr__(self, "confidence", np.full(len(self.fetal_beats), np.nan))
        if len(self.lost_reasons) != len(self.lost):
            object.__setattr__(self, "lost_reasons", ("",) * len(self.lost))

    @property
    def fetal_rate(self) -> np.ndarray:
        """The rate in bpm of the interval that ends at each of ``fetal_beats[1:]``; NaN across a lost stretch.

        It is not cleaned, so a missed beat shows as half the rate.
        """
        return np.where(overlaps_a_loss(self.fetal_beats, self.lost), np.nan, 60 * self.fs / np.diff(self.fetal_beats))

    @property
    def maternal_rate(self) -> np.ndarray:
        """As `fetal_rate`, for the mother; NaN across a gap of over three seconds."""
        intervals = np.diff(self.maternal_beats) / self.fs
        return np.where(intervals > 3, np.nan, 60 / intervals)

    @property
    def fetal_bpm(self) -> float:
        """The median fetal rate without missed beats and false signal, or NaN. In bigeminy it is the mean rate."""
        assert self._series.cleaned
        return self._series.cleaned.typical_bpm()

    @property
    def maternal_bpm(self) -> float:
        """As `fetal_bpm`, for the mother."""
        return clean_intervals(self.maternal_beats / self.fs, np.empty((0, 2))).typical_bpm()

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
        """The median baseline of the fetal rate, or NaN. See `HeartRate.baseline_bpm`."""
        return self._heart_rate.baseline_bpm

    @property
    def stv_ms(self) -> float:
        """Short-term variation by the Dawes-Redman rules, or NaN. See `HeartRate.stv_ms`."""
        return self._heart_rate.stv_ms

    @property
    def ltv_ms(self) -> float:
        """Long-term variation by the Dawes-Redman rules, or NaN. See `HeartRate.ltv_ms`."""
        return self._heart_rate.ltv_ms

    @cached_property
    def _heart_rate(self) -> HeartRate:
        return HeartRate(self._series)

    @cached_property
    def _series(self) -> Series:
        beats = between_samples(TimedBeats.from_samples(self.fetal_beats, self.lost, self.fs), self.source, self.fs)
        is_real = partial(shows_rhythm, self.source, self.fs, self.maternal_beats)
        return Series(beats, len(self.source) / self.fs, is_real)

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
        """``(pauses, 2)``, the beats around each interval of over 1.6 times the usual, as after a missed beat."""
        ends = np.flatnonzero(rates.irregular_beats(self.fetal_rate)[1])
        return np.stack([self.fetal_beats[ends], self.fetal_beats[ends + 1]], axis=1)

    def to_dataframe(self) -> "pd.DataFrame":
        """Tabulate the fetal beats.

        Returns:
            A row for each beat: its ``sample``, ``time_s``, the ``bpm`` since the previous beat, and ``confidence``.
        """
        import pandas as pd  # here, because importing the package loads no file library

        beats, bpm = self.fetal_beats, np.append(np.nan, self.fetal_rate)[: len(self.fetal_beats)]
        return pd.DataFrame({"sample": beats, "time_s": beats / self.fs, "bpm": bpm, "confidence": self.confidence})

    def to_annotations(self) -> "mne.Annotations":
        """Convert the beats and the lost stretches for MNE's ``raw.set_annotations``.

        Returns:
            Annotations named "fetal beat", "twin beat", "maternal beat" and "fetus lost".

        Raises:
            ImportError: if MNE is not installed.
        """
        try:
            import mne
        except ImportError:
            raise ImportError("to_annotations needs MNE; pip install mne") from None
        marks = marks_of(self)
        return mne.Annotations(*([mark[field] for mark in marks] for field in range(3)))

    def __repr__(self) -> str:
        if not self.found:
            return f"<Analysis: no fetal rhythm; {self.reason}>"
        twin = f"twin at {self.twin.fetal_bpm:.0f} bpm; " if self.twin else ""
        return (
            f"<Analysis: {len(self.fetal_beats)} fetal beats at {self.fetal_bpm:.0f} bpm "
            f"over {self.coverage:.0%} of the recording; {twin}mother at {self.maternal_bpm:.0f} bpm>"
        )


def marks_of(analysis: Analysis) -> list[tuple[float, float, str]]:
    """The onset and the duration in seconds, and the label, of every beat and every lost stretch."""
    fs, beats = analysis.fs, {"fetal": analysis.fetal_beats, "maternal": analysis.maternal_beats}
    if analysis.twin:
        beats["twin"] = analysis.twin.fetal_beats
    marks = [(at / fs, 0.0, f"{heart} beat") for heart, samples in beats.items() for at in samples]
    return marks + [(start / fs, (stop - start) / fs, "fetus lost") for start, stop in analysis.lost]
