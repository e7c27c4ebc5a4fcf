"""Zhang, Shi, Guo & Feng 2009: generalised autocorrelation with a reference."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fecg_jax as fj
from fecg_jax import methods

from ..common import daisy, table
from .tools import TAU, VARIATIONS, daisy_reference, figure, lines, on_daisy, start_key, study

TAUS = np.arange(100, 146)
METHODS = {
    "bcbse": methods.bcbse(),
    "semibse": methods.semibse(),
    "gabse": methods.gabse(),
    "algorithm 1": methods.reference_mse(),
    "algorithm 2": methods.reference_correlation(),
}
PUBLISHED_SNR = (3.395, 10.039, 21.347, 22.903, 25.588)
PUBLISHED_INDEX = {
    methods.reference_mse: {"linear": 0.2587, "square": 0.1454, "cube": 0.1845, "logcosh": 0.1547},
    methods.reference_correlation: {"linear": 0.3218, "square": 0.1937, "cube": 0.1865, "logcosh": 0.1229},
}


def index_curve(key: jax.Array, method: fj.Method, variation: Any) -> Any:
    x, sources, mixing = fj.simulate.mixture(key, variation=variation)

    def index(one: fj.Extraction) -> jax.Array:
        return fj.metrics.performance_index(one.filter, mixing)

    return fj.learning_curve(x, method, TAU, metric=index, reference=sources[0], key=start_key(key))


def choice_of_contrast() -> None:
    """Table 1 and figures 3 and 4."""
    rows = []
    with figure("zhang2009-contrasts", 1, 2) as axes:
        for ax, (factory, published) in zip(axes, PUBLISHED_INDEX.items(), strict=True):
            means = study(index_curve, method=list(map(factory, published)), variation=VARIATIONS).mean(axis=2)
            curves = dict(zip(published, means, strict=True))
            rows += [[factory.__name__, name, str(published[name]), *curve[:, -1]] for name, curve in curves.items()]
            fj.report.plot_learning_curves({name: curve[0] for name, curve in curves.items()}, "index", ax=ax)
            ax.set(title=factory.__name__, yscale="log")
    table("Table 1: the index after 50 iterations", ("", "G", "Paper", "Exact period", "1% variation"), rows)


def snr_by_delay(key: jax.Array, method: fj.Method, variation: Any, reference: Any = 2) -> jax.Array:
    """``reference`` numbers the paper's three: the mother, a fetal ECG under breathing, and the fetal ECG."""
    x, sources, _ = fj.simulate.mixture(key, variation=variation)
    signal = jnp.stack([sources[1], sources[0] + 3 * sources[2], sources[0]])[reference]
    grid = fj.sweep(x, method, TAUS, starts=1, key=start_key(key), reference=signal)
    return fj.metrics.snr_db(jnp.matmul(grid.filter[:, 0], x, precision="highest"), sources[0])


def against_the_delay(axes: np.ndarray) -> None:
    """The five methods' SNR, and figures 6 and 8."""
    snr = dict(zip(METHODS, study(snr_by_delay, method=METHODS, variation=VARIATIONS).mean(axis=2), strict=True))
    rows = [
        [name, str(paper), *curve[:, TAU - TAUS[0]], np.sum(curve[0] > 15)]
        for (name, curve), paper in zip(snr.items(), PUBLISHED_SNR, strict=True)
    ]
    table("SNR (dB) at τ = 112", ("", "Paper", "Exact period", "1% variation", "Delays of 46 over 15 dB"), rows)
    labels = {"xlabel": "τ", "ylabel": "SNR (dB)"}
    lines(axes[0], TAUS, {name: curve[0] for name, curve in snr.items()}, title="Five methods", **labels)

    means = study(snr_by_delay, method=[METHODS["algorithm 2"]], variation=[0.0], reference=range(3)).mean(axis=3)
    curves = dict(zip(("r1, the mother", "r2, under breathing", "r3, the fetus"), means[0, 0], strict=True))
    rows = [[name, curve[TAU - TAUS[0]], curve.mean()] for name, curve in curves.items()]
    table("Figure 8: SNR (dB) of algorithm 2 with three references", ("", "τ = 112", "Mean over 100 to 145"), rows)
    lines(axes[1], TAUS, curves, title="Three references", **labels)


def robustness_on_daisy(axes: np.ndarray) -> None:
    """Figure 12: 100 random starts at each delay, against algorithm 2's source at τ = 112."""
    (x, fetus), best, curves = daisy(), METHODS["algorithm 2"], {}
    benchmark = fj.extract(x, best, TAU, reference=daisy_reference(best, fetus)).source
    for name, method in METHODS.items():
        grid = fj.sweep(x, method, TAUS, starts=100, key=0, reference=daisy_reference(method, fetus))
        curves[name] = np.asarray(fj.metrics.correlation(np.asarray(grid.filter) @ x, benchmark)).mean(axis=1)
    rows = [[name, f"{curve[8:16].mean():.4f}", _spans(TAUS[curve > 0.9])] for name, curve in curves.items()]
    table("Figure 12: correlation on DaISy", ("", "Mean over 108 to 115", "Delays over 0.9"), rows)
    lines(axes[2], TAUS, curves, title="DaISy", xlabel="τ", ylabel="correlation")


def _spans(values: np.ndarray) -> str:
    pieces = np.split(values, np.flatnonzero(np.diff(values) > 1) + 1)
    return ", ".join(f"{piece[0]}–{piece[-1]}" for piece in pieces if len(piece)) or "none"


def main() -> None:
    choice_of_contrast()
    with figure("zhang2009-delays", 1, 3) as axes:
        against_the_delay(axes)
        robustness_on_daisy(axes)
    on_daisy("zhang2009", METHODS, (112, 125))
