"""Find the lost rows of an OpenBCI file, from its sample counter and the times at which the rows arrived.

The counter wraps around, so it gives the number of lost rows except for whole turns. The clock gives the turns. Rows
arrive in bursts, but none arrives before it is measured, so the smallest delay stays constant until rows are lost.
A computer that only stalls catches up again.
"""

import math
from collections import deque
from collections.abc import Iterator
from itertools import groupby, islice

import numpy as np

from ..recordings.recording import require_within_limit

_CYTON_TURN, _GANGLION_TURN, _GANGLION_PACKETS = 256, 201, 100
_SETTLING = 2.0  # seconds of rows over which the least delay in arrival is measured
_UNIX_SECONDS = 1e9, 1e10  # between 2001 and 2286; values a thousand times larger are milliseconds


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _counter(line: str) -> float:
    return _number(line.partition(",")[0])


class Placer:
    """Inserts a blank row for each lost one.

    The first rows show how the counter runs: a Daisy board's goes up in twos, and a Ganglion's every second row.
    """

    def __init__(self, head: list[str], fs: float | None, ganglion: bool) -> None:
        counts = [count for count in map(_counter, head) if math.isfinite(count)]
        runs = [(count, len(list(rows))) for count, rows in groupby(counts)]
        steps = [step for step in np.diff([count for count, _ in runs]) if step > 0]
        self.repeat, self.stride = (int(np.median(some or [1])) or 1 for some in ([rows for _, rows in runs], steps))
        self.turn = (
            _GANGLION_PACKETS
            if self.repeat == 2
            else _GANGLION_TURN
            if ganglion and max(counts, default=0) < _GANGLION_TURN
            else _CYTON_TURN
        )
        self.fs, self.blank = fs, ",".join(["NaN"] * len(head[0].split(","))) + "\n" if head else ""
        cells = list(map(_number, head[-1 if len(head) < 3 else 1].split(","))) if head else []
        clocks = [
            (i, unit)
            for i, cell in enumerate(cells)
            for unit in (1, 1e-3)
            if _UNIX_SECONDS[0] < cell * unit < _UNIX_SECONDS[1]
        ]
        self.clock = clocks[-1] if clocks and fs else None

    def rows(self, lines: Iterator[str], notes: list[str]) -> Iterator[str]:
        """Yield the lines, with a row of NaN for each that was lost, and add a warning to `notes`."""
        ahead: deque[str] = deque()
        delays: deque[float] = deque(maxlen=round(_SETTLING * (self.fs or 1)) + 1)
        last, seen, place, missing, first = math.nan, 0, 0, 0, 0
        while (line := ahead.popleft() if ahead else next(lines, None)) is not None:
            count, lost = _counter(line), 0
            if math.isfinite(count) and (self.repeat == 1 or count):  # a Ganglion's single row 0 is not counted
                if math.isfinite(last):
                    lost = self._by_counter((count - last) % self.turn, seen)
                    lost = max(lost + self._whole_turns(line, ahead, lines, place + lost, delays), 0)
                seen, last = (seen + 1 if count == last else 1 if math.isfinite(last) else self.repeat), count
            if lost:
                require_within_limit((place + lost) * self.blank.count(","))
                yield from (self.blank for _ in range(lost))
                first, missing = first if missing else place, missing + lost
            yield line
            place += lost
            if math.isfinite(delay := self._delay(line, place)):
                delays.append(delay)
            place += math.isfinite(count)
        if missing:
            notes.append(f"{missing} rows are missing, the first after row {first}; they are left as a gap")

    def _by_counter(self, step: float, seen: int) -> int:
        if not step:
            return 0 if self.repeat > 1 else -1
        return (max(round(step / self.stride), 1) - 1) * self.repeat + max(self.repeat - seen, 0)

    def _delay(self, line: str, place: int) -> float:
        """Return by how many rows a line's time of arrival is later than its place in the recording."""
        if not (self.clock and self.fs):
            return math.nan
        column, unit = self.clock
        return _number("".join(line.split(",")[column : column + 1])) * unit * self.fs - place

    def _whole_turns(self, line: str, ahead: deque[str], lines: Iterator[str], place: int, delays: deque[float]) -> int:
        turn = self.turn * self.repeat // self.stride
        if not delays or not (jump := self._delay(line, place) - delays[-1]) > turn / 4:
            return 0
        require_within_limit(jump)
        ahead.extend(islice(lines, max(round(jump) + (delays.maxlen or 0) - len(ahead), 0)))
        later = [self._delay(one, place + i) for i, one in enumerate([line, *ahead])]
        return max(round((np.nanmin(later) - min(delays)) / turn), 0) * turn
