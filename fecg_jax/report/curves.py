"""Plots of sweeps, learning curves and the summaries of studies."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..core.results import Grid
from ..studies.summary import STATISTICS
from .plots import FETAL, TRACE, add_legend, axes_for

if TYPE_CHECKING:
    import pandas as pd


def plot_sweep(grid: Grid, *, ax: Axes | None = None) -> Axes:
    """Plot each run's objective against its delay, with the best at each delay and the best of all.

    Args:
        grid: the result of one `sweep`, of shape ``(taus, starts)``.
        ax: the axes to draw on; new pyplot axes by default.

    Returns:
        The axes.

    Raises:
        ValueError: if the grid is a batch of sweeps.
    """
    ax, best = axes_for(ax), grid.best()
    taus, objective = np.asarray(grid.tau), np.asarray(grid.objective)
    if objective.ndim != 2:
        raise ValueError(f"the grid has shape {objective.shape}; plot the result of one sweep, (taus, starts)")
    order = np.argsort(taus[:, 0])
    ax.plot(taus[:, :64].ravel(), objective[:, :64].ravel(), ".", color="#b5b5b5", ms=2, label="runs")
    ax.plot(taus[order, 0], np.fmax.reduce(objective, axis=1)[order], color=TRACE, linewidth=1, label="highest")
    ax.plot(float(best.tau), float(best.objective), "o", color=FETAL, label=f"best, τ = {float(best.tau):g}")
    ax.set(xlabel="delay τ (samples)", ylabel="objective")
    add_legend(ax)
    return ax


def plot_learning_curves(curves: Mapping[str, ArrayLike], ylabel: str = "", *, ax: Axes | None = None) -> Axes:
    """Plot a line for each named curve.

    Args:
        curves: by name, ``(iterations,)``, or ``(trials, iterations)``, which is averaged over the trials.
        ylabel: the label of the vertical axis.
        ax: the axes to draw on; new pyplot axes by default.

    Returns:
        The axes.
    """
    ax = axes_for(ax)
    for name, curve in curves.items():
        ax.plot(np.atleast_2d(np.asarray(curve)).mean(axis=0), linewidth=1.2, label=name)
    ax.set(xlabel="iteration", ylabel=ylabel)
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_summary(summary: "pd.DataFrame", x: str, value: str = "", *, ax: Axes | None = None) -> Axes:
    """Plot a study's mean against one of its axes: a line with a confidence band for each setting of the others.

    Args:
        summary: the table from `summarize`.
        x: the name of the study's axis that runs horizontally.
        value: the name of the figure to plot, if a trial returns several.
        ax: the axes to draw on; new pyplot axes by default.

    Returns:
        The axes.

    Raises:
        ValueError: if the table has no such axis or figure.
    """
    ax, prefix = axes_for(ax), f"{value}." if value else ""
    figures = [name.removesuffix("mean").rstrip(".") for name in summary if name.rpartition(".")[2] == "mean"]
    axes = list(summary)[: len(summary.columns) - len(STATISTICS) * len(figures)]
    if x not in axes or value not in figures:
        raise ValueError(f"x must be one of the axes {axes}, and value one of the figures {figures}")
    others = [name for name in axes if name != x]
    for setting, rows in summary.groupby(others, sort=False) if others else [((), summary)]:
        label = ", ".join(
            one if isinstance(one, str) else f"{name} = {one:g}" for name, one in zip(others, setting, strict=True)
        )
        (line,) = ax.plot(rows[x], rows[f"{prefix}mean"], "o-", ms=3, linewidth=1.2, label=label)
        ax.fill_between(
            rows[x], rows[f"{prefix}low"], rows[f"{prefix}high"], color=line.get_color(), alpha=0.2, linewidth=0
        )
    ax.set(xlabel=x, ylabel=value)
    if others:
        ax.legend(frameon=False, fontsize="small")
    return ax
