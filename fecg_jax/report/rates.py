"""The plot of heart rates."""

import numpy as np
from matplotlib.axes import Axes

from ..analysis.heart_rate import heart_rate
from ..analysis.result import Analysis
from ..metrics.rates import TRACE_RATE
from ..physiology.rate.result import HeartRate
from .plots import FETAL, LOST, MATERNAL, TRACE, TWIN, add_legend, axes_for

_ACCELERATION, _DECELERATION = "#2a8a4a", "#e0a010"


def plot_heart_rate(analysis: Analysis | HeartRate, *, ax: Axes | None = None) -> Axes:
    """Plot the fetal heart rate with its baseline, and shade the accelerations and decelerations.

    Args:
        analysis: the result of `analyze`, to show each heart's rate beat by beat and shade the lost stretches; or the
            result of `heart_rate`, to show its clean trace.
        ax: the axes to draw on; new pyplot axes by default.

    Returns:
        The axes.
    """
    ax, rate = axes_for(ax), analysis if isinstance(analysis, HeartRate) else heart_rate(analysis)
    time = np.arange(len(rate.trace)) / TRACE_RATE
    if isinstance(analysis, Analysis):
        _plot_beat_by_beat(ax, analysis)
    else:
        ax.plot(time, rate.trace, color=FETAL, linewidth=1, label="fetus")
    if np.isfinite(rate.baseline).any():
        ax.plot(time, rate.baseline, "--", color=TRACE, linewidth=0.8, label="baseline")
    _shade(ax, rate.accelerations[["start", "stop"]].to_numpy(), "acceleration", _ACCELERATION, 0.25)
    _shade(ax, rate.decelerations[["start", "stop"]].to_numpy(), "deceleration", _DECELERATION, 0.25)
    limits = min(30, np.nanmin(rate.trace, initial=np.inf) - 10), max(200, 1.05 * ax.dataLim.y1)
    ax.set(xlim=(0, rate.duration or 1), ylim=limits, xlabel="time (s)", ylabel="bpm")
    ax.grid(axis="y", linewidth=0.3)
    add_legend(ax)
    return ax


def _plot_beat_by_beat(ax: Axes, analysis: Analysis) -> None:
    fs = analysis.fs
    ax.plot(analysis.fetal_beats[1:] / fs, analysis.fetal_rate, color=FETAL, linewidth=1, label="fetus")
    ax.plot(analysis.maternal_beats[1:] / fs, analysis.maternal_rate, color=MATERNAL, linewidth=1, label="mother")
    if twin := analysis.twin:
        ax.plot(twin.fetal_beats[1:] / fs, twin.fetal_rate, color=TWIN, linewidth=1, label="twin")
    _shade(ax, analysis.lost / fs, "lost", LOST, 1.0)


def _shade(ax: Axes, spans: np.ndarray, label: str, color: str, alpha: float) -> None:
    if len(spans):
        bars, place = [(start, stop - start) for start, stop in spans], ax.get_xaxis_transform()
        ax.broken_barh(bars, (0, 1), color=color, alpha=alpha, linewidth=0, zorder=0, label=label, transform=place)
