"""The real recordings, which of them are set aside, and the faults that the benchmarks and the training add to them."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb
from scipy import signal

import fecg_jax as fj

from .common import data

UNRELIABLE = ("a33", "a38", "a47", "a52", "a54", "a71", "a74")  # their reference beats are known to be faulty
# No tuning or training saw these. None is a minute of adfecgdb, whose five women give fifteen of the other records.
SET_ASIDE = ("a02", "a09", "a21", "a27", "a30", "a34", "a37", "a40")
_NOISE_FS, _NOISE_SPLIT = 360, 600  # hertz; and the second of nstdb from which it is set aside


class Case(NamedTuple):
    """A recording and its true fetal beats."""

    name: str
    signals: np.ndarray
    fs: float
    beats: np.ndarray
    unseen: bool


def _read(path: Path) -> tuple[np.ndarray, float]:
    record = wfdb.rdrecord(str(path.with_suffix("")))
    return record.p_signal.T.astype(np.float32), float(record.fs)


@cache
def annotated(folder: str) -> list[Case]:
    """``cinc2013``, or ``labour``, which no training saw."""
    paths = [path for path in sorted(data().glob(f"{folder}/*.hea")) if path.stem not in UNRELIABLE]
    beats = [wfdb.rdann(str(path.with_suffix("")), "fqrs").sample for path in paths]
    return [
        Case(path.stem, *_read(path), truth, path.stem in SET_ASIDE or folder == "labour")
        for path, truth in zip(paths, beats, strict=True)
    ]


def is_set_aside(name: str) -> bool:
    """A third of the adults, by the record's number, which qtdb shares with mitdb where the person is the same."""
    return int("".join(filter(str.isdigit, name))) % 3 == 0


@cache
def adults(folder: str) -> list[Case]:
    """``mitdb``, ``qtdb`` or ``ludb``."""
    paths = sorted(data().glob(f"{folder}/*.hea"))
    return [Case(path.stem, *_read(path), np.empty(0, int), is_set_aside(path.stem)) for path in paths]


@cache
def young_fetus() -> np.ndarray:
    """nifecgdb's ecgca300, with its abdominal leads last."""
    return fj.io.read(data() / "nifecgdb" / "ecgca300.edf").signals


@cache
def _noise(kind: str, fs: float, unseen: bool) -> np.ndarray:
    whole, split = _read(data() / "nstdb" / kind)[0], _NOISE_SPLIT * _NOISE_FS
    part = whole[:, split:] if unseen else whole[:, :split]
    return signal.resample_poly(part, round(fs), _NOISE_FS, axis=1, padtype="line").astype(np.float32)


def _band_power(x: np.ndarray, fs: float) -> np.ndarray:
    known = np.where(np.isfinite(x), x, np.nanmedian(x, axis=1, keepdims=True))
    band = signal.sosfiltfilt(signal.butter(2, (10, 45), "bandpass", fs=fs, output="sos"), known)
    return np.mean(band**2, axis=1, keepdims=True)


def with_noise(case: Case, rng: np.random.Generator, kind: str, below_db: float = 6) -> Case:
    """Another stretch of nstdb's ``ma`` or ``em`` on each lead, that far below the lead's power in 10 to 45 Hz."""
    noise, (leads, samples) = _noise(kind, case.fs, case.unseen), case.signals.shape
    room = noise.shape[1] - samples
    starts = (rng.integers(room) + np.arange(leads) * room // leads) % room
    added = np.stack([noise[lead % 2, start : start + samples] for lead, start in enumerate(starts)])
    gain = np.sqrt(_band_power(case.signals, case.fs) / _band_power(added, case.fs)) * 10 ** (-below_db / 20)
    return case._replace(signals=case.signals + (gain * added).astype(np.float32))


def with_spikes(case: Case, rng: np.random.Generator, jitter: float, seconds: float = 30, width: float = 0.003) -> Case:
    """Biphasic spikes on one lead, as tall as the mother's QRS, at 115 to 260 a minute."""
    x, lead, duration = case.signals.copy(), rng.integers(len(case.signals)), case.signals.shape[1] / case.fs
    steps = 60 / rng.uniform(115, 260) * (1 + jitter * rng.normal(size=round(5 * seconds)))
    start = rng.uniform(0, max(duration - seconds, 0))
    times = start + np.cumsum(steps)
    pulses = np.zeros(x.shape[1])
    pulses[(times[times < min(start + seconds, duration - 0.01)] * case.fs).astype(int)] = 1
    u = np.arange(-round(0.05 * case.fs), round(0.05 * case.fs) + 1) / (width * case.fs)
    blocks = np.nan_to_num(x[lead, : x.shape[1] // round(case.fs) * round(case.fs)]).reshape(-1, round(case.fs))
    height = np.median(np.abs(blocks - np.median(blocks, axis=1, keepdims=True)).max(axis=1))
    x[lead] += height * np.convolve(pulses, u * np.exp(0.5 - u**2 / 2), "same")
    return case._replace(signals=x)


def plain_noise(rng: np.random.Generator, kind: int, shape: tuple[int, ...]) -> np.ndarray:
    """White (0), brown (1) or heavy-tailed (2) noise of unit variance."""
    noise = rng.normal(size=shape) if kind < 2 else rng.standard_t(1.5, size=shape)
    noise = signal.lfilter([1], [1, -(0, 1, 0.7)[kind]], noise)
    return (noise / noise.std()).astype(np.float32)


def with_hole(case: Case, rng: np.random.Generator, seconds: float) -> tuple[Case, range]:
    """Noise of a tenth to ten times the leads' size in place of a stretch; and the samples of that stretch."""
    x, length = case.signals.copy(), round(seconds * case.fs)
    start = int(rng.integers(0.1 * (x.shape[1] - length), 0.9 * (x.shape[1] - length)))
    size = np.nanstd(x, axis=1, keepdims=True) * 10 ** rng.uniform(-1, 1)
    x[:, start : start + length] = plain_noise(rng, int(rng.integers(3)), (len(x), length)) * size
    outside = (case.beats < start) | (case.beats >= start + length)
    return case._replace(signals=x, beats=case.beats[outside]), range(start, start + length)


def at_rate(case: Case, fs: int) -> Case:
    """As an amplifier of that rate would have saved it."""
    known = np.stack(
        [np.interp(np.arange(len(x)), np.flatnonzero(~np.isnan(x)), x[~np.isnan(x)]) for x in case.signals]
    )
    x = signal.resample_poly(known, fs, round(case.fs), axis=1, padtype="line").astype(np.float32)
    return case._replace(signals=x, fs=float(fs), beats=np.round(case.beats * fs / case.fs).astype(int))


def each_lead(case: Case) -> Iterator[Case]:
    """Each lead by itself."""
    return (case._replace(signals=lead[None]) for lead in case.signals)


def cut(case: Case, start: float, seconds: float) -> Case:
    """A stretch of a recording."""
    first, last = round(start * case.fs), round((start + seconds) * case.fs)
    inside = case.beats[(case.beats >= first) & (case.beats < last)]
    return case._replace(signals=case.signals[:, first:last], beats=inside - first)


def with_twin(case: Case, rng: np.random.Generator, size: float = 1) -> tuple[Case, np.ndarray]:
    """Add a simulated fetus 6 to 15 bpm from the real one and ``size`` times as strong; and return its beats too."""
    x, fs, reach = fj.pipeline.fill_gaps(case.signals), case.fs, round(0.04 * case.fs)
    bpm = 60 * fs / np.median(np.diff(case.beats)) + rng.choice([-1, 1]) * rng.uniform(6, 15)
    made = fj.simulate.abdominal(int(rng.integers(2**31)), 60, fs, 4, fetal_bpm=bpm)
    child, beats = np.asarray(made.fetal_ecg)[: len(x), : x.shape[1]], made.fetal_beats[made.fetal_beats < x.shape[1]]

    def strength(leads: np.ndarray, at: np.ndarray) -> float:
        at = at[(at > reach) & (at < x.shape[1] - reach)]
        return float(
            np.linalg.norm(np.median(signal.detrend(leads[:, at[:, None] + np.arange(-reach, reach)]), axis=1))
        )

    gain = size * strength(x, case.beats) / strength(child, beats)
    return case._replace(signals=case.signals + np.float32(gain) * child), beats
