"""Time a thousand trials with separate data, against scikit-learn, Picard and NumPy. It needs no recordings."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from picard import picard
from sklearn.decomposition import FastICA

import fecg_jax as fj
from fecg_jax import methods

from . import baselines
from .common import describe_machine, table, timed, warm

TRIALS, TAU = 1000, 112
_STORED = 50  # Trials that are given their data draw it from this many mixtures.
KINDS = ("fetal", "maternal", "breathing", "electrode", "muscle", "gaussian")


def simulate(key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return simulated leads, their fetal source, and a starting vector."""
    mixture = fj.simulate.mixture(key, KINDS)
    return mixture.signals, mixture.sources[0], jax.random.normal(jax.random.fold_in(key, 1), (len(KINDS),))


def study(trial: Callable[[jax.Array], Any], **options: Any) -> Any:
    return fj.monte_carlo(trial, 0, TRIALS, progress=False, **options)


def most_periodic(sources: np.ndarray) -> np.ndarray:
    """The source whose energy repeats most after the delay."""
    energy = (sources / sources.std(axis=1, keepdims=True)) ** 2
    return sources[np.argmax(np.sum(energy[:, TAU:] * energy[:, :-TAU], axis=1))]


def to_the_wanted_source(leads: np.ndarray, truth: np.ndarray) -> None:
    """Compare the time to get the fetal source.

    The other libraries separate every source and then choose one. Each is also run at a looser tolerance that is
    equally accurate.
    """

    def ours(method: fj.Method) -> tuple[float, Any]:
        return warm(study, lambda key: fj.extract(simulate(key)[0], method, TAU).source)

    def theirs(separate: Callable[[np.ndarray], np.ndarray]) -> tuple[float, Any]:
        return timed(lambda: np.stack([most_periodic(separate(x)) for x in leads]))

    def scikit(x: np.ndarray, tol: float) -> np.ndarray:
        return FastICA(random_state=0, tol=tol).fit_transform(x.T).T

    runs = {
        "`chain(lag_eigenvector(), fastica())`": ours(methods.chain(methods.lag_eigenvector(), methods.fastica())),
        "`temporal_fastica()`": ours(methods.temporal_fastica()),
        "scikit-learn FastICA": theirs(partial(scikit, tol=1e-4)),
        "scikit-learn FastICA, tol 1e-2": theirs(partial(scikit, tol=1e-2)),
        "Picard": theirs(lambda x: picard(x, random_state=0)[2]),
        "Picard, tol 1e-3": theirs(lambda x: picard(x, random_state=0, tol=1e-3)[2]),
    }
    rows = []
    for name, (seconds, sources) in runs.items():
        snr = np.asarray(fj.metrics.snr_db(sources, truth))
        rows.append([name, seconds, np.median(snr), np.sum(snr > 15)])
    rows.append(["simulating alone, which our times include", warm(study, simulate)[0], "", ""])
    table("Time to the fetal source", ("", "Time (s)", "Median SNR (dB)", "Over 15 dB"), rows)


def uneven_trials(leads: np.ndarray, starts: np.ndarray, tau: int) -> None:
    """Time gabse from random starts. Trials are short at the right delay, and long and uneven at a wrong one."""

    def trial(key: jax.Array) -> jax.Array:
        x, _, start = simulate(key)
        return fj.extract(x, methods.gabse(), tau, init=start).iterations

    def loop() -> np.ndarray:
        units = starts / np.linalg.norm(starts, axis=1, keepdims=True)
        pairs = zip(leads, units, strict=True)
        return np.concatenate([baselines.gabse_loop(baselines.whiten(x), tau, w[None], "logcosh")[1] for x, w in pairs])

    def given(key: jax.Array) -> jax.Array:
        x, _, start = jax.tree.map(lambda leaf: jnp.asarray(leaf)[jax.random.randint(key, (), 0, _STORED)], stored)
        return fj.extract(x, methods.gabse(), tau, init=start).iterations

    stored = leads[:_STORED].astype(np.float32), None, starts[:_STORED].astype(np.float32)
    runs = {
        "NumPy loop, given the data": warm(loop),
        "`monte_carlo`, given the data": warm(study, given),
        "`monte_carlo`, simulating too": warm(study, trial),
        "`monte_carlo(width=32)`, simulating too": warm(study, trial, width=32),
    }
    rows = [[name, seconds, counts.mean(), counts.max()] for name, (seconds, counts) in runs.items()]
    table(f"Trials of uneven length, at τ = {tau}", ("", "Time (s)", "Mean iterations", "Most iterations"), rows)


def main() -> None:
    describe_machine()
    warnings.filterwarnings("ignore", ".*did not converge")
    leads, truth, starts = study(simulate)
    to_the_wanted_source(leads.astype(float), truth)
    for tau in (TAU, TAU + 8):
        uneven_trials(leads.astype(float), starts.astype(float), tau)


if __name__ == "__main__":
    main()
