"""Run the chain on many excerpts: one on each CPU core, or in batches on accelerators."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._runtime import devices
from .._runtime.batches import Batches, map_items
from .._runtime.staging import Call, staged, traced_call
from .._runtime.tracing import is_debugging
from ..chain.detection import Detection
from ..chain.framing import as_frame, as_slots, trimmed
from ..chain.host import on_host
from ..chain.inputs import for_frame
from ..chain.running import Findings, Job, KnownBeats, Steps, run
from ..chain.settings import Settings
from ..chain.types import Frame

Result = TypeVar("Result")
_HELD_SAMPLES = 2**26  # the most that the host reads ahead for one device; with their results they take about 1 GB


class Excerpt(NamedTuple):
    """Up to a segment of a recording, and the sample indices of any beats that are known in it."""

    signals: np.ndarray
    fs: float
    known: KnownBeats = KnownBeats()


def frame_for(excerpt: Excerpt, settings: Settings) -> Frame:
    """The frame that holds an excerpt. Its end may be rounded a sample past a segment's."""
    return Frame.holding(excerpt.signals.shape[1] - 1, excerpt.fs, settings)


def detect_excerpt(excerpt: Excerpt, job: Job, fetuses: int, frame: Frame | None = None) -> Detection:
    """The detection of an excerpt, in float32 and as NumPy arrays."""
    frame = frame or frame_for(excerpt, job.settings)
    framed, units = as_frame(excerpt.signals, frame)
    with on_host():
        known = as_slots(excerpt.known, frame, job.settings)
        detection = jax.device_get(staged(run, for_frame(job, frame), frame, framed, known, static=(fetuses,)))
    return trimmed(detection, excerpt.signals.shape[1], job.settings, units)


def before_the_verdict(examine: Callable[[Call, Job, Findings], Result], excerpt: Excerpt, job: Job) -> Result:
    """Run the chain on an excerpt up to the judge, and return `examine(call, job, findings)` as NumPy arrays."""
    frame = frame_for(excerpt, job.settings)
    signals: Any = as_frame(excerpt.signals, frame)[0]
    maternal = as_slots(excerpt.known, frame, job.settings).maternal

    def program(call: Call, job: Job) -> Result:
        return examine(call, job, Steps(call, job, frame, len(signals)).until_judged(signals, maternal))

    with on_host():
        return jax.device_get(staged(program, for_frame(job, frame)))


def detect_excerpts(excerpts: Iterable[Excerpt], job: Job, fetuses: int) -> Iterator[Detection | Exception]:
    """Yield the detection of each excerpt in order, or the error that it raised. They may come from many recordings.

    A CPU gains nothing from a batch, so each core takes one excerpt. Accelerators and several devices get batches.
    """

    def alone(excerpt: Excerpt) -> Detection | Exception:
        try:
            return detect_excerpt(excerpt, job, fetuses)
        except Exception as error:
            return error

    def shape(excerpt: Excerpt) -> tuple[int, Frame, object]:
        return len(excerpt.signals), frame_for(excerpt, job.settings), jax.tree.structure(excerpt.known)

    if (devices.on_cpu() and len(devices.workers()) == 1) or jax.process_count() > 1 or is_debugging():
        yield from devices.in_threads(alone, excerpts, devices.cores())
        return
    for (leads, frame, _), alike in groupby(excerpts, shape):
        each = 1 if devices.on_cpu() else _power_of_two(_HELD_SAMPLES / (2 * leads * frame.samples))
        first_count = 0  # A short last batch is padded to the first one's size, so that it needs no new program.
        while batch := list(islice(alike, each * len(devices.workers()))):
            first_count = first_count or len(batch)
            try:
                detections = _together(batch, first_count, job, fetuses, frame) if len(batch) > 1 else map(alone, batch)
            except Exception as error:
                warnings.warn(
                    f"a batch of {len(batch)} segments failed, so they are analysed one at a time, which is slower. "
                    f"The cause was {type(error).__name__}: {error}",
                    stacklevel=2,
                )
                detections = map(alone, batch)
            yield from detections


def _power_of_two(least: float) -> int:
    return int(2 ** math.ceil(math.log2(max(least, 1))))


def _together(batch: list[Excerpt], count: int, job: Job, fetuses: int, frame: Frame) -> Iterable[Detection]:
    """Run a batch with the program that suits `count` excerpts. Sizes are powers of two, so that there are few."""
    frames, units = zip(*(as_frame(excerpt.signals, frame) for excerpt in batch), strict=True)
    known = (as_slots(excerpt.known, frame, job.settings) for excerpt in batch)
    items, workers = list(zip(frames, known, strict=True)), len(devices.workers())

    def take(numbers: np.ndarray) -> Any:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *(items[number] for number in numbers))

    with on_host():
        batches = Batches(_batch, (frame, fetuses), for_frame(job, frame), take)
        results = list(batches.run(range(len(items)), batches.fitting_size(workers * _power_of_two(count / workers))))
    rows = (jax.tree.map(itemgetter(row), result) for result in results for row in range(len(result.status)))
    return [
        trimmed(detection, excerpt.signals.shape[1], job.settings, unit)
        for excerpt, unit, detection in zip(batch, units, rows, strict=True)
    ]


def _batch(static: tuple[Frame, int], job: Job, chunk: tuple[jax.Array, KnownBeats]) -> Detection:
    frame, fetuses = static
    return map_items(lambda item: run(traced_call, fetuses, job, frame, *item), chunk)
