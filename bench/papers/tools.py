"""What the experiments share: studies, runs on DaISy, and figures."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import fecg_jax as fj

from ..common import daisy, save, table

TAU = 112
# The papers do not say how regular their ECGs were, so both an exact period and a realistic one are run.
VARIATIONS = (0.0, 0.01)


def study(trial: Callable[..., Any], trials: int = 100, **over: Any) -> Any:
    """Every study has the same keys, so methods meet the same mixtures and starts."""
    return fj.monte_carlo(trial, 0, trials, over=over, progress=False)


def start_key(key: jax.Array) -> jax.Array:
    return jax.random.fold_in(key, 2**16)


@contextmanager
def figure(name: str, rows: int, columns: int, height: float = 3.8) -> Iterator[np.ndarray]:
    """Yield a flat array of axes, and then save them."""
    page = Figure(figsize=(12, height * rows), layout="constrained")
    yield page.subplots(rows, columns, squeeze=False).ravel()
    save(page, name)


def lines(ax: Axes, x: Any, curves: Mapping[str, Any], **labels: str) -> None:
    for name, curve in curves.items():
        ax.plot(x, curve, label=name, linewidth=1.2)
    ax.set(**labels)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, frameon=False, fontsize="small")
    ax.spines[["top", "right"]].set_visible(False)


def on_daisy(name: str, methods: Mapping[str, fj.Method], taus: Sequence[int], **options: Any) -> None:
    """Tabulate and plot each method's source at each delay. A method that needs a reference gets `daisy_reference`."""
    x, fetus = daisy()

    def source(method: fj.Method, tau: int) -> jax.Array:
        return fj.extract(x, method, tau, reference=daisy_reference(method, fetus), **options).source

    def shares(method: fj.Method) -> np.ndarray:
        grid = fj.sweep(x, method, taus, starts=100, key=0, reference=daisy_reference(method, fetus))
        return np.mean(np.asarray(fj.metrics.correlation(np.asarray(grid.filter) @ x, fetus)) > 0.9, axis=1)

    sources = np.array([[source(method, tau) for tau in taus] for method in methods.values()])
    scores = np.asarray(fj.metrics.correlation(sources, fetus))
    rows = [
        [label, *(f"{score:.3f} ({share:.0%})" for score, share in zip(row, shares(method), strict=True))]
        for (label, method), row in zip(methods.items(), scores, strict=True)
    ]
    title = "DaISy: correlation with the fetal source (and the share of 100 random starts over 0.9)"
    table(title, ("", *(f"τ = {tau}" for tau in taus)), rows)
    with figure(f"{name}-daisy", len(taus), 1, 0.8 + 0.4 * len(methods)) as axes:
        for ax, tau, stack in zip(axes, taus, sources.swapaxes(0, 1), strict=True):
            fj.report.plot_leads(stack, 250, list(methods), ax=ax).set_title(f"τ = {tau}")


def daisy_reference(method: fj.Method, fetus: np.ndarray) -> jax.Array | None:
    """Pulses on the fetal beats, in place of the paper's artificial ECG."""
    peaks = np.flatnonzero((fetus > 3) & (fetus >= np.roll(fetus, 1)) & (fetus > np.roll(fetus, -1)))
    return fj.reference_from_beats(peaks, len(fetus), width=1.0) if method.needs_reference else None
