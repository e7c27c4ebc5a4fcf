"""Second rhythms that are not a fetus, for the judge's training: an adult's own atria, and what a body or a room adds.

`impostors` makes the same kinds for testing, with other code and from the adults that are set aside.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import signal

import fecg_jax as fj
from bench import cases
from bench.cases import Case

FS = 500
_BEFORE, _AFTER = 150, 240  # samples of an adult beat, from its R wave
Generator = np.random.Generator


@cache
def _adult_beats(folder: str, name: str) -> np.ndarray:
    """Up to 12 beats of one adult, ``(leads, beats, samples)``."""
    case = cases.at_rate(cases.cut(next(one for one in cases.adults(folder) if one.name == name), 0, 14), FS)
    at = fj.analyze(case.signals[:2], FS, chain=cases.tracker()).maternal_beats
    at = at[(at > _BEFORE) & (at < case.signals.shape[1] - _AFTER)][:12]
    return case.signals[:, at[:, None] + np.arange(-_BEFORE, _AFTER)]


def _cut_out(beat: np.ndarray, start: int, stop: int, taper: float) -> np.ndarray:
    wave = beat[:, start:stop]
    wave = wave - np.linspace(wave[:, 0], wave[:, -1], wave.shape[1]).T
    return np.asarray(wave * signal.windows.tukey(wave.shape[1], taper))


def _stretched(wave: np.ndarray, factor: float) -> np.ndarray:
    return np.asarray(signal.resample(wave, round(wave.shape[1] * factor), axis=1))


def _train(rng: Generator, wave: np.ndarray, bpm: float, jitter: float, samples: int) -> np.ndarray:
    """A wave, repeated at a rate that wanders with breathing and by chance. With no jitter it is exactly periodic."""
    count = round(samples / FS * bpm / 60 * 1.3) + 3
    breathing = np.sin(2 * np.pi * rng.uniform(0.15, 0.4) * np.arange(count) * 60 / bpm + rng.uniform(0, 7))
    steps = 60 / bpm * (1 + jitter * (rng.uniform(0, 1.5) * breathing + rng.uniform(0.2, 1) * rng.normal(size=count)))
    times = (np.cumsum(steps) - rng.uniform(0, 60 / bpm)) * FS
    sizes = 1 + rng.uniform(0, 0.15) * breathing
    inside = (times >= 0) & (times < samples - 1)
    whole, fraction = np.divmod(times[inside], 1)
    pulses = np.bincount(whole.astype(int), sizes[inside] * (1 - fraction), samples)
    pulses += np.bincount(whole.astype(int) + 1, sizes[inside] * fraction, samples)
    return np.asarray(signal.oaconvolve(pulses[None], wave, axes=1)[:, :samples])


def _with_pacing_spike(rng: Generator, wave: np.ndarray, height: float) -> np.ndarray:
    spike = np.zeros_like(wave)
    spike[:, rng.integers(2, 12)] = height * 10 ** rng.uniform(-1, 0.4) * rng.normal(size=len(wave))
    return np.asarray(wave + signal.lfilter(*signal.butter(2, rng.uniform(50, 200), fs=FS), spike))


def in_heart_block(rng: Generator, seconds: float, leads: int) -> Case:
    """An adult whose P waves and QRST follow independent rhythms: complete block, pacing or atrial tachycardia."""
    while True:
        folder = "ludb" if leads > 2 or rng.random() < 0.4 else "qtdb"
        seen = [case for case in cases.adults(folder) if not case.unseen]
        beats = _adult_beats(folder, seen[rng.integers(len(seen))].name)
        if beats.shape[1] > 3:
            break
    beat = np.median(beats[:, rng.permutation(beats.shape[1])[: rng.choice([1, 3, 12, 12])]], axis=1)
    speed = np.linalg.norm(np.diff(np.median(beats, axis=1)), axis=0)[_BEFORE - 50 : _BEFORE + 25]
    onset = _BEFORE - 50 + int(np.argmax(speed > 0.2 * speed.max())) - int(rng.integers(2, 12))
    if rng.random() < 0.3:  # a sharp deflection from the start of the QRS goes with the P wave
        onset = _BEFORE - int(rng.integers(15, 50))
    atrial = _cut_out(beat, max(onset - int(rng.integers(70, 120)), 0), onset, rng.uniform(0.1, 0.5))
    atrial = _stretched(atrial, rng.uniform(0.75, 1.15)) * rng.choice([1, 10 ** rng.uniform(-0.2, 0.5)])
    ventricular, height = _cut_out(beat, onset - 5, beat.shape[1], 0.04), float(np.ptp(beat, axis=1).mean())
    if rng.random() < 0.4:  # an escape or a paced rhythm is wide
        ventricular = _stretched(ventricular, rng.uniform(1.1, 1.6))
        ventricular = _with_pacing_spike(rng, ventricular, height) if rng.random() < 0.6 else ventricular
    samples = round(seconds * FS)
    atrial_bpm = rng.uniform(50, 170) if rng.random() < 0.8 else rng.uniform(170, 330)
    jitter = rng.choice([0, 0.01, 0.02, 0.04])
    if rng.random() < 0.1:  # the atria are paced
        atrial, jitter = _with_pacing_spike(rng, atrial, height / 2), 0
    x = _train(rng, atrial, atrial_bpm, jitter, samples)
    x += _train(rng, ventricular, rng.uniform(28, 100), rng.choice([0, 0.01, 0.03]), samples)
    x += height * 10 ** rng.uniform(-3, -1.7) * rng.normal(size=x.shape)
    return Case("heart block", x.astype(np.float32), FS, np.empty(0, int), False)


def _slow_noise(rng: Generator, samples: int, seconds: float) -> np.ndarray:
    knots = rng.normal(size=round(samples / FS / seconds) + 2)
    return np.interp(np.arange(samples) / FS / seconds, np.arange(len(knots)), knots)


def _hum(rng: Generator, samples: int) -> np.ndarray:
    """From a railway, a motor or the mains. It may drift too fast to be removed, or come and go."""
    hertz = rng.choice([16.7, 25, 10 ** rng.uniform(0.7, 1.85)], p=(0.25, 0.05, 0.7))
    drift = 10 ** rng.uniform(-2.3, -0.3) * _slow_noise(rng, samples, rng.uniform(3, 30))
    phase = 2 * np.pi * np.cumsum(hertz + drift) / FS
    orders = np.arange(1, min(rng.integers(2, 10), 200 // hertz + 1))[:, None]
    sizes = rng.uniform(0.2, 1, orders.shape) * orders ** -rng.uniform(0, 1.5)
    hum = np.stack([np.sum(sizes * np.cos(orders * phase + rng.uniform(0, 7, orders.shape)), axis=0) for _ in range(2)])
    return np.asarray(hum * (_slow_noise(rng, samples, 4) > 0 if rng.random() < 0.2 else 1))


def _tremor(rng: Generator, samples: int) -> np.ndarray:
    """Shaking or shivering: the electrode moves, and the muscle fires in a burst on each cycle."""
    phase = 2 * np.pi * np.cumsum(rng.uniform(2, 11) * (1 + rng.uniform(0, 0.06) * _slow_noise(rng, samples, 1))) / FS
    muscle = signal.lfilter(*signal.butter(2, (15, 120), "bandpass", fs=FS), rng.normal(size=(2, samples)))
    twitch = rng.choice([0, rng.uniform(0, 2)])
    bursts = (muscle + twitch) * np.maximum(np.sin(phase), 0) ** 10 ** rng.uniform(0, 1.5)
    movement = np.sin(phase + rng.uniform(0, 7, (2, 1))) + rng.uniform(0, 0.5) * np.sin(2 * phase + rng.uniform(0, 7))
    return np.asarray(bursts + rng.uniform(0, 1) ** 2 * movement)


def _machine(rng: Generator, samples: int) -> np.ndarray:
    """A stimulator, a pump or a relay, which keeps time exactly: a pulse, a step that decays, a ringing or a burst."""
    time = np.arange(round(0.15 * FS)) / FS
    shapes = (
        time < 10 ** rng.uniform(-2.7, -1),
        np.exp(-time / 10 ** rng.uniform(-2.5, -1.3)),
        np.exp(-time / rng.uniform(0.01, 0.06)) * np.sin(2 * np.pi * rng.uniform(10, 70) * time),
        (time < rng.uniform(0.04, 0.14)) & (time * rng.uniform(25, 120) % 1 < 0.25),
    )
    wave = signal.lfilter(*signal.butter(2, rng.uniform(40, 200), fs=FS), shapes[rng.integers(4)].astype(float))
    wave = np.diff(wave, prepend=0) if rng.random() < 0.3 else wave
    return _train(rng, wave[None], 10 ** rng.uniform(1.5, 2.8), 0, samples)


def _jolts(rng: Generator, samples: int) -> np.ndarray:
    """Footsteps, rocking, tapping or an arterial pulse under an electrode: smooth, and only roughly in time."""
    wave = signal.lfilter(
        *signal.butter(3, rng.uniform(4, 14), fs=FS), rng.normal(size=(2, 150)) * (np.arange(150) < 50)
    )
    return _train(rng, wave * signal.windows.tukey(150, 0.3), rng.uniform(40, 220), rng.uniform(0, 0.05), samples)


_SOURCES: dict[Callable[[Generator, int], np.ndarray], float] = {_hum: 0.4, _tremor: 0.15, _machine: 0.25, _jolts: 0.2}


def with_interference(case: Case, rng: Generator) -> Case:
    """Add hum, a tremor, a machine or jolts to a recording at `FS`, at 2 to 50% of the height of its QRS."""
    make = list(_SOURCES)[rng.choice(len(_SOURCES), p=list(_SOURCES.values()))]
    sources = make(rng, case.signals.shape[1])
    mixing = rng.normal(size=(len(case.signals), len(sources))) * rng.choice([1, 0.2], (len(case.signals), 1))
    heights = np.array([[cases.qrs_height(lead, FS)] for lead in case.signals])
    added = heights * 10 ** rng.uniform(-1.7, -0.3) * (mixing @ sources) / (np.abs(sources).max() + 1e-12)
    return case._replace(signals=case.signals + added.astype(np.float32))
