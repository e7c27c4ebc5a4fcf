"""Units of time and of voltage, and how they are written in the label of a column or a channel.

Recordings, objects in memory and files of beats all read their units here.
"""

import re
import unicodedata

_TIME_UNITS = {
    86_400.0: "day days",
    3600.0: "h hr hrs hour hours stunden heures horas",
    60.0: "min mins minute minutes minuten minutos",
    1.0: "s sec secs second seconds sek sekunden secondes seg segundos",
    1e-3: "ms msec msecs msek millis",
    1e-6: "us µs μs usec usecs µsec μsec micros",
    1e-9: "ns nsec nsecs nanos",
}
_SECONDS = {word: seconds for seconds, words in _TIME_UNITS.items() for word in words.split()}
_TIME_WORDS = {"time", "times", "timestamp", "timestamps", "datetime", "elapsed", "zeit", "temps", "tiempo", "tempo"}
_CLOCK_WORDS = {"ts", "stamp", "clock", "epoch", "unix", "utc"}  # these may also name something other than a time
_OTHER_TICK = re.compile(r"[(\[](?:[^()\[\]]*\d ?[muµμn]?s(?:ec[a-z]*)?|[cd]s)[)\]]", re.IGNORECASE)
_CLOCK_FORMAT = re.compile(r"\[?(h+:)?m+:s+([.,]\w+)?( [dmy/]+)?\]?|samples?", re.IGNORECASE)
_PREFIXES = {"milli": "m", "micro": "u", "mikro": "u", "nano": "n", "m": "m", "u": "u", "µ": "u", "μ": "u"}

_MICROVOLTS = {"nv": 1e-3, "uv": 1.0, "mv": 1e3, "v": 1e6, "mcv": 1.0, "мкв": 1.0, "мв": 1e3}
_IN_ASCII = {"μ": "u", "Ω": "Ohm", "°": "deg"}
_UNITLESS = re.compile(r"a\.?u\.?|nd|nu|adu|adc|counts?|lsb|raw|-|n/a|no_units", re.IGNORECASE)
_OTHER_UNITS = re.compile(
    r"%|bpm|1?/min|mm ?hg|cm ?h2o|[hk]pa|mbar|°?c|°f|deg ?[cf]?|(°|deg|rad)/s|g|kg|[cm]?m/s\S*|m?l/(min|s)|hz|db|lux|"
    r"[km]?(ohms?|Ω)|boolean|aru|(micro)?siemens|[µμu]mho|(?-i:[µμumn]S|[µμmn]A)",
    re.IGNORECASE,
)


def words_of(name: str) -> list[str]:
    """Split a name into lower-case words, and shorten the units of time among them.

    >>> words_of("elapsedTime [micro-seconds]"), words_of("TIME_mS")
    (['elapsed', 'time', 'us'], ['time', 'ms'])
    """

    def shorten(unit: re.Match[str]) -> str:
        return f" {_PREFIXES[unit[1].lower()]}s "

    name = re.sub(r"(?i)(milli|mi[ck]ro|nano)[ _-]?se[ckg][a-z]*", shorten, name)
    name = re.sub(r"(?<![A-Za-z])([muµμ])S(?:ec(?:ond)?s?)?(?![A-Za-z])", shorten, name)
    name = re.sub(r"(?i)(time|timestamp)(?=([muµμn]s|secs?|min|(?:second|minute|hour)s)(?![a-z]))", r"\1 ", name)
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def has_time_word(name: str) -> bool:
    """Return whether a name contains a word such as "time" or "elapsed"."""
    return bool(_TIME_WORDS & set(words_of(name)))


def is_time(name: str) -> bool:
    """Return whether a column's name says that it holds time, by a word or by being only a symbol, such as `t_ms`."""
    words = words_of(name)
    only_symbols = all(word in _SECONDS or word in ("t", "tm") for word in words) and not re.search(r"\d", name)
    return has_time_word(name) or (bool(words) and only_symbols)


def may_be_time(name: str) -> bool:
    """Return whether a name suggests a time, as `ts` and `offset_ms` do. Such a column is one only if it rises."""
    words = words_of(name)
    return bool(words) and (words[-1] in _SECONDS or bool(_CLOCK_WORDS & set(words)))


def has_other_tick(label: str) -> bool:
    """Return whether a time column counts in a unit of its own, such as `(1/100 s)`, `(10 ms)` or `ticks`."""
    return bool(_OTHER_TICK.search(label)) or ("ticks" in words_of(label) and not time_unit(label))


def is_time_unit(text: str) -> bool:
    """Return whether a header cell is a unit of time, or a clock format such as `hh:mm:ss`."""
    words = words_of(text)
    is_symbol = len(words) == 1 and words[0] in _SECONDS and not re.search(r"\d", text) and not is_other_unit(text)
    return is_symbol or bool(_CLOCK_FORMAT.fullmatch(text))


def time_unit(name: str, unit: str = "") -> float | None:
    """Return the length in seconds of a time column's unit, or None if neither its unit nor its name states one.

    >>> time_unit("Time (min)"), time_unit("t", "ms"), time_unit("time")
    (60.0, 0.001, None)
    """
    if unit == "m" or re.search(r"[(\[]m[)\]]", name):  # a bare "m" means minutes only where a unit is expected
        return _SECONDS["min"]
    words = ([] if ":" in unit else words_of(unit)[:1]) + words_of(name)
    return next((_SECONDS[word] for word in words if word in _SECONDS), None)


def time_unit_within(label: str) -> float | None:
    """Return the unit of time, in seconds, in a label that is not named as a time; None if it has none.

    A word such as "s" or "min" has other meanings, so it counts only at the end.

    >>> time_unit_within("peak_ms_corrected"), time_unit_within("beat (min)"), time_unit_within("the device's marks")
    (0.001, 60.0, None)
    """
    words = words_of(label)
    certain = [word for word in words if word in ("ms", "msec", "µs", "μs", "usec", "sec", "seconds")]
    return next((_SECONDS[word] for word in certain + words[-1:] if word in _SECONDS), None)


def seconds_in(unit: str) -> float:
    """Return the length of a unit of time in seconds.

    Raises:
        ValueError: if the unit is not known.
    """
    if (seconds := time_unit("", unit)) is None:
        raise ValueError(f"its unit of time, {unit!r}, is not known; export it with times in seconds")
    return seconds


def microvolts(unit: str) -> float | None:
    """Return the size of one `unit` in µV, or None if it is not a voltage.

    >>> microvolts("mV"), microvolts("micro Volts"), microvolts("µS")
    (1000.0, 1.0, None)
    """
    unit = re.sub(r"^(µ|μ|mi[ck]ro)[ -]?", "u", unit.strip().lower())
    unit = re.sub(r"^(milli|nano)[ -]?", lambda prefix: _PREFIXES[prefix[1]], unit)
    return _MICROVOLTS.get(re.sub(r"olts?$", "", unit))


def ascii_unit(unit: str) -> tuple[str, float]:
    """Spell a unit as every reader of EDF and WFDB knows it, and return the factor that the values then need.

    >>> ascii_unit("μV"), ascii_unit("millivolts"), ascii_unit("nV"), ascii_unit("kΩ")
    (('uV', 1.0), ('mV', 1.0), ('uV', 0.001), ('kOhm', 1.0))
    """
    if (size := microvolts(unit)) is None:
        return in_ascii(unit), 1.0
    return {1e3: ("mV", 1.0), 1e6: ("V", 1.0)}.get(size, ("uV", size))


def in_ascii(text: str) -> str:
    """Spell text in printable ASCII, without accents. A character that has no such spelling becomes "?"."""
    letters = (letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return re.sub(r"[^ -~]", lambda sign: _IN_ASCII.get(sign[0], "?"), " ".join("".join(letters).split()))


def is_unitless(unit: str) -> bool:
    """Return whether a unit is empty, or says that the values are raw counts or arbitrary units."""
    return not unit.strip() or bool(_UNITLESS.fullmatch(unit.strip()))


def is_other_unit(unit: str) -> bool:
    """Return whether a unit is known to measure something other than a voltage or a time."""
    return bool(_OTHER_UNITS.fullmatch(unit.strip()))


def is_unit(text: str) -> bool:
    """Return whether a header cell is the unit of a channel, and so not its name."""
    is_name = text.lower() in ("", "raw", "count")  # these more often name a column
    return not is_name and (is_unitless(text) or microvolts(text) is not None or is_other_unit(text))


def split_unit(label: str) -> tuple[str, str]:
    """Split a channel's label into its name and its unit. The unit is empty if the label ends in no known unit.

    >>> split_unit("Abdomen 1 [mV]"), split_unit("A_uV"), split_unit("Abdomen (left)")
    (('Abdomen 1', 'mV'), ('A', 'uV'), ('Abdomen (left)', ''))
    """
    found = re.fullmatch(r"(.+?)[ _]*(?:[(\[（]\s*([^()\[\]]+?)\s*[)\]）]|[_/ ]\s*(\w?V|[UuµμMm]v))", label.strip())
    if found and is_unit(unit := found[2] or found[3]):
        return found[1], unit
    return label.strip(), ""
