"""The heart rates as a cardiotocograph draws them: on a fixed grid, in sheets that a page wraps into rows."""

from typing import Any

import numpy as np

from ..analysis.heart_rate import heart_rate
from ..analysis.result import Analysis
from ..metrics.rates import TRACE_RATE
from ..physiology.rate.traces import bridged, runs

_LOWS, _HIGHS = (50, 20), (210, 240, 270, 300)  # bpm; the grid's usual limits, then the wider ones
_UTERINE_CM = 2.0
_PER_CM = 100  # units of the drawing


def strip(analysis: Analysis, uterine: np.ndarray | None) -> dict[str, Any]:
    """What the template draws. The scale is 3 cm a minute and 30 bpm a cm, or 1 and 20 for over an hour."""
    duration = len(analysis.source) / analysis.fs
    speed, per_cm, minutes, every = (3, 30, 3, 1) if duration <= 3600 else (1, 20, 5, 6)
    per_second, per_bpm, size = speed * _PER_CM / 60, _PER_CM / per_cm, round(60 * minutes * TRACE_RATE)
    hearts = {name: fetus for name, fetus in (("twin", analysis.twin), ("fetus", analysis)) if fetus}
    low, high = rate_limits(np.concatenate([heart_rate(fetus).trace for fetus in hearts.values()]))

    def height_of(bpm: np.ndarray) -> np.ndarray:
        return (high - np.clip(bpm, low, high)) * per_bpm

    bottom = round((high - low) * per_bpm)
    height = bottom + (0 if uterine is None else round((_UTERINE_CM + 0.3) * _PER_CM))
    lines, shades = {"mother": height_of(analysis.maternal_trace)}, []
    for name, fetus in hearts.items():
        rate = heart_rate(fetus)
        left_out = np.convolve(np.isnan(rate.trace), np.ones(2 * every + 1))[every:-every] > 0
        lines[f"left-out {name}"] = height_of(np.where(left_out, fetus.fetal_trace, np.nan))
        lines[f"baseline {name}"], lines[name] = height_of(rate.baseline), height_of(rate.trace)
        for kind, events in (("acceleration", rate.accelerations), ("deceleration", rate.decelerations)):
            if len(events):
                edge = np.where(
                    _within(events[["start", "stop"]].to_numpy(), len(rate.trace)), bridged(lines[name]), np.nan
                )
                shades.append((kind, edge, lines[f"baseline {name}"]))
    if uterine is not None and np.isfinite(uterine).any():
        least, most = np.nanquantile(uterine, [0.002, 0.998])
        lines["uterine"] = height - np.clip((uterine - least) / ((most - least) or 1), 0, 1) * _UTERINE_CM * _PER_CM
    step, lost = every * per_second / TRACE_RATE, analysis.lost / analysis.fs
    early = np.concatenate([fetus.early_beats for fetus in hearts.values()]) / analysis.fs
    pauses = np.concatenate([fetus.pauses.mean(axis=1) for fetus in hearts.values()]) / analysis.fs
    sheets = []
    for start in range(0, len(lines["fetus"]), size):
        since, part = start / TRACE_RATE, slice(start, start + size + 1, every)
        spans = np.clip(lost - since, 0, 60 * minutes) * per_second
        sheets.append({
            "label": f"{since // 3600:.0f}:{since % 3600 // 60:02.0f}",
            "lost": "".join(f"M{a:.0f} 0H{max(b, a + 1):.0f}V{bottom}H{a:.0f}z" for a, b in spans if b > a),
            "early": _marks(early - since, 60 * minutes, per_second, "l-8 -22h16z"),
            "pauses": _marks(pauses - since, 60 * minutes, per_second, "m-7 0v-22h14v22z"),
            "events": [(kind, _area(edge[part], baseline[part], step)) for kind, edge, baseline in shades],
            "paths": {name: _line(line[part], step) for name, line in lines.items()},
        })  # fmt: skip
    width = speed * minutes * _PER_CM
    return {
        "sheets": sheets,
        "width": width,
        "height": height,
        "bottom": bottom,
        "low": low,
        "high": high,
        "levels": {bpm: round((high - bpm) * per_bpm) for bpm in range(low, high + 1, 10)},
        "ticks": range(0, width + 1, _PER_CM // 2),
        "speed": speed,
        "per_cm": per_cm,
        "minute": speed * _PER_CM,
    }


def rate_limits(trace: np.ndarray) -> tuple[int, int]:
    """The grid's lowest and highest rate. Each is widened until the clean trace is beyond it for at most 5 s."""
    allowed = 5 * TRACE_RATE
    low = next((bpm for bpm in _LOWS if np.sum(trace < bpm) <= allowed), _LOWS[-1])
    return low, next((bpm for bpm in _HIGHS if np.sum(trace > bpm) <= allowed), _HIGHS[-1])


def _within(spans: np.ndarray, samples: int) -> np.ndarray:
    """For each sample of a trace, whether it is in one of the ``(spans, 2)``, which are in seconds and in order."""
    return np.searchsorted(spans.ravel(), np.arange(samples) / TRACE_RATE, side="right") % 2 == 1


def _marks(times: np.ndarray, duration: float, per_second: float, shape: str) -> str:
    """An SVG path with a shape above the grid at each of the times that lie on a sheet."""
    return "".join(f"M{time * per_second:.0f} -3{shape}" for time in times[(times >= 0) & (times < duration)])


def _line(heights: np.ndarray, step: float) -> str:
    """An SVG path through the heights, with a gap wherever there is no value."""
    return "".join(_through(np.arange(a, b) * step, heights[a:b]) for a, b in runs(np.isfinite(heights)))


def _area(heights: np.ndarray, baseline: np.ndarray, step: float) -> str:
    """An SVG path around the area between the heights and the baseline, wherever both have values."""
    parts = []
    for start, stop in runs(np.isfinite(heights + baseline)):
        forth = np.arange(start, stop)
        back = forth[::-1]
        parts.append(_through(np.append(forth, back) * step, np.append(heights[forth], baseline[back])) + "z")
    return "".join(parts)


def _through(x: np.ndarray, y: np.ndarray) -> str:
    points = np.round([x, y]).astype(int).T
    return "M{} {}l0 0 {}".format(*points[0], " ".join(map(str, np.diff(points, axis=0).ravel())))
