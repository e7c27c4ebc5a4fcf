"""Run the chain on many excerpts: one on each CPU core, or in batches on accelerators."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from ..chain.detection import Detection
from ..chain.framing import as_frame, as_maternal_slots, trimmed
from ..chain.inputs import for_frame
from ..chain.running import Findings, Job, Steps, run
from ..chain.settings import Settings
from ..chain.types import Frame
from ..runtime import devices
from ..runtime.staging import Call, staged, traced_call

Result = TypeVar("Result")
BYTES_PER_SAMPLE = 800  # of the chain at its peak, for each lead at `RATE`: twice what bench/counts.py finds for four
_MOST_SIDE_BY_SIDE = 64


class Excerpt(NamedTuple):
    """Up to a segment of a recording, and the samples of her beats in it if they are known."""

    signals: np.ndarray
    fs: float
    maternal: np.ndarray | None = None


def frame_for(excerpt: Excerpt, settings: Settings) -> Frame:
    """The frame that holds an excerpt. Its end may be rounded a sample past a segment's."""
    return Frame.holding(excerpt.signals.shape[1] - 1, excerpt.fs, settings)


def detect_excerpt(excerpt: Excerpt, job: Job, fetuses: int, frame: Frame | None = None) -> Detection:
    """The detection of an excerpt, in float32 and as NumPy arrays."""
    frame = frame or frame_for(excerpt, job.settings)
    framed, units = as_frame(excerpt.signals, frame)
    with jax.enable_x64(False):
        hers = as_maternal_slots(excerpt.maternal, frame, job.settings)
        seen = jax.device_get(staged(run, for_frame(job, frame), frame, framed, hers, static=(fetuses,)))
    return trimmed(seen, excerpt.signals.shape[1], job.settings, units)


def before_the_verdict(examine: Callable[[Call, Job, Findings], Result], excerpt: Excerpt, job: Job) -> Result:
    """Run the chain on an excerpt up to the judge, and return `examine(call, job, findings)` as NumPy arrays."""
    frame = frame_for(excerpt, job.settings)
    signals, maternal = as_frame(excerpt.signals, frame)[0], as_maternal_slots(excerpt.maternal, frame, job.settings)

    def program(call: Call, job: Job) -> Result:
        return examine(call, job, Steps(call, job, frame, len(signals)).until_judged(signals, maternal))

    with jax.enable_x64(False):
        return jax.device_get(staged(program, for_frame(job, frame)))


def detect_excerpts(excerpts: Iterable[Excerpt], job: Job, fetuses: int) -> Iterator[Detection | Exception]:
    """`detect_excerpt` for each in turn, or the error that it raised. The excerpts may come from many recordings.

    A CPU gains nothing from a batch, and takes an excerpt on each core. Accelerators and several devices get batches.
    """

    def alone(excerpt: Excerpt) -> Detection | Exception:
        try:
            return detect_excerpt(excerpt, job, fetuses)
        except Exception as error:
            return error

    if (devices.on_cpu() and len(devices.workers()) == 1) or jax.process_count() > 1:
        yield from devices.in_threads(alone, excerpts, devices.cores())
        return
    for (leads, frame, _), alike in groupby(
        excerpts, lambda excerpt: (len(excerpt.signals), frame_for(excerpt, job.settings), excerpt.maternal is None)
    ):
        while batch := list(islice(alike, batch_width(leads, frame) * len(devices.workers()))):
            try:
                yield from list(_together(batch, job, fetuses, frame)) if len(batch) > 1 else map(alone, batch)
            except Exception:
                yield from map(alone, batch)  # which says whose error it is


def batch_width(leads: int, frame: Frame) -> int:
    """How many frames a device takes side by side: the most, of the powers of two, that its memory holds."""
    fitting = devices.work_space() // (BYTES_PER_SAMPLE * leads * frame.wide // 2)
    return 1 if devices.on_cpu() else min(2 ** int(math.log2(max(fitting, 1))), _MOST_SIDE_BY_SIDE)


def _together(batch: list[Excerpt], job: Job, fetuses: int, frame: Frame) -> Iterator[Detection]:
    """A batch is filled up to a power of two on each device, so few sizes are compiled and under half is wasted."""
    width = 2 ** math.ceil(math.log2(math.ceil(len(batch) / len(devices.workers()))))
    frames, units = zip(*(as_frame(excerpt.signals, frame) for excerpt in batch), strict=True)
    items = [
        (x, as_maternal_slots(excerpt.maternal, frame, job.settings)) for x, excerpt in zip(frames, batch, strict=True)
    ]
    items += items[-1:] * (width * len(devices.workers()) - len(batch))
    with jax.enable_x64(False):
        chunk = jax.tree.map(lambda *leaves: np.stack(leaves), *items)
        (seen,) = devices.spread(_batch, (frame, fetuses, width), for_frame(job, frame), [chunk])
    for i, excerpt in enumerate(batch):
        yield trimmed(jax.tree.map(lambda field, i=i: field[i], seen), excerpt.signals.shape[1], job.settings, units[i])


def _batch(static: tuple[Frame, int, int], job: Job, chunk: tuple[jax.Array, jax.Array | None]) -> Detection:
    frame, fetuses, width = static
    return devices.map_items(lambda job, item: run(traced_call, fetuses, job, frame, *item), width, job, chunk)
