"""Compare `delineate` with a cardiologist's wave limits, with the scalp lead, and with the simulator's intervals.

A qtdb record is sped up to 140 bpm and used as the fetus of a simulated recording. Its rescaled labels are the truth.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np
import wfdb
from scipy import signal

import fecg_jax as fj

from . import cases
from .cases import Case
from .common import data, describe_machine, table

FS, BPM = 1000, 140
NAMES = ("pr_ms", "qrs_ms", "qt_ms")


def labelled(case: Case) -> tuple[np.ndarray, float, float]:
    """The median PR, QRS and QT in samples, the median interval, and the middle of the labelled beats."""
    marks = wfdb.rdann(str(data() / "qtdb" / case.name), "q1c")
    at, symbols, beats = marks.sample, "".join(marks.symbol), []
    peaks = [i for i, symbol in enumerate(symbols) if symbol not in "()ptu"]
    for i in (i for i in peaks if symbols[i - 1 : i + 2] == "(N)"):
        t_end = next((i + 1 + len(form) for form in ("t)", "(t)") if symbols.startswith(form, i + 2)), None)
        pr = at[i - 1] - at[i - 4] if symbols[max(i - 4, 0) : i - 1] == "(p)" else np.nan
        beats.append((pr, at[i + 1] - at[i - 1], np.nan if t_end is None else at[t_end] - at[i - 1]))
    steps = np.diff(at[peaks])
    return (
        np.nanmedian(np.array([*beats, (np.nan,) * 3]), axis=0),
        np.median(steps[steps < 2 * case.fs]),
        np.median(at[peaks]),
    )


def as_fetuses() -> Iterator[tuple[Case, np.ndarray]]:
    """Yield each record as the fetus in one minute of four abdominal leads, with its true intervals in ms."""
    for seed, case in enumerate(cases.adults("qtdb")):
        intervals, period, middle = labelled(case)
        if np.isnan(period * intervals[2]):
            continue
        ratio = Fraction(60 * FS / BPM / period).limit_denominator(100)
        length = int(60 * FS / ratio) + 1
        first = int(np.clip(middle - length / 2, 0, case.signals.shape[1] - length))
        x = signal.sosfiltfilt(signal.butter(2, 0.3, "highpass", fs=case.fs, output="sos"), case.signals)
        x = signal.resample_poly(x[:, first : first + length], ratio.numerator, ratio.denominator, axis=1)[:, : 60 * FS]
        child = np.random.default_rng(seed).normal(size=(4, 2)) @ x
        level = np.sqrt(np.var(fj.simulate.abdominal(seed).fetal_ecg, axis=1).mean() / child.var(axis=1).mean())
        rest = np.asarray(fj.simulate.abdominal(seed, fetus=False, snr_db=6).signals)
        yield case._replace(signals=rest + level * child, fs=FS), intervals * float(ratio) * 1000 / FS


def figures(waves: fj.Delineation) -> list[float]:
    return [getattr(waves, name) for name in NAMES]


def against_the_cardiologist() -> None:
    made = list(as_fetuses())
    truth, unseen = np.array([true for _, true in made]), np.array([case.unseen for case, _ in made])
    errors = np.array([figures(fj.delineate(fj.analyze(case.signals, FS))) for case, _ in made]) - truth
    rows = []
    for part, chosen in (("used in development", ~unseen), ("set aside", unseen)):
        for name, error, true in zip(NAMES, errors[chosen].T, truth[chosen].T, strict=True):
            answered, guess = f"{np.isfinite(error).sum()} of {np.isfinite(true).sum()}", true - np.nanmedian(true)
            rows.append([part, name, answered, *np.nanmedian([np.abs(error), error, np.abs(guess)], axis=1)])
    table(
        "qtdb as a fetus", ("Records", "", "Answered", "Median error (ms)", "Bias (ms)", "One guess for all (ms)"), rows
    )


def against_the_scalp() -> None:
    rows = []
    for path in sorted(data().glob("adfecgdb/*.edf")):
        belly, scalp = (fj.io.read(path, channels=leads).signals for leads in (None, "Direct*"))
        analysis = fj.analyze(belly, FS)
        direct = replace(
            analysis, fetal_ecg=signal.sosfiltfilt(signal.butter(2, (0.7, 100), "bandpass", fs=FS, output="sos"), scalp)
        )
        both = fj.delineate(analysis), fj.delineate(direct)
        rows.append(
            [path.stem, *(one.reasons["qt_ms"] or f"{one.qt_ms:.0f} ± {one.uncertainty['qt_ms']:.0f}" for one in both)]
        )
    table("adfecgdb: QT (ms)", ("", "Abdomen", "Scalp"), rows)


def against_the_simulator() -> None:
    rows = []
    for qt in (200, 240, 280):
        made = [fj.simulate.abdominal(seed, snr_db=6, qt_ms=qt) for seed in range(12)]
        found = [figures(fj.delineate(fj.analyze(one.signals, FS))) for one in made]
        rows.append([f"100, 50, {qt}", *np.nanmedian(found, axis=0), np.isfinite(found)[:, 2].sum()])
    table("Simulated intervals: medians of 12 (ms)", ("True PR, QRS, QT", "PR", "QRS", "QT", "QT answered"), rows)


def filters_on_the_st_segment() -> None:
    """Measure the true fetal ECG with and without the conditioning filter, from its level just before the QRS."""
    rows = []
    for bpm in (70, 110, 140, 180):
        made = fj.simulate.abdominal(0, fs=500, fetal_bpm=bpm, t_height=0.25)
        child, at = np.asarray(made.fetal_ecg), made.fetal_beats[5:-5, None] + np.arange(-25, 110)
        filtered = fj.analyze(child, 500, maternal_beats=np.empty(0)).fetal_ecg
        true, kept = (x[:, at].mean(axis=1) for x in (child, filtered))
        change = (kept - kept[:, :1] - true + true[:, :1]) / np.ptp(true, axis=1, keepdims=True)
        rows.append([bpm, *(100 * np.abs(change[:, place]).max() for place in (55, 105))])
    table("The filters' largest change, in per cent of the QRS", ("bpm", "ST segment", "T wave"), rows)


def main() -> None:
    describe_machine()
    warnings.simplefilter("ignore")
    against_the_cardiologist()
    against_the_scalp()
    against_the_simulator()
    filters_on_the_st_segment()


if __name__ == "__main__":
    main()
