"""Compare the chain with published methods: by case and noise level as in Andreotti et al. 2016, and on CinC.

A classical canceller replaces the chain's own, and the rest of the chain is unchanged. An extraction method runs alone
on the conditioned leads, at the best delay of a sweep, and its source is tracked without a judge.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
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
from fecg_jax.chain.rhythm.beats import used
from fecg_jax.chain.rhythm.evidence import blind_fetal_evidence
from fecg_jax.chain.rhythm.hsmm import viterbi
from fecg_jax.chain.settings import RATE, WIDE_RATE, Settings
from fecg_jax.chain.signal.filters import band_pass
from fecg_jax.chain.signal.windows import smooth
from fecg_jax.chain.types import Frame
from fecg_jax.physiology import waves

from .cases import annotated
from .common import describe_machine, save, table, timed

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
EXTRACTORS = {
    "autocorrelation": methods.autocorrelation(),
    "gabse": methods.gabse("square"),
    "temporal_fastica": methods.temporal_fastica(),
    "kurtosis_autocorrelation": methods.kurtosis_autocorrelation(),
}
Way = Callable[[Array, float, Any], tuple[Array, Array]]


def _classical(index: Array, x: Array, slots: Array, fs: float) -> Array:
    """Apply one of the five classical cancellers, all in one compiled program. The chest lead is set to zero."""
    rest = jax.lax.switch(index.astype(int), [partial(one, fs=fs) for one in (CLASSICAL | ADAPTIVE).values()], x, slots)
    return rest.at[-1].set(0)


def cancelled(x: Array, seconds: float, index: Any) -> tuple[Array, Array]:
    """Return the fetal beats and the QT interval. The last lead of `x` is the chest lead."""
    if index is None:
        seen = fj.detect(x[:-1], FS, settings=Settings(segment=seconds))
    else:
        seen = fj.detect(x, FS, settings=Settings(segment=seconds, canceller=jax.tree_util.Partial(_classical, index)))
    return seen.fetal_slots, fj.delineate(seen).qt_ms


def extracted(x: Array, seconds: float, index: Any) -> tuple[Array, Array]:
    settings = Settings(segment=seconds)
    wide = fj.steps.condition(x[:-1], Frame.lasting(seconds, FS), settings).signals
    band, taus = band_pass(wide[:, ::2], RATE, settings.fetal_cutoff), np.arange(84, 150, 2)
    tau = fj.sweep(band, methods.gabse("square"), taus, starts=4).best().tau
    weights = jax.lax.switch(index, [lambda one=one: fj.extract(band, one, tau).filter for one in EXTRACTORS.values()])
    beats = viterbi(blind_fetal_evidence(jnp.sqrt(smooth((weights @ band) ** 2, 3))), settings.fetal).beats
    slots = jnp.where(used(beats), jnp.round(beats * WIDE_RATE), -1).astype(int)
    return slots, waves.measure(waves.gather((weights @ wide)[None], slots, WIDE_RATE)).qt_ms


FAMILIES: list[tuple[Way, dict[str, Any]]] = [
    (cancelled, {"fecg-jax": None}),
    (cancelled, {name: i for i, name in enumerate(CLASSICAL | ADAPTIVE)}),
    (extracted, {name: i for i, name in enumerate(EXTRACTORS)}),
]


def trial(way: Way, weeks: float | None, key: Array, method: Any, case: Array, snr_db: Any) -> dict[str, Array]:
    """Simulate one recording and score one method on it. With twins, the fetus that it tracks best is scored."""
    options: dict[str, Any] = dict(zip(PLAIN, case, strict=True))
    made = fj.simulate.abdominal(
        key, SECONDS, FS, snr_db=snr_db, twin_bpm=152, chest=True, weeks=weeks, qt_ms=QT_MS, **options
    )
    slots, qt = way(made.signals, SECONDS, method)
    first, twin = (fj.metrics.score_slots(slots, truth, FS).f1 for truth in (made.fetal_slots, made.twin_slots))
    return {"f1": 100 * jnp.where(options["twin_db"] < -60, first, jnp.maximum(first, twin)), "qt": jnp.abs(qt - QT_MS)}


def simulated(weeks: float | None) -> None:
    over: dict[str, Any] = {
        "case": {name: list((PLAIN | case).values()) for name, case in CASES.items()},
        "snr_db": SNRS,
    }
    parts = [
        fj.monte_carlo(partial(trial, way, weeks), 0, TRIALS, over={"method": names} | over) for way, names in FAMILIES
    ]
    results, names = (
        jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts),
        [n for _, some in FAMILIES for n in some],
    )
    rows = [[name, *f1.mean(axis=(1, 2)), *f1.mean(axis=(0, 2))] for name, f1 in zip(names, results["f1"], strict=True)]
    table("Mean F1 by case, and by noise level", ("", *CASES, *(f"{snr:g} dB" for snr in SNRS)), rows)
    rows = [
        [name, *(f"{np.nanmedian(one):.0f} ({np.isfinite(one).mean():.0%})" for one in errors)]
        for name, errors in zip(names, results["qt"][:, :, -2:], strict=True)
    ]
    table("Median QT error in ms (and the share answered), at 0 and 6 dB", ("", *CASES), rows)
    summary, figure = fj.summarize(results, {"method": names} | over), Figure(figsize=(13, 7), layout="constrained")
    for ax, (case, part) in zip(figure.subplots(2, 3).ravel(), summary.groupby("case", sort=False), strict=True):
        fj.report.plot_summary(part.drop(columns="case"), "snr_db", "f1", ax=ax).legend().remove()
        ax.set(title=case, ylim=(0, 102), xlabel="fetal ECG over the noise (dB)", ylabel="F1")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    save(figure, "stress" if weeks else "stress-plain")


def real() -> None:
    """Score the methods on CinC. It has no chest lead, so the leads' first principal component is used instead."""
    records, leads = annotated("cinc2013"), []
    for case in records:
        x = signal.resample_poly(fj.io.fill_gaps(case.signals), FS, round(case.fs), axis=1, padtype="line")
        leads.append(np.vstack([x, np.linalg.svd(np.diff(x), full_matrices=False)[0][:, 0] @ x]).astype(np.float32))
    rows = []
    for way, names in FAMILIES:
        beats = jax.jit(lambda x, index, way=way: way(x, 60, index)[0], compiler_options=compiler_options(True))
        for name, index in names.items():
            found = [slots[slots >= 0] * 2 for slots in in_threads(partial(beats, index=index), leads, cores())]
            f1 = np.array(
                [
                    100 * fj.metrics.score_beats(one, case.beats, case.fs).f1
                    for one, case in zip(found, records, strict=True)
                ]
            )
            rows.append([name, f"{f1.mean():.2f}", f"{f1[[case.unseen for case in records]].mean():.2f}"])
    table("CinC 2013", ("", "Mean F1", "Unseen"), rows)


def main() -> None:
    describe_machine()
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--plain", action="store_true", help="the plain simulator, in place of the physical one at 38 weeks"
    )
    weeks = None if parser.parse_args().plain else 38.0
    print(f"\nThat took {timed(simulated, weeks)[0] + timed(real)[0]:.0f} s.")


if __name__ == "__main__":
    main()
