"""Zhao, Jiang, Jiang & Qu 2017: the autocorrelation method on DaISy, and sequential extraction."""

import numpy as np

import fecg_jax as fj
from fecg_jax import methods

from ..common import daisy, table
from .tools import TAU, figure, on_daisy

# The paper's third method is a constrained ICA whose rule it does not give. Our nearest has a reference too.
METHODS = {
    "autocorrelation": methods.autocorrelation(),
    "bcbse": methods.bcbse(),
    "reference": methods.reference_correlation(),
}


def main() -> None:
    on_daisy("zhao2017", METHODS, (112, 114), init=np.eye(8)[0])
    x, fetus = daisy()
    mother = int(fj.estimate_tau(x, 250, bpm=(70, 100)))
    parts = fj.deflate(x, [(methods.gabse(), TAU), (methods.temporal_fastica(), mother), (methods.gabse(), TAU)])
    names = [f"1: τ = {TAU}", f"2: τ = {mother}", f"3: τ = {TAU}"]
    scores = (np.asarray(fj.metrics.correlation(parts.source, other)) for other in (fetus, x[-1]))
    table("Deflation: correlations", ("Stage", "With the fetus", "With a chest lead"), zip(names, *scores, strict=True))
    with figure("zhao2017-deflation", 1, 1) as (ax,):
        fj.report.plot_leads(parts.source, 250, names, ax=ax)
