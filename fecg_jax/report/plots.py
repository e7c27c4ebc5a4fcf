"""Plots of signals and beats, and the colours and axes that all plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..analysis.result import Analysis
from ..physiology.waves import Delineation

FETAL, TWIN, MATERNAL, TRUE, TRACE, LOST = "#c8401e", "#7a3db8", "#2468a8", "#2a8a4a", "#30363d", "#d9d9d9"
_MOST_POINTS = 1500  # columns of a trace; a longer one is drawn as the extremes of each column

Span = tuple[float, float] | None


def plot_leads(
    signals: ArrayLike,
    fs: float,
    names: Sequence[str] | None = None,
    *,
    span: Span = None,
    start: float = 0,
    units: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the leads one above another, each scaled to its row.

    Args:
        signals: ``(leads, samples)``.
        fs: the sampling rate in hertz.
        names: a label for each lead; numbers by default.
        span: the first and last second to show; all by default.
        start: the time of the first sample, in seconds.
        units: each lead's unit. With them, each row has a scale bar on its right.
        ax: the axes to draw on; new pyplot axes by default.

    Returns:
        The axes.

    Raises:
        ValueError: if the number of names is not the number of leads.
    """
    ax, leads = axes_for(ax), np.atleast_2d(np.asarray(signals))
    if names is not None and len(names) != len(leads):
        raise ValueError(f"there are {len(names)} names for {len(leads)} leads; signals are (leads, samples)")
    for row, lead in enumerate(leads):
        time, values = _trace(lead, fs, span and (span[0] - start, span[1] - start))
        finite = values[np.isfinite(values)]
        low, high = np.quantile(finite, [0.001, 0.999]) if finite.size else (0, 0)
        ax.plot(start + time, 0.9 * (values - (low + high) / 2) / ((high - low) or 1) - row, color=TRACE, linewidth=0.6)
        if units is not None and high > low:
            _scale_bar(ax, -row, high - low, units[row])
    labels = [str(row + 1) for row in range(len(leads))] if names is None else [name[:16] for name in names]
    ax.set_yticks(-np.arange(len(leads)), labels, parse_math=False)
    ax.set(xlim=span or (start, start + leads.shape[1] / fs), ylim=(0.4 - len(leads), 0.6), xlabel="time (s)")
    return ax


def _scale_bar(ax: Axes, middle: float, extent: float, unit: str) -> None:
    """The largest of 1, 2 and 5 times a power of ten that fits in a row of that extent."""
    power = 10 ** np.floor(np.log10(extent))
    size, place = (
        max(step * power for step in (1, 2, 5) if step * power <= extent * (1 + 1e-9)),
        ax.get_yaxis_transform(),
    )
    ax.plot([1.005] * 2, middle + 0.45 * size / extent * np.array([-1, 1]), color=TRACE, transform=place, clip_on=False)
    ax.text(
        1.011,
        middle,
        f"{size:g} {unit.replace('uV', 'µV')}",
        va="center",
        size="small",
        transform=place,
        parse_math=False,
    )


def plot_beats(
    source: np.ndarray | Array,
    beats: ArrayLike,
    fs: float,
    *,
    reference: ArrayLike | None = None,
    span: Span = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a signal with a dot on each beat.

    Args:
        source: ``(samples,)``.
        beats: sample indices.
        fs: the sampling rate in hertz.
        reference: the sample indices of the true beats, which are marked along the bottom.
        span: the first and last second to show; all by default.
        ax: the axes to draw on; new pyplot axes by default.

    Returns:
        The axes.
    """
    ax = axes_for(ax)
    first, last = span or (0, len(source) / fs)
    ax.plot(*_trace(source, fs, span), color=TRACE, linewidth=0.6)

    def shown(indices: ArrayLike) -> np.ndarray:
        at = np.asarray(indices, int)
        return at[(at >= first * fs) & (at < min(last * fs, len(source)))]

    at = shown(beats)
    begin = max(int(first * fs), 0)
    heights = np.asarray(source[begin : int(last * fs) + 1])[at - begin]
    ax.plot(at / fs, heights, "o", color=FETAL, ms=3.5 if len(at) < 400 else 1, label="detected")
    if reference is not None:
        at, along_bottom = shown(reference), ax.get_xaxis_transform()
        ax.plot(at / fs, np.full(len(at), 0.03), "^", color=TRUE, ms=4, label="true", transform=along_bottom)
        add_legend(ax)
    ax.set(xlim=(first, last), xlabel="time (s)", yticks=[])
    return ax


def plot_average_beat(
    analysis: Analysis, names: Sequence[str] | None = None, unit: str = "", *, ax: Axes | None = None
) -> Axes:
    """Plot the averaged fetal beat on each lead, or on the six leads where it is largest.

    Args:
        analysis: the result of `analyze`.
        names: a label for each lead; numbers by default.
        unit: the label of the vertical axis.
        ax: the axes to draw on; new pyplot axes by default.

    Returns:
        The axes.
    """
    ax = axes_for(ax)
    ax.set_xlabel("time from the beat (ms)")
    if not analysis.found:
        ax.text(0.5, 0.5, "no fetal beats", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return ax
    return _draw_beat(ax, analysis.average_time, analysis.average_beat, names, unit)


def plot_waves(
    waves: Delineation, names: Sequence[str] | None = None, unit: str = "", *, ax: Axes | None = None
) -> Axes:
    """Plot an averaged beat, and shade those of its P, QRS and T waves that could be measured.

    Args:
        waves: the result of `delineate`.
        names: a label for each lead; numbers by default.
        unit: the label of the vertical axis.
        ax: the axes to draw on; new pyplot axes by default.

    Returns:
        The axes.
    """
    ax, limits = axes_for(ax), waves.limits_ms
    shown = (waves.time > -0.2) & (waves.time < np.fmax(0.3, limits["t_end"] / 1000 + 0.05))
    _draw_beat(ax, waves.time[shown], np.asarray(waves.beat)[:, shown], names, unit).set_xlabel(
        "time from the beat (ms)"
    )
    for label, first, last in (
        ("P", "p_onset", "p_end"),
        ("QRS", "qrs_onset", "qrs_end"),
        ("ST, T", "qrs_end", "t_end"),
    ):
        if np.isfinite(span := [limits[first], limits[last]]).all():
            ax.axvspan(*span, facecolor="#f0f2f4", edgecolor="#8c959f", linewidth=0.6, zorder=0)
            ax.text(np.mean(span), 0.99, label, ha="center", va="top", size="small", transform=ax.get_xaxis_transform())
    ax.margins(y=0.15)
    return ax


def _draw_beat(ax: Axes, time: np.ndarray, beat: np.ndarray, names: Sequence[str] | None, unit: str) -> Axes:
    for lead in np.sort(np.argsort(-np.ptp(beat, axis=1))[:6]):
        label = f" {names[lead][:16]}" if names else str(lead + 1)  # a leading underscore would hide it
        ax.plot(1000 * time, beat[lead], linewidth=1, label=label)
    ax.set_ylabel(unit.replace("uV", "µV"), parse_math=False)
    ax.margins(x=0)
    corner: Any = "upper right" if beat.max() > -beat.min() else "lower right"
    for text in ax.legend(loc=corner, frameon=False, fontsize="x-small", handlelength=1).get_texts():
        text.set_parse_math(False)
    return ax


def axes_for(ax: Axes | None, size: tuple[float, float] = (10, 3.5)) -> Axes:
    """The caller's axes or new ones, without a frame."""
    if ax is None:
        from matplotlib import pyplot  # here, because importing it chooses a back end

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def add_legend(ax: Axes) -> None:
    """Put a legend in one row above the axes, on the right."""
    entries = len(ax.get_legend_handles_labels()[1])
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "borderaxespad": 0}
    if entries > 4:
        style |= {"fontsize": "x-small", "handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 0.8}
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=max(entries, 1), **style)


def _trace(signal: np.ndarray | Array, fs: float, span: Span) -> tuple[np.ndarray, np.ndarray]:
    start, stop = (0, len(signal)) if span is None else (max(0, round(span[0] * fs)), round(span[1] * fs))
    values = np.asarray(signal[start:stop])
    step = len(values) // _MOST_POINTS
    if step < 3:
        return (start + np.arange(len(values))) / fs, values
    edges = np.arange(0, len(values), step)
    extremes = np.stack([np.fmin.reduceat(values, edges), np.fmax.reduceat(values, edges)], axis=1)
    return np.repeat(start + edges + step / 2, 2) / fs, extremes.ravel()
