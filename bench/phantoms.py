"""Recordings of an adult with no fetus, from a generator that is not used to train the judge.

It shares no code with `fecg_jax.simulate` and no data with training. It takes the first three principal components of
the mean beat of a set-aside adult from ludb. That beat is repeated in a new rhythm, rotated by breathing, and projected
onto random leads. Ectopic beats are widened beats of another adult. The noise is the set-aside part of nstdb.
"""

from functools import cache

import numpy as np
from scipy import signal
from scipy.spatial.transform import Rotation

import fecg_jax as fj

from . import cases
from .cases import Case

FS = 500
_BEFORE, _AFTER = 125, 225  # A beat has this many samples before and after its QRS.


@cache
def _hearts() -> list[np.ndarray]:
    hearts = []
    for case in (case for case in cases.adults("ludb") if case.unseen):
        at = fj.analyze(case.signals[:4], FS, chain=cases.tracker()).maternal_beats
        at = at[(at > _BEFORE) & (at < case.signals.shape[1] - _AFTER)]
        if len(at) > 4:
            beat = np.median(signal.detrend(case.signals[:, at[:, None] + np.arange(-_BEFORE, _AFTER)]), axis=1)
            _, sizes, shapes = np.linalg.svd(beat - beat[:, :1], full_matrices=False)
            hearts.append(shapes[:3] * sizes[:3, None] / sizes[0] * signal.windows.tukey(_BEFORE + _AFTER, 0.2))
    return hearts


def phantom(seed: int) -> Case:
    """Generate a short strip, or in one case out of five a full minute, with one, two or four leads."""
    rng, hearts = np.random.default_rng([seed, 2026]), _hearts()
    samples, leads = round(FS * (60 if rng.random() < 0.2 else rng.uniform(6, 15))), int(rng.choice([1, 2, 4, 4, 4]))
    own, other = (hearts[i] for i in rng.choice(len(hearts), 2, replace=False))
    ectopic = Rotation.from_rotvec(rng.normal(size=3)).as_matrix() @ signal.resample(other, 560, axis=1)[:, 75:425]
    interval, early_share = 60 / rng.uniform(55, 125), rng.uniform(0, 0.35) * (rng.random() < 0.25)
    scatter = rng.uniform(0.1, 0.2) if rng.random() < 0.1 else rng.uniform(0, 0.04)  # the first is atrial fibrillation
    breath, hinge = rng.uniform(0.2, 0.35), rng.normal(size=3) * 0.06
    dipole, time, was_early = np.zeros((3, samples + 4 * FS)), rng.uniform(0.3, 1), False
    while time < samples / FS + 2:
        sway = np.sin(2 * np.pi * breath * time)
        beat = Rotation.from_rotvec(hinge * sway).as_matrix() @ (ectopic if was_early else own) * (1 + 0.06 * sway)
        start, fraction = divmod(time * FS, 1)
        shifted = [np.interp(np.arange(len(row)) - fraction, np.arange(len(row)), row) for row in beat]
        dipole[:, int(start) : int(start) + beat.shape[1]] += shifted
        early = not was_early and rng.random() < early_share
        time += interval * (0.65 if early else 1.35 if was_early else np.exp(0.03 * sway + scatter * rng.normal()))
        was_early = early
    x = rng.normal(size=(leads, 3)) @ dipole[:, FS : FS + samples]
    size = x.std()
    x += size * (
        rng.normal(size=x.shape) * 10 ** rng.uniform(-2.3, -1) + np.cumsum(rng.normal(size=x.shape), axis=1) / 100
    )
    x += size * rng.uniform(0, 0.5) * np.sin(2 * np.pi * rng.choice([50, 60]) * np.arange(samples) / FS)
    case = Case(f"phantom {seed}", x.astype(np.float32), FS, np.empty(0, int), True)
    for kind in ("ma", "em"):
        case = cases.with_noise(case, rng, kind, rng.uniform(0, 25)) if rng.random() < 0.5 else case
    return case
