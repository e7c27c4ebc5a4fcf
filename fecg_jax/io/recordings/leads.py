"""Choose the channels that are ECG leads, and convert them to µV."""

import fnmatch
import numbers
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .recording import Contents, Refusal
from .units import is_other_unit, is_time_unit, is_unitless, microvolts

Channels = str | int | Sequence[str | int] | None

_SCALP = re.compile(
    r"(?<!in)(?<!non)(?<!no[nt][-_ .])dire[ck]t|scalp|skalp|(?<![a-z])(fse|decg)(?![a-z])", re.IGNORECASE
)
_UTERINE = re.compile(r"to[ck]o|uter[iu]|contraction|(?<![a-z])(uc|ua|iupc?)(?![a-z])", re.IGNORECASE)
_NOT_ECG = re.compile(
    r"resp|rsp|breath|annot|marker|event|trigger|status|accel|gyro|pleth|spo2|doppler|pressure|batter|comment|label|"
    r"counter|digital|packet|sequence|(?<![a-z])(dc|saw|sync|temp|temperature|acc|trig|fhr|mhr|hr|bpm|eeg|emg|eog|ehg|"
    r"load|force|eda|gsr|skt|nibp|airflow|stim\w*|audio|mic|microphone|"
    r"ppg|pcg|bp|notes?|id|date|beats?|[fm]?qrs|other|n?seq|mark|ttl|dio?|port|unused|not used)(?![a-z])|^[io]\d$",
    re.IGNORECASE,
)
_ECG = re.compile(r"ecg|ekg|abd", re.IGNORECASE)
# Channels that describe the leads, or are computed from them. They are left out even with "ECG" in their name.
_ABOUT_ECG = re.compile(
    r"status|quality|lead.?off|impedance|counter|marker|trigger|r.?peak|(?<![a-z])(rate|f?hr|bpm|ibi|r-?r|resp\w*)(?![a-z])",
    re.IGNORECASE,
)
# An electrohysterogram (EHG) is recorded on the abdomen, so it holds the fetal ECG if it is sampled fast enough.
_EHG = re.compile(r"(?<![a-z])ehg(?![a-z])|uter\w*[ _-]?emg|emg[ _-]?uter", re.IGNORECASE)
_CHEST = re.compile(r"thora|chest|matern|mother|(?<![a-z])m[ _-]?e[ck]g", re.IGNORECASE)
_HEART_RATE = re.compile(r"(?<![a-z])([fm]?hr|bpm)(?![a-z])|heart[ _-]?rate", re.IGNORECASE)
_SLOWEST_LEAD = 100.0  # hertz
_JUDGED_SAMPLES = 5000  # at least so many are read to tell a lead from a counter or a marker
_VOLT = 1e6  # µV


class NoLeads(Refusal):
    """No channel looks like an ECG lead."""


def choose_leads(contents: Contents, channels: Channels) -> list[int]:
    """Return the indices of the channels to use as leads.

    Args:
        contents: the channels to choose from.
        channels: the user's choice, as in `io.read`. None chooses the ECG leads that are not from the fetal scalp,
            or the channels of a cardiotocogram.

    Raises:
        ValueError: if no channel matches, or the chosen ones differ in their sampling rate.
    """
    names = contents.names
    if channels is None:
        if (trace := _trace_of(names, contents.units, contents.rates)) is not None:
            return [i for i, rate in enumerate(contents.rates) if rate == contents.rates[trace]]
        by_rate: dict[float | None, list[int]] = {}
        for i in _possible_leads(contents):
            by_rate.setdefault(contents.rates[i], []).append(i)
        groups = [_without_codes(contents, group) for group in by_rate.values()]
        return max(groups, key=lambda group: _likeness(contents, group))
    if isinstance(channels, str):
        channels = [channels] if channels in names else channels.split(",")
    wanted = [channels] if isinstance(channels, numbers.Integral | int) else channels
    chosen = list(dict.fromkeys(index for item in wanted for index in _match(item, names)))
    if not chosen:
        raise ValueError("channels is empty; name at least one")
    if len({contents.rates[i] for i in chosen}) > 1:
        raise ValueError("the chosen channels have different sampling rates; choose channels of one rate")
    return chosen


def is_heart_rate(name: str, unit: str) -> bool:
    """Return whether a channel's name or unit says that it holds a heart rate."""
    return bool(_HEART_RATE.search(f"{name} {unit}"))


def require_ecg(names: Sequence[str], units: Sequence[str], fs: float | None) -> None:
    """Raise a `ValueError` if the channels are those of a cardiotocogram."""
    if _trace_of(names, units, [fs] * len(names)) is not None:
        raise ValueError(
            f"it is a cardiotocogram ({_listed(names)}), and has no ECG to find beats in; "
            "for its heart-rate figures, call fj.heart_rate(fj.io.read(path)) in Python"
        )


def _trace_of(names: Sequence[str], units: Sequence[str], rates: Sequence[float | None]) -> int | None:
    """Return the index of the first heart rate among the channels, unless any of them may be an ECG lead."""
    channels = list(zip(names, units, rates, strict=False))
    for name, unit, rate in channels:
        may_be_ecg = is_scalp(name) or _EHG.search(name) or (_has_lead_name(name) and not _is_excluded(name, unit))
        if may_be_ecg and (rate or np.inf) >= _SLOWEST_LEAD:
            return None
    return next((i for i, (name, unit, _) in enumerate(channels) if is_heart_rate(name, unit)), None)


def in_microvolts(block: np.ndarray, contents: Contents, chosen: list[int]) -> np.ndarray:
    """Convert a `(leads, samples)` block of the chosen channels to µV. A lead with no unit of voltage is unchanged."""
    return np.ascontiguousarray(block * [[microvolts(contents.units[i]) or 1.0] for i in chosen])


def rate_warnings(stated: float | None, asked: float | None) -> list[str]:
    """Return a warning if the user's sampling rate overrides another that the recording states."""
    if stated and isinstance(asked, numbers.Real) and abs(asked / stated - 1) > 1e-3:
        return [f"it gives a rate of {stated:g} Hz, and {asked:g} Hz is used as asked"]
    return []


def _possible_leads(contents: Contents) -> list[int]:
    """Return the channels that may be leads, judged by their names and units."""
    names, units = contents.names, contents.units
    usable = [i for i, name in enumerate(names) if not _is_excluded(name, units[i])]
    leads = [i for i in usable if _has_lead_name(names[i])]
    hysterograms = [i for i in usable if _EHG.search(names[i]) and i not in leads]
    if all(_CHEST.search(names[i]) for i in leads):  # there is no other lead from the abdomen
        leads = sorted(leads + [i for i in hysterograms if (contents.rates[i] or np.inf) >= _SLOWEST_LEAD])
    # An unknown unit measures something other than an ECG, unless more channels have it than have a voltage.
    voltages = sum(bool(microvolts(units[i])) for i in leads)
    unknown = Counter(units[i] for i in leads if not (microvolts(units[i]) or is_unitless(units[i])))
    leads = [i for i in leads if not 0 < unknown[units[i]] <= voltages or _ECG.search(names[i])]
    if leads:
        return leads
    if hysterograms:
        rate = contents.rates[hysterograms[0]]
        cause = f"its electrohysterogram is sampled at {rate:g} Hz, and a fetal ECG needs {_SLOWEST_LEAD:g} Hz"
    else:
        cause = f"none of its channels looks like an ECG lead: {_listed(names)}"
    raise NoLeads(cause, "choose with --channels")


def _without_codes(contents: Contents, group: list[int]) -> list[int]:
    """Drop the counters and markers from channels of one rate, unless no channel would be left."""
    first = np.empty((len(group), 0))
    for block in contents.blocks(group):  # a gap ends a block, so the first may be very short
        if (first := np.hstack([first, block])).shape[1] >= _JUDGED_SAMPLES:
            break
    return [
        i for i, values in zip(group, first, strict=True) if _ECG.search(contents.names[i]) or not _is_code(values)
    ] or group


def _likeness(contents: Contents, group: list[int]) -> tuple[float, ...]:
    """Rank channels of one rate as the leads: by being fast enough, then by their names, units and number."""
    rate, named = contents.rates[group[0]] or 0, sum(bool(_ECG.search(contents.names[i])) for i in group)
    small_voltages = sum((microvolts(contents.units[i]) or np.inf) < _VOLT for i in group)
    return rate >= _SLOWEST_LEAD, named, small_voltages, len(group), rate


def is_scalp(name: str) -> bool:
    """Return whether a name is that of a fetal scalp lead, which records the fetal ECG directly."""
    return bool(_SCALP.search(name))


def uterine_channel(names: Sequence[str]) -> int | None:
    """Return the index of the first channel whose name says that it holds uterine activity, or None."""
    return next((i for i, name in enumerate(names) if _UTERINE.search(name)), None)


def _is_excluded(name: str, unit: str) -> bool:
    return is_scalp(name) or bool(_ABOUT_ECG.search(name)) or is_other_unit(unit) or is_time_unit(unit)


def _has_lead_name(name: str) -> bool:
    return bool(_ECG.search(name)) or not (_NOT_ECG.search(name) or _UTERINE.search(name))


def _is_code(values: np.ndarray) -> bool:
    """Return whether nearly all steps are equal, as in a counter, a port, a marker or a slow sensor's held value.

    A constant channel may be a lead that came off, so it is kept, and the analysis reports it as dead.
    """
    values = values[np.isfinite(values)][:100_000]
    if len(values) < 100 or not np.ptp(values):
        return False
    steps, size = np.diff(values), np.ptp(values)
    usual = np.median(steps)
    alike = np.abs(steps - usual) < 1e-6 * size
    if usual:
        return bool(alike.mean() > 0.7)
    # Every fifth of the channel must be flat, because a lead may be disconnected at first and then work.
    return len(np.unique(values)) <= 3 or all(part.mean() > 0.9 for part in np.array_split(alike, 5))


def _match(item: str | int, names: Sequence[str]) -> Sequence[int]:
    text = str(item).strip()
    if isinstance(item, str) and text in names:
        return [i for i, name in enumerate(names) if name == text]
    if span := re.fullmatch(r"(\d+)(?:-(\d+))?", text):
        first, last = int(span[1]), int(span[2] or span[1])
        if not 1 <= first <= last <= len(names):
            raise ValueError(f"there is no channel {text}; channels are numbered from 1 to {len(names)}")
        return range(first - 1, last)
    pattern = "*" if text.lower() == "all" else text.lower()
    found = [i for i, name in enumerate(names) if fnmatch.fnmatchcase(name.lower(), pattern)]
    if not found:
        raise ValueError(f"no channel matches {text!r}; its channels are {_listed(names)}")
    return found


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:40]) + (", …" if len(names) > 40 else "")
