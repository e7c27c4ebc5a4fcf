"""Adults with no fetus, but with a second rhythm that could pass for one. The judge's training never saw any of them.

The adults are those that are set aside, the noise is the set-aside part of nstdb, and no code is shared with
`training.interference`, which makes such rhythms for training. Signals are in mV.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

import fecg_jax as fj

from . import cases
from .cases import Case

FS = 500
_BEAT_TIME = np.arange(-0.3, 0.5, 1 / FS)  # seconds from the R wave
Generator = np.random.Generator
Wave = Callable[[np.ndarray], np.ndarray]  # from the time since an event to the leads


@cache
def _real_adults() -> list[Case]:
    many = [case for folder in ("mitdb", "qtdb") for case in cases.adults(folder) if case.unseen]
    return [cases.at_rate(cases.cut(case, 0, 240), FS) for case in many]


@cache
def _mean_beats() -> list[np.ndarray]:
    beats = []
    for case in (case for case in cases.adults("ludb") if case.unseen):
        at = fj.analyze(case.signals[:4], FS, chain=cases.tracker()).maternal_beats[1:-1]
        if len(at) > 3:
            beat = np.mean([case.signals[:, np.clip(r + np.arange(-150, 250), 0, 4999)] for r in at], axis=0)
            beats.append(beat / np.ptp(beat, axis=1).mean())
    return beats


def _part(beat: np.ndarray, start: float, stop: float, slowed: float = 1.0) -> Wave:
    """The stretch of a beat between two times, levelled and faded at its ends."""
    inside = (start <= _BEAT_TIME) & (stop >= _BEAT_TIME)
    time, wave = _BEAT_TIME[inside], beat[:, inside]
    level = wave[:, :1] + (wave[:, -1:] - wave[:, :1]) * (time - start) / (stop - start)
    fade = np.clip(np.minimum(time - start, stop - time) / 0.015, 0, 1)
    spline = CubicSpline(time * slowed, (wave - level) * fade, axis=1, extrapolate=False)
    return lambda since: np.nan_to_num(spline(since))


def _repeated(rng: Generator, wave: Wave, bpm: float, scatter: float, time: np.ndarray) -> np.ndarray:
    total, at, drift = np.zeros_like(wave(time)), -rng.uniform(0, 60 / bpm), 0.0
    while at < time[-1] + 0.5:
        near = slice(max(round((at - 0.5) * FS), 0), max(round((at + 0.9) * FS), 0))
        total[:, near] += wave(time[near] - at) * (1 + 0.04 * np.sin(1.6 * at))
        drift = 0.7 * drift + 0.7 * scatter * rng.normal()
        at += 60 / bpm * np.exp(drift)
    return total


def _heart(rng: Generator, leads: int) -> np.ndarray:
    return _mean_beats()[rng.integers(len(_mean_beats()))][rng.permutation(12)[:leads]]


def _adult(rng: Generator, time: np.ndarray, leads: int) -> np.ndarray:
    """A real recording if two leads will do, and otherwise a real beat on a new rhythm."""
    if leads > 2:
        return _repeated(rng, _part(_heart(rng, leads), -0.28, 0.48), rng.uniform(55, 110), 0.03, time)
    x = _real_adults()[rng.integers(len(_real_adults()))].signals[:leads]
    start = rng.integers(x.shape[1] - len(time))
    return np.array(x[:, start : start + len(time)], float)


def _seen_by(rng: Generator, leads: int, source: np.ndarray, millivolts: tuple[float, float]) -> np.ndarray:
    gains = rng.uniform(0.2, 1, (leads, 1)) * rng.choice([-1, 1], (leads, 1))
    return np.asarray(gains * source / np.abs(source).max() * rng.uniform(*millivolts))


def heart_block(rng: Generator, time: np.ndarray, leads: int, atria: tuple[float, float] = (65, 150)) -> np.ndarray:
    beat = _heart(rng, leads)
    p_waves = _repeated(rng, _part(beat, -0.26, -0.065), rng.uniform(*atria), rng.uniform(0, 0.03), time)
    return p_waves + _repeated(rng, _part(beat, -0.065, 0.48), rng.uniform(32, 80), rng.uniform(0, 0.02), time)


def atrial_tachycardia(rng: Generator, time: np.ndarray, leads: int) -> np.ndarray:
    return heart_block(rng, time, leads, (150, 300))


def pacing(rng: Generator, time: np.ndarray, leads: int) -> np.ndarray:
    beat, spike = _heart(rng, leads), rng.normal(size=(leads, 1)) * rng.uniform(0.1, 1.5)
    paced = _part(beat, -0.065, 0.4, slowed=1.5)
    ventricles = _repeated(
        rng, lambda t: paced(t) + spike * np.exp(-(((t + 0.09) / 0.002) ** 2)), rng.uniform(55, 80), 0, time
    )
    return ventricles + _repeated(rng, _part(beat, -0.26, -0.065), rng.uniform(65, 130), 0.025, time)


def second_adult(rng: Generator, time: np.ndarray, leads: int) -> np.ndarray:
    """Someone who touches an electrode, or a second focus in the ventricles."""
    other = _part(_heart(rng, leads), -0.28, 0.48, slowed=rng.choice([1, 1.5]))
    return _adult(rng, time, leads) + rng.uniform(0.05, 0.3) * _repeated(rng, other, rng.uniform(35, 100), 0.03, time)


def hum(rng: Generator, time: np.ndarray, leads: int) -> np.ndarray:
    """Half of it is a railway's, at 16.7 Hz. It has five harmonics, and drifts."""
    hertz, drift = rng.choice([16.7, rng.uniform(7, 45)]), rng.choice([0.04, 0.04, 0.15])
    cycles = np.cumsum(hertz + drift * np.sin(2 * np.pi * time / rng.uniform(8, 60) + rng.uniform(0, 7))) / FS
    wave = sum(np.sin(2 * np.pi * (k * cycles + rng.random())) / k ** rng.uniform(0, 1) for k in range(1, 7))
    return _adult(rng, time, leads) + _seen_by(rng, leads, np.asarray(wave), (0.02, 0.4))


def tremor(rng: Generator, time: np.ndarray, leads: int) -> np.ndarray:
    gate = _repeated(rng, lambda t: np.exp(-((t[None] / 0.018) ** 2)), 60 * rng.uniform(3.5, 9), 0.04, time)
    muscle = np.diff(np.convolve(rng.normal(size=len(time) + 1), np.hanning(7), "same"))
    return _adult(rng, time, leads) + _seen_by(rng, leads, gate * (muscle + rng.uniform(0, 2)), (0.05, 0.5))


def stimulator(rng: Generator, time: np.ndarray, leads: int) -> np.ndarray:
    """A biphasic pulse with a slow recovery, as from a nerve stimulator or a pump's motor."""
    width, recovery = rng.uniform(0.002, 0.008), rng.uniform(0, 0.4)

    def pulse(t: np.ndarray) -> np.ndarray:
        return np.asarray(-t / width * np.exp(-((t / width) ** 2)) - recovery * (t > 0) * np.exp(-np.abs(t) / 0.03))[
            None
        ]

    return _adult(rng, time, leads) + _seen_by(
        rng, leads, _repeated(rng, pulse, rng.uniform(60, 420), 0, time), (0.05, 1)
    )


def footsteps(rng: Generator, time: np.ndarray, leads: int) -> np.ndarray:
    """Each step shakes the electrodes, which swing for a moment."""
    hertz = rng.uniform(4, 12)

    def swing(t: np.ndarray) -> np.ndarray:
        return np.asarray(np.sin(2 * np.pi * hertz * t) * np.maximum(t, 0) * np.exp(-np.abs(t) / 0.04))[None]

    steps = _repeated(rng, swing, rng.uniform(80, 180), 0.02, time)
    return _adult(rng, time, leads) + _seen_by(rng, leads, steps, (0.05, 0.6))


KINDS = {
    "complete heart block": heart_block,
    "an atrial tachycardia with block": atrial_tachycardia,
    "a paced ventricle": pacing,
    "a second adult heart": second_adult,
    "hum with harmonics": hum,
    "a tremor": tremor,
    "a stimulator": stimulator,
    "footsteps": footsteps,
}


def impostor(kind: str, seed: int, seconds: float | None = None, leads: int | None = None) -> Case:
    """A recording of one of the `KINDS`. By default it is a strip or a minute, of one, two or four leads."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    seconds, leads = seconds or rng.choice([10, 15, 60]), leads or int(rng.choice([1, 2, 2, 4, 4]))
    x = KINDS[kind](rng, np.arange(round(seconds * FS)) / FS, leads)
    x += rng.normal(size=x.shape) * 10 ** rng.uniform(-2.7, -1.9)
    case = Case(f"{kind} {seed}", x.astype(np.float32), FS, np.empty(0, int), True)
    return cases.with_noise(case, rng, str(rng.choice(["ma", "em"])), rng.uniform(18, 35)) if seed % 2 else case
