"""The text exports of particular devices, whose headers state what the general reader would have to infer.

Each function is given a file's first lines, and returns None if the file is not of its kind.
"""

import json
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from ..recordings.cells import is_value
from ..recordings.gaps import pause_samples
from ..recordings.units import seconds_in
from .counters import Placer
from .layout import TableLayout, split

Rows = Callable[[Iterator[str], list[str]], Iterator[str]]


class Dialect(NamedTuple):
    """A device's table. `rows` converts the file's lines to those that `layout` describes, and may add `notes`."""

    layout: TableLayout
    rows: Rows
    notes: list[str]


def _dialect(
    separator: str, skip: int, names: list[str], units: list[str], rate: float | None, rows: Rows | None = None
) -> Dialect:
    """Build a `Dialect`. A column without a name is not read."""
    layout = TableLayout(separator, skip, list(map(bool, names)), names, units, rate, ())
    return Dialect(layout, rows or (lambda lines, _: lines), [])


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _separator(line: str) -> str:
    return next((mark for mark in "\t;," if mark in line), " ")


def openbci(head: list[str]) -> Dialect | None:
    """Recognise OpenBCI. Its times are those of arrival at the computer, so its counter shows the lost rows."""
    if not re.match(r"%\s*OpenBCI", head[0], re.IGNORECASE):
        return None
    skip = next((i for i, line in enumerate(head) if is_value(line.split(",")[0].strip())), len(head) - 1)
    title, width = "".join(head[:skip]), len(split(head[skip], ","))
    rate, count = (re.search(rf"{name}\s*=\s*([\d.]+)", title, re.IGNORECASE) for name in ("Sample Rate", "channels"))
    names = split(head[skip - 1], ",")
    if head[skip - 1].startswith("%"):  # early versions name no columns; three of motion and the times follow the leads
        times = sum(bool(re.search(r":|^\d{12}", cell)) for cell in split(head[skip], ","))
        names = ["Sample Index", *(f"EXG Channel {i}" for i in range(int(count[1]) if count else width - 4 - times))]
    units = ["uV" if re.match("E[XEC]G", name) else "" for name in names] + [""] * (width - len(names))
    counted, leads = bool(re.match("(?i)sample.?index", names[0])), sum(map(bool, units))
    names = [re.sub(r"(?i)^(Sample.?Index|Timestamp|Analog).*", "", name) for name in names] + [""] * (
        width - len(names)
    )
    fs = float(rate[1]) if rate else None

    def rows(lines: Iterator[str], notes: list[str]) -> Iterator[str]:
        yield from islice(lines, skip)
        first = next(lines, "")
        # The program may write a row of zeros as it starts.
        is_blank = all(re.fullmatch(r"-?0(\.0*)?", cell) for cell in split(first, ",")[: leads + 1])
        placer = Placer(head[skip + is_blank :], fs, ganglion="ganglion" in title.lower())
        yield from placer.rows(lines if is_blank else chain([first], lines), notes)

    return _dialect(",", skip, names, units, fs, rows if counted else None)


def opensignals(head: list[str]) -> Dialect | None:
    """Recognise OpenSignals. A line of JSON lists the columns of each device; the labelled ones are its inputs."""
    at = next((i for i, line in enumerate(head[:-3][:9]) if re.match(r"#\s*OpenSignals", line)), None)
    if at is None or not head[at + 1].startswith("# {"):
        return None
    described = json.JSONDecoder().raw_decode(head[at + 1].lstrip("# "))[0]
    devices = sorted(described.values(), key=lambda device: device.get("position", 0))
    names: list[str] = []
    for device in devices:
        labels = device["label"]
        sensors = [*device.get("sensor", ()), *[""] * len(labels)]
        inputs = [
            label if kind in ("", "RAW") else f"{label} {kind}" for label, kind in zip(labels, sensors, strict=False)
        ]
        others = [name if name == "nSeq" and not names else "" for name in device["column"][: -len(inputs)]]
        names += others + inputs
    skip = next((i for i, line in enumerate(head) if i > at and not line.startswith("#")), at)
    return _dialect(_separator(head[skip]), skip, names, [""] * len(names), float(devices[0]["sampling rate"]))


def acqknowledge(head: list[str]) -> Dialect | None:
    """Recognise AcqKnowledge.

    Its header has a title, the interval, the number of channels, a name and a unit for each, the column headings,
    and a row of lengths.
    """
    at = next((i for i, line in enumerate(head[:3]) if re.match(r"\s*[\d.,eE+-]+ \w+/sample", line)), None)
    if at is None or not (count := re.match(r"\s*(\d+) channels?", "".join(head[at + 1 : at + 2]))):
        return None
    interval, unit = head[at].split("/")[0].split()
    skip = at + 2 + 2 * int(count[1])
    names, units = ([line.strip(" \t\r\n,;") for line in head[at + first : skip : 2]] for first in (2, 3))
    separator = _separator(head[skip])
    timed = not split(head[skip], separator)[0].upper().startswith("CH")
    lengths = split(head[skip + 1], separator)
    has_lengths = all(re.fullmatch(r"\d+( samples)?", cell) for cell in lengths if cell) and (
        not lengths[0] if timed else len(set(filter(None, lengths))) == 1
    )
    rate = float(f"{1 / (_number(interval) * seconds_in(unit)):.5g}")
    names = [name or str(i + 1) for i, name in enumerate(names)]
    return _dialect(separator, skip + 1 + has_lengths, [""] * timed + names, [""] * timed + units, rate)


def labchart(head: list[str]) -> Dialect | None:
    """Recognise LabChart. Each block has its own `Name=` lines, and a row may end in a comment after `#`."""
    if not head[0].startswith("Interval="):
        return None
    separator, skip = _separator(head[0]), next((i for i, line in enumerate(head) if not re.match(r"\w+=", line)), 0)

    def fields(lines: list[str]) -> dict[str, list[str]]:
        cells = (split(line.replace("=", separator, 1).rstrip(" \t\r\n"), separator) for line in lines)
        return {row[0]: row[2:] if row[1:2] == [""] else row[1:] for row in cells}

    def format_of(header: dict[str, list[str]]) -> tuple[float, list[str], list[str]]:
        interval, unit = header["Interval"][0].split()[:2]
        ranges = ["".join(cell.split()[-1:]) for cell in header.get("Range", ())]
        names = header.get("ChannelTitle") or [str(i + 1) for i in range(len(ranges))]
        stated = [*header.get("UnitName", ()), *[""] * len(names)]
        units = [own.strip("*") or other for own, other in zip(stated, [*ranges, *[""] * len(names)], strict=False)]
        return float(f"{1 / (_number(interval) * seconds_in(unit)):.5g}"), names, units[: len(names)]

    def began(header: dict[str, list[str]]) -> float:
        return 86_400 * _number(header.get("ExcelDateTime", ["nan"])[0])

    def values(line: str) -> str:
        return line if "#" not in line else line[: line.index("#")].rstrip(f" {separator}") + "\n"

    rate, names, units = form = format_of(first := fields(head[:skip]))
    extra = len(split(values(head[skip]).rstrip(), separator)) - len(names)

    def rows(lines: Iterator[str], notes: list[str]) -> Iterator[str]:
        yield from islice(lines, skip)
        header: list[str] = []
        count, start = 0, began(first)
        for line in lines:
            if re.match(r"\w+=", line):
                header.append(line)
                continue
            if header:
                if format_of(block := fields(header)) != form:
                    raise ValueError("its blocks differ in their rates, channels or units; export them one by one")
                skipped = pause_samples(began(block) - start - count / rate, count / rate, rate, notes)
                yield from [separator.join(["NaN"] * (extra + len(names))) + "\n"] * skipped
                header, count = [], count + skipped
                start = began(block) - count / rate
            count += bool(line.strip())
            yield values(line)

    return _dialect(separator, skip, [""] * extra + names, [""] * extra + units, rate, rows)


DIALECTS = (openbci, opensignals, acqknowledge, labchart)
