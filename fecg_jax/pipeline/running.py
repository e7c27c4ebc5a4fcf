"""`detect`, and the running of many segments: the plumbing round the chain."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from ..chain.detection import Detection
from ..chain.order import Chain, Job, run
from ..chain.rhythm.beats import EMPTY
from ..chain.rhythm.hsmm import slots_for
from ..chain.settings import DEFAULTS, RATE, Settings
from ..chain.types import Frame
from ..core import devices
from ..core.arrays import is_traced
from ..core.method import Method
from ..core.staging import staged, traced_call
from ..core.status import Status
from .inputs import check_maternal_beats, check_recording, for_frame, job_of, nothing_measured

_PROBES = 256  # samples of a lead that give its size
_PLAIN_SIZES = 1e-12, 1e12  # whose squares float32 holds
_LEAST_SWING = 1e-3  # of a lead's offset, beneath which float32 would lose the signal's digits
_FLOAT32_DECADES = 25  # of a unit in which float32 can hold the results
BYTES_PER_SAMPLE = 800  # of the chain at its peak, for each lead at `RATE`: twice what bench/counts.py finds for four
_MOST_SIDE_BY_SIDE = 64


class Excerpt(NamedTuple):
    """Up to a segment of a recording, and the samples of her beats in it if they are known."""

    signals: np.ndarray
    fs: float
    maternal: np.ndarray | None = None


def detect(
    signals: ArrayLike,
    fs: float,
    *,
    method: Method | None = None,
    settings: Settings = DEFAULTS,
    fetuses: int = 1,
    chain: Chain | None = None,
    maternal_beats: ArrayLike | None = None,
) -> Detection:
    """Find the fetal and maternal beats of a recording. Pure: it works under ``jit``, ``vmap`` and ``grad``.

    The whole recording is one frame; `analyze` cuts up a long one. Derivatives hold the discrete choices fixed: which
    samples are valid, and where the beats are.

    Args:
        signals: ``(leads, samples)`` in any units, with NaN for missing samples and for padding.
        fs: the sampling rate, at least 100 Hz. It cannot be traced.
        method: the extractor of the delay sweep; ``gabse("square")`` by default.
        settings: the chain's constants.
        fetuses: 2 also looks for a twin.
        chain: the steps, if any is your own.
        maternal_beats: her beats' sample indices, which may be padded with −1. None at all say that the signals hold
            no mother.

    Raises:
        ValueError: if the recording is too short, all flat or all missing. Under a transformation that is a ``status``.

    >>> import fecg_jax as fj
    >>> made = fj.simulate.abdominal(0)
    >>> seen = fj.detect(made.signals, made.fs)
    >>> bool(seen.found), bool(fj.metrics.score_slots(seen.fetal_slots, made.fetal_slots, made.fs).f1 > 0.98)
    (True, True)
    """
    job = job_of(chain, method, settings, fetuses)
    x, fs = check_recording(signals, fs, settings)
    hers = None if maternal_beats is None else check_maternal_beats(maternal_beats, x.shape[1], fs, settings)
    frame, dtype = Frame.holding(x.shape[1], fs, settings), jnp.result_type(float)
    framed: Any
    if is_traced(x):
        padding = (0, 0), (0, frame.samples - x.shape[1])
        framed, units = jnp.pad(x.astype(dtype), padding, constant_values=np.nan), None
    else:
        framed, units = as_frame(x, frame, dtype)
    given = for_frame(job, frame), frame, framed, as_maternal_slots(hers, frame, settings, dtype)
    if devices.transformed():
        return trimmed(run(traced_call, fetuses, *given), x.shape[1], settings, units)
    seen = jax.device_get(staged(run, *given, static=(fetuses,)))
    if seen.status == Status.NO_SIGNAL:
        raise nothing_measured(bool(np.isfinite(x).any()))
    return jax.device_put(trimmed(seen, x.shape[1], settings, units))


def as_frame(x: np.ndarray, frame: Frame, dtype: DTypeLike = np.float32) -> tuple[np.ndarray, np.ndarray]:
    """Samples padded to a frame, and each lead's unit. Extreme units and offsets are taken out, to fit the type."""
    framed, units = np.empty((len(x), frame.samples), dtype), np.ones(len(x))
    framed[:, x.shape[1] :] = np.nan
    for lead, row in enumerate(x):
        some = row[:: len(row) // _PROBES + 1].astype(float)
        some = some[np.isfinite(some)]
        size = np.ptp(some) if some.size else 0
        if size and not max(_PLAIN_SIZES[0], _LEAST_SWING * abs(some[0])) < size < _PLAIN_SIZES[1]:
            units[lead] = 2.0 ** np.round(np.log2(size))
            row = (row - some[0]) / units[lead]
        with np.errstate(over="ignore"):
            framed[lead, : len(row)] = row
    return framed, units


def as_maternal_slots(samples: Any, frame: Frame, settings: Settings, dtype: DTypeLike = np.float32) -> Any:
    """Her beats as the chain takes them, from sample indices among which negative ones are padding."""
    if samples is None:
        return None
    arrays, slots = jnp if is_traced(samples) else np, slots_for(frame.wide // 2, settings.maternal)
    seconds = arrays.where(samples >= 0, samples.astype(dtype) / frame.rate, EMPTY)
    return arrays.sort(arrays.pad(seconds, (0, slots), constant_values=EMPTY))[:slots].astype(dtype)


def trimmed(seen: Detection, samples: int, settings: Settings, units: np.ndarray | None = None) -> Detection:
    """The detection of a frame, cut to the recording that it holds and back in its units.

    A strip gets as many slots as a segment, so that the detections of both can be stacked.
    """
    arrays, length = jnp if is_traced(seen) else np, round(settings.padded((samples - 1) / seen.fs) * RATE)

    def scaled(leads: jax.Array) -> jax.Array:
        if units is None or np.all(units == 1):
            return leads
        fitting = np.all(np.abs(np.log10(units)) < _FLOAT32_DECADES)
        return leads * units[:, None].astype(leads.dtype if fitting else float)

    def slots(values: jax.Array, count: int, fill: int) -> jax.Array:
        return arrays.concatenate([values, arrays.full(max(count - len(values), 0), fill, values.dtype)])

    return replace(
        seen,
        fetal_slots=slots(seen.fetal_slots, slots_for(length, settings.fetal), -1),
        maternal_slots=slots(seen.maternal_slots, slots_for(length, settings.maternal), -1),
        confidence=slots(seen.confidence, slots_for(length, settings.fetal), 0),
        source=seen.source[:samples],
        fetal_ecg=scaled(seen.fetal_ecg[:, :samples]),
        average_beat=scaled(seen.average_beat),
        quality=seen.quality[: math.ceil(samples / seen.fs)],
        loss=seen.loss[:samples],
        evidence=seen.evidence[: math.ceil(samples / seen.fs * RATE)],
        twin=seen.twin and trimmed(seen.twin, samples, settings, units),
    )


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
