"""The methods on CinC 2013 through `extract_fetus`, between a floor and a ceiling, in settings that tell them apart."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import jax
import numpy as np

import fecg_jax as fj

from .. import cases
from ..common import table

METHODS = (
    *("random_filter", "start_only", "autocorrelation", "gabse", "reference_correlation", "temporal_fastica"),
    *("kurtosis_autocorrelation", "sobi", "jade", "oracle"),
)
SETTINGS = "default", "random starts", "not cancelled", "wrong delay"
WRONG_DELAY = 1.05  # about 20 ms too long, which is half a fetal QRS


@cache
def preprocessed(number: int, cancel: bool) -> fj.Preprocessed:
    case = cases.annotated("cinc2013")[number]
    return fj.preprocess(case.signals, case.fs, cancel=cancel)


def trial(name: str, setting: str, number: int) -> dict[str, Any]:
    """Score one method on one record. The oracle is fitted to the mean QRS at the true beats, whatever the setting."""
    case, clean = cases.annotated("cinc2013")[number], preprocessed(number, setting != "not cancelled")
    truth = case.beats * clean.fs / case.fs
    options: dict[str, Any] = {}
    if name == "oracle":
        options = {"fetal_beats": truth}
    elif name == "random_filter" or setting == "random starts":
        options = {"key": number}
    elif setting == "wrong delay":
        options = {"fetal_beats": WRONG_DELAY * truth[WRONG_DELAY * truth < len(clean.valid)]}
    fetus = fj.extract_fetus(clean, getattr(fj.methods, name)(), **options)
    slots = np.pad(truth, (0, len(fetus.tracked_slots) - len(truth)), constant_values=-1)  # one shape for all records
    tracked = np.asarray(fetus.tracked_slots)
    return {
        "snr": fj.metrics.beat_snr_db(fetus.source, slots, clean.fs),
        "f1": 100 * fj.metrics.score_beats(tracked[tracked >= 0], truth, clean.fs).f1,
        "accepted": 100 * fj.metrics.score_beats(fetus.fetal_beats, truth, clean.fs).f1,
        "status": fetus.status,
    }


def stacked(results: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def study(name: str) -> Any:
    """One method's results, as `(settings, records)`."""
    records = range(len(cases.annotated("cinc2013")))
    return stacked([stacked([trial(name, setting, number) for number in records]) for setting in SETTINGS])


def tabulate(studies: Mapping[str, Any]) -> None:
    cinc, over = cases.annotated("cinc2013"), {"method": list(studies), "setting": SETTINGS}
    women = np.array([next(group for group in cases.SUBJECTS if case.name in group) for case in cinc])
    results, unseen = stacked(list(studies.values())), np.array([case.unseen for case in cinc])
    for title, chosen in ("Women who were set aside", unseen), ("All women", np.ones_like(unseen)):
        part = {name: values[:, :, chosen] for name, values in results.items()}
        means = fj.summarize(part, over, groups=women[chosen])
        cells = [
            f"{row['snr.mean']:.1f} / {row['f1.mean']:.1f} ({row['snr.unconverged']})" for _, row in means.iterrows()
        ]
        table(
            f"{title}: SNR in dB / F1 of the tracked beats (unconverged records)", ("", *SETTINGS), rows(studies, cells)
        )
        gains = fj.compare(part, over, baseline="start_only", groups=women[chosen]).sort_values("method", kind="stable")
        cells = [
            f"{row['snr.difference']:.1f} ({row['snr.low']:.1f} to {row['snr.high']:.1f})"
            for _, row in gains.iterrows()
        ]
        table(f"{title}: gain in SNR over `start_only`", ("", *SETTINGS), rows(gains["method"].unique(), cells))
    accepted = results["accepted"][:, 0]
    scores = [
        [name, f"{f1[unseen].mean():.2f}", f"{f1.mean():.2f}"] for name, f1 in zip(studies, accepted, strict=True)
    ]
    table("Mean F1 of the accepted beats over the records, by default", ("", "Set aside", "All"), scores)


def rows(names: Any, cells: list[str]) -> list[list[str]]:
    return [[f"`{name}`", *row] for name, row in zip(names, np.reshape(cells, (-1, len(SETTINGS))), strict=True)]


def main() -> None:
    tabulate({name: study(name) for name in METHODS})
