"""Li, Nie, Ye & Li 2016: temporal correlation with non-Gaussianity."""

from typing import Any

import jax
import numpy as np

import fecg_jax as fj
from fecg_jax import methods

from ..common import table
from .tools import TAU, at_each_variation, figure, on_daisy, study

KINDS = ("maternal", "fetal", "breathing", "electrode", "gaussian", "gaussian")
METHODS = {
    "lag_eigenvector": methods.lag_eigenvector(),
    "lajd": methods.lajd(),
    "macbse": methods.macbse(),
    "gabse": methods.gabse(),
    "semibse": methods.semibse(),
    "fastna": methods.fastna(),
    "algorithm 1": methods.temporal_nongaussian(),
    "algorithm 2": methods.temporal_fastica(),
}
PUBLISHED = {"lag_eigenvector": "0.2405", "lajd": "0.195", "algorithm 1": "0.0673", "algorithm 2": "0.033"}
STARTS = np.array([[-0.3331, 0.3768, 0.2715, 0.6498, 0.3576, 0.3510], [0, 0, 0, 0, 0, 1]], np.float32)


def curves(method: fj.Method) -> tuple[np.ndarray, np.ndarray]:
    """The index and the correlation with the fetus: ``(trials, variations, fixed or random mixing, iterations)``."""

    def curve(key: jax.Array, variation: Any, mixing: jax.Array, start: jax.Array) -> Any:
        x, sources, _ = fj.simulate.mixture(key, KINDS, variation=variation, mixing=mixing)

        def scores(one: fj.Extraction) -> tuple[jax.Array, jax.Array]:
            return fj.metrics.performance_index(one.filter, mixing), fj.metrics.correlation(one.source, sources[1])

        return fj.learning_curve(x, method, TAU, metric=scores, iterations=100, init=start)

    def trial(key: jax.Array) -> Any:
        random = fj.simulate.random_mixing(jax.random.fold_in(key, 99), 6)
        setups = jax.numpy.stack([jax.numpy.asarray(fj.simulate.LI_2016_MIXING), random]), STARTS
        return at_each_variation(lambda variation: jax.lax.map(lambda setup: curve(key, variation, *setup), setups))

    return study(trial)


def main() -> None:
    results = {name: curves(method) for name, method in METHODS.items()}
    rows = []
    for name, (index, correlation) in results.items():
        final, found = index[..., -1].mean(axis=0), np.sum(correlation[:, 0, :, -1] > 0.9, axis=0)
        rows.append([name, PUBLISHED.get(name, ""), *final[0], final[1, 1], f"{found[0]}, {found[1]}"])
    header = "", "Paper", "Fixed mixing", "Random mixing", "Random, 1% variation", "Fetus found (fixed, random)"
    table("The index after 100 iterations", header, rows)
    with figure("li2016-curves", 1, 2, 4) as axes:
        for which, (ax, title) in enumerate(zip(axes, ("Fixed mixing", "Random mixing"), strict=True)):
            fj.report.plot_learning_curves({name: one[0][:, 0, which] for name, one in results.items()}, "index", ax=ax)
            ax.set(title=title, yscale="log")
    on_daisy("li2016", METHODS, (106, 112, 120))
