"""The heart rates as a cardiotocograph draws them: on a fixed grid, in sheets that a page wraps into rows."""

from typing import Any

import numpy as np

from ..analysis.result import Analysis
from ..metrics.rates import TRACE_RATE

LOW, HIGH = 50, 210  # bpm
_UTERINE_CM = 2.0
_PER_CM = 100  # units of the drawing


def strip(analysis: Analysis, uterine: np.ndarray | None) -> dict[str, Any]:
    """What the template draws. Up to an hour it is at 3 cm a minute and 30 bpm a cm, and beyond at 1 and 20."""
    duration = len(analysis.source) / analysis.fs
    speed, per_cm, minutes, every = (3, 30, 3, 1) if duration <= 3600 else (1, 20, 5, 6)
    per_second, per_bpm, size = speed * _PER_CM / 60, _PER_CM / per_cm, round(60 * minutes * TRACE_RATE)
    bottom = round((HIGH - LOW) * per_bpm)
    height = bottom + (0 if uterine is None else round((_UTERINE_CM + 0.3) * _PER_CM))
    rates = {"mother": analysis.maternal_trace} | ({"twin": analysis.twin.fetal_trace} if analysis.twin else {})
    rates["fetus"] = analysis.fetal_trace
    lines = {name: (HIGH - np.clip(rate, LOW, HIGH)) * per_bpm for name, rate in rates.items()}
    if uterine is not None and np.isfinite(uterine).any():
        low, high = np.nanquantile(uterine, [0.002, 0.998])
        lines["uterine"] = height - np.clip((uterine - low) / ((high - low) or 1), 0, 1) * _UTERINE_CM * _PER_CM
    step, lost = every * per_second / TRACE_RATE, analysis.lost / analysis.fs
    hearts = [one for one in (analysis, analysis.twin) if one]
    early = np.concatenate([one.early_beats for one in hearts]) / analysis.fs
    pauses = np.concatenate([one.pauses.mean(axis=1) for one in hearts]) / analysis.fs
    sheets = []
    for start in range(0, len(rates["fetus"]), size):
        since = start / TRACE_RATE
        spans = np.clip(lost - since, 0, 60 * minutes) * per_second
        sheets.append({
            "label": f"{since // 3600:.0f}:{since % 3600 // 60:02.0f}",
            "lost": "".join(f"M{a:.0f} 0H{b:.0f}V{bottom}H{a:.0f}z" for a, b in spans[spans[:, 1] > spans[:, 0]]),
            "early": _marks(early - since, 60 * minutes, per_second, "l-8 -22h16z"),
            "pauses": _marks(pauses - since, 60 * minutes, per_second, "m-7 0v-22h14v22z"),
            "paths": {name: _path(line[start : start + size + 1 : every], step) for name, line in lines.items()},
        })  # fmt: skip
    width = speed * minutes * _PER_CM
    levels = {bpm: round((HIGH - bpm) * per_bpm) for bpm in range(LOW, HIGH + 1, 10)}
    ticks = range(0, width + 1, _PER_CM // 2)
    scale = {"speed": speed, "per_cm": per_cm, "minute": speed * _PER_CM}
    return {
        "sheets": sheets,
        "width": width,
        "height": height,
        "bottom": bottom,
        "levels": levels,
        "ticks": ticks,
    } | scale


def _marks(times: np.ndarray, duration: float, per_second: float, shape: str) -> str:
    """An SVG path with a shape above the grid at each of the times that lie on a sheet."""
    return "".join(f"M{time * per_second:.0f} -3{shape}" for time in times[(times >= 0) & (times < duration)])


def _path(heights: np.ndarray, step: float) -> str:
    """An SVG path that lifts its pen where there is no value."""
    runs = np.flatnonzero(np.diff(np.isfinite(heights), prepend=False, append=False)).reshape(-1, 2)
    parts = []
    for start, stop in runs:
        points = np.round([np.arange(start, stop) * step, heights[start:stop]]).astype(int).T
        parts.append("M{} {}l0 0 {}".format(*points[0], " ".join(map(str, np.diff(points, axis=0).ravel()))))
    return "".join(parts)
