"""The judge's training recordings. They are seeded, and made from the data that `cases` does not set aside.

About half of them have a fetus. Both halves cover every length, number of leads and fault, so that only the fetus
distinguishes them.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any

import jax
import numpy as np
from scipy import signal

import fecg_jax as fj
from bench import cases
from bench.cases import Case
from fecg_jax.analysis.excerpts import Excerpt
from fecg_jax.analysis.training import Labelled
from fecg_jax.chain.running import KnownBeats

from . import interference

FS, SECONDS, MOST_LEADS = 500.0, 60, 16
NO_BEATS = np.empty(0, int)
Generator = np.random.Generator
Kind = Callable[[Generator, float, int], Case]  # takes the seconds and the number of leads


def labelled(make: Kind, number: int) -> Labelled:
    """Generate a recording of one of the `KINDS`, with a random length, number of leads and faults."""
    rng = np.random.default_rng([number, *make.__name__.encode()])
    lengths = rng.uniform(5, 15), rng.uniform(15, 30), min(rng.uniform(30, 100), SECONDS)
    seconds = lengths[rng.choice(3, p=(0.6, 0.2, 0.2))]
    leads = int(rng.choice([1, 2, 4, 8, MOST_LEADS], p=(0.22, 0.16, 0.42, 0.1, 0.1)))
    leads = min(leads, 4) if seconds > 30 else leads
    case = make(rng, seconds, leads)
    count = max(count for count in (1, 2, 4, 8, MOST_LEADS) if count <= min(leads, len(case.signals)))
    case = _with_faults(cases.of_leads(case, rng.permutation(len(case.signals))[:count]), rng)
    no_mother = make is _fetus_alone or (make is _no_heart and rng.random() < 0.5)
    return Labelled(Excerpt(case.signals, FS, KnownBeats(NO_BEATS if no_mother else None)), case.beats)


def _with_faults(case: Case, rng: Generator) -> Case:
    seconds = case.signals.shape[1] / FS
    if rng.random() < 0.25:  # sharper complexes, as a younger fetus or another amplifier gives
        sharpen = signal.butter(1, rng.uniform(5, 150), "highpass", fs=FS)
        case = case._replace(signals=signal.lfilter(*sharpen, case.signals - case.signals[:, :1]).astype(np.float32))
    if seconds > 15 and rng.random() < 0.35:
        for _ in range(rng.integers(1, 3)):
            case = cases.with_hole(case, rng, seconds * 0.04 * 10 ** rng.random())[0]
    if rng.random() < 0.05:
        case = cases.with_spikes(case, rng, rng.choice([0, 0.1]), rng.uniform(10, 70), rng.uniform(0.0015, 0.005))
    if rng.random() < 0.12:  # as if it had been recorded at a low sampling rate
        case = cases.cut(
            cases.at_rate(cases.at_rate(case, int(rng.choice([100, 125, 200, 250]))), round(FS)), 0, seconds
        )
    if seconds > 15 and rng.random() < 0.05:
        case = cases.with_gap(case, rng.uniform(0, seconds / 2), rng.uniform(0, seconds / 2))
    return case


def any_rhythm(rng: Generator) -> np.ndarray:
    """The beat times of an abnormal fetal rhythm: a pattern, heart block, early beats, pauses, or random intervals."""
    count, usual = 500, rng.uniform(0.36, 0.5)
    early = rng.uniform(0.55, 0.85)
    pause = rng.uniform(1.05, 2 - early)
    kinds = (
        np.resize([1.0] * rng.choice(3, p=(0.5, 0.35, 0.15)) + [early, pause], count),
        np.resize([1.0] * rng.choice(3, p=(0.5, 0.35, 0.15)) + [early, pause], count),
        np.full(count, rng.uniform(0.55, 1.2) / usual),
        np.full(count, rng.uniform(0.85, 1.22) / usual),
        np.concatenate([[early, pause] if rng.random() < 0.15 else [1.0] for _ in range(count)])[:count],
        np.where(rng.random(count) < rng.uniform(0.02, 0.2), 2.0, 1.0),
        np.resize([1.0] * rng.integers(5, 30) + [rng.uniform(0.5, 0.7)] * rng.integers(5, 30), count),
        np.exp(rng.uniform(0.08, 0.25) * rng.normal(size=count)),
    )
    steps = usual * kinds[rng.integers(len(kinds))] * (1 + rng.uniform(0.002, 0.02) * rng.normal(size=count))
    return np.asarray(np.cumsum(np.maximum(steps, 0.2)) - rng.uniform(0, 0.2))


def slow_rhythm(rng: Generator) -> np.ndarray:
    """The beat times of a fetus in complete heart block, down to rates that the tracker cannot follow."""
    steps = 60 / rng.uniform(25, 62) * (1 + rng.uniform(0.002, 0.03) * rng.normal(size=500))
    return np.asarray(np.cumsum(steps) - rng.uniform(0, steps[0]))


def _seen(many: list[Case], rng: Generator) -> Case:
    seen = [case for case in many if not case.unseen]
    return seen[rng.integers(len(seen))]


def _a_woman(rng: Generator) -> Case:
    """Draw a CinC record, with the same probability for each woman."""
    records = {case.name: case for case in cases.annotated("cinc2013") if not case.unseen}
    women = [names for subject in cases.SUBJECTS if (names := [name for name in subject.split() if name in records])]
    return records[str(rng.choice(women[rng.integers(len(women))]))]


def _sped_up(case: Case, rng: Generator, speed: float, seconds: float) -> Case:
    """Play a recording `speed` times faster, and return up to `seconds` of it at `FS`."""
    needed = min(seconds * speed, case.signals.shape[1] / case.fs)
    case = cases.cut(case, rng.uniform(0, case.signals.shape[1] / case.fs - needed), needed)
    ratio = Fraction(FS / case.fs / speed).limit_denominator(24)
    x = signal.resample_poly(fj.io.fill_gaps(case.signals), ratio.numerator, ratio.denominator, 1, padtype="line")
    beats = np.round(case.beats * float(ratio)).astype(int)
    return cases.cut(case._replace(signals=x.astype(np.float32), fs=FS, beats=beats), 0, seconds)


def _noisy(case: Case, rng: Generator, chance: float, below_db: tuple[float, float]) -> Case:
    """Add real noise: either to each lead, or louder from a few sources, which a combination of leads can remove."""
    if rng.random() > chance:
        return case
    if len(case.signals) == 1 or rng.random() < 0.6:
        return cases.with_noise(case, rng, str(rng.choice(["ma", "em"])), rng.uniform(*below_db))
    noise = (
        cases.with_noise(case, rng, str(rng.choice(["ma", "em"])), rng.uniform(*below_db) - 8).signals - case.signals
    )
    sources = noise[: rng.integers(1, min(len(noise), 9))]
    noise = rng.normal(size=(len(noise), len(sources))).astype(np.float32) @ sources / len(sources) ** 0.5
    return case._replace(signals=case.signals + noise)


def _real(rng: Generator, seconds: float, leads: int) -> Case:
    case, luck = _a_woman(rng), rng.random()
    if luck < 0.4:
        return _noisy(
            _sped_up(cases.retimed(case, any_rhythm(rng)), rng, rng.uniform(0.95, 1.15), seconds), rng, 0.55, (-4, 14)
        )
    if luck < 0.6:
        case = cases.with_faint_mother(case, 10 ** rng.uniform(-0.8, 0.6))
    return _noisy(_sped_up(case, rng, rng.uniform(0.8, 1.35), seconds), rng, 0.55, (-8, 14))


def _adult(rng: Generator, seconds: float, leads: int, speed: float | None = None) -> Case:
    shares = (0.25, 0.4, 0.15, 0.2) if leads < 8 else (0, 0, 0.6, 0.4)
    folder = str(rng.choice(["mitdb", "qtdb", "ludb", "cinc2011"], p=shares))
    speed = speed or rng.choice([1, rng.uniform(0.85, 1.5)])
    return _on_leads(_sped_up(_seen(cases.adults(folder), rng), rng, speed, seconds), rng, leads)


def _on_leads(case: Case, rng: Generator, leads: int) -> Case:
    if len(case.signals) < leads and rng.random() < 0.6:  # other leads of the same heart
        x = rng.normal(size=(leads, len(case.signals))) @ case.signals
        x += rng.normal(size=x.shape) * np.diff(x).std() * 10 ** rng.uniform(-2.5, -0.5)
        case = case._replace(signals=x.astype(np.float32))
    return _noisy(case, rng, 0.25, (0, 25))


@cache
def _own_beats(folder: str, name: str) -> Case:
    case = cases.cut(next(case for case in cases.adults(folder) if case.name == name), 0, 3 * SECONDS)
    return case._replace(beats=fj.analyze(case.signals[:2], case.fs, chain=cases.tracker()).maternal_beats)


def _with_a_fetus(case: Case, child: Case, rng: Generator, decades: tuple[float, float] = (-1.4, -0.3)) -> Case:
    samples = min(case.signals.shape[1], child.signals.shape[1])
    x, own = case.signals[:, :samples], child.signals[:, :samples]
    own = own[: len(x)] if len(own) >= len(x) else rng.normal(size=(len(x), len(own))).astype(np.float32) @ own
    size = np.diff(x).std() / np.diff(own).std() * 10 ** rng.uniform(*decades)
    return case._replace(signals=x + np.float32(size) * own, beats=child.beats[child.beats < samples])


def _adult_with_fetus(rng: Generator, seconds: float, leads: int) -> Case:
    made = simulate(rng, True, seconds, leads)
    return _with_a_fetus(_adult(rng, seconds, leads, 1), _as_case(made, seconds, made.fetal_ecg), rng)


def _shrunken_adult(rng: Generator, seconds: float, leads: int) -> Case:
    """Use a sped-up adult ECG as the fetus, to get shapes that the other data lacks. Its beats are model-labelled."""
    while True:
        adult = _own_beats("qtdb", _seen(cases.adults("qtdb"), rng).name)
        steps = np.diff(adult.beats) / adult.fs
        speed = np.median(steps) / rng.uniform(0.36, 0.5) if len(steps) > 100 else 0
        if 1.7 < speed < 3 and np.mean(np.abs(np.diff(np.log(steps))) > 0.2) < 0.03:
            return _with_a_fetus(_mother_alone(rng, seconds, leads), _sped_up(adult, rng, speed, seconds), rng)


@jax.jit(static_argnums=(1, 2))
def _simulator(seed: int, seconds: float, leads: int, options: dict[str, Any]) -> fj.simulate.Abdominal:
    """Run the simulator. The options are traced, so one compiled program serves every scenario."""
    return fj.simulate.abdominal(jax.random.key(seed), seconds, FS, leads, **options)


def simulate(rng: Generator, fetus: bool, seconds: float, leads: int, **fixed: Any) -> fj.simulate.Abdominal:
    """Simulate a recording with the physical model, with at least the given duration and number of leads."""
    options = cases.scenario(rng.uniform, fetus) | {"weeks": rng.uniform(20, 42)}
    if rng.random() < 0.35:  # the steady heart of mid-pregnancy
        options |= {"variability": rng.uniform(0.002, 0.02), "premature": 0, "pauses": 0, "deceleration": 0}
        options |= {"fetal_bpm": rng.uniform(125, 170), "qrs_ms": rng.uniform(15, 45)}
    options = {name: np.float32(value) for name, value in options.items()} | {"fetus": fetus} | fixed
    if fetus and "fetal_times" not in fixed and rng.random() < 0.25:
        options["fetal_times"] = any_rhythm(rng).astype(np.float32)
    length = 15 if seconds <= 15 else 30 if leads > 4 else SECONDS
    return _simulator(int(rng.integers(2**31)), length, 4 if leads <= 4 else MOST_LEADS, options)


def _as_case(made: fj.simulate.Abdominal, seconds: float, signals: Any) -> Case:
    return cases.cut(Case("simulated", np.asarray(signals), FS, made.fetal_beats, False), 0, seconds)


def _simulated(rng: Generator, seconds: float, leads: int, fetus: bool = True) -> Case:
    made = simulate(rng, fetus, seconds, leads)
    x, child, luck = np.array(made.signals), np.asarray(made.fetal_ecg), rng.random()
    if luck < 0.04:  # a fetus that appears on only one lead
        x -= child
        x[rng.integers(len(x))] += rng.uniform(0.8, 2.5) * child[child.std(axis=1).argmax()]
    elif luck < 0.14:  # a faint mother
        x -= np.asarray(made.maternal_ecg) * np.float32(1 - 10 ** rng.uniform(-1.2, -0.3))
    return _noisy(_as_case(made, seconds, x), rng, 0.3, (0, 25))


def _fixed_rate_fetus(rng: Generator, seconds: float, leads: int) -> Case:
    """A fetus whose rate does not vary, so that only the shape of its beats distinguishes it from a machine."""
    steady = dict.fromkeys(("variability", "premature", "pauses", "deceleration"), np.float32(0))
    made = simulate(rng, True, seconds, leads, snr_db=np.float32(rng.uniform(0, 40)), **steady)
    return _as_case(made, seconds, made.signals)


def _mother_alone(rng: Generator, seconds: float, leads: int) -> Case:
    return _simulated(rng, seconds, leads, fetus=False)


def _mother_with_a_second_rhythm(rng: Generator, seconds: float, leads: int) -> Case:
    """Atrial flutter, or a train of spikes on one electrode. Either can be as fast and as narrow as a fetal QRS."""
    fault = {"flutter": rng.uniform(0.05, 0.3)} if rng.random() < 0.5 else {"spikes": rng.uniform(0.2, 2)}
    made = simulate(rng, False, seconds, leads, **{name: np.float32(size) for name, size in fault.items()})
    return _as_case(made, seconds, made.signals)


@cache
def _cancelled(name: str) -> Case:
    return cases.without_mother(next(case for case in cases.annotated("cinc2013") if case.name == name))


def _fetus_alone(rng: Generator, seconds: float, leads: int) -> Case:
    """A fetal ECG with no maternal ECG. The chain is told that there are no maternal beats."""
    if (luck := rng.random()) < 0.7:
        woman = _a_woman(rng)
        case = _cancelled(woman.name) if luck < 0.45 else cases.with_faint_mother(woman, 10 ** rng.uniform(-2.7, -1.3))
        return _noisy(_sped_up(case, rng, rng.uniform(0.8, 1.35), seconds), rng, 0.3, (-8, 10))
    made = simulate(rng, True, seconds, leads)
    return _as_case(made, seconds, made.signals - made.maternal_ecg)


def _fetus_taken_for_her(rng: Generator, seconds: float, leads: int) -> Case:
    """Like `_fetus_alone`, but the chain is not told, so it cancels the only heart as maternal."""
    return _fetus_alone(rng, seconds, leads)


def _fecgsyn(rng: Generator, seconds: float, leads: int) -> Case:
    """A FECGSYN recording (Behar et al. 2014, Andreotti et al. 2016). Twins are left out, as either would be right."""
    single = [case for case in cases.annotated("fecgsyn") if cases.twin_of(case) is None]
    return _sped_up(
        _seen(single if rng.random() < 0.6 else cases.empty_wombs(), rng), rng, rng.uniform(0.8, 1.3), seconds
    )


def _broad_fetus(rng: Generator, seconds: float, leads: int) -> Case:
    """A slow fetus with a broad but small QRS, in noise that a combination of leads can remove."""
    mother = _seen(cases.empty_wombs(), rng) if rng.random() < 0.5 and seconds <= 23 and leads <= 8 else None
    mother = _sped_up(mother, rng, rng.uniform(0.8, 1.3), seconds) if mother else _mother_alone(rng, seconds, leads)
    mother = cases.of_leads(mother, rng.permutation(len(mother.signals))[:leads])
    rate, width = np.float32(rng.uniform(85, 135)), np.float32(rng.uniform(55, 115))
    made = simulate(rng, True, seconds, leads, fetal_bpm=rate, qrs_ms=width, pauses=np.float32(0))
    child = _as_case(made, seconds, made.fetal_ecg)
    return _noisy(_with_a_fetus(mother, child, rng, (-1.5, -0.75)), rng, 0.5, (2, 20))


def _fast_mother(rng: Generator, seconds: float, leads: int) -> Case:
    """A mother in labour or with a fever, whose heart is about as fast as the fetus's, or faster."""
    mother = _sped_up(_seen(cases.empty_wombs(), rng), rng, rng.uniform(1.05, 1.6), seconds)
    mother = cases.of_leads(mother, rng.permutation(len(mother.signals))[:leads])
    rate, width = np.float32(rng.uniform(90, 140)), np.float32(rng.uniform(40, 85))
    made = simulate(rng, True, seconds, leads, fetal_bpm=rate, qrs_ms=width)
    return _with_a_fetus(mother, _as_case(made, seconds, made.fetal_ecg), rng, (-1.2, -0.5))


def _faint_fetus(rng: Generator, seconds: float, leads: int) -> Case:
    """A real fetus whose ECG is made up to four times smaller, as it is before term."""
    case = cases.with_faint_mother(_a_woman(rng), 10 ** rng.uniform(0.1, 0.6))
    return _sped_up(case, rng, rng.uniform(0.9, 1.25), max(seconds, rng.uniform(5, SECONDS)))


def _drowned(rng: Generator, seconds: float, leads: int) -> Case:
    """Noise so loud that it may be mistaken for the maternal ECG, and the maternal ECG for a fetus."""
    if rng.random() < 0.5:
        case = _sped_up(_a_woman(rng), rng, rng.uniform(0.9, 1.4), seconds)
    else:
        case = _adult(rng, seconds, leads)
    return _noisy(case, rng, 1, (-14, 3))


def _no_heart(rng: Generator, seconds: float, leads: int) -> Case:
    """Noise, or a machine's ticks in noise."""
    x = cases.plain_noise(rng, int(rng.integers(3)), (leads, round(seconds * FS)))
    case = _noisy(Case("no heart", x, FS, NO_BEATS, False), rng, 0.5, (-20, 0))
    return _with_ticks(case, rng) if rng.random() < 0.2 else case


def _adult_with_ticks(rng: Generator, seconds: float, leads: int) -> Case:
    return _with_ticks(_any_adult(rng, seconds, leads), rng)


def _with_ticks(case: Case, rng: Generator) -> Case:
    """Add a machine's ticks, which are simultaneous on all leads and exactly periodic."""
    x, ticks = case.signals, np.zeros(case.signals.shape[1])
    ticks[np.arange(rng.uniform(0, 100), len(ticks) - 1, rng.uniform(0.25, 1.1) * FS).astype(int)] = 1
    ticks = np.convolve(ticks, rng.normal(size=rng.integers(1, 4)), "same")
    return case._replace(
        signals=(x + np.diff(x).std() * rng.uniform(1, 20) * rng.normal(size=(len(x), 1)) * ticks).astype(np.float32)
    )


def _tense_adult(rng: Generator, seconds: float, leads: int) -> Case:
    return cases.with_motor_units(_any_adult(rng, seconds, leads), rng)


def _tense_mother(rng: Generator, seconds: float, leads: int) -> Case:
    return cases.with_motor_units(_any_pregnancy(rng, seconds, leads), rng)


def _very_faint_mother(rng: Generator, seconds: float, leads: int) -> Case:
    """The fetal ECG may be mistaken for the maternal one, which is then found as the second rhythm."""
    if rng.random() < 0.6:
        case = cases.with_faint_mother(_a_woman(rng), 10 ** rng.uniform(-2.5, -0.9))
        return _sped_up(case, rng, rng.uniform(0.85, 1.25), seconds)
    child = _as_case(made := simulate(rng, True, seconds, leads), seconds, made.fetal_ecg)
    return _with_a_fetus(_adult(rng, seconds, leads, 1), child, rng, (0.3, 1.8))


def _slow_fetus(rng: Generator, seconds: float, leads: int) -> Case:
    if (luck := rng.random()) < 0.4:
        made = simulate(rng, True, seconds, leads, fetal_times=slow_rhythm(rng).astype(np.float32))
        return _noisy(_as_case(made, seconds, made.signals), rng, 0.2, (5, 25))
    if luck < 0.7:
        return _sped_up(cases.retimed(_a_woman(rng), slow_rhythm(rng)), rng, rng.uniform(1, 1.15), seconds)
    child = _sped_up(cases.complexes_alone(_a_woman(rng), slow_rhythm(rng)), rng, rng.uniform(1, 1.15), seconds)
    return _with_a_fetus(_any_adult(rng, seconds, leads), child, rng, (-1.4, -0.5))


def _any_adult(rng: Generator, seconds: float, leads: int) -> Case:
    return (_adult if rng.random() < 0.6 else _mother_alone)(rng, seconds, leads)


def _any_pregnancy(rng: Generator, seconds: float, leads: int) -> Case:
    return (_real if rng.random() < 0.6 else _simulated)(rng, seconds, leads)


def _adult_in_block(rng: Generator, seconds: float, leads: int) -> Case:
    return _on_leads(interference.in_heart_block(rng, seconds, leads), rng, leads)


def _two_adults(rng: Generator, seconds: float, leads: int) -> Case:
    both = _with_a_fetus(_any_adult(rng, seconds, leads), _adult(rng, seconds, leads, 1), rng, (-1.3, -0.4))
    return both._replace(beats=NO_BEATS)


def _disturbed_adult(rng: Generator, seconds: float, leads: int) -> Case:
    return interference.with_interference(_any_adult(rng, seconds, leads), rng)


def _disturbed_pregnancy(rng: Generator, seconds: float, leads: int) -> Case:
    return interference.with_interference(_any_pregnancy(rng, seconds, leads), rng)


# The number of recordings of each kind.
KINDS: dict[Kind, int] = {
    # With a fetus.
    _real: 4200,
    _simulated: 2600,
    _adult_with_fetus: 900,
    _shrunken_adult: 700,
    _fetus_alone: 600,
    _fecgsyn: 1700,
    _broad_fetus: 1200,
    _fast_mother: 1500,
    _faint_fetus: 3200,
    _slow_fetus: 1000,
    _fixed_rate_fetus: 300,
    _tense_mother: 500,
    _disturbed_pregnancy: 500,
    # With a fetus that the chain may take for the mother, or the reverse.
    _fetus_taken_for_her: 250,
    _very_faint_mother: 600,
    _drowned: 1400,
    # With none.
    _adult: 5400,
    _mother_alone: 2000,
    _mother_with_a_second_rhythm: 1200,
    _adult_in_block: 3200,
    _two_adults: 800,
    _disturbed_adult: 2600,
    _tense_adult: 1900,
    _adult_with_ticks: 250,
    _no_heart: 350,
}
