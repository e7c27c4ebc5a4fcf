"""Plots, which take and return matplotlib axes, and the HTML reports made of them."""

from .curves import plot_learning_curves, plot_sweep
from .pages import analysis_figure, html_index, html_report, sweep_figure
from .plots import plot_average_beat, plot_beats, plot_leads, plot_waves
from .rates import plot_heart_rate
from .studies import agreement_figure, plot_belly, plot_summary

__all__ = [
    "agreement_figure",
    "analysis_figure",
    "html_index",
    "html_report",
    "plot_average_beat",
    "plot_beats",
    "plot_belly",
    "plot_heart_rate",
    "plot_leads",
    "plot_learning_curves",
    "plot_summary",
    "plot_sweep",
    "plot_waves",
    "sweep_figure",
]
