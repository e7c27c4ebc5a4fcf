"""Plots of many recordings or trials: a study's summary, agreement with references, and a simulated abdomen."""

import math
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..simulate import Abdominal, body
from .plots import FETAL, LOST, MATERNAL, TRACE, TWIN, axes_for

if TYPE_CHECKING:
    from pandas import DataFrame

_MARKERS = "osD^v"  # each is used with all ten colours
_PANELS_IN_A_ROW = 4
_HEIGHTS = -0.22, 0.32  # the range that is drawn, in metres from the navel


def plot_summary(
    summary: "DataFrame", x: str, value: str = "", *, by: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the means of `summarize`, or the differences of `compare`, with their intervals.

    Each value of `by` has a line, and each setting of the remaining axes has a panel. The panels share their scales and
    one legend. A point from which failed trials were left out is hollow, and is labelled with their number. A point
    that includes runs that did not converge is crossed.

    Args:
        summary: the table.
        x: the axis of the grid that runs horizontally.
        value: the number to plot, if the trial returns several.
        by: the axis that has a line for each value. The default is "method", or else the first axis other than `x`.
        ax: the axes to draw on. There is then only one panel, with a line for each setting of all the other axes.

    Returns:
        The axes of the first panel. Save the plot with `ax.figure.savefig`; all the panels are in `ax.figure.axes`.

    Raises:
        ValueError: if `x`, `by` or `value` is not in the table.
    """
    table, axes, value, is_comparison = _choose_metric(summary, value)
    others = [name for name in axes if name != x]
    if x not in axes or by not in (None, *others):
        raise ValueError(f"x, and by if it is given, must be two different ones of the axes {axes}")
    line_axes = others if ax is not None else [by] if by else ["method"] if "method" in others else others[:1]
    panels = _settings(table, [name for name in others if name not in line_axes])
    targets = _new_panels(len(panels)) if ax is None else [ax]
    names, categories = list(_settings(table, line_axes)), list(dict.fromkeys(table[x]))

    handles: dict[str, Artist] = {}
    for target, (title, rows) in zip(targets, panels.items(), strict=True):
        for name, points in _settings(rows, line_axes).items():
            handles[name] = _draw_series(axes_for(target), points, x, categories, name, names)
        if is_comparison:
            target.axhline(0, color=TRACE, linewidth=0.6, zorder=0)
        target.set_xlabel(x)
        if title:
            target.set_title(title, size="medium")
        if ax is not None or not target.get_subplotspec().colspan.start:  # type: ignore[union-attr]
            target.set_ylabel(f"{value} minus the baseline's".strip() if is_comparison else value)

    handles.pop("", None)
    if table["_failed"].any():
        handles["failed trials left out"] = Line2D([], [], color=TRACE, marker="o", markerfacecolor="white", ls="")
    if table["_unconverged"].any():
        handles["includes unconverged runs"] = Line2D([], [], color=TRACE, marker="x", ls="")
    if handles and ax is not None:
        ax.legend(handles.values(), handles, frameon=False, fontsize="small")
    elif handles:
        legend = targets[0].figure.legend
        legend(handles.values(), handles, loc="outside right center", frameon=False, ncols=math.ceil(len(handles) / 14))
    return targets[0]


def _choose_metric(summary: "DataFrame", value: str) -> tuple["DataFrame", list[str], str, bool]:
    """The table with one metric's columns under fixed names, its axes, that metric, and whether it is a difference."""
    columns = list(map(str, summary))
    centres = {}
    for column in columns:
        name, dot, statistic = column.rpartition(".")
        if statistic in ("mean", "difference") and f"{name}{dot}low" in columns:
            centres[name] = column
    value = next(iter(centres)) if not value and len(centres) == 1 else value
    if value not in centres:
        raise ValueError(f"value must be one of the figures {list(centres)} of a table from summarize or compare")
    prefix = f"{value}." if value else ""
    chosen = {f"_{name}": summary.get(prefix + name, 0) for name in ("low", "high", "failed", "unconverged")}
    axes = columns[: min(map(columns.index, centres.values()))]
    table = summary[axes].assign(_centre=summary[centres[value]], **chosen)
    return table, axes, value, centres[value].endswith("difference")


def _settings(table: "DataFrame", axes: list[str]) -> dict[str, "DataFrame"]:
    """The rows for each combination of values on some axes, by a description of it."""

    def describe(axis: str, label: object) -> str:
        if isinstance(label, str):
            return label
        return f"{axis} = {label:g}" if isinstance(label, float) else f"{axis} = {label}"

    groups = table.groupby(axes, sort=False, dropna=False) if axes else [((), table)]
    return {", ".join(map(describe, axes, setting)): rows for setting, rows in groups}


def _new_panels(count: int) -> list[Axes]:
    from matplotlib import pyplot  # imported here, because importing it chooses a back end

    rows = math.ceil(count / _PANELS_IN_A_ROW)
    columns = math.ceil(count / rows)
    figure = pyplot.figure(figsize=(max(3.2 * columns, 6) + 2.5, 3.3 * rows + 0.3), layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    return [first, *(figure.add_subplot(rows, columns, i + 1, sharex=first, sharey=first) for i in range(1, count))]


def _draw_series(ax: Axes, points: "DataFrame", x: str, categories: list[Any], name: str, names: list[str]) -> Line2D:
    """A line with a band if `x` is numeric, and otherwise points with error bars, side by side in each category."""
    number = names.index(name)
    marker = _MARKERS[number // 10 % len(_MARKERS)]
    if points[x].dtype.kind in "iuf":
        points = points.sort_values(x)
        places = points[x].to_numpy()
        (line,) = ax.plot(places, points["_centre"], marker=marker, ms=4, linewidth=1.2, label=name)
        ax.fill_between(places, points["_low"], points["_high"], color=line.get_color(), alpha=0.2, linewidth=0)
    else:
        places = np.array([categories.index(label) for label in points[x]]) + 0.6 * ((number + 0.5) / len(names) - 0.5)
        (line,) = ax.plot(places, points["_centre"], marker=marker, ms=5, linestyle="", label=name)
        ax.vlines(places, points["_low"], points["_high"], color=line.get_color(), linewidth=1.2)
        ax.set_xticks(range(len(categories)), map(str, categories), rotation=20, ha="right", rotation_mode="anchor")
        ax.set_xlim(-0.5, len(categories) - 0.5)

    if (crossed := points["_unconverged"].to_numpy() > 0).any():
        ax.scatter(places[crossed], points["_centre"][crossed], 70, color=line.get_color(), marker="x", lw=1, zorder=4)
    style: dict[str, Any] = {"textcoords": "offset points", "color": line.get_color(), "size": "small"}
    for place, centre, failed in zip(places, points["_centre"], points["_failed"], strict=True):
        if failed and np.isfinite(centre):
            ax.scatter(place, centre, 36, "white", marker=marker, edgecolors=line.get_color(), zorder=3)
            ax.annotate(str(failed), (place, centre), (4, 4), **style)
        elif failed:
            ax.update_datalim([(place, 0)], updatey=False)
            bottom = ax.get_xaxis_transform()
            ax.annotate("all failed", (place, 0), (0, 4 + 10 * number), xycoords=bottom, ha="center", **style)
    return line


class _Scores(Protocol):
    """What the plot needs of `io.Scores`."""

    @property
    def rates(self) -> Any: ...
    @property
    def summary(self) -> dict[str, float]: ...


def agreement_figure(scores: _Scores) -> Figure:
    """Draw a Bland–Altman plot: the difference between the detected and reference heart rates against their mean.

    Args:
        scores: the result of `io.score_files`.

    Returns:
        A figure with a point for each window of 10 s, and lines at the bias and the limits of agreement.
    """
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
    """Draw a simulated abdomen from the front, with the electrodes and the hearts. Electrodes on the back are hollow.

    Args:
        recording: one result of `simulate.abdominal`.
        ax: the axes to draw on; by default, new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if `recording` is a batch.
    """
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
    ax.set(aspect="equal", xlabel="to the mother's left (cm)", ylabel="towards the head (cm)")
    ax.legend(frameon=False, fontsize="x-small", loc="upper left", markerscale=0.7)
    return ax
