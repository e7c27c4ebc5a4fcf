"""Compare `delineate` with a cardiologist's wave limits, with the scalp lead, and with the simulator's intervals.

A qtdb record is sped up to 140 bpm and used as the fetus of a simulated recording. Its rescaled labels are the truth.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from scipy import signal

import fecg_jax as fj

from . import cases
from .cases import Case
from .common import data, run_parts, table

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
        fetal = np.random.default_rng(seed).normal(size=(4, 2)) @ x
        level = np.sqrt(np.var(fj.simulate.abdominal(seed).fetal_ecg, axis=1).mean() / fetal.var(axis=1).mean())
        rest = np.asarray(fj.simulate.abdominal(seed, fetus=False, snr_db=6).signals)
        yield case._replace(signals=rest + level * fetal, fs=FS), intervals * float(ratio) * 1000 / FS


def figures(waves: fj.Delineation) -> list[float]:
    return [getattr(waves, name) for name in NAMES]


def against_the_cardiologist() -> None:
    records = list(as_fetuses())
    truth, unseen = np.array([true for _, true in records]), np.array([case.unseen for case, _ in records])
    errors = np.array([figures(fj.delineate(fj.analyze(case.signals, FS))) for case, _ in records]) - truth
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
        both = abdomen_and_scalp(path)
        cells = (waves.reasons["qt_ms"] or f"{waves.qt_ms:.0f} ± {waves.uncertainty['qt_ms']:.0f}" for waves in both)
        rows.append([path.stem, *cells, both[0].qt_ms - both[1].qt_ms, both[0].pr_ms - both[1].pr_ms])
    table("adfecgdb (ms)", ("", "QT, abdomen", "QT, scalp", "Difference in QT", "Difference in PR"), rows)


def abdomen_and_scalp(path: Path) -> tuple[fj.Delineation, fj.Delineation]:
    """Delineate the abdominal leads of an adfecgdb record, and its scalp lead at the same beats."""
    abdomen, scalp = (fj.io.read(path, channels=leads).signals for leads in (None, "Direct*"))
    analysis = fj.analyze(abdomen, FS)
    scalp = signal.sosfiltfilt(signal.butter(2, (0.7, 100), "bandpass", fs=FS, output="sos"), scalp)
    return fj.delineate(analysis), fj.delineate(replace(analysis, fetal_ecg=scalp))


def random_heart(key: int) -> dict[str, float]:
    """Draw a rate and intervals from all that a fetus can have. The T wave ends before the next QRS."""
    rng = np.random.default_rng(key)
    while True:
        bpm, qtc, pr, qrs = rng.uniform((60, 320, 70, 30), (220, 620, 200, 70)).tolist()
        qt = qtc * (60 / bpm) ** 0.5
        if 170 <= qt <= min(500, 60_000 / bpm - 30):
            return {"fetal_bpm": bpm, "pr_ms": pr, "qrs_ms": qrs, "qt_ms": qt}


def sweep(keys: Iterable[int], **options: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a random heart per key: the errors and uncertainties of `NAMES`, and whether T runs into the next P."""
    errors, uncertainties, overlaps = [], [], []
    for key in keys:
        heart: dict[str, Any] = random_heart(key)
        waves = fj.delineate(fj.analyze(fj.simulate.abdominal(key, **heart | options)))
        errors.append([getattr(waves, name) - heart[name] for name in NAMES])
        uncertainties.append([waves.uncertainty[name] for name in NAMES])
        overlaps.append(heart["pr_ms"] + heart["qt_ms"] > 60_000 / heart["fetal_bpm"])
    return np.array(errors), np.array(uncertainties), np.array(overlaps)


def against_the_simulator() -> None:
    parts = {
        "default noise": sweep(range(1000, 1120)),
        "snr_db=9": sweep(range(1120, 1160), snr_db=9),
        "weeks=38": sweep(range(1160, 1190), weeks=38),
    }
    parts["default noise, T into P"] = tuple(part[parts["default noise"][2]] for part in parts["default noise"])
    rows = []
    for title, (errors, uncertainties, _) in parts.items():
        for name, error, uncertainty in zip(NAMES, errors.T, uncertainties.T, strict=True):
            answered, size = np.isfinite(error).sum(), np.abs(error)
            covered = 100 * np.sum(size < 2 * uncertainty) / answered
            summary = np.nanmedian(size), np.nanmax(size), np.nanmean(error), covered
            rows.append([title, name, f"{answered} of {len(error)}", *summary])
    header = "", "", "Answered", "Median error (ms)", "Largest", "Bias", "Within two standard errors (%)"
    table("Random rates and intervals", header, rows)


def filters_on_the_st_segment() -> None:
    """Measure the true fetal ECG with and without the conditioning filter, from its level just before the QRS."""
    rows = []
    for bpm in (70, 110, 140, 180):
        simulated = fj.simulate.abdominal(0, fs=500, fetal_bpm=bpm, t_height=0.25)
        fetal, at = np.asarray(simulated.fetal_ecg), simulated.fetal_beats[5:-5, None] + np.arange(-25, 110)
        filtered = fj.analyze(fetal, 500, maternal_beats=np.empty(0)).fetal_ecg
        true, kept = (x[:, at].mean(axis=1) for x in (fetal, filtered))
        change = (kept - kept[:, :1] - true + true[:, :1]) / np.ptp(true, axis=1, keepdims=True)
        rows.append([bpm, *(100 * np.abs(change[:, place]).max() for place in (55, 105))])
    table("The filters' largest change, in per cent of the QRS", ("bpm", "ST segment", "T wave"), rows)


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "qtdb": against_the_cardiologist,
            "scalp": against_the_scalp,
            "sweep": against_the_simulator,
            "filters": filters_on_the_st_segment,
        },
    )
