"""Compare `denoise` with the true fetal ECG and with the scalp lead. The baseline is a mean of neighbouring beats.

`denoise` was developed on the keys below 10, on the hearts and the noise that are not set aside, and on adfecgdb r01
and r08. None of those is scored here.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

import fecg_jax as fj

from . import cases
from .common import data, run_parts, table
from .waves import FS, as_fetuses

KEYS = range(100, 110)
INSIDE = slice(FS, -FS)  # The filtered truth is distorted in its first and last second.
METHODS = "`fetal_ecg`", "Plain mean", "`denoise`"


class Example(NamedTuple):
    """A recording, its true fetal ECG, and the samples that are scored."""

    signals: np.ndarray
    truth: np.ndarray
    scored: np.ndarray | slice = INSIDE
    twin: np.ndarray | None = None


def simulated(key: int, **options: Any) -> Example:
    recording = fj.simulate.abdominal(key, **options)
    twin = None if recording.twin_ecg is None else np.asarray(recording.twin_ecg)
    return Example(np.asarray(recording.signals), np.asarray(recording.fetal_ecg), twin=twin)


def with_wide_beats(key: int, every: int = 9) -> Example:
    """Make the QRS of some beats half as wide again. Only those complexes are scored."""
    usual, wide = (fj.simulate.abdominal(key, snr_db=12, qrs_ms=width) for width in (50, 75))
    distance = np.abs(np.arange(60 * FS) - usual.fetal_beats[every // 2 : -3 : every, None]).min(axis=0) / FS
    change = (np.asarray(wide.fetal_ecg) - np.asarray(usual.fetal_ecg)) * np.clip((0.07 - distance) / 0.02, 0, 1)
    return Example(np.asarray(usual.signals) + change, np.asarray(usual.fetal_ecg) + change, distance < 0.05)


def with_rising_t(key: int) -> Example:
    """Triple the T wave after 30 s. The peak of the first T wave after 38 s is scored."""
    usual, flat = (fj.simulate.abdominal(key, t_height=height) for height in (0.11, 0.0))
    before, without_t, beats = np.asarray(usual.fetal_ecg), np.asarray(flat.fetal_ecg), usual.fetal_beats
    scale = np.sum(before[:, beats] * without_t[:, beats]) / np.sum(without_t[:, beats] ** 2)
    change = 2 * (before - scale * without_t) * (np.arange(60 * FS) > beats[beats > 30 * FS][0])
    return Example(np.asarray(usual.signals) + change, before + change, beats[beats > 38 * FS][:1] + round(0.16 * FS))


def real_hearts() -> Iterator[Example]:
    """The hearts of qtdb at 140 bpm, with a simulated mother and the muscle noise of nstdb."""
    for seed, (case, _) in enumerate(as_fetuses()):
        if case.unseen:
            heart = case.signals - np.asarray(fj.simulate.abdominal(seed, fetus=False, snr_db=6).signals)
            muscle = cases._noise("ma", FS, unseen=True)
            rest = fj.simulate.abdominal(seed, fetus=False, snr_db=9, noise=muscle, noise_db=3)
            yield Example(np.asarray(rest.signals) + heart, heart)


def plain_mean(analysis: fj.Analysis) -> np.ndarray:
    """Replace each beat by the mean of the 41 around it, with triangular weights."""
    x, beats, reach = analysis.fetal_ecg, analysis.fetal_beats, FS // 2
    stretches = np.pad(x, ((0, 0), (reach, reach)))[:, beats[:, None] + np.arange(2 * reach)]
    weights = np.maximum(1 - np.abs(np.arange(len(beats))[:, None] - np.arange(len(beats))) / 21, 0)
    means, samples = weights / weights.sum(axis=1, keepdims=True) @ stretches, np.arange(x.shape[1])
    owner = np.searchsorted(beats[:-1] + 0.62 * np.diff(beats), samples)
    return means[:, owner, np.clip(samples - beats[owner] + reach, 0, 2 * reach - 1)]


def in_band(x: np.ndarray, low: float = 0.7) -> np.ndarray:
    return signal.sosfiltfilt(signal.butter(2, (low, 100), "bandpass", fs=FS, output="sos"), x)


def snr_db(estimate: np.ndarray, truth: np.ndarray, scored: np.ndarray | slice = INSIDE) -> float:
    return float(10 * np.log10(np.sum(truth[:, scored] ** 2) / np.sum((estimate - truth)[:, scored] ** 2)))


def t_error(estimate: np.ndarray, truth: np.ndarray, peaks: Any) -> float:
    """The error in per cent of the T wave's height above the ST segment, over all leads."""
    found, true = (x[:, peaks] - x[:, peaks - round(0.1 * FS)] for x in (estimate, truth))
    return float(100 * abs(np.sum(found * true) / np.sum(true**2) - 1))


def scores(examples: Iterable[Example], score: Callable[..., float]) -> np.ndarray:
    """A row for each example with a fetus found: the score of each method, and the share within two errors."""
    rows = []
    for example in examples:
        if (analysis := fj.analyze(example.signals, FS)).found:
            hearts = [heart for heart in (example.truth, example.twin) if heart is not None]
            followed = np.argmax([np.sum(heart[:, analysis.fetal_beats] ** 2) for heart in hearts])
            clean, truth = fj.denoise(analysis), in_band(hearts[followed])
            estimates = analysis.fetal_ecg, plain_mean(analysis), clean.signals
            within = 100 * np.mean((np.abs(clean.signals - truth) <= 2 * clean.error)[:, example.scored])
            rows.append([*(score(estimate, truth, example.scored) for estimate in estimates), within])
    return np.array(rows)


def against_the_truth() -> None:
    options: dict[str, dict[str, Any]] = {
        "the default": {},
        "36 weeks": {"weeks": 36},
        "movement and a deceleration": {"movement": 1.5, "deceleration": 40},
        "early beats and pauses": {"premature": 0.1, "pauses": 0.03},
        "a twin, 3 dB weaker": {"twin_bpm": 157, "twin_db": -3},
        "spikes, pops and bursts": {"spikes": 1, "pops": 6, "bursts": 4},
    }
    examples = {name: map(partial(simulated, **chosen), KEYS) for name, chosen in options.items()}
    others = {"wide beats, on their QRS": map(with_wide_beats, KEYS), "qtdb in muscle noise": real_hearts()}
    results = ((name, scores(chosen, snr_db)) for name, chosen in (examples | others).items())
    table(
        "SNR from 0.7 to 100 Hz (dB)",
        ("", "Recordings", *METHODS, "Within two errors (%)", "Least gain"),
        ([name, len(rows), *rows.mean(axis=0), np.min(rows[:, 2] - rows[:, 0])] for name, rows in results),
    )
    errors = scores(map(with_rising_t, KEYS), t_error)[:, :3]
    rows = [["mean", *errors.mean(axis=0)], ["worst", *errors.max(axis=0)]]
    table("The error of the T wave's height, 8 s after it triples (%)", ("", *METHODS), rows)


def against_the_scalp() -> None:
    """Correlate the scalp lead above 3 Hz with a mix of the leads, which is fitted on the other half of each minute."""

    def correlation(estimate: np.ndarray, scalp: np.ndarray) -> float:
        halves = list(zip(np.split(in_band(estimate, 3).T, 2), np.split(in_band(scalp, 3), 2), strict=True))
        mixes = [np.linalg.lstsq(*half)[0] for half in halves[::-1]]
        return float(np.mean([np.corrcoef(x @ mix, y)[0, 1] for (x, y), mix in zip(halves, mixes, strict=True)]))

    belly, scalp = (fj.io.read(data() / "adfecgdb" / "r04.edf", channels=leads).signals for leads in (None, "Direct*"))
    rows = []
    for x, direct in zip(np.split(belly, 5, axis=1), np.split(scalp[0], 5), strict=True):
        analysis = fj.analyze(x, FS)
        estimates = analysis.fetal_ecg, plain_mean(analysis), fj.denoise(analysis).signals
        rows.append([correlation(estimate, direct) for estimate in estimates])
    table("Correlation with the scalp lead", ("", *METHODS), [["adfecgdb r04", *np.mean(rows, axis=0)]])


def cost() -> None:
    def cpu_ms(function: Callable[..., Any], *arguments: Any) -> float:
        start = time.process_time()
        function(*arguments)
        return 1000 * (time.process_time() - start)

    rows = []
    for minutes in (1, 5):
        x = np.tile(simulated(KEYS[0]).signals, minutes)
        fj.denoise(analysis := fj.analyze(x, FS))
        times = np.median([[cpu_ms(fj.analyze, x, FS), cpu_ms(fj.denoise, analysis)] for _ in range(7)], axis=0)
        rows.append([minutes, *times, times[1] / times[0]])
    table("Warm CPU time (ms)", ("Minutes", "`analyze`", "`denoise`", "Ratio"), rows)


if __name__ == "__main__":
    run_parts(__doc__, {"truth": against_the_truth, "scalp": against_the_scalp, "cost": cost})
