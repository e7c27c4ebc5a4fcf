"""Which channels are leads, and in what unit."""

import fnmatch
import numbers
import re
from collections.abc import Sequence

import numpy as np

from .recording import Contents

Channels = str | int | Sequence[str | int] | None

_MICROVOLTS = {"nv": 1e-3, "uv": 1.0, "mv": 1e3, "v": 1e6, "nanov": 1e-3, "microv": 1.0, "milliv": 1e3}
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
# No lead, even with ECG in its name: what a device says of the leads, or works out from them.
_ABOUT_ECG = re.compile(
    r"status|quality|lead.?off|impedance|counter|marker|trigger|r.?peak|(?<![a-z])(rate|f?hr|bpm|ibi|r-?r|resp\w*)(?![a-z])",
    re.IGNORECASE,
)
_SLOWEST_LEAD = 100.0  # hertz
_OTHER_UNITS = re.compile(r"%|bpm|mmhg|cmh2o|kpa|°?c|degc|g|m/s\S*|l/min|hz|k?ohms?|boolean", re.IGNORECASE)


def microvolts(unit: str) -> float | None:
    """How many µV one ``unit`` is; None if it is not a voltage."""
    return _MICROVOLTS.get(re.sub(r"olts?$", "", re.sub("[µμ]", "u", unit.strip().lower())))


def is_unit(text: str) -> bool:
    """Whether a header cell is the unit of a channel."""
    unitless = text.lower() in {"a.u.", "a.u", "au", "nd", "adu", "adc", "counts", "nu", "-", "no_units"}
    return unitless or microvolts(text) is not None or bool(_OTHER_UNITS.fullmatch(text))


def choose_leads(contents: Contents, channels: Channels) -> list[int]:
    """The indices that ``channels`` asks for; by default, the ECG leads that are not from the fetal scalp."""
    names = contents.names
    if channels is None:
        chosen = [i for i, name in enumerate(names) if _is_lead(name, contents.units[i])]
        if not chosen:
            raise ValueError(f"none of its channels looks like an ECG lead: {_listed(names)}; choose with --channels")
        by_rate = (
            [i for i in chosen if contents.rates[i] == rate]
            for rate in dict.fromkeys(contents.rates[i] for i in chosen)
        )
        return max((_without_codes(contents, group) for group in by_rate), key=lambda group: _likeness(contents, group))
    if isinstance(channels, str):
        channels = [channels] if channels in names else channels.split(",")
    wanted = [channels] if isinstance(channels, numbers.Integral | int) else channels
    chosen = list(dict.fromkeys(index for item in wanted for index in _match(item, names)))
    if not chosen:
        raise ValueError("channels is empty; name at least one")
    if len({contents.rates[i] for i in chosen}) > 1:
        raise ValueError("the chosen channels have different sampling rates; choose channels of one rate")
    return chosen


def _without_codes(contents: Contents, group: list[int]) -> list[int]:
    """Of channels of one rate, those that are not counters or markers; all of them, if none would be left."""
    first = next(contents.blocks(group), np.empty((len(group), 0)))
    return [
        i for i, values in zip(group, first, strict=True) if _ECG.search(contents.names[i]) or not _is_code(values)
    ] or group


def _likeness(contents: Contents, group: list[int]) -> tuple[float, ...]:
    """Ranks the channels of each rate as the leads: by being fast enough, and by their names, units and number."""
    rate, named = contents.rates[group[0]] or 0, sum(bool(_ECG.search(contents.names[i])) for i in group)
    small_voltages = sum((microvolts(contents.units[i]) or np.inf) < _MICROVOLTS["v"] for i in group)
    return rate >= _SLOWEST_LEAD, named, small_voltages, len(group), rate


def is_scalp(name: str) -> bool:
    """Whether a lead is, by its name, from the fetal scalp: the answer itself."""
    return bool(_SCALP.search(name))


def uterine_channel(names: Sequence[str]) -> int | None:
    """The first channel that, by its name, holds uterine activity."""
    return next((i for i, name in enumerate(names) if _UTERINE.search(name)), None)


def _is_lead(name: str, unit: str) -> bool:
    if is_scalp(name) or _ABOUT_ECG.search(name) or _OTHER_UNITS.fullmatch(unit.strip()):
        return False
    return bool(_ECG.search(name)) or not (_NOT_ECG.search(name) or _UTERINE.search(name))


def _is_code(values: np.ndarray) -> bool:
    """Whether a channel is a counter, a port, a marker or a slow sensor's held value: nearly all its steps are alike.

    A constant may be a lead that came off, so it stays, to be reported as dead.
    """
    values = values[np.isfinite(values)][:100_000]
    if len(values) < 100 or not np.ptp(values):
        return False
    steps, size = np.diff(values), np.ptp(values)
    usual = np.median(steps)
    alike = np.abs(steps - usual) < 1e-6 * size
    if usual:
        return bool(alike.mean() > 0.7)
    # Each fifth must be still: a lead that is off at first and then comes alive is no marker.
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
