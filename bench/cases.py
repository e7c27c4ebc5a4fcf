"""The real recordings, which of them are set aside, and the faults that the benchmarks and the training add to them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import wfdb
from scipy import signal
from scipy.stats import trim_mean

import fecg_jax as fj

from .common import data

UNRELIABLE = ("a33", "a38", "a47", "a52", "a54", "a71", "a74")  # their reference beats are known to be faulty
# The records of CinC 2013 and of labour that seem to come from the same woman, judging by the maternal beat's shape.
SUBJECTS = (
    *("a13 a19 a20 a23 a24 a25", "a04 a05 a08 a15 a17 a22 r02 r05", "a03 a12 a14", "a01 a06 a10 a21", "a02 a09 a18"),
    *("a27 a32", "a31 a34", "a37 a39", "a28 a35 a36", "a26", "a29", "a30", "a40", "r11"),
)
# Training does not use these women, these levels of fecgsyn, or any of ninfea, nifecgdb, nifeadb or DaISy.
SET_ASIDE = ["a02", "a09", "a18", "a27", "a32", "a31", "a34", "a37", "a39", "a30", "a40", "r11"]
FECGSYN_SET_ASIDE = "_00db", "_06db"  # each recording has its own hearts
_FECGSYN_FS = 250
FECGSYN_LEADS = {32: range(32), 8: (0, 7, 10, 13, 18, 21, 24, 31), 4: (0, 10, 21, 31)}
BIGEMINY, TRIGEMINY, BLOCK = (0.31, 0.5), (0.42, 0.3, 0.52), (60 / 55,)  # intervals in seconds
# The sampling rate of nstdb in Hz, and the time in seconds from which it is set aside.
_NOISE_FS, _NOISE_SPLIT = 360, 600
_COMPLEX_REACH = 0.08  # seconds on each side of a fetal beat that are moved with it
_FITTED: dict[tuple[str, tuple[int, ...]], tuple[np.ndarray, np.ndarray, np.ndarray]] = {}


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
    """Load `cinc2013`, `labour`, `ninfea` or `fecgsyn` with its fetal beats. Those of `ninfea` are model-labelled."""
    paths = [path for path in sorted(data().glob(f"{folder}/*.fqrs")) if path.stem not in UNRELIABLE]
    return [Case(path.stem, *_read(path), _beats(path), folder == "ninfea" or _is_unseen(path.stem)) for path in paths]


def _is_unseen(name: str) -> bool:
    return name in SET_ASIDE or any(level in name for level in FECGSYN_SET_ASIDE)


def _beats(path: Path) -> np.ndarray:
    return np.asarray(wfdb.rdann(str(path.with_suffix("")), path.suffix[1:]).sample)


def twin_of(case: Case) -> np.ndarray | None:
    """The beats of the second fetus in a recording of fecgsyn, if it has one. The recording must keep its start."""
    path = data() / "fecgsyn" / f"{case.name}.tqrs"
    return np.round(_beats(path) * case.fs / _FECGSYN_FS).astype(int) if path.exists() else None


@cache
def empty_wombs() -> list[Case]:
    """The recordings of fecgsyn that have no fetus."""
    paths = sorted(data().glob("fecgsyn/*_empty.hea"))
    return [Case(path.stem, *_read(path), np.empty(0, int), _is_unseen(path.stem)) for path in paths]


def is_set_aside(name: str, one_in: int = 3) -> bool:
    """Whether an adult is in the share that is set aside.

    The record number decides, because qtdb and mitdb use the same number for the same person.
    """
    return int("".join(filter(str.isdigit, name))) % one_in == 0


@cache
def adults(folder: str) -> list[Case]:
    """Load the adult recordings of `mitdb`, `qtdb`, `ludb` or `cinc2011`. Half of the last are set aside."""
    paths, one_in = sorted(data().glob(f"{folder}/*.hea")), 2 if folder == "cinc2011" else 3
    return [Case(path.stem, *_read(path), np.empty(0, int), is_set_aside(path.stem, one_in)) for path in paths]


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
    """Add a different stretch of nstdb's `ma` or `em` to each lead, `below_db` below its power in 10 to 45 Hz."""
    noise, (leads, samples) = _noise(kind, case.fs, case.unseen), case.signals.shape
    room = noise.shape[1] - samples
    starts = (rng.integers(room) + np.arange(leads) * room // leads) % room
    added = np.stack([noise[lead % 2, start : start + samples] for lead, start in enumerate(starts)])
    gain = np.sqrt(_band_power(case.signals, case.fs) / _band_power(added, case.fs)) * 10 ** (-below_db / 20)
    return case._replace(signals=case.signals + (gain * added).astype(np.float32))


def with_spikes(case: Case, rng: np.random.Generator, jitter: float, seconds: float = 30, width: float = 0.003) -> Case:
    """Add biphasic spikes to one lead, as tall as the maternal QRS, at 115 to 260 per minute."""
    x, lead, duration = case.signals.copy(), rng.integers(len(case.signals)), case.signals.shape[1] / case.fs
    steps = 60 / rng.uniform(115, 260) * (1 + jitter * rng.normal(size=round(5 * seconds)))
    start = rng.uniform(0, max(duration - seconds, 0))
    times = start + np.cumsum(steps)
    pulses = np.zeros(x.shape[1])
    pulses[(times[times < min(start + seconds, duration - 0.01)] * case.fs).astype(int)] = 1
    u = np.arange(-round(0.05 * case.fs), round(0.05 * case.fs) + 1) / (width * case.fs)
    x[lead] += qrs_height(x[lead], case.fs) * np.convolve(pulses, u * np.exp(0.5 - u**2 / 2), "same")
    return case._replace(signals=x)


def with_impulses(case: Case, rng: np.random.Generator) -> Case:
    """Add 300 spikes of one sample and 2 mV, at the same times on all leads."""
    x = case.signals.copy()
    x[:, rng.integers(x.shape[1], size=300)] += 2000
    return case._replace(signals=x)


def drowned(case: Case, rng: np.random.Generator) -> Case:
    """Add 3 mV of white noise to the first 20 s, whose beats are then not expected."""
    x, stop = case.signals.copy(), round(20 * case.fs)
    x[:, :stop] += 3000 * rng.normal(size=(len(x), stop))
    return case._replace(signals=x, beats=case.beats[case.beats >= stop])


def qrs_height(lead: np.ndarray, fs: float) -> float:
    """The median, over the seconds, of the largest deflection in each."""
    seconds = np.nan_to_num(lead[: len(lead) // round(fs) * round(fs)]).reshape(-1, round(fs))
    return float(np.median(np.abs(seconds - np.median(seconds, axis=1, keepdims=True)).max(axis=1)))


def with_motor_units(case: Case, rng: np.random.Generator) -> Case:
    """Add a tense muscle under one electrode: up to four motor units that fire intermittently at 6 to 15 Hz.

    Every second or third firing of a unit makes a sharp and fairly regular rhythm at a fetal rate.
    """
    x, (leads, samples), duration = case.signals.copy(), case.signals.shape, case.signals.shape[1] / case.fs
    turns = np.cumsum(rng.exponential(10 ** rng.uniform(0.7, 1.7), 50))  # the times of tensing and relaxing
    reach = np.where(np.arange(leads) == rng.integers(leads), 1, rng.uniform(0, 0.6) * rng.normal(size=leads))
    reach *= [qrs_height(lead, case.fs) for lead in x]
    size, offsets = 10 ** rng.uniform(-1.6, -0.4), np.arange(-round(0.04 * case.fs), round(0.04 * case.fs) + 1)
    for _ in range(rng.integers(1, 5)):
        steps = np.exp(rng.uniform(0.08, 0.3) * rng.normal(size=round(15 * duration))) / rng.uniform(6, 15)
        times = np.cumsum(steps)
        times = times[(times < duration) & (np.searchsorted(turns, times) % 2 == 0)]
        u = offsets / (rng.uniform(0.002, 0.008) * case.fs)
        shapes = (rng.normal(size=2) + 0.3 * rng.normal(size=(leads, 2))) @ [u, 1 - u**2] * np.exp(-(u**2) / 2)
        heights = size * rng.uniform(0.3, 1) * (1 + 0.1 * rng.normal(size=len(times)))
        x += _laid_at(reach[:, None] * shapes, (times * case.fs).astype(int), heights, samples)
    return case._replace(signals=x)


def plain_noise(rng: np.random.Generator, kind: int, shape: tuple[int, ...]) -> np.ndarray:
    """White (0), brown (1) or heavy-tailed (2) noise of unit variance."""
    noise = rng.normal(size=shape) if kind < 2 else rng.standard_t(1.5, size=shape)
    noise = signal.lfilter([1], [1, -(0, 1, 0.7)[kind]], noise)
    return (noise / noise.std()).astype(np.float32)


def with_hole(case: Case, rng: np.random.Generator, seconds: float) -> tuple[Case, range]:
    """Replace a stretch with noise of 0.1 to 10 times the leads' amplitude. Also return the range of its samples."""
    x, length = case.signals.copy(), round(seconds * case.fs)
    start = int(rng.integers(0.1 * (x.shape[1] - length), 0.9 * (x.shape[1] - length)))
    size = np.nanstd(x, axis=1, keepdims=True) * 10 ** rng.uniform(-1, 1)
    x[:, start : start + length] = plain_noise(rng, int(rng.integers(3)), (len(x), length)) * size
    outside = (case.beats < start) | (case.beats >= start + length)
    return case._replace(signals=x, beats=case.beats[outside]), range(start, start + length)


def at_rate(case: Case, fs: int) -> Case:
    """Resample a recording, as if an amplifier had recorded it at that rate."""
    known = np.stack(
        [np.interp(np.arange(len(x)), np.flatnonzero(~np.isnan(x)), x[~np.isnan(x)]) for x in case.signals]
    )
    x = signal.resample_poly(known, fs, round(case.fs), axis=1, padtype="line").astype(np.float32)
    return case._replace(signals=x, fs=float(fs), beats=np.round(case.beats * fs / case.fs).astype(int))


def of_leads(case: Case, leads: Iterable[int]) -> Case:
    """Select some of the leads."""
    return case._replace(signals=case.signals[list(leads)])


def with_gap(case: Case, start: float, seconds: float) -> Case:
    """Mark a stretch as missing on every lead."""
    x, gap = case.signals.copy(), range(round(start * case.fs), round((start + seconds) * case.fs))
    x[:, gap.start : gap.stop] = np.nan
    return case._replace(signals=x, beats=case.beats[(case.beats < gap.start) | (case.beats >= gap.stop)])


def _fetal_complexes(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean fetal complex with tapered ends, and its position and size at each reference beat.

    The reference beats are a few milliseconds off, which would leave sharp remains after subtraction, so the tracker's
    times are used instead.
    """
    if (key := (case.name, case.signals.shape)) not in _FITTED:
        reach, tracked = round(_COMPLEX_REACH * case.fs), fj.analyze(case.signals, case.fs, chain=tracker())
        x, offsets = np.pad(tracked.fetal_ecg, ((0, 0), (2 * reach, 2 * reach))), np.arange(-reach, reach + 1)
        at = case.beats.copy()
        ours, theirs = fj.metrics.match_beats(tracked.fetal_beats, at, case.fs).T
        at[theirs] = tracked.fetal_beats[ours] - round(np.median(tracked.fetal_beats[ours] - at[theirs]))
        at += 2 * reach
        sharp = signal.sosfiltfilt(signal.butter(2, (10, 70), "bandpass", fs=case.fs, output="sos"), x)
        sharp = np.linalg.solve(np.linalg.cholesky(np.cov(sharp)), sharp)[:, at[:, None] + offsets]
        mean = trim_mean(sharp, 0.1, axis=1)
        sizes = np.einsum("lbt,lt->b", sharp, mean) / np.sum(mean**2)
        shape = trim_mean(signal.detrend(x[:, at[:, None] + offsets]), 0.1, axis=1)
        _FITTED[key] = shape * signal.windows.tukey(len(offsets), 0.5), at - 2 * reach, np.clip(sizes, 0.3, 1.7)
    return _FITTED[key]


def _laid_at(shape: np.ndarray, beats: np.ndarray, sizes: np.ndarray, samples: int) -> np.ndarray:
    pulses = np.bincount(np.clip(beats, 0, samples - 1), sizes, minlength=samples)
    return np.stack([signal.oaconvolve(pulses, row, "same") for row in shape]).astype(np.float32)


def fetal_part(case: Case) -> np.ndarray:
    """The fetal complexes of a whole, unchanged recording."""
    return _laid_at(*_fetal_complexes(case), case.signals.shape[1])


def retimed(case: Case, times: np.ndarray) -> Case:
    """Move the recording's own fetal complexes to other times, given in seconds."""
    beats, samples = np.round(times * case.fs).astype(int), case.signals.shape[1]
    beats, (shape, _, sizes) = beats[(beats >= 0) & (beats < samples)], _fetal_complexes(case)
    moved = _laid_at(shape, beats, np.resize(sizes, len(beats)), samples) - fetal_part(case)
    return case._replace(signals=case.signals + moved, beats=beats)


def complexes_alone(case: Case, times: np.ndarray) -> Case:
    """Return only the recording's fetal complexes, placed at other times, given in seconds."""
    moved = retimed(case, times)
    return moved._replace(signals=np.nan_to_num(moved.signals - case.signals + fetal_part(case)))


def in_pattern(case: Case, rng: np.random.Generator, intervals: Sequence[float], jitter: float = 0.01) -> Case:
    """Move the fetal complexes to a repeating pattern of intervals in seconds, with a relative `jitter`."""
    steps = np.resize(intervals, round(case.signals.shape[1] / case.fs / min(intervals)) + 1)
    return retimed(case, np.cumsum(steps * (1 + jitter * rng.normal(size=len(steps)))) - rng.uniform(0, intervals[0]))


def with_faint_mother(case: Case, scale: float) -> Case:
    """Scale everything except the fetal ECG."""
    child = fetal_part(case)
    return case._replace(signals=np.float32(scale) * (case.signals - child) + child)


def with_hum(case: Case, rng: np.random.Generator, hertz: float) -> Case:
    """Add steady hum with its second harmonic, a third as tall as the maternal QRS."""
    phases = 2 * np.pi * (hertz * np.arange(case.signals.shape[1]) / case.fs + rng.random((len(case.signals), 1)))
    heights = np.array([[qrs_height(lead, case.fs)] for lead in case.signals])
    return case._replace(signals=case.signals + (heights * (np.sin(phases) + np.sin(2 * phases) / 2) / 3).astype("f4"))


def padded(case: Case, seconds: float) -> Case:
    """Extend a recording with missing samples."""
    extra = round(seconds * case.fs) - case.signals.shape[1]
    return case._replace(signals=np.pad(case.signals, ((0, 0), (0, extra)), constant_values=np.nan))


def tracker() -> fj.Chain:
    """Return a chain that accepts every tracked beat, and so needs no trained weights."""
    return fj.Chain(judge=fj.steps.believe_all)


def without_mother(case: Case) -> Case:
    """Subtract the maternal ECG with the chain's own canceller."""
    return case._replace(signals=fj.analyze(case.signals, case.fs, chain=tracker()).fetal_ecg)


def each_lead(case: Case) -> Iterator[Case]:
    """Yield each lead as a separate recording."""
    return (case._replace(signals=lead[None]) for lead in case.signals)


def cut(case: Case, start: float, seconds: float) -> Case:
    """Cut a stretch out of a recording."""
    first, last = round(start * case.fs), round((start + seconds) * case.fs)
    inside = case.beats[(case.beats >= first) & (case.beats < last)]
    return case._replace(signals=case.signals[:, first:last], beats=inside - first)


def with_twin(case: Case, rng: np.random.Generator, size: float = 1) -> tuple[Case, np.ndarray]:
    """Add a simulated twin, 6 to 15 bpm from the real fetus and `size` times as strong. Also return its beats."""
    x, fs, reach = fj.io.fill_gaps(case.signals), case.fs, round(0.04 * case.fs)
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


def fetus_at(seed: int, bpm: float) -> Case:
    """A simulated minute at 38 weeks. The simulator takes a rate that no fetus has only as a list of times."""
    times = np.cumsum(60 / bpm * (1 + 0.02 * np.random.default_rng(seed).normal(size=max(40, round(1.2 * bpm)))))
    options: dict[str, Any] = {"fetal_bpm": bpm} if 30 <= bpm <= 300 else {"fetal_times": times}
    recording = fj.simulate.abdominal(seed, weeks=38, **options)
    return Case(f"{bpm:.0f} bpm", np.asarray(recording.signals), recording.fs, recording.fetal_beats, True)


def scenario(draw: Callable[[float, float], Any], fetus: bool) -> dict[str, Any]:
    """Options for the simulator, from ``draw(low, high)``, which may be traced."""

    def sometimes(chance: float, low: float, high: float) -> Any:
        return (draw(0, 1) < chance) * draw(low, high)

    bpm = 140 + draw(-25, 25) + sometimes(0.45, -70, 110)
    return {
        "fetus": fetus,
        "fetal_bpm": abs(bpm - 55) + 55,
        "maternal_bpm": draw(55, 110) + sometimes(0.15, 0, 30),
        "variability": sometimes(0.93, 0.003, 0.06),
        "snr_db": draw(-12, 10) + sometimes(0.2, 0, 30),
        "wander_db": draw(-10, 15),
        "mains_db": draw(-40, 0),
        "movement": sometimes(0.3, 0, 3),
        "premature": sometimes(0.2, 0, 0.2),
        "pauses": sometimes(0.15, 0, 0.06),
        "deceleration": sometimes(0.15, 0, 0.5) * bpm,
        "pr_ms": draw(85, 130),
        "qrs_ms": draw(16, 68),
        "qt_ms": draw(200, 300),
        "t_height": draw(0, 0.2),
        "ectopics": sometimes(0.15, 0, 0.4),
        "pacing": sometimes(0.05 if fetus else 0.15, 0.2, 3),
        "flutter": sometimes(0.04 if fetus else 0.15, 0.03, 0.25),
        "spikes": sometimes(0.1, 0.4, 2),
        "spike_bpm": draw(100, 280),
        "spike_jitter": sometimes(0.5, 0, 0.15),
        "pops": sometimes(0.15, 0, 30),
        "bursts": sometimes(0.2, 0, 10),
        "contractions": sometimes(0.15, 0, 6),
        "fading": sometimes(0.1, 0.5, 1),
    }
