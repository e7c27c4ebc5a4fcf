"""`detect`, and the running of many segments: the checks and the plumbing round the chain."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..chain.detection import run
from ..chain.settings import DEFAULTS, RATE, Settings
from ..chain.step1_condition import Frame, frame_of
from ..chain.step8_restore import Detection
from ..core import devices
from ..core.arrays import is_traced
from ..core.checks import as_numbers, require_channels_first
from ..core.method import Method, require_method
from ..core.staging import staged
from ..core.status import Status
from ..methods import gabse

DEFAULT_METHOD = gabse("square")
MIN_RATE, MAX_RATE = 100.0, 20_000.0
MAX_LEADS = 256
_SIDE_BY_SIDE = 16  # segments that an accelerator vmaps


class Job(NamedTuple):
    """What the chain is to do with a recording."""

    method: Method
    settings: Settings
    fetuses: int


def job_of(method: Method | None, settings: Settings, fetuses: Any) -> Job:
    """Check the options."""
    require_method(method := DEFAULT_METHOD if method is None else method)
    if not isinstance(settings, Settings):
        raise ValueError(f"settings must be a pipeline.Settings, not {settings!r}")
    if is_traced(fetuses) or fetuses not in (1, 2):
        raise ValueError(f"fetuses must be 1 or 2, not {fetuses!r}")
    return Job(method, settings, int(fetuses))


def check_layout(leads: int, samples: int | None, fs: Any, settings: Settings) -> float:
    """Refuse a rate, a length or a number of leads that cannot be a recording's."""
    if is_traced(fs):
        raise ValueError("fs fixes shapes, so it cannot be traced; close over it, or name it in static_argnums")
    rate = None if fs is None or isinstance(fs, str) else as_numbers(fs, "fs")
    if rate is None or rate.ndim or not MIN_RATE <= rate <= MAX_RATE:
        raise ValueError(f"fs = {fs!r} makes no sense: the sampling rate must be from {MIN_RATE:g} to {MAX_RATE:g} Hz")
    if samples is not None and not is_traced(settings.min_duration) and samples < settings.min_duration * rate:
        raise ValueError(
            f"the recording is too short: {samples} samples at {rate:g} Hz last {samples / rate:.3g} s, "
            f"and at least {settings.min_duration:g} s are needed"
        )
    if leads > MAX_LEADS:
        raise ValueError(f"there are {leads} leads, and the limit is {MAX_LEADS}; signals are (channels, samples)")
    return float(rate)


def check_recording(signals: Any, fs: Any, settings: Settings) -> tuple[Any, float]:
    """Refuse what cannot be a recording. One lead may be given as a vector."""
    x = as_numbers(signals, "signals")
    x = x[None] if x.ndim == 1 else x
    require_channels_first(x.shape, "signals")
    return x, check_layout(len(x), None if is_traced(x) else x.shape[1], fs, settings)


def nothing_measured(any_number: bool) -> ValueError:
    """The error for a recording without one live lead."""
    cause = "flat (constant) or missing" if any_number else "missing (NaN)"
    return ValueError(f"every lead is {cause} throughout, so there is nothing to analyse; check the recording")


def as_frame(x: np.ndarray, frame: Frame, dtype: Any = np.float32) -> tuple[np.ndarray, np.ndarray]:
    """Samples padded to a frame, and each lead's unit. Extreme units and offsets are taken out, to fit the type."""
    framed, units = np.full((len(x), frame.samples), np.nan, dtype), np.ones(len(x))
    for lead, row in enumerate(x):
        some = row[:: len(row) // 256 + 1].astype(float)
        some = some[np.isfinite(some)]
        if some.size and (size := np.ptp(some)) and not max(1e-12, 1e-3 * abs(some[0])) < size < 1e12:
            units[lead] = 2.0 ** np.round(np.log2(size))
            row = (row - some[0]) / units[lead]
        with np.errstate(over="ignore"):
            framed[lead, : len(row)] = row
    return framed, units


def trimmed(seen: Detection, samples: int, units: Any = None) -> Detection:
    """The detection of a frame, cut to the recording that it holds and back in its units."""

    def scaled(leads: Any) -> Any:
        if units is None or np.all(units == 1):
            return leads
        return leads * units[:, None].astype(leads.dtype if np.all(np.abs(np.log10(units)) < 25) else float)

    return replace(
        seen,
        source=seen.source[:samples],
        fetal_ecg=scaled(seen.fetal_ecg[:, :samples]),
        average_beat=scaled(seen.average_beat),
        quality=seen.quality[: math.ceil(samples / seen.fs)],
        loss=seen.loss[:samples],
        evidence=seen.evidence[: math.ceil(samples / seen.fs * RATE)],
        twin=seen.twin and trimmed(seen.twin, samples, units),
    )


def detect(
    signals: Any, fs: float, *, method: Method | None = None, settings: Settings = DEFAULTS, fetuses: int = 1
) -> Detection:
    """Find the fetal and maternal beats of a recording. Pure: it works under ``jit``, ``vmap`` and ``grad``.

    The whole recording is one frame, of at least ``settings.segment`` seconds; `analyze` cuts up a long one.
    Derivatives hold the discrete choices fixed: which samples are valid, and where the beats are.

    Args:
        signals: ``(leads, samples)`` in any units, with NaN for missing samples and for padding.
        fs: the sampling rate, at least 100 Hz. It cannot be traced.
        method: the extractor of the delay sweep; ``gabse("square")`` by default.
        settings: the chain's constants.
        fetuses: 2 also looks for a twin.

    Raises:
        ValueError: if the recording is too short, all flat or all missing. Under a transformation that is a ``status``.

    >>> import fecg_jax as fj
    >>> made = fj.simulate.abdominal(0, duration=20)
    >>> seen = fj.detect(made.signals, made.fs)
    >>> bool(seen.found), bool(fj.metrics.score_slots(seen.fetal_slots, made.fetal_slots, made.fs).f1 > 0.98)
    (True, True)
    """
    job = job_of(method, settings, fetuses)
    x, fs = check_recording(signals, fs, settings)
    frame, dtype = frame_of(x.shape[1], fs, settings), jnp.result_type(float)
    framed: Any
    if is_traced(x):
        units, framed = (
            None,
            jnp.pad(x.astype(dtype), ((0, 0), (0, frame.samples - x.shape[1])), constant_values=np.nan),
        )
    else:
        framed, units = as_frame(x, frame, dtype)
    if not devices.eager((framed, job[:2])):
        return trimmed(_traced(job.fetuses, framed, frame, job.method, in_precision(settings)), x.shape[1], units)
    seen = jax.device_get(_staged(job, framed, frame))
    if seen.status == Status.NO_SIGNAL:
        raise nothing_measured(bool(np.isfinite(x).any()))
    return jax.device_put(trimmed(seen, x.shape[1], units))


def in_precision(settings: Any) -> Any:
    """Every number of some settings as an array of the working type, so that its type never causes a compilation."""
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if is_traced(leaf) else np.asarray(leaf, dtype), settings)


_traced = jax.jit(partial(run, lambda step, *given: step(*given)), static_argnums=0)


def _staged(job: Job, x: Any, frame: Frame) -> Detection:
    return staged(run, x, frame, job.method, in_precision(job.settings), static=(job.fetuses,))


def detect_segment(x: np.ndarray, fs: float, job: Job) -> Detection:
    """The detection of up to a segment, in float32 and as NumPy arrays."""
    frame = frame_of(0, fs, job.settings)
    framed, units = as_frame(x, frame)
    with jax.enable_x64(False):
        return trimmed(jax.device_get(_staged(job, framed, frame)), x.shape[1], units)


def detect_segments(segments: Iterable[tuple[np.ndarray, float]], job: Job) -> Iterator[Detection]:
    """`detect_segment` for each ``(samples, fs)`` in turn, which may come from many recordings.

    A CPU gains nothing from a batch, and takes a segment on each core. Accelerators and several devices get batches.
    """
    if (devices.on_cpu() and jax.device_count() == 1) or jax.process_count() > 1:
        yield from devices.in_threads(
            lambda segment: detect_segment(segment[0], segment[1], job), segments, devices.cores()
        )
        return
    width = 1 if devices.on_cpu() else _SIDE_BY_SIDE
    size = width * jax.device_count()
    for (_, fs), alike in groupby(segments, lambda segment: (len(segment[0]), segment[1])):
        frame = frame_of(0, fs, job.settings)
        while batch := [x for x, _ in islice(alike, size)]:
            frames, units = zip(*(as_frame(x, frame) for x in batch), strict=True)
            chunk = np.stack(frames + frames[-1:] * (size - len(batch)))
            with jax.enable_x64(False):
                shared = job.method, in_precision(job.settings)
                (seen,) = devices.spread(_batch, (frame, job.fetuses, width), shared, [chunk])
            for i, x in enumerate(batch):
                yield trimmed(jax.tree.map(lambda field, i=i: field[i], seen), x.shape[1], units[i])


def _batch(static: tuple[Frame, int, int], shared: tuple[Method, Settings], chunk: jax.Array) -> Detection:
    frame, fetuses, width = static
    return devices.map_items(lambda shared, x: _traced(fetuses, x, frame, *shared), width, shared, chunk)
