"""Warnings about implausible results, such as those that a wrong sampling rate causes."""

import numpy as np

from .result import Analysis

_FASTEST_BPM, _SLOWEST_BPM = (200, 120), (100, 62)  # the usual limits of the fetal and the maternal rate
_BREADTHS = (0.028, 0.062)  # seconds, between which an adult's QRS usually lies; see Detection.maternal_breadth
_USUAL_RATES = np.array(
    [100, 125, 128, 200, 250, 256, 300, 360, 400, 500, 512, 900, 1000, 1024, 2000, 2048, 4000, 4096]
)
_RACING_BPM = 150  # a mother in labour reaches 140, and a narrow QRS is then no sign of a wrong rate
_SAME_BPM = 3.0
_RAILWAY_HZ, _LINE_ERROR = 16.7, 0.3  # hertz: the supply of electric railways, and the error of a measured line
SECOND_FETUS = "there seems to be a second fetus; only one is reported, so pass fetuses=2 to follow both"


def about_rates(analysis: Analysis) -> list[str]:
    """Warnings based on the fetal and maternal heart rates."""
    fetal, maternal = (_median_bpm(beats, analysis.fs) for beats in (analysis.fetal_beats, analysis.maternal_beats))
    notes, check = [], _check(analysis)
    if fetal > _FASTEST_BPM[0] and maternal > _FASTEST_BPM[1]:
        notes.append(f"both hearts are unusually fast; {check}")
    elif fetal < _SLOWEST_BPM[0] and maternal < _SLOWEST_BPM[1]:
        notes.append(f"both hearts are unusually slow; {check}")
    elif maternal > _FASTEST_BPM[1]:
        notes.append(f"the mother's rate, {maternal:.0f} bpm, is like a fetus's; the two hearts may be confused")
    if abs(fetal - maternal) < _SAME_BPM:
        notes.append(f"the fetal rate equals the mother's, {maternal:.0f} bpm; the beats may be maternal")
    return notes


def about_signal(analysis: Analysis, breadth: float, line_hz: float) -> list[str]:
    """Warnings based on the maternal QRS width and the hum's frequency, which a wrong sampling rate scales."""
    notes, maternal = [], _median_bpm(analysis.maternal_beats, analysis.fs)
    if breadth > _BREADTHS[1] and maternal < _SLOWEST_BPM[1]:
        notes.append(f"the mother's heart is slow and its QRS is unusually wide; {_check(analysis)}")
    if breadth < _BREADTHS[0] and maternal > _RACING_BPM:
        notes.append(f"the mother's heart is fast and its QRS is unusually narrow; {_check(analysis)}")
    if line_hz and abs(line_hz - _RAILWAY_HZ) > _LINE_ERROR:
        implied = analysis.fs * np.array([[50], [60]]) / line_hz
        fitting = (np.abs(_USUAL_RATES / implied - 1) < _LINE_ERROR / line_hz).any(axis=0)
        if fitting.any() and np.all(np.abs(_USUAL_RATES[fitting] / analysis.fs - 1) > 0.01):
            rates = " or ".join(map(str, _USUAL_RATES[fitting]))
            notes.append(f"there is hum at {line_hz:.0f} Hz; if it is from the mains, the sampling rate is {rates} Hz")
    return notes


def about_dropouts(count: int) -> list[str]:
    """A warning if the recorder dropped samples, given the number of places at which it did."""
    places = f"{count} places" if count > 1 else "one place"
    cause = f"both hearts' intervals shorten together in {places}, so the recorder probably dropped samples there"
    return [f"{cause}; those intervals are marked as lost, and later times are early"] if count else []


def _median_bpm(beats: np.ndarray, fs: float) -> float:
    """A rate that is exact enough for a warning. `Analysis.fetal_bpm` cleans the intervals first, which is slower."""
    return float(60 * fs / np.median(np.diff(beats))) if len(beats) > 1 else np.nan


def _check(analysis: Analysis) -> str:
    return f"check that the sampling rate is really {analysis.fs:g} Hz"
