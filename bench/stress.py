"""Compare the chain with published methods: by case and noise level as in Andreotti et al. 2016, and on CinC.

A classical canceller replaces the chain's own, and the rest of the chain is unchanged. An extraction method runs alone
on the conditioned leads, at the best delay of a sweep, and its source is tracked without a judge.
"""

import argparse
import warnings
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from scipy import signal

import fecg_jax as fj
from fecg_jax import cancellers, methods
from fecg_jax._runtime.devices import cores, in_threads
from fecg_jax._runtime.options import compiler_options
from fecg_jax.chain.fetus.source import repeating_part
from fecg_jax.chain.rhythm.beats import used
from fecg_jax.chain.rhythm.evidence import blind_fetal_evidence
from fecg_jax.chain.rhythm.hsmm import viterbi
from fecg_jax.chain.settings import RATE, Settings
from fecg_jax.chain.signal.filters import band_pass
from fecg_jax.chain.signal.windows import smooth
from fecg_jax.chain.types import Frame

from .cases import annotated
from .common import describe_machine, save, table

FS, SECONDS, QT_MS, TRIALS = 500, 30, 240, 8
SNRS = (-12.0, -6.0, 0.0, 6.0)
PLAIN = {
    "movement": 0,
    "deceleration": 0,
    "variability": 0.03,
    "contractions": 0,
    "ectopics": 0,
    "premature": 0,
    "twin_db": -120,
}
CASES: dict[str, dict[str, float]] = {
    "plain": {},
    "movement": {"movement": 1.5},
    "changing rates": {"deceleration": 50, "variability": 0.06},
    "contraction": {"contractions": 3},
    "ectopic beats": {"ectopics": 0.15, "premature": 0.1},
    "twins": {"twin_db": 0},
}
CLASSICAL = {"TS": cancellers.template(), "TS-PCA": cancellers.template_pca(), "EKF": cancellers.kalman()}
ADAPTIVE = {"LMS": cancellers.lms(), "RLS": cancellers.rls()}
CANCELLERS: list[dict[str, Any]] = [{"fecg-jax": None}, {name: i for i, name in enumerate(CLASSICAL | ADAPTIVE)}]
EXTRACTORS = (
    *(methods.random_filter(), methods.start_only(), methods.autocorrelation(), methods.gabse("square")),
    *(methods.temporal_fastica(), methods.kurtosis_autocorrelation(), methods.oracle()),
)
GRID: dict[str, Any] = {"case": {name: list((PLAIN | case).values()) for name, case in CASES.items()}, "snr_db": SNRS}


def _classical(index: Array, x: Array, slots: Array, fs: float) -> Array:
    """Apply one of the five classical cancellers, all in one compiled program. The chest lead is set to zero."""
    rest = jax.lax.switch(index.astype(int), [partial(one, fs=fs) for one in (CLASSICAL | ADAPTIVE).values()], x, slots)
    return rest.at[-1].set(0)


def cancelled(x: Array, seconds: float, index: Any) -> fj.Detection:
    """Run the chain with one canceller. The last lead of `x` is the chest lead."""
    if index is None:
        return fj.detect(x[:-1], FS, settings=Settings(segment=seconds))
    return fj.detect(x, FS, settings=Settings(segment=seconds, canceller=jax.tree_util.Partial(_classical, index)))


def extracted(x: Array, seconds: float, truth: Array) -> tuple[Array, Array]:
    """The beats and the status of each of the `EXTRACTORS`. Only the oracle gets the true beats."""
    settings = Settings(segment=seconds)
    wide = fj.steps.condition(x[:-1], Frame.lasting(seconds, FS), settings).signals
    band, taus = band_pass(wide[:, ::2], RATE, settings.fetal_cutoff), np.arange(84, 150, 2)
    tau = fj.sweep(band, methods.gabse("square"), taus, starts=4).best().tau
    pulses = fj.reference_from_beats(jnp.where(truth >= 0, truth * (RATE / FS), -1), band.shape[1], width=0.5)
    reference = repeating_part(band, pulses)
    runs = [fj.extract(band, one, tau, reference=reference if one.needs_reference else None) for one in EXTRACTORS]

    def track(weights: Array) -> Array:
        beats = viterbi(blind_fetal_evidence(jnp.sqrt(smooth((weights @ band) ** 2, 3))), settings.fetal).beats
        return jnp.where(used(beats), jnp.round(beats * FS), -1).astype(int)

    return jax.lax.map(track, jnp.stack([run.filter for run in runs])), jnp.stack([run.status for run in runs])


def simulate(weeks: float | None, key: Array, case: Array, snr_db: Any) -> tuple[Any, Callable[[Array], Array]]:
    """One recording, and a function that gives the F1 of beats. With twins, the fetus that they fit best is scored."""
    options: dict[str, Any] = dict(zip(PLAIN, case, strict=True))
    recording = fj.simulate.abdominal(
        key, SECONDS, FS, snr_db=snr_db, twin_bpm=152, chest=True, weeks=weeks, qt_ms=QT_MS, **options
    )

    def f1(slots: Array) -> Array:
        first, twin = (
            fj.metrics.score_slots(slots, one, FS).f1 for one in (recording.fetal_slots, recording.twin_slots)
        )
        return 100 * jnp.where(options["twin_db"] < -60, first, jnp.maximum(first, twin))

    return recording, f1


@cache
def cinc_leads() -> list[np.ndarray]:
    """The CinC records at `FS`. They have no chest lead, so the leads' first principal component is added instead."""
    leads = []
    for case in annotated("cinc2013"):
        x = signal.resample_poly(fj.io.fill_gaps(case.signals), FS, round(case.fs), axis=1, padtype="line")
        leads.append(np.vstack([x, np.linalg.svd(np.diff(x), full_matrices=False)[0][:, 0] @ x]).astype(np.float32))
    return leads


def cinc_f1(found: Iterable[Any]) -> list[str]:
    """The mean F1 of the beats in each record: for those that were set aside, and for all."""
    records = annotated("cinc2013")
    pairs = zip(map(np.asarray, found), records, strict=True)
    f1 = np.array([fj.metrics.score_beats(one[one >= 0] * case.fs / FS, case.beats, case.fs).f1 for one, case in pairs])
    return [f"{100 * f1[[case.unseen for case in records]].mean():.2f}", f"{100 * f1.mean():.2f}"]


def tabulate(names: list[str], f1: np.ndarray, cinc: list[list[str]]) -> None:
    rows = [[name, *one.mean(axis=(1, 2)), *one.mean(axis=(0, 2))] for name, one in zip(names, f1, strict=True)]
    table("Mean F1 by case, and by noise level", ("", *CASES, *(f"{snr:g} dB" for snr in SNRS)), rows)
    table("CinC 2013", ("", "Set aside", "All"), [[name, *row] for name, row in zip(names, cinc, strict=True)])


def compare_cancellers(weeks: float | None) -> None:
    def trial(key: Array, method: Any, case: Array, snr_db: Any) -> dict[str, Array]:
        recording, f1 = simulate(weeks, key, case, snr_db)
        detection = cancelled(recording.signals, SECONDS, method)
        qt = jnp.abs(fj.delineate(detection).qt_ms - QT_MS)
        return {"f1": f1(detection.fetal_slots), "qt": qt, "status": detection.status}

    parts = [fj.monte_carlo(trial, 0, TRIALS, over={"method": some} | GRID) for some in CANCELLERS]
    results, indices = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts), CANCELLERS[0] | CANCELLERS[1]
    beats = jax.jit(lambda x, index: cancelled(x, 60, index).fetal_slots, compiler_options=compiler_options(True))
    cinc = [cinc_f1(in_threads(partial(beats, index=index), cinc_leads(), cores())) for index in indices.values()]
    tabulate(list(indices), results["f1"], cinc)
    rows = [
        [name, *(f"{np.nanmedian(one):.0f} ({np.isfinite(one).mean():.0%})" for one in errors)]
        for name, errors in zip(indices, results["qt"][:, :, -2:], strict=True)
    ]
    table("Median QT error in ms (and the share answered), at 0 and 6 dB", ("", *CASES), rows)


def compare_extractors(weeks: float | None) -> None:
    def trial(key: Array, case: Array, snr_db: Any) -> dict[str, Array]:
        recording, f1 = simulate(weeks, key, case, snr_db)
        slots, status = extracted(recording.signals, SECONDS, recording.fetal_slots)
        return {"f1": jax.vmap(f1)(slots), "status": status}

    results = jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), fj.monte_carlo(trial, 0, TRIALS, over=GRID))
    beats = jax.jit(lambda x, truth: extracted(x, 60, truth)[0], compiler_options=compiler_options(True))
    truths = [np.pad(case.beats * FS / case.fs, (0, 400), constant_values=-1)[:400] for case in annotated("cinc2013")]
    found = np.stack(list(map(beats, cinc_leads(), truths)), axis=1)
    tabulate([method.name for method in EXTRACTORS], results["f1"], list(map(cinc_f1, found)))

    summary, figure = (
        fj.summarize(results, {"method": EXTRACTORS} | GRID),
        Figure(figsize=(13, 7), layout="constrained"),
    )
    table("Unconverged runs", ("", "Count"), summary.groupby("method", sort=False)["f1.unconverged"].sum().items())
    for ax, (case, part) in zip(figure.subplots(2, 3).ravel(), summary.groupby("case", sort=False), strict=True):
        fj.report.plot_summary(part.drop(columns="case"), "snr_db", "f1", ax=ax).legend().remove()
        ax.set(title=case, ylim=(0, 102), xlabel="fetal ECG over the noise (dB)", ylabel="F1")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
    save(figure, "stress" if weeks else "stress-plain")


def main() -> None:
    parts = {"cancellers": compare_cancellers, "extractors": compare_extractors}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--plain", action="store_true", help="the plain simulator, in place of the physical one at 38 weeks"
    )
    arguments = parser.parse_args()
    describe_machine()
    warnings.simplefilter("ignore")
    for name in arguments.only:
        parts[name](None if arguments.plain else 38.0)


if __name__ == "__main__":
    main()
