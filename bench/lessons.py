"""The recordings that the judge is trained on: one for each seed, from what `cases` does not set aside."""

from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import signal

import fecg_jax as fj

from . import cases
from .cases import Case

FS, SECONDS = 500.0, 60
Generator = np.random.Generator


class Lesson(NamedTuple):
    """A recording, the beats of its twin, and whether it is the search for a second fetus that is to be judged."""

    case: Case
    twin: np.ndarray = np.empty(0, int)
    second: bool = False
    unlabelled: bool = False  # then the tracker's own beats are taken as true


def lesson(seed: int) -> Lesson:
    """Real and simulated, with a fetus and without, in about equal parts; then the faults that any of them may have."""
    rng = np.random.default_rng(seed)
    make = (_real, _adult, _adult_with_fetus, _simulated, _mother_alone, _no_heart)
    case = make[rng.choice(len(make), p=(0.29, 0.33, 0.06, 0.19, 0.1, 0.03))](rng)
    leads = rng.permutation(len(case.signals))[: rng.choice([1, 2, 4], p=(0.25, 0.2, 0.55))]
    case = case._replace(signals=case.signals[leads])
    if rng.random() < 0.3:  # sharper complexes, as a younger fetus or another amplifier gives
        sharpen = signal.butter(1, rng.uniform(5, 150), "highpass", fs=FS)
        case = case._replace(signals=signal.lfilter(*sharpen, case.signals - case.signals[:, :1]).astype(np.float32))
    seconds, has_fetus = case.signals.shape[1] / FS, len(case.beats) > 20
    if has_fetus and len(leads) > 1 and rng.random() < 0.2:
        paired = cases.with_twin(case, rng, 2 ** rng.uniform(-1, 1)) if rng.random() < 0.6 else (case, np.empty(0, int))
        return Lesson(*paired, second=not len(paired[1]) or rng.random() < 0.6)
    if rng.random() < (0.2 if has_fetus else 0.35):
        length = min(5 * 12 ** rng.random(), seconds)
        case = cases.cut(case, rng.uniform(0, seconds - length), length)
    elif has_fetus and seconds > 30 and rng.random() < 0.35:
        for _ in range(rng.integers(1, 4)):
            case = cases.with_hole(case, rng, 2 * 8 ** rng.random())[0]
    if rng.random() < 0.08 and (len(leads) > 1 or rng.random() < 0.3):
        case = cases.with_spikes(case, rng, rng.choice([0, 0.1]), rng.uniform(10, 70), rng.uniform(0.0015, 0.005))
    if rng.random() < 0.08:  # as a slow amplifier would have saved it
        case = cases.at_rate(cases.at_rate(case, int(rng.choice([100, 125, 200]))), round(FS))
    return Lesson(cases.cut(case, 0, SECONDS))


def young(seed: int) -> Lesson:
    """A young fetus has a narrow QRS and a steady rate, which the other lessons show mostly in a machine's ticks.

    nifecgdb has no fetal reference, so its one clear record is model-labelled, on the leads where the fetus is plain.
    """
    rng = np.random.default_rng(seed)
    if rng.random() < 0.25:
        x = cases.young_fetus()[-rng.choice([1, 2, 4]) :]
        return Lesson(
            _sped_up(Case("young", x, 1000, np.empty(0, int), False), rng, rng.uniform(0.75, 1.15)), unlabelled=True
        )
    made = simulate(
        rng, True, qrs_ms=rng.uniform(15, 32), variability=rng.uniform(0.004, 0.025), snr_db=rng.uniform(-6, 15)
    )
    x = np.asarray(made.signals)[: rng.choice([1, 2, 4])]
    return Lesson(Case("young", x, FS, made.fetal_beats, False))


def lone(seed: int) -> Lesson:
    """A fetus that one lead of several sees, which the other lessons show only in spikes."""
    rng = np.random.default_rng(seed)
    made = simulate(rng, True, spikes=0, fading=0)
    child = np.asarray(made.fetal_ecg)
    x = (np.asarray(made.signals) - child)[: rng.choice([2, 4, 4])]
    x[rng.integers(len(x))] += rng.uniform(0.8, 2.5) * child[child.std(axis=1).argmax()]
    return Lesson(Case("lone", x, FS, made.fetal_beats, False))


def _seen(many: list[Case], rng: Generator) -> Case:
    seen = [case for case in many if not case.unseen]
    return seen[rng.integers(len(seen))]


def _sped_up(case: Case, rng: Generator, speed: float) -> Case:
    """Up to a minute of a recording, played that much faster, at `FS`."""
    seconds = min(SECONDS * speed, case.signals.shape[1] / case.fs)
    case = cases.cut(case, rng.uniform(0, case.signals.shape[1] / case.fs - seconds), seconds)
    ratio = Fraction(FS / case.fs / speed).limit_denominator(40)
    x = signal.resample_poly(fj.pipeline.fill_gaps(case.signals), ratio.numerator, ratio.denominator, 1, padtype="line")
    beats = np.round(case.beats * float(ratio)).astype(int)
    return cases.cut(case._replace(signals=x.astype(np.float32), fs=FS, beats=beats), 0, SECONDS)


def _noisy(case: Case, rng: Generator, chance: float, below_db: tuple[float, float]) -> Case:
    if rng.random() > chance:
        return case
    return cases.with_noise(case, rng, str(rng.choice(["ma", "em"])), rng.uniform(*below_db))


def _real(rng: Generator) -> Case:
    case = _sped_up(_seen(cases.annotated("cinc2013"), rng), rng, rng.uniform(0.8, 1.4))
    return _noisy(case, rng, 0.7, (-11, 12))


def _adult(rng: Generator, speed: float | None = None) -> Case:
    folder = str(rng.choice(["mitdb", "qtdb", "ludb"], p=(0.27, 0.55, 0.18)))
    case = _sped_up(_seen(cases.adults(folder), rng), rng, speed or rng.choice([1, rng.uniform(0.85, 1.5)]))
    if rng.random() < 0.3:  # other leads of the same heart
        case = case._replace(signals=rng.normal(size=(4, len(case.signals))).astype(np.float32) @ case.signals)
    return _noisy(case, rng, 0.2, (0, 25))


def _adult_with_fetus(rng: Generator) -> Case:
    """So that nothing about the adults' recordings but the want of a fetus speaks against one."""
    case, made = _adult(rng, 1), simulate(rng, True)
    x = case.signals[:4]
    child = np.asarray(made.fetal_ecg)[: len(x), : x.shape[1]]
    size = np.diff(x).std() / np.diff(child).std() * 10 ** rng.uniform(-1.2, -0.2)
    return case._replace(signals=x + size * child, beats=made.fetal_beats[made.fetal_beats < x.shape[1]])


def scenario(draw: Any, fetus: bool) -> dict[str, Any]:
    """Options for the simulator, from ``draw(low, high)``, which may be traced."""

    def sometimes(chance: float, low: float, high: float) -> Any:
        return (draw(0, 1) < chance) * draw(low, high)

    bpm = 140 + draw(-25, 25) + sometimes(0.45, -70, 110)
    return {
        "fetus": fetus,
        "fetal_bpm": abs(bpm - 55) + 55,
        "maternal_bpm": draw(55, 110) + sometimes(0.15, 0, 30),
        "variability": sometimes(0.93, 0.003, 0.06),
        "fetal_db": draw(-26, -6) + sometimes(0.08, 0, 16),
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


@jax.jit
def _simulator(seed: int, options: dict[str, Any]) -> fj.simulate.Abdominal:
    """With the options traced, one program serves every scenario."""
    return fj.simulate.abdominal(jax.random.key(seed), SECONDS, FS, **options)


def simulate(rng: Generator, fetus: bool, **fixed: float) -> fj.simulate.Abdominal:
    options = {name: np.float32(value) for name, value in (scenario(rng.uniform, fetus) | fixed).items()}
    return _simulator(int(rng.integers(2**31)), options | {"fetus": fetus})


def _simulated(rng: Generator, fetus: bool = True) -> Case:
    made = simulate(rng, fetus)
    return _noisy(Case("simulated", np.asarray(made.signals), FS, made.fetal_beats, False), rng, 0.15, (3, 20))


def _mother_alone(rng: Generator) -> Case:
    return _simulated(rng, fetus=False)


def _no_heart(rng: Generator) -> Case:
    """Noise, or a machine's ticks in noise: on all leads at once, and periodic to the sample."""
    case = _adult(rng, 1) if rng.random() < 0.4 else None
    x = cases.plain_noise(rng, int(rng.integers(3)), (4, round(SECONDS * FS))) if case is None else case.signals.copy()
    if case is not None or rng.random() < 0.2:
        ticks = np.zeros(x.shape[1])
        ticks[np.arange(0, len(ticks) - 1, rng.uniform(0.2, 1.1) * FS).astype(int)] = 1
        ticks = np.convolve(ticks, rng.normal(size=rng.integers(1, 4)), "same")
        x += np.diff(x).std() * rng.uniform(1, 10) * rng.normal(size=(len(x), 1)) * ticks
    return Case("no heart", x, FS, np.empty(0, int), False)
