"""Conditions in which `analyze` could report the wrong heart, or the right heart at a wrong rate."""

from collections.abc import Iterable
from typing import Any

import numpy as np

import fecg_jax as fj
from fecg_jax._runtime.devices import cores, in_threads

from .. import cases
from ..cases import Case
from ..common import table
from .scoring import outcomes

FS = 1000
IRREGULAR: dict[str, dict[str, Any]] = {
    "8% premature beats": {"premature": 0.08},
    "3% dropped beats": {"pauses": 0.03},
    "a deceleration of 70 bpm": {"deceleration": 70},
    "60 bpm, under a mother at 85": {"fetal_bpm": 60, "maternal_bpm": 85},
    "260 bpm": {"fetal_bpm": 260},
    "next to no variability": {"variability": 0.002},
    "twice the mother's rate": {"fetal_bpm": 160, "maternal_bpm": 80},
    "a fetus that turns by 2 radians": {"movement": 2.0},
}


def wrong_rhythms() -> None:
    cinc, rng = cases.annotated("cinc2013"), np.random.default_rng(1)
    faint = [cases.with_faint_mother(case, 0.01) for case in cinc]
    kinds: dict[str, Iterable[Case]] = {
        **{
            f"a simulated fetus at {low} to {high} bpm": [
                cases.fetus_at(seed, rng.uniform(low, high)) for seed in range(24)
            ]
            for low, high in ((35, 44), (30, 35), (20, 28))
        },
        "CinC with hum at 16.7 Hz": (cases.with_hum(case, rng, 16.7) for case in cinc),
        "CinC with hum at 61.4 Hz": (cases.with_hum(case, rng, 61.4) for case in cinc),
        "CinC with all but the fetus scaled to 0.01": faint,
    }
    rows = [[name, *outcomes(many)] for name, many in kinds.items()]
    rows.append(["the same with `maternal_beats=[]`", *outcomes(faint, maternal_beats=[])])
    table("A fetus that is easy to mistake", ("", "Inputs", "F1", "Refused", "Wrong rhythm"), rows)


def padding() -> None:
    rng = np.random.default_rng(1)

    def agreement(strip: Case) -> float:
        plain, padded = (fj.analyze(one.signals, one.fs).fetal_beats for one in (strip, cases.padded(strip, 60)))
        return fj.metrics.score_beats(padded, plain, strip.fs, 0.008).f1 if len(plain) or len(padded) else 1.0

    strips = [cases.cut(case, rng.uniform(0, 50), 10) for case in cases.annotated("cinc2013") * 3]
    f1 = 100 * np.mean(list(in_threads(agreement, strips, cores())))
    table(
        "Strips of 10 s, padded to a minute",
        ("Inputs", "F1 against the strip's, within 8 ms"),
        [[len(strips), f"{f1:.2f}"]],
    )


def lost_packets() -> None:
    rng = np.random.default_rng(1)

    def marked(case: Case, packets: int) -> int:
        starts = (np.arange(packets) + rng.uniform(0.2, 0.8, packets)) * case.signals.shape[1] / max(packets, 1)
        lost = [np.arange(round(rng.uniform(0.05, 0.2) * case.fs)) + int(start) for start in starts]
        analysis = fj.analyze(np.delete(case.signals, np.concatenate([np.empty(0, int), *lost]), axis=1), case.fs)
        return analysis.lost_reasons.count("lost samples")

    cinc = cases.annotated("cinc2013")
    counts = {packets: [marked(case, packets) for case in cinc] for packets in (0, 1, 5)}
    rows = [[n, np.count_nonzero(found), f"{sum(found)} of {n * len(cinc)}"] for n, found in counts.items()]
    table(
        "Packets of 50 to 200 ms removed from CinC",
        ("In each minute", "Records that are marked", "Places marked"),
        rows,
    )


def irregular_rhythms() -> None:
    rows = []
    for name, options in IRREGULAR.items():
        f1, early = [], []
        for truth in (fj.simulate.abdominal(seed, **options) for seed in range(20)):
            beats, intervals = fj.analyze(truth.signals, FS).fetal_beats, np.diff(truth.fetal_beats)
            f1.append(100 * fj.metrics.score_beats(beats, truth.fetal_beats, FS).f1)
            premature = truth.fetal_beats[1:][intervals < 0.8 * np.median(intervals)] if "premature" in options else []
            early += [np.any(np.abs(beats - beat) <= 0.02 * FS) for beat in premature]
        rows.append([name, f"{np.mean(f1):.2f}", f"{min(f1):.1f}", f"{sum(early)} of {len(early)}" if early else ""])
    table("Irregular rhythms, 20 recordings each", ("", "Mean F1", "Lowest F1", "Premature beats within 20 ms"), rows)
