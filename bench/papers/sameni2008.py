"""Sameni, Jutten & Shamsollahi 2008: a delay that follows the beats, beside a fixed one, as the rate varies."""

from typing import Any

import jax
import jax.numpy as jnp

import fecg_jax as fj
from fecg_jax import methods

from ..common import table
from .tools import TAU, figure, study

SAMPLES = 2500
OVER: dict[str, Any] = {
    "way": {
        "autocorrelation, fixed delay": (methods.autocorrelation(), False),
        "gabse, fixed delay": (methods.gabse(), False),
        "autocorrelation, from the beats": (methods.autocorrelation(), True),
        "periodic_components, from the beats": (methods.periodic_components(), True),
    },
    "variation": (0.0, 0.01, 0.02, 0.04, 0.06, 0.1),
}


def trial(key: jax.Array, way: tuple[fj.Method, bool], variation: Any) -> dict[str, jax.Array]:
    """The beats are the true source's peaks."""
    (method, following), (x, sources, _) = way, fj.simulate.mixture(key, samples=SAMPLES, variation=variation)
    fetus = sources[0]
    peaks = (fetus > fetus.max() / 2) & (fetus >= jnp.roll(fetus, 1)) & (fetus > jnp.roll(fetus, -1))
    tau = fj.delays_from_beats(jnp.flatnonzero(peaks, size=40, fill_value=-1), SAMPLES) if following else TAU
    extraction = fj.extract(x, method, tau)
    return {"snr": fj.metrics.snr_db(extraction.source, fetus), "status": extraction.status}


def main() -> None:
    summary = fj.summarize(study(trial, **OVER), OVER)
    rows = [[name, *part["snr.median"]] for name, part in summary.groupby("way", sort=False)]
    table("Median SNR (dB) against the variation of the period", ("", *(f"{v:.0%}" for v in OVER["variation"])), rows)
    with figure("sameni2008", 1, 1) as (ax,):
        fj.report.plot_summary(summary, "variation", "snr", ax=ax).set_ylabel("mean SNR (dB)")
