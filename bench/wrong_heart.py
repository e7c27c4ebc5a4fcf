"""Conditions in which `analyze` could report the wrong heart, or the right heart at a wrong rate."""

from collections.abc import Iterable
from typing import Any

import numpy as np

import fecg_jax as fj
from fecg_jax._runtime.devices import cores, in_threads

from . import cases, impostors
from .cases import Case
from .common import run_parts, table
from .robustness import figures, scored

IMPOSTORS = 150  # of each kind


def second_rhythms() -> None:
    rows: list[list[Any]] = []
    for kind in impostors.KINDS:
        results = scored(impostors.impostor(kind, seed) for seed in range(IMPOSTORS))
        rows.append([kind, len(results), sum(len(result.beats) > 0 for result in results)])
    rows.append(["all", *(sum(row[column] for row in rows) for column in (1, 2))])
    table("Adults with a second rhythm and no fetus", ("", "Inputs", "A fetus is reported"), rows)


def outcomes(many: Iterable[Case], **options: Any) -> list[Any]:
    """The count and the mean F1; how many inputs get no beats; and how many get mostly false ones."""
    results = scored(many, **options)
    wrong = sum(len(result.right) > 0 and result.right.mean() < 0.75 for result in results)
    return [*figures(results)[:2], sum(not len(result.beats) for result in results), wrong]


def fetus_at(seed: int, bpm: float) -> Case:
    """A simulated minute at 38 weeks. The simulator takes a rate that no fetus has only as a list of times."""
    times = np.cumsum(60 / bpm * (1 + 0.02 * np.random.default_rng(seed).normal(size=max(40, round(1.2 * bpm)))))
    options: dict[str, Any] = {"fetal_bpm": bpm} if 30 <= bpm <= 300 else {"fetal_times": times}
    recording = fj.simulate.abdominal(seed, weeks=38, **options)
    return Case(f"{bpm:.0f} bpm", np.asarray(recording.signals), recording.fs, recording.fetal_beats, True)


def wrong_rhythms() -> None:
    cinc, rng = cases.annotated("cinc2013"), np.random.default_rng(1)
    faint = [cases.with_faint_mother(case, 0.01) for case in cinc]
    kinds: dict[str, Iterable[Case]] = {
        **{
            f"a simulated fetus at {low} to {high} bpm": [fetus_at(seed, rng.uniform(low, high)) for seed in range(24)]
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


def main() -> None:
    parts = {"impostors": second_rhythms, "rhythms": wrong_rhythms, "padding": padding, "packets": lost_packets}
    run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
