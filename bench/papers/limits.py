"""The floor and the ceiling of each paper's experiment: a random filter, the default start, and the best filter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fecg_jax as fj
from fecg_jax import methods

from ..common import daisy, table
from . import li2016, sameni2008, wold2006, zhang_yi2006
from .tools import TAU, VARIATIONS, start_key, study

NAMES = "random_filter", "start_only", "oracle"


def filters(key: jax.Array, x: Any, fetus: Any, **options: Any) -> jax.Array:
    runs = (
        fj.extract(x, methods.random_filter(), key=start_key(key), **options),
        fj.extract(x, methods.start_only(), TAU, **options),
        fj.extract(x, methods.oracle(), reference=fetus, **options),
    )
    return jnp.stack([run.filter for run in runs])


def snr_db(weights: jax.Array, x: jax.Array, fetus: jax.Array) -> jax.Array:
    return fj.metrics.snr_db(jnp.matmul(weights, x, precision="highest"), fetus)


def default_mixture(key: jax.Array, variation: Any) -> tuple[jax.Array, jax.Array]:
    x, sources, mixing = fj.simulate.mixture(key, variation=variation)
    weights = filters(key, x, sources[0])
    return snr_db(weights, x, sources[0]), fj.metrics.performance_index(weights, mixing)


def li_mixture(key: jax.Array, variation: Any, random: Any) -> jax.Array:
    x, sources, mixing = li2016.mixture(key, variation, random)
    return fj.metrics.performance_index(filters(key, x, sources[1]), mixing)


def with_outliers(key: jax.Array, variation: Any, outliers: Any) -> jax.Array:
    x, given, fetus = zhang_yi2006.mixture(key, variation, outliers)
    return snr_db(filters(key, given, fetus, whitening=fj.whiten(x)), x, fetus)


def show(title: str, header: Any, values: np.ndarray) -> None:
    """`values` is `(columns, NAMES)`."""
    table(title, ("", *header), [[name, *row] for name, row in zip(NAMES, values.T.astype(float), strict=True)])


def main() -> None:
    variations = sameni2008.OVER["variation"]
    snr, index = study(default_mixture, variation=variations)
    show("Zhang 2009: mean SNR (dB)", VARIATIONS, snr[:2].mean(axis=1))
    show("Zhang 2009: the index", VARIATIONS, index[:2].mean(axis=1))
    show("Sameni 2008: median SNR (dB), fixed delay", variations, np.median(snr, axis=1))
    index = study(li_mixture, variation=VARIATIONS, random=(0, 1)).mean(axis=2)
    show("Li 2016: the index", ("Fixed", "Random", "Random, 1%"), index[[0, 0, 1], [0, 1, 1]])
    snr = study(with_outliers, 1000, outliers=(0, 1), variation=VARIATIONS).mean(axis=2)
    show("Zhang & Yi: SNR (dB)", ("Clean", "Clean, 1%", "Outliers", "Outliers, 1%"), snr.reshape(4, -1))

    x, fetus = daisy()
    chance = np.asarray(fj.sweep(x, methods.random_filter(), [TAU], starts=100, key=0).filter[0]) @ x
    scores = np.asarray(fj.metrics.correlation(chance, fetus))
    starts = [fj.metrics.correlation(fj.extract(x, methods.start_only(), tau).source, fetus) for tau in (TAU, 114)]
    header = "random_filter", "its share over 0.9", "start_only, τ = 112", "τ = 114"
    table("DaISy: correlation", header, [[scores.mean(), np.mean(scores > 0.9), *map(float, starts)]])

    index = 10 * np.log10(np.mean(10 ** (study(wold2006.unseparated) / 10)))
    table("Wold 2006: the index (dB) of the mixture itself", ("",), [[index]])
    counts = [np.sum(wold2006.recovers(x, fetus)) for _, x, fetus in wold2006.real_mixtures()]
    table("Wold 2006: real mixtures in which a channel is the fetal ECG already", wold2006.ADULTS, [counts])
