"""The CSV tables in one recording's folder of results."""

import numpy as np
import pandas as pd

from ..analysis.heart_rate import heart_rate
from ..analysis.result import Analysis
from ..io.writer import as_cell
from ..metrics.rates import TRACE_RATE

TWIN_BEATS = "twin_beats.csv"


def tables_of(analysis: Analysis, name: str) -> dict[str, str]:
    """The text of each table, by its file name. ``name`` is the recording's, so that tables can be concatenated."""
    fetuses = [one for one in (analysis, analysis.twin) if one]

    def for_each_fetus(parts: list[pd.DataFrame]) -> str:
        keys = [(as_cell(name), number + 1) for number in range(len(parts))]
        table = pd.concat(parts, keys=keys, names=["name", "fetus", "row"]).reset_index().drop(columns="row")
        return _text(table.round(4))

    tables = {file: _beats(one) for file, one in zip(("beats.csv", TWIN_BEATS), fetuses, strict=False)}
    return tables | {
        "rates.csv": _rates(analysis),
        "windows.csv": for_each_fetus([heart_rate(one).table() for one in fetuses]),
        "events.csv": for_each_fetus([_events(one) for one in fetuses]),
    }


def _beats(analysis: Analysis) -> str:
    """Every cell is a number or NaN, so that ``numpy.loadtxt`` reads it."""
    intervals = heart_rate(analysis).intervals
    columns = {
        "sample": analysis.fetal_beats,
        "time_s": intervals["time_s"].map("{:.6f}".format),
        "rr_ms": intervals["rr_ms"].round(3),
        "nn_ms": intervals["nn_ms"].round(3),
        "confidence": analysis.confidence.astype(float).round(3),
    }
    return _text(pd.DataFrame(columns), missing="NaN")


def _rates(analysis: Analysis) -> str:
    rates = {"fetal_bpm": analysis.fetal_trace, "maternal_bpm": analysis.maternal_trace}
    if analysis.twin:
        rates["twin_bpm"] = analysis.twin.fetal_trace
    for prefix, one in (("", analysis), ("twin_", analysis.twin)):
        if one:
            rates |= {f"{prefix}clean_bpm": heart_rate(one).trace, f"{prefix}baseline_bpm": heart_rate(one).baseline}
    return _text(pd.DataFrame({"time_s": np.arange(len(rates["fetal_bpm"])) / TRACE_RATE} | rates).round(2))


def _events(analysis: Analysis) -> pd.DataFrame:
    rate = heart_rate(analysis)
    kinds = {"acceleration": rate.accelerations, "deceleration": rate.decelerations}
    return pd.concat(kinds, names=["kind", "row"]).reset_index().drop(columns="row").sort_values("start")


def _text(table: pd.DataFrame, missing: str = "") -> str:
    return str(table.to_csv(index=False, na_rep=missing, lineterminator="\n"))
