"""Analyse files in constant memory. One file's segments follow the previous file's directly, so no core is idle."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.analyze import detected, excerpt_of
from ..analysis.assembly import Assembly
from ..analysis.excerpts import Excerpt
from ..analysis.segments import Cutter, Segment
from ..chain.inputs import check_layout
from ..chain.running import Job
from ..io.reader import Source
from ..io.recordings.leads import require_ecg
from ..io.recordings.recording import Recording
from .spool import Spool


@dataclass
class Task:
    """One file. It has a `source` if there is work to do, and `streamed` gives it an `assembly` or an `error`."""

    path: Path
    source: Source | None = None
    error: Exception | None = None
    assembly: Assembly | None = None


def streamed(
    tasks: Iterable[Task], job: Job, fetuses: int, scratch: Path, progress: Callable[[Path, float, float], None]
) -> Iterator[Task]:
    """Yield the tasks in order, each as soon as all its segments have been analysed."""
    waiting: deque[Task] = deque()

    def work() -> Iterator[tuple[Task, Segment, Excerpt]]:
        for task in tasks:
            waiting.append(task)
            if source := task.source:
                try:
                    require_ecg(source.names, source.units, source.fs)
                    check_layout(len(source.names), None, source.fs, job.settings)
                    task.assembly = Assembly(source.fs, fetuses, partial(Spool, scratch))
                    for segment in Cutter(source.fs, job.settings).all_of(source.blocks()):
                        check_layout(
                            len(source.names), segment.start + segment.signals.shape[1], source.fs, job.settings
                        )
                        yield task, segment, excerpt_of(segment, source.fs)
                except Exception as error:  # an error in one file must not stop the others
                    task.error = error

    for task, segment, detection in detected(work(), job, fetuses):
        while waiting[0] is not task:
            yield waiting.popleft()
        assert task.source and task.assembly
        try:
            if isinstance(detection, Exception):
                raise detection
            if not task.error:
                task.assembly.add(segment, detection)
        except Exception as error:
            task.error = task.error or error
        progress(task.path, segment.until / task.source.fs, task.source.seconds)
    yield from waiting


class _Unread:
    """Stands in for a source's signals. A report shows one slice of them, so the file is read again only that far."""

    def __init__(self, source: Source) -> None:
        self.source = source

    def __getitem__(self, index: tuple[Any, slice]) -> np.ndarray:
        (leads, time), parts, at = index, [], 0
        for block in self.source.blocks():
            parts.append(block[leads, max(time.start - at, 0) : time.stop - at].copy())
            if (at := at + block.shape[1]) >= time.stop:
                break
        return np.concatenate(parts, axis=1)


def as_recording(source: Source, uterine: bool) -> Recording:
    """Describe a source that has been read to its end, for `save`."""
    signals: Any = _Unread(source)
    pressure = source.uterine() if uterine else None
    return Recording(signals, source.fs, source.names, source.units, source.left_out, source.warnings, pressure)
