"""The figure of `fecg extract`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..analysis.result import Analysis
from .plots import axes_for, plot_beats, plot_leads

_EXCERPT = 10.0  # seconds of the signals that are drawn
_MOST_LEADS = 4


def extraction_figure(
    signals: np.ndarray, names: Sequence[str], source: np.ndarray, beats: np.ndarray, analysis: Analysis, method: str
) -> Figure:
    """The first seconds of the leads and of a method's source, above the heart rate of the whole recording.

    Args:
        signals: `(leads, samples)`, the raw recording. The first four leads are drawn.
        names: the leads' names.
        source: `(samples,)`, the method's source.
        beats: the sample indices of the source's beats.
        analysis: the result of `analyze` for the same recording, whose heart rate is drawn for comparison.
        method: the method's name.

    Returns:
        A figure with three panels.
    """
    fs, duration = analysis.fs, len(source) / analysis.fs
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    upper, middle, lower = figure.subplots(3, height_ratios=(3, 2, 2))
    span = 0, min(_EXCERPT, duration)
    plot_leads(signals[:_MOST_LEADS], fs, names[:_MOST_LEADS], span=span, ax=upper).set_title("Raw leads", loc="left")
    plot_beats(source, beats, fs, span=span, ax=middle)
    middle.set_title(f"The source of {method}, and its beats", loc="left")

    if analysis.found:
        lower.plot(analysis.fetal_beats[1:] / fs, analysis.fetal_rate, color="0.8", linewidth=4, label="fecg analyze")
    lower.plot(beats[1:] / fs, 60 * fs / np.diff(beats), ".", markersize=3, label=method)
    axes_for(lower).set(xlim=(0, duration), ylim=(30, 250), xlabel="time (s)", ylabel="bpm")
    lower.set_title("Heart rate", loc="left")
    lower.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small", borderaxespad=0)
    return figure
