"""Heart rates with known contents, and their beats. Nothing here runs the chain."""

import numpy as np

import fecg_jax as fj


def clock(seconds):
    return np.arange(4 * seconds) / 4


def bump(time, start, length, bpm):
    """A raised cosine."""
    return bpm * np.sin(np.pi * np.clip((time - start) / length, 0, 1)) ** 2


def plateau(time, start, length, bpm, ramp=15):
    """A change that begins at ``start``, and begins to end ``length`` seconds later."""
    return bpm * np.interp(time - start, [0, ramp, length, length + ramp], [0, 1, 1, 0])


def quiet(minutes):
    """The times and the rates of a 4 Hz trace at 140 bpm, with no event."""
    time = clock(round(60 * minutes))
    return time, 140 + np.sin(time / 3) + np.sin(time / 11) + np.random.default_rng(0).normal(0, 0.5, len(time))


def rate_of(bpm, source):
    """The heart rate of a 4 Hz rate, given as a "trace" or as "beats"."""
    return fj.heart_rate(trace=bpm) if source == "trace" else fj.heart_rate(beats_of(bpm), 1)


def complexes_at(times, fs, samples):
    """An extracted fetal signal: narrow peaks at the times, in weak noise."""
    time = np.arange(samples) / fs
    distance = time - times[np.searchsorted((times[1:] + times[:-1]) / 2, time)]
    return 6 * np.exp(-0.5 * (distance / 0.008) ** 2) + np.random.default_rng(0).normal(0, 0.1, samples)


def beats_of(bpm):
    """The times in seconds at which a heart with that 4 Hz rate beats."""
    phase = np.append(0, np.cumsum(bpm / 60 / 4))
    return np.interp(np.arange(0.5, phase[-1]), phase, np.arange(len(phase)) / 4)


def analysis_of(beats, fs, samples, lost=()):
    noise = np.random.default_rng(0).normal(size=samples)
    return fj.Analysis(
        found=True,
        reason="",
        fs=float(fs),
        fetal_beats=np.asarray(beats, int),
        maternal_beats=np.arange(7, samples, int(0.75 * fs)),
        lost=np.array(lost, int).reshape(-1, 2),
        source=noise,
        fetal_ecg=noise[None],
        average_beat=np.ones((1, 3)),
        average_time=np.arange(-1, 2) / fs,
        quality=np.ones(int(samples / fs)),
        dead_leads=np.empty(0, int),
        confidence=np.full(len(beats), 0.9),
    )


def long_analysis():
    """25 minutes at 100 Hz and 140 bpm, with an acceleration, a deceleration, a missed beat and 30 s lost."""
    time = clock(1500)
    beats = np.round(100 * beats_of(140 + bump(time, 240, 60, 25) + bump(time, 770, 80, -40)))
    beats = np.delete(beats[(beats < 130_000) | (beats >= 133_000)], 100)
    return analysis_of(beats, 100, 150_000, [[130_000, 133_000]])
