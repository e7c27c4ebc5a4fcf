"""Real recordings with a fetus: whole, in strips, with faults and noise, with a twin, and live."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fecg_jax as fj
from fecg_jax._runtime.devices import cores, in_threads
from fecg_jax.analysis.plausibility import SECOND_FETUS

from .. import cases
from ..baselines import plain_chain
from ..cases import Case
from ..common import data, save, table
from .scoring import HEADER, figures, row, scored

NOISE_LEVELS = (18, 12, 6, 0, -6, -12)  # decibels below the lead's power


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
        "300 spikes of one sample and 2 mV": (cases.with_impulses(case, np.random.default_rng(1)) for case in cinc),
        "3 mV of noise in its first 20 s": (cases.drowned(case, np.random.default_rng(1)) for case in cinc),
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


def other_recordings() -> None:
    rows: list[list[Any]] = []
    for path in sorted(data().glob("adfecgdb/*.edf")):
        analysis = fj.analyze(fj.io.read(path))
        f1 = fj.metrics.score_beats(analysis.fetal_beats, fj.io.read_beats(f"{path}.qrs"), analysis.fs).f1
        rows.append([f"adfecgdb {path.stem}", f"{100 * f1:.2f}"])
    cinc = cases.annotated("cinc2013")
    plain = [fj.metrics.score_beats(plain_chain(case.signals, case.fs), case.beats, case.fs).f1 for case in cinc]
    table("F1", ("", "F1"), [*rows, ["CinC by template subtraction, FastICA and peaks", f"{100 * np.mean(plain):.2f}"]])

    rows = []
    for path in fj.io.find_recordings(
        data() / name for name in ("daisy/foetal_ecg.dat", "nifecgdb", "nifeadb", "ninfea/12.hea")
    ):
        recording = fj.io.read(path)
        one = fj.analyze(recording.signals, recording.fs)
        rows.append(
            [f"{path.parent.name} {path.stem}", len(one.fetal_beats), one.fetal_bpm, one.maternal_bpm, one.reason]
        )
    table("Recordings without reference beats", ("", "Beats", "Fetus (bpm)", "Mother (bpm)", "Not found because"), rows)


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


def unasked_twins() -> None:
    rows = []
    for key in range(10, 16):
        pair = fj.simulate.abdominal(key, 600, fetal_bpm=135, twin_bpm=160)
        analysis = fj.analyze(pair)
        scores = [
            fj.metrics.score_beats(analysis.fetal_beats, one, pair.fs) for one in (pair.fetal_beats, pair.twin_beats)
        ]
        best = max(scores, key=lambda score: score.f1)
        rows.append([key, 100 * best.precision, 100 * best.sensitivity, SECOND_FETUS in analysis.warnings])
    table("Ten minutes of twins, with no option", ("Key", "Precision for one heart", "Sensitivity", "Warned"), rows)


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
