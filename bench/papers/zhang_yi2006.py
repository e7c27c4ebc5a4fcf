"""Zhang & Yi 2006: kurtosis with autocorrelation, with and without outliers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fecg_jax as fj
from fecg_jax import methods

from ..common import table
from .tools import TAU, VARIATIONS, on_daisy, start_key, study

KINDS = ("fetal", "maternal", "muscle", "breathing", "gaussian")
METHODS = {
    "eq. 14": methods.kurtosis_autocorrelation(),
    "eq. 15": methods.robust_kurtosis_autocorrelation(),
    "eq. 15 printed": methods.robust_kurtosis_autocorrelation(as_printed=True),
    "AM (bcbse)": methods.bcbse(),
}
PUBLISHED = ("22.2, 17.4", "20.1, 23.2", "", "7.0, 7.3")


def mixture(key: jax.Array, variation: Any, outliers: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The clean mixture, the one that a method is given, and the fetal source."""
    x, sources, mixing = fj.simulate.mixture(key, KINDS, variation=variation)
    spoilt = jnp.matmul(mixing, fj.simulate.add_outliers(jax.random.fold_in(key, 99), sources), precision="highest")
    return x, jnp.where(outliers, spoilt, x), sources[0]


def trial(key: jax.Array, method: fj.Method, variation: Any, outliers: Any) -> Any:
    """As in the paper, the whitening comes from the clean data. The filter is scored on the clean data too."""
    x, given, fetus = mixture(key, variation, outliers)
    one = fj.extract(given, method, TAU, key=start_key(key), whitening=fj.whiten(x))
    return fj.metrics.snr_db(jnp.matmul(one.filter, x, precision="highest"), fetus), one.iterations


def main() -> None:
    rows, results = [], study(trial, 1000, method=METHODS, variation=VARIATIONS, outliers=(0, 1))
    for name, paper, snr, iterations in zip(METHODS, PUBLISHED, *np.mean(results, axis=-1), strict=True):
        rows.append([name, paper, *(f"{clean:.1f}, {spoilt:.1f}" for clean, spoilt in snr), iterations[0, 0]])
    header = "", "Paper", "Exact period", "1% variation", "Iterations"
    table("SNR (dB) without and with outliers, 1,000 trials", header, rows)
    on_daisy("zhang_yi2006", METHODS, (112, 114))
