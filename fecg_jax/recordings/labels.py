"""What the label of a column says: its words, its unit, and whether it holds time."""

import re

_UNITS = {
    3600.0: "h hr hour hours",
    60.0: "min mins minute minutes",
    1.0: "s sec secs second seconds",
    1e-3: "ms msec msecs millis millisec millisecs millisecond milliseconds",
    1e-6: "us µs μs usec µsec microsec microsecond microseconds",
    1e-9: "ns nsec nanosec nanoseconds",
}
SECONDS = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}
TIME_WORDS = {"time", "times", "timestamp", "timestamps", "datetime", "elapsed", "zeit", "temps", "tiempo", "tempo"}


def is_time_unit(text: str) -> bool:
    """Whether a header cell is a unit of time, or a clock format."""
    return text.lower() in SECONDS or bool(
        re.fullmatch(r"\[?(h+:)?m+:s+([.,]\w+)?( [dmy/]+)?\]?|samples?", text, re.IGNORECASE)
    )


def seconds_in(unit: str) -> float:
    """How long a unit of time is."""
    if unit.lower() not in SECONDS:
        raise ValueError(f"its unit of time, {unit!r}, is not known")
    return SECONDS[unit.lower()]


def words_of(name: str) -> list[str]:
    """In lower case, however they were joined."""
    return re.findall(
        r"[^\W\d_]+",
        re.sub(
            r"(?<=[a-z])(?=[A-Z])",
            " ",
            re.sub(r"(?i)(milli|micro|nano)[ _]?sec", lambda unit: f"{unit[1].lower()}sec", name),
        ).lower(),
    )


def is_time(name: str) -> bool:
    """Whether a column's name says that it holds time."""
    words = words_of(name)
    bare = bool(words) and not re.search(r"\d", name) and all(word in SECONDS or word in ("t", "tm") for word in words)
    return bare or bool(TIME_WORDS & set(words))


def split_unit(label: str) -> tuple[str, str]:
    """A name, and the unit in brackets after it."""
    found = re.fullmatch(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]", label.strip())
    return (found[1], found[2].strip()) if found else (label.strip(), "")
