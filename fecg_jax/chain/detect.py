"""`detect`: a recording to beats, as one pure function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..core.method import Method
from ..core.status import Status
from ..runtime import devices
from ..runtime.staging import staged, traced_call
from ..runtime.tracing import is_traced
from .chain import Chain
from .detection import Detection
from .framing import as_frame, as_maternal_slots, trimmed
from .inputs import check_maternal_beats, check_recording, for_frame, job_of, nothing_measured
from .running import run
from .settings import DEFAULTS, Settings
from .types import Frame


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
