"""Aghabozorgi & Almodarresi 2006: separation of correlated sources."""

from collections.abc import Iterator
from typing import Any

import edfio
import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

import fecg_jax as fj
from fecg_jax import methods

from ..cases import Case, adults
from ..common import data, table
from .tools import TAU, figure, lines, on_daisy, study

PERIODS = ((110.0, 165.0), (111.3, 185.5), (93.6, 124.8), (107.3, 171.9))  # the last pair shares no line
NO_NOISE = 200.0  # dB, at which the noise is below the rounding errors
SNRS = (3.0, 5.0, 8.0, 10.0, NO_NOISE)
MATRICES, SPACING = (2, 4, 6), 6  # lags about a pulse's width apart; closer ones give nearly the same matrix
FS, SECONDS, MIXES = 250, 10, 200  # of the mixtures of real ECGs
ADULTS = "mitdb", "qtdb", "ludb"
RECOVERED = 0.97  # the correlation with the fetal ECG that counts as a success


def near_identity(key: jax.Array) -> jax.Array:
    return jnp.eye(2) + jax.random.uniform(key, (2, 2), minval=-0.35, maxval=0.35)


def unseparated(key: jax.Array) -> jax.Array:
    """The index of the mixture of `trial`, with no unmixing."""
    return fj.metrics.wold_index(jnp.eye(2), near_identity(jax.random.split(key, 3)[1]))


def trial(key: jax.Array, method: fj.Method, periods: jax.Array, snr_db: Any) -> Any:
    source_key, mixing_key, noise_key = jax.random.split(key, 3)
    mixing = near_identity(mixing_key)
    clean = jnp.matmul(mixing, fj.simulate.correlated_sources(source_key, periods), precision="highest")
    parts = fj.separate(fj.simulate.add_noise(noise_key, clean, snr_db), method)
    return fj.metrics.wold_index(parts.unmixing, mixing), parts.status


def indices(**over: Any) -> tuple[np.ndarray, np.ndarray]:
    """Eq. 38 over 100 trials at each point, and how many trials were refused for too few lines."""
    index, status = study(trial, **over)
    refused = status == fj.Status.TOO_FEW_LINES
    return 10 * np.log10(np.mean(10 ** (index / 10), axis=-1, where=~refused)), refused.sum(axis=-1)


def scalp_leads() -> list[Case]:
    """Fetal ECGs with no maternal ECG in them: the scalp leads of adfecgdb."""
    leads = {path.stem: edfio.read_edf(path).get_signal("Direct_1") for path in sorted(data().glob("adfecgdb/*.edf"))}
    return [Case(name, one.data[None], one.sampling_frequency, np.empty(0, int), False) for name, one in leads.items()]


def random_strip(cases: list[Case], rng: np.random.Generator) -> np.ndarray:
    """`SECONDS` of one lead of one recording, resampled to `FS` and standardised, but not filtered."""
    case = cases[rng.integers(len(cases))]
    length = round(SECONDS * case.fs)
    start = rng.integers(case.signals.shape[1] - length + 1)
    lead = case.signals[rng.integers(len(case.signals)), start : start + length]
    return stats.zscore(signal.resample_poly(lead, FS, round(case.fs), padtype="line"))


def real_mixtures() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each set of adults, real fetal and adult ECGs that are mixed into two channels, and the fetal ECGs."""
    rng, fetuses = np.random.default_rng(0), scalp_leads()
    for folder in ADULTS:
        sources = np.array([[random_strip(fetuses, rng), random_strip(adults(folder), rng)] for _ in range(MIXES)])
        yield folder, (np.eye(2) + rng.uniform(-0.35, 0.35, (MIXES, 2, 2))) @ sources, sources[:, 0]


def recovers(sources: Any, fetus: np.ndarray) -> np.ndarray:
    """For each mixture, whether one of its sources is the fetal ECG."""
    return np.max(np.asarray(jax.vmap(fj.metrics.correlation)(sources, fetus)), axis=1) > RECOVERED


def on_real_mixtures() -> None:
    """The paper's own experiment."""
    separated = jax.jit(jax.vmap(lambda x, method: fj.separate(x, method).sources, (0, None)))
    rows = [
        [folder, *(recovers(separated(x, method), fetus).sum() for method in (methods.wold(), methods.sobi()))]
        for folder, x, fetus in real_mixtures()
    ]
    title = (
        f"Mixtures of real ECGs, of {MIXES}, in which the fetal ECG is recovered with a correlation over {RECOVERED}"
    )
    table(title, ("Adults", "wold", "sobi"), rows)


def main() -> None:
    on_real_mixtures()
    on_daisy("wold2006", {"wold": methods.wold(), "sobi": methods.sobi()}, [TAU])
    factories = methods.wold, methods.sobi
    (wold, sobi), (refused, _) = indices(method=[factory() for factory in factories], periods=PERIODS, snr_db=SNRS)
    rows = [
        [
            f"{first:g}, {second:g}",
            *(f"{a:.0f} / {b:.0f}" for a, b in zip(wold[i], sobi[i], strict=True)),
            refused[i].sum(),
        ]
        for i, (first, second) in enumerate(PERIODS)
    ]
    header = "Periods", *(f"{snr:g} dB" for snr in SNRS[:-1]), "No noise", "Refused of 500"
    table("The index (dB) of wold / sobi against SNR", header, rows)

    few = {one.__name__: [one(lags=[SPACING * (i + 1) for i in range(k)]) for k in MATRICES] for one in factories}
    by_count = {name: indices(method=few[name], periods=PERIODS[:1], snr_db=(NO_NOISE, 3))[0][:, 0] for name in few}
    rows = [[name, *(f"{clean:.0f}, {noisy:.0f}" for clean, noisy in values)] for name, values in by_count.items()]
    table("The index (dB) without noise and at 3 dB, with K matrices", ("", *(f"K = {k}" for k in MATRICES)), rows)
    with figure("wold2006", 1, 2) as (left, right):
        lines(left, SNRS[:-1], {"wold": wold[0, :-1], "sobi": sobi[0, :-1]}, xlabel="SNR (dB)", ylabel="index (dB)")
        lines(right, MATRICES, {name: values[:, 1] for name, values in by_count.items()}, xlabel="matrices, at 3 dB")
