"""Plots of what is not one recording: the agreement of many with their references, and a simulated belly."""

from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..simulate import Abdominal, body
from .plots import FETAL, LOST, MATERNAL, TRACE, TWIN, axes_for

_HEIGHTS = -0.22, 0.32  # metres from the navel, which are drawn


class _Scores(Protocol):
    """What the plot needs of `io.Scores`."""

    @property
    def rates(self) -> Any: ...
    @property
    def summary(self) -> dict[str, float]: ...


def agreement_figure(scores: _Scores) -> Figure:
    """The Bland–Altman plot of `io.score_files`: the heart rates' difference against their mean, with its limits."""
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    ax, detected, reference = axes_for(figure.subplots()), scores.rates["detected_bpm"], scores.rates["reference_bpm"]
    ax.plot((detected + reference) / 2, detected - reference, "o", color=FETAL, ms=3.5, alpha=0.5, markeredgewidth=0)
    for name, label, style in (("high", "+1.96 SD", "--"), ("bias", "bias", "-"), ("low", "−1.96 SD", "--")):
        if np.isfinite(level := scores.summary[f"heart_rate_{name}_bpm"]):
            ax.axhline(level, color=TRACE, linestyle=style, linewidth=0.8, label=f"{label}: {level:.2f} bpm")
    title = f"Fetal heart rate in {len(detected)} windows of 10 s, from {scores.rates['name'].nunique()} recordings"
    ax.set(xlabel="mean of detected and reference (bpm)", ylabel="detected − reference (bpm)", title=title)
    if len(detected):
        ax.legend(frameon=False, fontsize="small")
    return figure


def plot_belly(recording: Abdominal, *, ax: Axes | None = None) -> Axes:
    """A simulated mother from the front, with her electrodes and the hearts. An electrode on her back is hollow."""
    if recording.electrodes is None or recording.electrodes.ndim != 2:
        raise ValueError("plot_belly takes one result of simulate.abdominal, not a batch")
    ax, places, up = axes_for(ax, (4.5, 5.5)), 100 * np.asarray(recording.electrodes), np.linspace(*_HEIGHTS)
    side = 100 * body.SEMI_AXES[0] * np.sqrt(1 - (up / body.SEMI_AXES[2]) ** 2)
    ax.fill_betweenx(100 * up, -side, side, color=LOST, alpha=0.4, linewidth=0)
    ax.plot(0, 0, "+", color=TRACE, label="navel")
    hearts = {"mother": (recording.maternal_position, MATERNAL), "fetus": (recording.fetal_position, FETAL)}
    for name, (place, colour) in (hearts | {"twin": (recording.twin_position, TWIN)}).items():
        if place is not None:
            across, out, height = 100 * np.asarray(place)
            size = 16 if name == "mother" else 10
            ax.plot(
                across, height, marker="$♥$", ms=size, color=colour, linestyle="", label=f"{name}, {-out:.0f} cm deep"
            )
    for number, (across, out, height) in enumerate(places, 1):
        is_reference, face = number == len(places), TRACE if out > 100 * body.CENTRE[1] else "none"
        ax.plot(across, height, "s" if is_reference else "o", color=TRACE, markerfacecolor=face, ms=5)
        ax.annotate(
            "ref" if is_reference else str(number), (across, height), (4, 3), textcoords="offset points", size="x-small"
        )
    ax.set(aspect="equal", xlabel="to her left (cm)", ylabel="towards her head (cm)")
    ax.legend(frameon=False, fontsize="x-small", loc="upper left", markerscale=0.7)
    return ax
