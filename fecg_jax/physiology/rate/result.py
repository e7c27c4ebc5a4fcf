"""The result of `heart_rate`."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .events import Event
from .figures import Measures, Series, note_of
from .intervals import FALSE

if TYPE_CHECKING:
    import pandas as pd


class HeartRate:
    """A cleaned heart rate, with its baseline, events and variability. `heart_rate` makes one.

    Each part is computed on first use. A figure with too little clean signal behind it is NaN, and `reasons` says why.

    Args:
        series: the cleaned recording, which `heart_rate` prepares.

    Attributes:
        duration: the length of the recording in seconds.
        trace: the clean rate in bpm at 4 Hz, from time 0. It is NaN where the signal was lost or left out.
    """

    def __init__(self, series: Series) -> None:
        self._series = series
        self.duration: float = series.duration
        self.trace: np.ndarray = series.trace

    @property
    def baseline(self) -> np.ndarray:
        """The baseline in bpm at each sample of `trace`. It is NaN only in losses of over 10 minutes."""
        return self._series.baseline

    @cached_property
    def accelerations(self) -> "pd.DataFrame":
        """A row for each rise of over 15 bpm for over 15 s.

        `start` and `stop` are in seconds. `peak` is the highest rate, and `amplitude` its distance from the baseline,
        in bpm. `measured_share` is the share of the event that was not lost or left out.
        """
        return _frame(self._series.events["accelerations"], Event._fields).astype(float)

    @cached_property
    def decelerations(self) -> "pd.DataFrame":
        """As `accelerations`, for the falls. `peak` is the lowest rate, and `amplitude` is positive."""
        return _frame(self._series.events["decelerations"], Event._fields).astype(float)

    @cached_property
    def intervals(self) -> "pd.DataFrame":
        """A row for each beat that was given; none for a trace.

        `time_s` is the beat's time, and `rr_ms` the time since the previous beat. `nn_ms` is the clean interval that
        ends at the beat. Where that is NaN, `left_out` gives the reason: "first beat", "lost signal", "missed beat or
        pause", "false beat", "false signal", "early beat", "after an early beat" or "irregular". The clean interval
        after a false beat is measured from the true beat before it.
        """
        series = self._series
        times = series.beats.times if series.beats else np.empty(0)
        normal, reasons = np.full(len(times), np.nan), np.full(len(times), FALSE, object)
        if series.cleaned and len(times):
            normal[series.cleaned.kept] = np.append(np.nan, series.normal.lengths)
            reasons[series.cleaned.kept] = ["first beat", *series.cleaned.reasons.tolist()]
        columns = {"time_s": times, "rr_ms": 1000 * np.diff(times, prepend=np.nan), "nn_ms": normal}
        return _frame(columns | {"left_out": reasons})

    @property
    def clean_share(self) -> float:
        """The share of the recording's time that clean intervals cover."""
        return self.figures["clean_share"]

    @property
    def baseline_bpm(self) -> float:
        """The median of `baseline` over the clean signal. It needs 5 s."""
        return self.figures["baseline_bpm"]

    @property
    def stv_ms(self) -> float:
        """Short-term variation by the Dawes-Redman rules: the mean change of the interval between epochs of 3.75 s.

        It is averaged over the minutes that have no deceleration and are at least half clean, without the outliers.
        """
        return self.figures["stv_ms"]

    @property
    def ltv_ms(self) -> float:
        """Long-term variation: the mean range of the epochs and the baseline within each of those minutes."""
        return self.figures["ltv_ms"]

    @property
    def rmssd_ms(self) -> float:
        """The root mean square of the differences between adjacent clean intervals. It needs 30 s of beats."""
        return self.figures["rmssd_ms"]

    @property
    def sdnn_ms(self) -> float:
        """The standard deviation of the clean intervals, including those within events. It needs 30 s of beats."""
        return self.figures["sdnn_ms"]

    @property
    def lf_ms2(self) -> float:
        """The power of the intervals from 0.03 to 0.15 Hz, in ms². Each band needs 2 minutes of beats."""
        return self.figures["lf_ms2"]

    @property
    def mf_ms2(self) -> float:
        """The power from 0.15 to 0.5 Hz, the band of fetal movements and maternal breathing."""
        return self.figures["mf_ms2"]

    @property
    def hf_ms2(self) -> float:
        """The power from 0.5 to 1 Hz, the band of fetal breathing movements."""
        return self.figures["hf_ms2"]

    @property
    def bradycardia_s(self) -> float:
        """The seconds for which the baseline is under 110 bpm, in spells of over 10 minutes."""
        return self.figures["bradycardia_s"]

    @property
    def tachycardia_s(self) -> float:
        """The seconds for which the baseline is over 160 bpm, in spells of over 10 minutes."""
        return self.figures["tachycardia_s"]

    @property
    def figures(self) -> dict[str, float]:
        """The whole recording's figures and counts, by the names of the columns of `table`."""
        return _values(self._whole)

    @property
    def reasons(self) -> dict[str, str]:
        """For each figure, why it is NaN; empty if it has a value."""
        return {name: value if isinstance(value, str) else "" for name, value in self._whole.items()}

    def table(self, window: float | None = 600) -> "pd.DataFrame":
        """Tabulate the figures in consecutive windows.

        Args:
            window: the length of a window in seconds; the last may be shorter. None gives one row for the recording.

        Returns:
            The columns `start` and `stop` in seconds; `clean_share`, `baseline_bpm`, `stv_ms`, `ltv_ms`, `rmssd_ms`,
            `sdnn_ms`, `lf_ms2`, `mf_ms2` and `hf_ms2`; the counts of `accelerations` and `decelerations` that start in
            the window, and of `early_beats` and `pauses`; the seconds of `bradycardia_s` and `tachycardia_s`; and a
            `note` that says why any figure is NaN.

        Raises:
            ValueError: if the window is shorter than a second.
        """
        if window is not None and not window >= 1:
            raise ValueError(f"window = {window} must be at least 1; give its length in seconds, such as 600")
        length = min(window or math.inf, self.duration) or 1
        rows = []
        for start in length * np.arange(math.ceil(self.duration / length - 1e-9) or 1, dtype=float):
            stop = min(start + length, self.duration)
            measures = self._series.measure(start, stop)
            rows.append({"start": start, "stop": stop, **_values(measures), "note": note_of(measures)})
        return _frame(rows)

    def __repr__(self) -> str:
        text = "baseline {baseline_bpm:.0f} bpm, STV {stv_ms:.1f} ms, {accelerations:g} accelerations, "
        text += "{decelerations:g} decelerations"
        for spell in ("bradycardia", "tachycardia"):
            text += f", {seconds:.0f} s of {spell}" if (seconds := self.figures[f"{spell}_s"]) > 0 else ""
        text += "; {clean_share:.0%} clean"
        return f"<HeartRate of {self.duration:.0f} s: {text.format(**self.figures)}>"

    @cached_property
    def _whole(self) -> Measures:
        return self._series.measure(0.0, self.duration)


def _values(measures: Measures) -> dict[str, float]:
    return {name: math.nan if isinstance(value, str) else value for name, value in measures.items()}


def _frame(data: Iterable[object], columns: tuple[str, ...] | None = None) -> "pd.DataFrame":
    import pandas as pd  # here, because importing the package loads no file library

    return pd.DataFrame(data, columns=columns)
