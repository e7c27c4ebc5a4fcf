"""Plots of sweeps and learning curves."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..bse.core.results import Grid
from .plots import FETAL, TRACE, add_legend, axes_for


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
