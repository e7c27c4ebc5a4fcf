"""The leads of the objects that users hold. Their libraries are looked at only if the caller has loaded them."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..simulate import Abdominal
from .labels import is_time, split_unit
from .leads import choose_leads, microvolts
from .recording import Contents, Recording

# MNE's kinds of channel that may be leads, the likeliest first. Its readers call an unknown channel "eeg" or "misc".
_MNE_VOLTAGES, _MNE_UNKNOWN = ("ecg", "bio", "eeg", "emg"), "misc"
_EVEN = 0.5  # of a step, by which a time may be off an even time base


class Held(NamedTuple):
    """Signals as ``(leads, samples)``, their rate, and their names if they have any."""

    signals: Any
    fs: float | None
    names: tuple[str, ...] = ()


def leads_of(held: Any, fs: float | None) -> Held:
    """The leads of any object that `analyze` takes. ``fs`` overrules the object's own rate."""
    if isinstance(held, Recording):
        found = Held(held.signals, held.fs, tuple(held.names))
    elif isinstance(held, Abdominal):
        found = Held(held.signals, held.fs)
    elif _is_a(held, "mne.io", "BaseRaw"):
        found = _from_mne(held)
    elif _is_a(held, "wfdb", "Record"):
        found = _from_wfdb(held)
    elif _is_a(held, "pandas", "DataFrame") and len(held) > len(held.columns):
        found = _from_table(held, fs)
    elif _is_a(held, "pandas", "Series"):
        found = _from_table(held.to_frame("ECG"), fs)
    elif isinstance(held, str) or hasattr(held, "__fspath__"):
        raise ValueError(f"analyze takes a recording and not its path; pass io.read({str(held)!r})")
    else:
        found = Held(held, None)
    if fs is None and found.fs is None:
        raise ValueError(f"a {type(held).__name__} does not give its sampling rate; pass it as fs, in hertz")
    return found if fs is None else found._replace(fs=fs)


def _is_a(held: object, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(held, getattr(sys.modules[module], name))


def _chosen(
    rows: Sequence[np.ndarray], names: Sequence[str], units: Sequence[str], rates: Sequence[float | None]
) -> Held:
    def blocks(chosen: list[int]) -> Any:
        return iter([np.stack([rows[i] for i in chosen])])

    try:
        chosen = choose_leads(Contents(names, units, rates, blocks, []), None)
    except ValueError as error:
        raise ValueError(f"{str(error).partition('; choose')[0]}; pass the leads as an array, with fs") from None
    signals = np.stack([rows[i] * (microvolts(units[i]) or 1.0) for i in chosen])
    return Held(signals, rates[chosen[0]], tuple(names[i] for i in chosen))


def _from_mne(raw: Any) -> Held:
    """Channels that are marked bad are left out, and stretches that were not acquired are missing."""
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    kinds = {name: kind for name, kind in kinds.items() if name not in raw.info["bads"]}
    names = [name for name, kind in kinds.items() if kind in (*_MNE_VOLTAGES, _MNE_UNKNOWN)]
    if not names:
        raise ValueError(
            f"none of the Raw's good channels is of a kind that may be an ECG lead: {sorted({*kinds.values()})}"
        )
    rows = raw.get_data(picks=[raw.ch_names.index(name) for name in names])
    for note in raw.annotations:
        if note["description"].lower() == "bad_acq_skip":
            start, stop = raw.time_as_index(
                note["onset"] - raw.first_time + np.array([0, note["duration"]]), use_rounding=True
            )
            rows[:, max(start, 0) : stop] = np.nan
    # A channel that the user calls ECG is a lead whatever its name, unless that says that it is from the scalp.
    labels = [f"{name} ECG" if kinds[name] == "ecg" else name for name in names]
    found = _chosen(
        rows, labels, ["" if kinds[name] == _MNE_UNKNOWN else "V" for name in names], [raw.info["sfreq"]] * len(names)
    )
    return found._replace(names=tuple(names[labels.index(label)] for label in found.names))


def _from_wfdb(record: Any) -> Held:
    if record.p_signal is not None or record.d_signal is not None:
        rows = list((record.dac() if record.p_signal is None else record.p_signal).T)
        rates = [record.fs] * len(rows)
    elif record.e_p_signal is not None or record.e_d_signal is not None:
        rows = record.dac(expanded=True) if record.e_p_signal is None else record.e_p_signal
        rates = [record.fs * count for count in record.samps_per_frame]
    else:
        raise ValueError("the wfdb.Record holds no signals; read it with wfdb.rdrecord, not rdheader")
    names = [name or f"signal {i + 1}" for i, name in enumerate(record.sig_name or [None] * len(rows))]
    return _chosen(rows, names, [unit or "" for unit in record.units or [""] * len(rows)], rates)


def _from_table(table: Any, fs: float | None) -> Held:
    """A column of times, or an index of them, gives the rate. Columns that are not numbers are no leads."""
    rows, names, units, clock = [], [], [], _seconds(table.index, str(table.index.name))
    for label, column in table.items():
        if (seconds := _seconds(column, str(label))) is not None:
            clock = seconds
        elif column.dtype.kind in "fiu":
            name, unit = split_unit(str(label))
            rows.append(column.to_numpy(float, na_value=np.nan))
            names.append(name)
            units.append(unit)
    if not rows:
        raise ValueError(
            f"none of the DataFrame's columns holds numbers: their types are {sorted({*map(str, table.dtypes)})}"
        )
    return _chosen(rows, names, units, [None if fs is not None or clock is None else _rate(clock)] * len(rows))


def _seconds(values: Any, label: str) -> np.ndarray | None:
    if values.dtype.kind in "mM":
        return np.asarray((values - values.min()) / np.timedelta64(1, "s"), float)
    name, unit = split_unit(label)
    if values.dtype.kind in "fiu" and is_time(name):
        return values.to_numpy(float, na_value=np.nan) * (1e-3 if "ms" in (unit, name[-2:]) else 1)
    return None


def _rate(seconds: np.ndarray) -> float:
    step = (seconds[-1] - seconds[0]) / (len(seconds) - 1)
    if not (step > 0 and np.all(np.abs(seconds - seconds[0] - step * np.arange(len(seconds))) < _EVEN * step)):
        raise ValueError("the DataFrame's times are not evenly spaced; give its lost rows as NaN, and pass fs")
    return float(f"{1 / step:.6g}")
