"""Find the signals, the rate and the names among the variables of a MAT, HDF5 or NumPy file."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..decoding import decoded
from ..recordings.columns import Table, from_table
from ..recordings.recording import Contents
from ..recordings.units import is_time, seconds_in
from .labchart import from_labchart

_SAMPLING = re.compile(r"f_?s|sfreq|srate|sampl(e|ing)[_ ]?(rate|freq(uency)?)([_ ]?hz)?|fs_hz", re.IGNORECASE)
_ANY_RATE = re.compile(r"sr|rate|freq(uency)?", re.IGNORECASE)
_OTHER_RATES = re.compile(r"f[oe]+t|baby|heart|mother|matern|hr|notch|filt|mains|line|pass|cut", re.IGNORECASE)
_NAMES = re.compile(r"(ch(annel)?_?|lead_?|sig_?)?(names?|labels?)|channels|leads", re.IGNORECASE)
_UNITS = re.compile(r"units?", re.IGNORECASE)
_SIGNALS = re.compile(r"signals?|data|a?ecg|val|x", re.IGNORECASE)
_LOWEST_RATE = 100.0  # hertz; a bare "freq" below it is more likely the mains, or a filter's
DEEPEST = 6  # levels of structs and cells


def _flatten(name: str, value: Any, depth: int) -> Iterator[tuple[str, np.ndarray]]:
    if depth > DEEPEST or name.startswith("__"):
        return
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(".".join(filter(None, (name, key))), item, depth + 1)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = list(value.ravel() if isinstance(value, np.ndarray) else value)
        if all(isinstance(item, str | bytes) or getattr(item, "dtype", np.dtype(float)).kind == "U" for item in items):
            yield name, np.array([decoded(item) if isinstance(item, bytes) else str(item) for item in items])
        else:
            for i, item in enumerate(items):
                yield from _flatten(f"{name}.{i + 1}", item, depth + 1)
    elif (array := np.asarray(value)).dtype.names:
        yield from _flatten(name, {field: array[field] for field in array.dtype.names}, depth + 1)
    else:
        yield name, np.vectorize(decoded, [str])(array) if array.dtype.kind == "S" else array


def from_variables(nested: dict[str, Any], wanted: str | None) -> Contents:
    """Return the channels of the `wanted` array, or of the only one that can be the signals. Nested names have dots."""
    variables = {name: np.squeeze(value) for name, value in _flatten("", nested, 0)}
    if labchart := from_labchart(variables, wanted):
        return labchart
    variables |= _acqknowledge_rate(variables)
    numeric = {name: value for name, value in variables.items() if value.dtype.kind in "iuf"}
    times = {name: value for name, value in numeric.items() if value.ndim == 1 and is_time(name.split(".")[-1])}
    signals = {name: value for name, value in numeric.items() if value.ndim in (1, 2) and value.size > 1}
    chosen = _choose({name: value for name, value in signals.items() if name not in times}, wanted)

    first = next(iter(chosen.values()))
    if len(chosen) > 1:
        columns, names = list(chosen.values()), [name.split(".")[-1] for name in chosen]
    else:
        columns = list(np.atleast_2d(first.T if first.shape[0] > first.shape[-1] else first))
        names = _labels(variables, _NAMES, len(columns), shared=False)
    units = _labels(variables, _UNITS, len(columns), shared=True)
    for name, time in list(times.items())[:1]:
        if len(time) == len(columns[0]):
            columns, names, units = [time, *columns], [name.split(".")[-1], *names], ["", *units]
    table = np.array(columns, float)
    if list(chosen) == ["val"]:  # PhysioNet's name for raw counts, of which the lowest marks a missing sample
        table[table == -(2**15)] = np.nan
    return from_table(
        Table(lambda: iter([table]), names, units, _rate(numeric, next(iter(chosen))), [], table.shape[1])
    )


def _acqknowledge_rate(variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return a variable `fs` for the interval between samples, `isi`, that AcqKnowledge exports."""
    if variables.get("isi", np.empty(0)).size != 1 or "isi_units" not in variables:
        return {}
    interval = float(variables["isi"]) * seconds_in(str(variables["isi_units"]).strip())
    return {"fs": np.array(float(f"{1 / interval:.8g}"))} if interval > 0 else {}


def _rate(numeric: dict[str, np.ndarray], signals: str) -> float | None:
    """Find the sampling rate. `fs` is trusted, but `rate` may be a heart rate. One beside the signals is preferred."""
    numbers = {name: value for name, value in numeric.items() if value.size == 1}
    rates = _named(numbers, _SAMPLING) or {
        name: value
        for name, value in _named(numbers, _ANY_RATE).items()
        if value >= _LOWEST_RATE
        and not _OTHER_RATES.search(name.rpartition(".")[0])
        and f"{signals}.".startswith(name.removesuffix(name.rpartition(".")[2]))
    }
    own = [value for name, value in rates.items() if name.rpartition(".")[0] in (signals, signals.rpartition(".")[0])]
    found = {float(value) for value in own or rates.values()}
    return found.pop() if len(found) == 1 else None


def _named(variables: dict[str, np.ndarray], pattern: re.Pattern[str]) -> dict[str, np.ndarray]:
    return {name: value for name, value in variables.items() if pattern.fullmatch(name.split(".")[-1])}


def _choose(signals: dict[str, np.ndarray], wanted: str | None) -> dict[str, np.ndarray]:
    """Choose the signals: one matrix, or several vectors of one length."""
    listed = ", ".join(f"{name} {value.shape}" for name, value in signals.items())
    if not signals:
        raise ValueError(
            "it holds no real numeric array with one or two dimensions; save an object or a table as a matrix"
        )
    if wanted is not None:
        if wanted not in signals:
            raise ValueError(f"it has no array named {wanted!r}; it has {listed}")
        return {wanted: signals[wanted]}
    longest = max(max(value.shape) for value in signals.values())
    long = {name: value for name, value in signals.items() if 10 * max(value.shape) > longest}
    if len(long) == 1 or all(value.shape == (longest,) for value in long.values()):
        return long
    if len(usual := _named(long, _SIGNALS)) == 1:
        return usual
    raise ValueError(f"it holds several arrays that could be the signals: {listed}; choose with --variable")


def _labels(variables: dict[str, np.ndarray], pattern: re.Pattern[str], count: int, shared: bool) -> list[str]:
    for value in _named(variables, pattern).values():
        if value.dtype.kind in "US" and (value.size == count or (shared and value.size == 1)):
            return [str(label).strip() for label in np.broadcast_to(value.astype(str).ravel(), count)]
    return [""] * count
