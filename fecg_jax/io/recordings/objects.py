"""The leads of objects in memory: an MNE `Raw`, a `wfdb.Record` or a pandas DataFrame.

Each is first described as `Contents`, as a file is, so the same code chooses its leads, converts its units and
leaves its gaps. A library is used only if the caller has already imported it.
"""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .gaps import GAP, LONGEST_PAUSE, pause_samples, with_gaps
from .leads import NoLeads, choose_leads, in_microvolts, rate_warnings, require_ecg
from .recording import Contents, Recording
from .units import is_other_unit

if TYPE_CHECKING:
    import mne
    import wfdb

# MNE's channel types that may be leads. Its readers give an unknown channel the type "eeg" or "misc".
_MNE_VOLTAGES, _MNE_UNKNOWN = ("ecg", "bio", "eeg", "emg"), "misc"
# Annotations where two stretches were joined: by MNE, by a BrainVision recorder, and by EEGLAB.
_MNE_JOINS = ("bad boundary", "edge boundary", "new segment", "boundary")
_BREAK = 0.6  # seconds; the analysis continues a rhythm across a gap of less than 0.5 s
_MNE_ECG = " ECG"  # added to the name of a channel of the type "ecg" while the leads are chosen


class Held(NamedTuple):
    """The leads of an object.

    Attributes:
        signals: `(leads, samples)`; anything that converts to an array.
        fs: the sampling rate in hertz.
        names: the names of the leads, or an empty tuple if the object has none.
    """

    signals: Any
    fs: float | None
    names: tuple[str, ...] = ()


def leads_of(held: Any, fs: float | None) -> Held:
    """Return the leads of any object that `analyze` takes, and warn of its gaps.

    Args:
        held: an array, a `Recording`, an `Abdominal`, an MNE `Raw`, a `wfdb.Record`, a DataFrame or a Series.
        fs: the sampling rate in hertz. It overrides the object's own.

    Raises:
        ValueError: if the object has no leads, its times cannot be read, or the sampling rate is unknown.
    """
    if isinstance(held, str | os.PathLike):
        raise ValueError(f"analyze takes a recording and not its path; pass io.read({str(held)!r})")
    kind, notes = type(held).__name__, list[str]()
    try:
        found = _leads(held, fs, notes)
    except NoLeads as error:
        raise ValueError(f"the {kind} cannot be read: {error.cause}; pass the leads as an array, with fs") from None
    except ValueError as error:
        raise ValueError(f"the {kind} cannot be read: {error}") from None
    if fs is None and found.fs is None:
        raise ValueError(f"a {kind} does not give its sampling rate; pass it as fs, in hertz")
    for note in dict.fromkeys(notes):
        warnings.warn(f"{kind}: {note}", stacklevel=3)
    return found if fs is None else found._replace(fs=fs)


def _leads(held: Any, fs: float | None, notes: list[str]) -> Held:
    if isinstance(held, Recording):
        require_ecg(held.names, held.units, held.fs)
        return Held(held.signals, held.fs, tuple(held.names))
    if _is_a(held, "fecg_jax.simulate", "Abdominal"):
        return Held(held.signals, held.fs)
    if _is_a(held, "wfdb", "MultiRecord"):
        raise ValueError("it is in segments; join them with wfdb.rdrecord(..., m2s=True), or use io.read")
    if _is_a(held, "pandas", "Series"):
        held = held.to_frame("ECG")

    if _is_a(held, "mne.io", "BaseRaw"):
        contents, names = _from_mne(held)
        chosen = choose_leads(contents, None)
    elif _is_a(held, "wfdb", "Record"):
        contents = _from_wfdb(held)
        chosen, names = choose_leads(contents, None), contents.names
        _require_full_rate(held, chosen)
    elif _is_a(held, "pandas", "DataFrame") and len(held) > len(held.columns):
        from .frames import from_frame  # it imports pandas

        contents = from_frame(held, fs)
        chosen, names = choose_leads(contents, None), contents.names
    else:
        return Held(held, None)
    require_ecg([contents.names[i] for i in chosen], [contents.units[i] for i in chosen], contents.rates[chosen[0]])
    if contents.no_rate and fs is None:
        raise ValueError(f"its sampling rate is unknown, because {contents.no_rate}; pass it as fs, in hertz")
    signals = np.concatenate([in_microvolts(block, contents, chosen) for block in contents.blocks(chosen)], axis=1)
    rate = contents.rates[chosen[0]]
    notes += [*contents.warnings, *rate_warnings(rate, fs)]
    return Held(signals, rate, tuple(names[i] for i in chosen))


def _is_a(held: object, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(held, getattr(sys.modules[module], name))


def _from_mne(raw: "mne.io.BaseRaw") -> tuple[Contents, Sequence[str]]:
    """Return the channels that are not marked bad, and their names. Pauses and skipped stretches become gaps."""
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    kinds = {name: kind for name, kind in kinds.items() if name not in raw.info["bads"]}
    names = [name for name, kind in kinds.items() if kind in (*_MNE_VOLTAGES, _MNE_UNKNOWN)]
    if not names:
        raise ValueError(f"none of its good channels is of a kind that may be an ECG lead: {sorted({*kinds.values()})}")
    rows, fs, notes = raw.get_data(picks=[raw.ch_names.index(name) for name in names]), raw.info["sfreq"], list[str]()

    for note in (note for note in raw.annotations if note["description"].upper().startswith(GAP)):
        start, stop = _span(raw, note)
        rows[[name in (note.get("ch_names") or names) for name in names], max(start, 0) : stop] = np.nan
    gaps, half = {}, round(_BREAK * fs / 2)
    for at, seconds in _pauses(raw).items():
        if 0 <= seconds <= LONGEST_PAUSE:
            gaps[at] = pause_samples(seconds, at / fs, fs, notes)
        else:
            rows[:, max(at - half, 0) : at + half] = np.nan
            notes.append(
                f"it was joined at {at / fs:g} s, after a pause that cannot be restored; "
                f"the {_BREAK:g} s around the join are left out, so that no interval between beats spans it"
            )
    if any(gaps.values()):
        notes.append("times and sample numbers in the results include these gaps, so they run ahead of the Raw's own")
    if any(map(_is_discontinuous_edf, raw.filenames)):
        notes.append("its file is discontinuous EDF+, and MNE closes up the pauses; use io.read, which keeps them")

    def unit_of(name: str) -> str:
        in_file = (getattr(raw, "_orig_units", None) or {}).get(name, "")  # MNE has no public record of it
        return in_file if is_other_unit(in_file) else "" if kinds[name] == _MNE_UNKNOWN else "V"

    labels = [name + _MNE_ECG if kinds[name] == "ecg" else name for name in names]
    units = [unit_of(name) for name in names]
    return Contents(labels, units, [fs] * len(names), lambda chosen: with_gaps([rows[chosen]], gaps), notes), names


def _span(raw: "mne.io.BaseRaw", note: dict[str, Any]) -> tuple[int, int]:
    """Return the first sample of an annotation, and the one after its last."""
    onset = note["onset"] - raw.first_time
    return round(onset * raw.info["sfreq"]), round((onset + note["duration"]) * raw.info["sfreq"])


def _pauses(raw: "mne.io.BaseRaw") -> dict[int, float]:
    """Map the first sample after each marked join to the seconds that are missing before it, or to NaN."""
    # Parts that were cropped from one recording keep their sample numbers, of which MNE has no public record.
    firsts, lasts = (np.asarray(getattr(raw, name, [0])) for name in ("_first_samps", "_last_samps"))
    skipped = dict(zip(np.cumsum(lasts + 1 - firsts).tolist(), firsts[1:] - lasts[:-1] - 1, strict=False))
    pauses = {}
    for note in raw.annotations:
        text, (start, stop) = note["description"].strip().lower(), _span(raw, note)
        if text.replace("_", " ").split("/")[0] in _MNE_JOINS and 0 < start < raw.n_times:
            if text == "boundary" and stop > start + 1:  # EEGLAB's mark lasts as long as what was cut out
                pauses[start] = note["duration"]
            pauses.setdefault(start, skipped.get(start, np.nan) / raw.info["sfreq"])
    return pauses


def _is_discontinuous_edf(path: str | os.PathLike[str] | None) -> bool:
    with suppress(OSError), Path(path or os.devnull).open("rb") as file:
        return file.read(197)[192:] in (b"EDF+D", b"BDF+D")
    return False


def _has_all_samples(record: "wfdb.Record") -> bool:
    return record.e_p_signal is not None or record.e_d_signal is not None


def _from_wfdb(record: "wfdb.Record") -> Contents:
    """Return the channels of a record, each with the rate at which it was stored."""
    if _has_all_samples(record):
        rows = record.dac(expanded=True) if record.e_p_signal is None else record.e_p_signal
    elif record.p_signal is not None or record.d_signal is not None:
        rows = list((record.dac() if record.p_signal is None else record.p_signal).T)
    else:
        raise ValueError("it holds no signals; read it with wfdb.rdrecord, not rdheader")

    def blocks(chosen: list[int]) -> Iterator[np.ndarray]:
        yield np.stack([rows[i] for i in chosen])

    unknown = [None] * len(rows)
    names = [name or f"signal {i + 1}" for i, name in enumerate(record.sig_name or unknown)]
    units = [unit or "" for unit in record.units or unknown]
    rates = [record.fs and record.fs * (count or 1) for count in record.samps_per_frame or unknown]
    return Contents(names, units, rates, blocks, [])


def _require_full_rate(record: "wfdb.Record", chosen: list[int]) -> None:
    """Refuse leads that have several samples in a frame, if `wfdb.rdrecord` has kept only their mean."""
    count = record.samps_per_frame[chosen[0]] if record.samps_per_frame else 1
    if (count or 1) > 1 and not _has_all_samples(record):
        raise ValueError(
            f"its leads were stored at {record.fs * count:g} Hz, but it holds only their means at {record.fs:g} Hz; "
            "read it with wfdb.rdrecord(..., smooth_frames=False), or with io.read"
        )
