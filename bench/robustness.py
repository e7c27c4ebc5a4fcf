"""`analyze` on hard real recordings, and on real adults, in whom there is no fetus to find.

Each row gives all the records, and then those that no tuning or training saw.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import fecg_jax as fj
from fecg_jax._runtime.devices import cores, in_threads

from . import cases
from .cases import Case
from .common import data, run_parts, save, table

NOISE_LEVELS = (18, 12, 6, 0, -6, -12)  # decibels below the lead's power
HEADER = "", "Unseen: inputs", "F1", "Precision", "All: inputs", "F1", "Precision"


class Scored(NamedTuple):
    unseen: Any
    f1: Any
    beats: Any
    right: Any
    confidence: Any


def scored(many: Iterable[Case], **options: Any) -> list[Scored]:
    """With twins, a recording is scored on the fetus that was followed best."""

    def one(case: Case) -> Scored:
        analysis, hearts = fj.analyze(case.signals, case.fs, **options), [case.beats, cases.twin_of(case)]
        beats = analysis.fetal_beats
        pairs, truth = max(
            ((fj.metrics.match_beats(beats, one, case.fs), one) for one in hearts if one is not None),
            key=lambda match: len(match[0]),
        )
        right = np.isin(np.arange(len(beats)), pairs[:, 0])
        return Scored(case.unseen, 2 * right.sum() / max(len(beats) + len(truth), 1), beats, right, analysis.confidence)

    return list(in_threads(one, many, cores()))


def figures(results: list[Scored]) -> list[Any]:
    """The count, the mean F1 over the recordings, and the precision over all their beats."""
    right = np.concatenate([[], *(one.right for one in results)])
    f1 = np.mean([one.f1 for one in results]) if results else np.nan
    return [len(results), f"{100 * f1:.2f}", f"{100 * right.mean() if len(right) else np.nan:.2f}"]


def row(name: str, results: list[Scored]) -> list[Any]:
    return [name, *figures([one for one in results if one.unseen]), *figures(results)]


def noisy(kind: str, below_db: float, repeats: int) -> Iterator[Case]:
    rng = np.random.default_rng(1)
    return (cases.with_noise(case, rng, kind, below_db) for case in cases.annotated("cinc2013") * repeats)


def hard_recordings() -> None:
    cinc, rng = cases.annotated("cinc2013"), np.random.default_rng(1)
    ninfea, fecgsyn, labour = map(cases.annotated, ("ninfea", "fecgsyn", "labour"))

    def strips(many: list[Case], seconds: float) -> list[Case]:
        return [cases.cut(case, rng.uniform(0, case.signals.shape[1] / case.fs - seconds), seconds) for case in many]

    patterns = {"bigeminy": cases.BIGEMINY, "trigeminy": cases.TRIGEMINY, "a block at 55 bpm": cases.BLOCK}
    kinds: dict[str, Iterable[Case]] = {
        "CinC 2013, four leads": cinc,
        "10 s of it": strips(cinc * 8, 10),
        "6 s": strips(cinc * 8, 6),
        "with 38 s missing": (cases.with_gap(case, rng.uniform(3, 19), 38) for case in cinc * 2),
        "its first two leads": (cases.of_leads(case, range(2)) for case in cinc),
        "each lead by itself": (lead for case in cinc for lead in cases.each_lead(case)),
        **{
            f"moved to {name}": [cases.in_pattern(case, rng, steps) for case in cinc * 2]
            for name, steps in patterns.items()
        },
        "all but the fetus scaled to 0.3": (cases.with_faint_mother(case, 0.3) for case in cinc),
        "30 s of spikes on one lead, exact": (cases.with_spikes(case, rng, 0) for case in cinc * 2),
        "the same, 10% irregular": (cases.with_spikes(case, rng, 0.1) for case in cinc * 2),
        "muscle noise at −6 dB": noisy("ma", 6, 4),
        "electrode noise at −6 dB": noisy("em", 6, 4),
        **{f"at {fs} Hz": [cases.at_rate(case, fs) for case in cinc] for fs in (125, 100)},
        "labour r02 and r05": labour[:2],
        "labour r11": labour[2:],
        "10 s of labour": strips(labour * 20, 10),
        "NInFEA, 24 leads": (cases.of_leads(case, range(24)) for case in ninfea),
        "its record 9, a bigeminy": (cases.of_leads(case, range(24)) for case in ninfea if case.name == "9"),
        "each set of every third lead": (
            cases.of_leads(case, range(first, 24, 3)) for case in ninfea for first in range(3)
        ),
        "each set of every sixth lead": (
            cases.of_leads(case, range(first, 24, 6)) for case in ninfea for first in range(6)
        ),
        **{
            f"FECGSYN, {count} leads": [cases.of_leads(case, leads) for case in fecgsyn]
            for count, leads in cases.FECGSYN_LEADS.items()
        },
    }
    rows = []
    for name, given in kinds.items():
        many = list(given)
        rows.append([*row(name, scored(many)), figures(scored(many, chain=cases.tracker()))[1]])
    alone = [cases.without_mother(case) for case in cinc]
    rows.append([*row("CinC without the mother, `maternal_beats=[]`", scored(alone, maternal_beats=[])), ""])
    table("Recordings", (*HEADER, "Tracker"), rows)
    told = [fj.analyze(case.signals, case.fs) for case in alone]
    counts = len(told), sum(one.found for one in told), sum("one heart" in one.reason for one in told)
    table(
        "CinC without the mother, and not told so", ("Inputs", "A fetus is found", "Only one heart is seen"), [counts]
    )


def holes() -> None:
    rng, rows = np.random.default_rng(1), []
    for seconds in (4, 8, 20):
        made = [cases.with_hole(case, rng, seconds) for case in cases.annotated("cinc2013") * 2]
        results = scored(case for case, _ in made)
        inside = [
            np.sum((one.beats >= hole.start + 0.05 * case.fs) & (one.beats < hole.stop - 0.05 * case.fs))
            for one, (case, hole) in zip(results, made, strict=True)
        ]
        rows.append([f"{seconds} s", len(made), np.count_nonzero(inside), sum(inside), figures(results)[1]])
    table("A stretch replaced by noise", ("Length", "Inputs", "With a beat inside", "Beats inside", "F1"), rows)


def adults() -> None:
    rng = np.random.default_rng(1)

    def anywhere(case: Case, shortest: float, longest: float) -> Case:
        duration = case.signals.shape[1] / case.fs
        seconds = min(rng.uniform(shortest, longest), duration)
        return cases.cut(case, rng.uniform(0, duration - seconds), seconds)

    ways: dict[str, Callable[[Case], Iterable[Case]]] = {
        "whole": lambda case: [case],
        "5 to 60 s, cut anywhere": lambda case: [
            anywhere(case, 5, 60) for _ in range(2 if len(case.signals) > 2 else 5)
        ],
        "a minute of one lead": lambda case: list(cases.each_lead(anywhere(case, 60, 60)))[:2],
        "a minute with motor units": lambda case: [
            cases.with_motor_units(anywhere(case, 60, 60), rng) for _ in range(4)
        ],
    }
    rows = []
    for name, way in ways.items():
        many = [one for folder in ("mitdb", "qtdb", "ludb") for case in cases.adults(folder) for one in way(case)]
        found = [case for case, one in zip(many, scored(many), strict=True) if len(one.beats)]
        unseen = [sum(case.unseen for case in some) for some in (many, found)]
        rows.append([name, len(many), len(found), *unseen, " ".join(case.name for case in found)])
    empty = [cases.of_leads(case, leads) for case in cases.empty_wombs() for leads in (range(8), range(0, 8, 2), [0])]
    found = [case for case, one in zip(empty, scored(empty), strict=True) if len(one.beats)]
    unseen = [sum(case.unseen for case in some) for some in (empty, found)]
    rows.append(
        [
            "FECGSYN with no fetus: 8, 4 and 1 leads",
            len(empty),
            len(found),
            *unseen,
            " ".join(case.name for case in found),
        ]
    )
    table("Adults", ("", "Inputs", "With a fetus", "Unseen: inputs", "With a fetus", "Records"), rows)


def twins() -> None:
    cinc, rng = cases.annotated("cinc2013"), np.random.default_rng(1)

    def score(paired: tuple[Case, np.ndarray]) -> float:
        case, other = paired
        first = fj.analyze(case.signals, case.fs, fetuses=2)
        found = first.fetal_beats, first.twin.fetal_beats if first.twin else np.empty(0)
        f1 = [[fj.metrics.score_beats(beats, truth, case.fs).f1 for truth in (case.beats, other)] for beats in found]
        return float(50 * max(f1[0][0] + f1[1][1], f1[0][1] + f1[1][0]))

    f1 = np.array(list(in_threads(score, (cases.with_twin(case, rng) for case in cinc), cores())))
    singletons = [(case.signals, case.fs) for case in cinc + cases.annotated("labour")]
    files = fj.io.find_recordings(data() / name for name in ("adfecgdb", "nifecgdb", "nifeadb", "daisy/foetal_ecg.dat"))
    singletons += [(one.signals, one.fs) for one in map(fj.io.read, files)]
    false = sum(fj.analyze(*one, fetuses=2).twin is not None for one in singletons)
    rows = [[f"{f1.mean():.2f}", f"{f1[[case.unseen for case in cinc]].mean():.2f}", f"{false} of {len(singletons)}"]]
    table("Twins", ("Mean F1 over both", "Unseen", "Singletons with a twin"), rows)


def live() -> None:
    rows = []
    for case in cases.annotated("labour"):
        monitor, step, beats, delays = fj.Monitor(case.fs, len(case.signals)), round(case.fs / 10), [], []
        for at in range(0, case.signals.shape[1], step):
            beats.append(monitor.push(case.signals[:, at : at + step]).fetal_beats)
            delays += [(at + step - beat) / case.fs for beat in beats[-1] if beat > 30 * case.fs]
        f1 = fj.metrics.score_beats(np.concatenate([*beats, monitor.finish().fetal_beats]), case.beats, case.fs).f1
        rows.append([case.name, f"{100 * f1:.2f}", max(delays)])
    table("`Monitor`", ("", "F1", "Longest delay (s)"), rows)


def against_noise() -> None:
    results = {kind: [scored(noisy(kind, level, 1)) for level in NOISE_LEVELS] for kind in ("ma", "em")}
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for ax, title, (kind, curve) in zip(figure.subplots(1, 2), ("muscle", "electrode"), results.items(), strict=True):
        rows = [row(f"{level} dB", one) for level, one in zip(NOISE_LEVELS, curve, strict=True)]
        table(f"nstdb {kind}", HEADER, rows)
        for column, label, style in (
            (5, "F1", "C0o-"),
            (2, "F1, unseen", "C0o:"),
            (6, "precision", "C1o-"),
            (3, "precision, unseen", "C1o:"),
        ):
            ax.plot(-np.array(NOISE_LEVELS), [float(cells[column]) for cells in rows], style, ms=3, label=label)
        ax.set(
            title=f"{title} noise", xlabel="noise over the lead's power in 10 to 45 Hz (dB)", ylabel="%", ylim=(0, 102)
        )
    ax.legend(frameon=False)
    save(figure, "noise")

    unseen = [
        one
        for kind in ("ma", "em")
        for level in (12, 6, 0)
        for one in scored(c for c in noisy(kind, level, 4) if c.unseen)
    ]
    right, confidence = (
        np.concatenate(field) for field in zip(*((one.right, one.confidence) for one in unseen), strict=True)
    )
    bins = [(0.5, 0.75), (0.75, 0.85), (0.85, 0.95), (0.95, 0.99), (0.99, 1.0)]
    inside = [(confidence > low) & (confidence <= high) for low, high in bins]
    rows = [
        [f"{a} to {b}", at.sum(), confidence[at].mean(), right[at].mean()]
        for (a, b), at in zip(bins, inside, strict=True)
    ]
    table("Confidence, on unseen records in unseen noise", ("Confidence", "Beats", "Mean", "Share right"), rows)


def main() -> None:
    parts = {
        "hard": hard_recordings,
        "holes": holes,
        "adults": adults,
        "twins": twins,
        "live": live,
        "noise": against_noise,
    }
    run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
