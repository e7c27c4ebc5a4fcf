"""Whole figures, and self-contained HTML pages."""

import base64
import io
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any, Protocol

import jinja2
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .. import __version__
from ..analysis.delineation import delineate
from ..analysis.denoising import clean_pieces
from ..analysis.heart_rate import heart_rate
from ..analysis.plausibility import about_rates
from ..analysis.result import Analysis
from ..bse.core.results import Grid
from ..physiology.waves import Delineation
from .curves import plot_sweep
from .plots import FETAL, LOST, TWIN, plot_average_beat, plot_beats, plot_leads, plot_waves
from .rates import plot_heart_rate
from .strip import strip

_EXCERPT = 10.0  # seconds
_MOST_LEADS = 8
_GAP, _AXIS = 0.38, 0.46  # inches for the title of a panel, and for the labels of a time axis
_CLEAN_TITLES = "Clean fetal ECG", "Clean ECG of the twin"
_IRREGULAR_BEATS, _IRREGULAR_SHARE = 3, 0.01  # early beats and pauses, from which a rhythm is called irregular
_SEARCHED = 3600  # seconds from the first beat to search for the excerpt, so that a long file is not read twice


class _Leads(Protocol):
    """What a report needs of a `Recording`."""

    @property
    def signals(self) -> np.ndarray: ...
    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def units(self) -> tuple[str, ...]: ...
    @property
    def left_out(self) -> tuple[str, ...]: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...


def analysis_figure(analysis: Analysis, recording: _Leads, reference: ArrayLike | None = None) -> Figure:
    """Draw a typical 10 s of the leads, the clean fetal ECG and the beats, then the rates and the averaged beat.

    Args:
        analysis: the result of `analyze`.
        recording: the `Recording` that was analysed.
        reference: the sample indices of the true fetal beats, if they are known.

    Returns:
        A matplotlib figure.
    """
    return _figure(analysis, delineate(analysis) if analysis.found else None, recording, reference)


def _figure(analysis: Analysis, waves: Delineation | None, recording: _Leads, reference: ArrayLike | None) -> Figure:
    fs, span = analysis.fs, _typical_span(analysis)
    shown = np.unique(np.linspace(0, len(recording.names) - 1, _MOST_LEADS).round().astype(int))
    names, units = ([labels[lead] for lead in shown] for labels in (recording.names, recording.units))
    window = slice(round(span[0] * fs), round(span[1] * fs))
    # Inches, top to bottom. A fixed layout draws several times faster than a fitted one.
    fetuses = [fetus for fetus in (analysis, analysis.twin) if fetus and fetus.found]
    plain = 0.2 + 0.3 * len(shown)
    heights = [plain, *[0.2 + 0.55 * len(shown)] * len(fetuses), plain, 0.9, 2.1]
    total = sum(heights) + _GAP * len(heights) + 2 * _AXIS
    figure = Figure(figsize=(12, total))

    def panel(row: int, title: str, left: float = 0.1, width: float = 0.835) -> Axes:
        below = heights[row:][1:]
        bottom = sum(below) + _GAP * len(below) + _AXIS * (2 if below else 1)
        ax = figure.add_axes((left, bottom / total, width, heights[row] / total))
        ax.set_title(title, loc="left", y=1.0, fontsize=11, fontweight="bold")
        ax.xaxis.set_label_coords(0.5, -0.27 / heights[row])
        ax.yaxis.set_label_coords(-0.5 / (12 * width), 0.5)
        return ax

    some = f" ({len(shown)} of {len(recording.names)})" if len(shown) < len(recording.names) else ""

    def draw_leads(row: int, title: str, signals: np.ndarray) -> Axes:
        ax = plot_leads(signals, fs, names, start=span[0], units=units, ax=panel(row, title))
        ax.set(xlabel="", xticks=[])
        return ax

    draw_leads(0, f"Leads{some}", recording.signals[shown, window])
    for row, (fetus, title, colour) in enumerate(zip(fetuses, _CLEAN_TITLES, (FETAL, TWIN), strict=False), 1):
        clean = np.hstack([piece.signals[shown] for piece in clean_pieces(fetus, window.start, window.stop)])
        ax = draw_leads(row, title, np.where(clean == 0, np.nan, clean))  # a flat line would look like a still heart
        for line in ax.lines:
            line.set(color=colour, linewidth=0.9)
        for start, stop in fetus.lost[(fetus.lost[:, 1] > window.start) & (fetus.lost[:, 0] < window.stop)] / fs:
            ax.axvspan(start, stop, color=LOST, linewidth=0)
    draw_leads(-3, "The leads after the maternal ECG is subtracted", analysis.fetal_ecg[shown, window])
    source = panel(-2, "Extracted source and fetal beats" if analysis.found else "No fetal source")
    plot_beats(analysis.source, analysis.fetal_beats, fs, reference=reference, span=span, ax=source)
    plot_heart_rate(analysis, ax=panel(-1, "Heart rates", width=0.47))
    unit = recording.units[0] if len(set(recording.units)) == 1 else ""
    beat = panel(-1, "Averaged fetal beat", 0.65, 0.335)
    if waves and waves.beats:
        plot_waves(waves, recording.names, unit, ax=beat)
    else:
        plot_average_beat(analysis, recording.names, unit, ax=beat)
    return figure


def _typical_span(analysis: Analysis) -> tuple[float, float]:
    """Of the stretches with a fetal signal, the one of median quality."""
    seconds = int(_EXCERPT)
    first = int(analysis.fetal_beats[0] / analysis.fs) // seconds * seconds if len(analysis.fetal_beats) else 0
    quality = analysis.quality[first : first + _SEARCHED]
    quality = quality[: max(1, len(quality) // seconds) * seconds]
    means = np.array([part.mean() for part in np.array_split(quality, max(1, len(quality) // seconds))])
    ranked = np.argsort(means)[np.sum(means == 0) if means.any() else 0 :]
    start = float(first + ranked[len(ranked) // 2] * seconds)
    return start, min(start + _EXCERPT, len(analysis.source) / analysis.fs)


def sweep_figure(grid: Grid, source: np.ndarray | Array, fs: float) -> Figure:
    """Draw a sweep's objective against the delay, above the first 10 s of its best source.

    Args:
        grid: the result of one `sweep`.
        source: ``(samples,)``, the source of its best run.
        fs: the sampling rate in hertz.

    Returns:
        A matplotlib figure.
    """
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    upper, lower = figure.subplots(2)
    plot_sweep(grid, ax=upper)
    plot_leads(source, fs, ["source"], span=(0, min(_EXCERPT, len(source) / fs)), ax=lower)
    return figure


def html_report(analysis: Analysis, recording: _Leads, title: str = "Recording") -> str:
    """Make the report of one recording. It gives figures and no diagnosis.

    Args:
        analysis: the result of `analyze`.
        recording: the `Recording` that was analysed.
        title: the heading of the page.

    Returns:
        An HTML page that needs no other file and runs no script. Every name in it is escaped.
    """
    fetuses = [(fetus, delineate(fetus)) for fetus in (analysis, analysis.twin) if fetus and fetus.found]
    return page_of(analysis, fetuses, recording, title)


def page_of(analysis: Analysis, fetuses: list[tuple[Analysis, Delineation]], recording: _Leads, title: str) -> str:
    """`html_report`, given the waves of each fetus that was found."""
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table has the names in full
        figure = _figure(analysis, fetuses[0][1] if fetuses else None, recording, None)
        figure.savefig(picture, format="png", dpi=100, pil_kwargs={"compress_level": 1})
    encoded = base64.b64encode(picture.getvalue()).decode()
    notes = cautions(analysis, recording.names, recording.warnings)
    return _template("report.html").render(
        title=title,
        analysis=analysis,
        recording=recording,
        picture=encoded,
        warnings=notes,
        fetuses=fetuses,
        rates=[heart_rate(fetus) for fetus, _ in fetuses],
        irregular=[fetus for fetus, _ in fetuses if _is_irregular(fetus)],
        strip=strip(analysis, getattr(recording, "uterine", None)),
    )


def _is_irregular(analysis: Analysis) -> bool:
    return len(analysis.early_beats) + len(analysis.pauses) >= max(
        _IRREGULAR_BEATS, _IRREGULAR_SHARE * len(analysis.fetal_beats)
    )


def cautions(analysis: Analysis, names: Sequence[str], from_file: Sequence[str]) -> list[str]:
    """The warnings from the file and from the analysis, each once."""
    notes = [*from_file, *(f"lead {names[lead]} is flat or missing throughout" for lead in analysis.dead_leads)]
    return list(dict.fromkeys([*notes, *analysis.warnings, *about_rates(analysis)]))


def html_index(rows: Sequence[dict[str, Any]]) -> str:
    """Make the overview of a batch.

    Args:
        rows: for each recording, the columns of ``summary.csv``, and in ``report`` the relative path of its report.

    Returns:
        An HTML page with a table that links to the reports.
    """
    return _template("index.html").render(title="Batch", rows=rows)


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True)
    return environment.get_template(name, globals={"version": __version__})
