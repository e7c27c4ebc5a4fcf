"""Li, Nie, Ye & Li 2016: temporal correlation with non-Gaussianity."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fecg_jax as fj
from fecg_jax import methods

from ..common import table
from .tools import TAU, VARIATIONS, figure, on_daisy, study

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


def mixture(key: jax.Array, variation: Any, random: Any) -> Any:
    """The paper's sources, under its mixing or a random one."""
    mixing = jnp.where(
        random, fj.simulate.random_mixing(jax.random.fold_in(key, 99), 6), jnp.array(fj.simulate.LI_2016_MIXING)
    )
    return fj.simulate.mixture(key, KINDS, variation=variation, mixing=mixing)


def curve(key: jax.Array, method: fj.Method, variation: Any, random: Any) -> Any:
    """The index and the correlation with the fetus at each iteration."""
    x, sources, mixing = mixture(key, variation, random)

    def scores(one: fj.Extraction) -> tuple[jax.Array, jax.Array]:
        return fj.metrics.performance_index(one.filter, mixing), fj.metrics.correlation(one.source, sources[1])

    return fj.learning_curve(x, method, TAU, metric=scores, iterations=100, init=jnp.array(STARTS)[random])


def main() -> None:
    indices, correlations = study(curve, method=METHODS, variation=VARIATIONS, random=(0, 1))
    finals, founds = indices[..., -1].mean(axis=-1), np.sum(correlations[:, 0, ..., -1] > 0.9, axis=-1)
    rows = [
        [name, PUBLISHED.get(name, ""), *final[0], final[1, 1], f"{found[0]}, {found[1]}"]
        for name, final, found in zip(METHODS, finals, founds, strict=True)
    ]
    header = "", "Paper", "Fixed mixing", "Random mixing", "Random, 1% variation", "Fetus found (fixed, random)"
    table("The index after 100 iterations", header, rows)
    with figure("li2016-curves", 1, 2, 4) as axes:
        for which, (ax, title) in enumerate(zip(axes, ("Fixed mixing", "Random mixing"), strict=True)):
            fj.report.plot_learning_curves(dict(zip(METHODS, indices[:, 0, which], strict=True)), "index", ax=ax)
            ax.set(title=title, yscale="log")
    on_daisy("li2016", METHODS, (106, 112, 120))
