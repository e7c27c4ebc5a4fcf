"""The accuracy, robustness and speed of `heart_rate`: ``python -m bench.heart_rate [PART ...]``.

The parts are ``events``, ``stv``, ``false_signal``, ``robustness``, ``a18``, ``bigeminy`` and ``speed``. Only ``a18``
runs the chain.
"""

import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import linear_sum_assignment

import fecg_jax as fj
from fecg_jax.physiology.rate.intervals import clean_intervals
from fecg_jax.physiology.rate.traces import bridged, runs

from .common import data, describe_machine, table

KINDS = {"accelerations": "A", "decelerations": "D"}
VARIABILITY = ("stv_ms", "ltv_ms", "rmssd_ms", "sdnn_ms", "lf_ms2", "mf_ms2", "hf_ms2")
UNRELIABLE = ("a33", "a38")
TRIALS = 20


class Trace(NamedTuple):
    """One of FHRMA's traces at 4 Hz, and the experts' spans in samples: A, D, and U for unreliable signal."""

    bpm: np.ndarray
    spans: dict[str, np.ndarray]
    wolf_stv_ms: float


def marks(path: Path, kinds: str) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """The name of each trace, and for each kind of mark its ``(spans, 2)`` in samples."""
    for line in path.read_text().splitlines():
        if not line.startswith("#"):
            name, *cells = line.split()
            spans = {kind: [cell[1:].split("+") for cell in cells if cell[0] == kind] for kind in kinds}
            yield name, {kind: np.array(pairs, int).reshape(-1, 2).cumsum(axis=1) for kind, pairs in spans.items()}


def fhrma(folder: Path) -> tuple[list[Trace], list[Trace]]:
    """The traces that the constants of the events were fitted to, and every third one, which was set aside first."""
    traces = fhrma_traces(folder)
    return [trace for number, trace in enumerate(traces) if number % 3 != 2], traces[2::3]


def fhrma_traces(folder: Path) -> list[Trace]:
    """All of FHRMA's traces, in order."""
    traces, stv = [], dict(np.loadtxt(folder / "stv.txt", usecols=(0, 1)))
    for name, spans in marks(folder / "events.txt", "ADU"):
        words = np.frombuffer((folder / f"train{name}.fhr").read_bytes(), "<u2", offset=4).reshape(-1, 3)
        traces.append(Trace(words[:, :2].max(axis=1) / 4, spans, stv[int(name)]))
    return traces


def stv_differences(folder: Path) -> np.ndarray:
    """For each of FHRMA's traces, the percentage by which our STV exceeds that of Wolf's program."""
    return np.array([100 * (fj.heart_rate(trace=bpm).stv_ms / wolf - 1) for bpm, _, wolf in fhrma_traces(folder)])


def count_kept(folder: Path) -> np.ndarray:
    """``(traces, 2, 2)``: of the false and of the true signal that experts marked, the samples kept and in all."""
    counts = []
    for name, spans in marks(folder / "marks.txt", "FT"):
        bpm = np.load(folder / f"{name}.npz")["bpm"]
        masks = np.array([np.isfinite(fj.heart_rate(trace=bpm).trace), bpm > 0])
        counts.append([sum((masks[:, a:b].sum(axis=1) for a, b in spans[kind]), np.zeros(2)) for kind in "FT"])
    return np.array(counts)


def percent_kept(counts: np.ndarray) -> np.ndarray:
    """Pool the result of `count_kept` over the traces."""
    return 100 * np.divide(*counts.sum(axis=0).T)


def our_events(bpm: np.ndarray) -> list[np.ndarray]:
    """The spans in samples of the accelerations, and of the decelerations."""
    rate = fj.heart_rate(trace=bpm)
    return [(4 * getattr(rate, name)[["start", "stop"]].to_numpy()).astype(int) for name in KINDS]


def plain_events(bpm: np.ndarray) -> list[np.ndarray]:
    """The same from FIGO's limits alone, around a running median of 10 minutes."""
    filled = bridged(np.where(bpm > 0, bpm, np.nan))
    above = filled - median_filter(filled, 2401, mode="reflect")

    def beyond(distance: np.ndarray) -> np.ndarray:
        spans = [(a, b) for a, b in runs(distance > 0) if b - a > 15 * 4 and distance[a:b].max() > 15]
        return np.array(spans, int).reshape(-1, 2)

    return [beyond(above), beyond(-above)]


def count_events(
    trace: Trace, find: Callable[[np.ndarray], list[np.ndarray]] = our_events
) -> list[tuple[int, int, int]]:
    """For each kind of event, the numbers that are right, that were found, and that the experts marked."""
    unreliable = trace.bpm == 0
    for start, stop in trace.spans["U"]:
        unreliable[start:stop] = True

    def scored(spans: np.ndarray) -> np.ndarray:
        return spans[[unreliable[start:stop].mean() <= 1 / 3 for start, stop in spans]]

    counts = []
    for spans, letter in zip(find(trace.bpm), KINDS.values(), strict=True):
        found, marked = scored(spans), scored(trace.spans[letter])
        overlap = np.minimum(found[:, None, 1], marked[:, 1]) - np.maximum(found[:, None, 0], marked[:, 0])
        matches = overlap > 5 * 4
        counts.append((int(matches[linear_sum_assignment(~matches)].sum()), len(found), len(marked)))
    return counts


def f_scores(counts: np.ndarray) -> np.ndarray:
    """Pool ``(..., traces, kinds, 3)`` counts over the traces."""
    right, found, marked = np.moveaxis(counts.sum(axis=-3), -1, 0)
    return 2 * right / (found + marked)


def corrupted(beats: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The beats with one in 45 removed, and one false beat in 110 added."""
    removed = rng.choice(len(beats), round(len(beats) / 45), replace=False)
    false = rng.integers(beats[0], beats[-1], round(len(beats) / 110))
    return np.union1d(np.delete(beats, removed), false)


def changes(beats: np.ndarray, fs: float, rng: np.random.Generator, trials: int = TRIALS) -> np.ndarray:
    """``(trials, figures)``: the percentage by which corruption moves each variability figure."""
    before = fj.heart_rate(beats, fs).figures
    after = [fj.heart_rate(corrupted(beats, rng), fs).figures for _ in range(trials)]
    return np.array([[100 * abs(figures[name] / before[name] - 1) for name in VARIABILITY] for figures in after])


def annotations(folder: Path, *patterns: str) -> Iterator[tuple[np.ndarray, float]]:
    """The reference beats of each record, and their sampling rate."""
    for path in sorted(path for pattern in patterns for path in folder.glob(pattern)):
        if path.stem not in UNRELIABLE:
            yield fj.io.read_beats(path), fj.io.beat_rate(path) or 1000.0


def events() -> None:
    """Agreement with the experts, and its 95% interval from resampling the traces."""
    rows, rng = [], np.random.default_rng(0)
    fitted, set_aside = fhrma(data() / "fhrma")
    for group, traces in {"set aside": set_aside, "fitted": fitted, "in all": fitted + set_aside}.items():
        counts = np.array([count_events(trace) for trace in traces])
        plain = f_scores(np.array([count_events(trace, plain_events) for trace in traces]))
        low, high = np.quantile(f_scores(rng.choice(counts, (2000, len(counts)))), [0.025, 0.975], axis=0)
        for i, kind in enumerate(KINDS):
            scores = f_scores(counts)[i], f"{low[i]:.2f} to {high[i]:.2f}", plain[i]
            rows.append([f"{len(traces)} {group}", kind, *scores, *counts[:, i].sum(axis=0)])
    table("FHRMA", ["Traces", "Events", "F", "95% interval", "Running median's F", "Right", "Found", "Experts'"], rows)


def stv() -> None:
    """Agreement with Wolf's program. The half that was set aside includes the traces set aside for the events."""
    differences = stv_differences(data() / "fhrma")
    aside = np.isin(np.arange(len(differences)) % 6, (2, 3, 5))
    groups = {"set aside": differences[aside], "fitted": differences[~aside], "in all": differences}
    rows = [[f"{len(part)} {name}", np.median(part), 100 * np.mean(abs(part) < 10)] for name, part in groups.items()]
    table("STV against Wolf's program", ["Traces", "Median difference (%)", "Traces within 10% (%)"], rows)


def false_signal() -> None:
    """How much of the signal that experts marked is kept. Every second trace was set aside."""
    counts = count_kept(data() / "fhrma-false")
    groups = {"set aside": counts[1::2], "fitted": counts[::2], "in all": counts}
    rows = [[f"{len(part)} {name}", *percent_kept(part)] for name, part in groups.items()]
    table("Doppler signal that is kept (%)", ["Traces", "False", "True"], rows)


def robustness() -> None:
    """How far the figures of reference beats move when beats are removed and added."""
    rows, rng = [], np.random.default_rng(0)
    for group, patterns in {"5 min": ("adfecgdb/*.qrs", "labour/*.fqrs"), "1 min": ("cinc2013/*.fqrs",)}.items():
        moved = np.ma.masked_invalid(np.vstack([changes(*record, rng) for record in annotations(data(), *patterns)]))
        summaries = {"median": np.ma.median(moved, axis=0), "largest": moved.max(axis=0)}
        summaries["share of trials over 10%"] = 100 * (moved > 10).mean(axis=0)
        rows += [[f"{len(moved) // TRIALS} of {group}", name, *row.filled(np.nan)] for name, row in summaries.items()]
    table("Change (%) with 1 beat in 45 missed and 1 in 110 false", ["Records", "", *VARIABILITY], rows)


def a18() -> None:
    """A record of very low variability: its reference beats, those without each beat in turn, and the detected ones."""
    beats = fj.io.read_beats(data() / "cinc2013/a18.fqrs")
    names = VARIABILITY[:4]

    def figures(rate: fj.HeartRate) -> list[float]:
        return [rate.figures[name] for name in names]

    missed = np.array([figures(fj.heart_rate(np.delete(beats, beat), 1000)) for beat in range(len(beats))])
    rows = [
        ["reference", *figures(fj.heart_rate(beats, 1000))],
        ["one missed, lowest", *missed.min(axis=0)],
        ["one missed, highest", *missed.max(axis=0)],
        ["detected", *figures(fj.heart_rate(fj.analyze(fj.io.read(data() / "cinc2013/a18.hea"))))],
    ]
    table("a18", ["Beats", *names], rows)


def bigeminy() -> None:
    """`Analysis.fetal_bpm` and the plain median of a real bigeminy, from its model-labelled beats."""
    times, rows = fj.io.read_beats(data() / "ninfea/9.fqrs") / 2048, []
    for name, part in {"all": times, "from the second": times[1:], "without the last": times[:-1]}.items():
        rates = clean_intervals(part, np.empty((0, 2))).typical_bpm(), np.median(60 / np.diff(part))
        rows.append([name, *(f"{bpm:.1f}" for bpm in rates)])
    table("Bigeminy", ["Beats", "fetal_bpm", "Plain median"], rows)


def cpu_seconds(beats: np.ndarray, fs: float) -> float:
    """This thread's CPU time for every figure, the events, the intervals and the table."""
    start = time.thread_time()
    rate = fj.heart_rate(beats, fs)
    _ = rate.figures, rate.accelerations, rate.decelerations, rate.intervals, rate.table()
    return time.thread_time() - start


def speed() -> None:
    """The CPU time for recordings of an hour to four days."""
    rows, rng = [], np.random.default_rng(0)
    record, fs = next(annotations(data(), "adfecgdb/*.qrs"))
    for hours in (1, 6, 24, 96):
        beats = np.cumsum(np.resize(np.diff(record), round(hours * 3600 * fs / np.diff(record).mean())))
        beats = corrupted(beats, rng)
        rows.append([hours, len(beats), cpu_seconds(beats, fs)])
    table("Speed", ["Hours", "Beats", "CPU seconds"], rows)


if __name__ == "__main__":
    describe_machine()
    for part in (events, stv, false_signal, robustness, a18, bigeminy, speed):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
