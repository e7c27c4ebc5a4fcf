"""`detect`: find the beats of a recording with one pure function."""

import jax
import numpy as np
from jax.typing import ArrayLike

from .._runtime.staging import staged
from .._runtime.tracing import is_traced
from ..bse.core.method import Method
from ..bse.core.status import Status
from .chain import Chain
from .detection import Detection
from .framing import as_slots, framed, trimmed, with_fetal_beats
from .inputs import check_known_beats, check_recording, for_frame, job_of, nothing_measured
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
    fetal_beats: ArrayLike | None = None,
) -> Detection:
    """Find the fetal and maternal beats of a recording. It is pure, so it works under `jit`, `vmap` and `grad`.

    The whole recording is processed at once; use `analyze` for a long one. Derivatives hold the discrete choices fixed:
    which samples are valid, and where the beats are.

    Args:
        signals: `(leads, samples)` or `(samples,)` in any units, with NaN for missing samples and for padding.
        fs: the sampling rate in Hz, from 100 to 20,000. It cannot be traced.
        method: the extraction method of the delay sweep. The default is `gabse("square")`.
        settings: the chain's settings, a `steps.Settings`.
        fetuses: 1, or 2 to look for a twin as well.
        chain: a `Chain`, if you replace any of the steps.
        maternal_beats: the sample indices of the maternal beats, `(beats,)`, optionally padded with −1. They must cover
            the whole recording, because no others are detected. An empty list means that the signals contain no
            maternal ECG. By default the maternal beats are detected.
        fetal_beats: the sample indices of the fetal beats, optionally padded with −1. They replace the search and the
            judge, and come back as `fetal_slots` with a confidence of one.

    Returns:
        A `Detection`, whose beats are sample indices padded with −1. If there is no fetal rhythm, its `found` is False
            and its `status` says why.

    Raises:
        ValueError: if an argument is not valid, or if the recording is too short, all flat or all missing. Under a
            transformation, those three faults of the recording are reported in `status` instead.

    Examples:
        >>> import fecg_jax as fj
        >>> recording = fj.simulate.abdominal(0)
        >>> detection = fj.detect(recording.signals, recording.fs)
        >>> score = fj.metrics.score_slots(detection.fetal_slots, recording.fetal_slots, recording.fs)
        >>> bool(detection.found), bool(score.f1 > 0.98)
        (True, True)
    """
    job = job_of(chain, method, settings, fetuses)
    x, fs = check_recording(signals, fs, settings)
    known = check_known_beats(maternal_beats, fetal_beats, x.shape[1], fs, settings, fetuses)
    frame = Frame.holding(x.shape[1], fs, settings)
    padded, units = framed(x, frame)
    slots = as_slots(known, frame, settings, padded.dtype)
    detection = staged(run, for_frame(job, frame), frame, padded, slots, static=(fetuses,))
    if is_concrete := not is_traced(detection):
        detection = jax.device_get(detection)
        if detection.status == Status.NO_SIGNAL:
            raise nothing_measured(bool(np.isfinite(x).any()))
    detection = trimmed(detection, x.shape[1], settings, units)
    if known.fetal is not None:
        detection = with_fetal_beats(detection, known.fetal)
    return jax.device_put(detection) if is_concrete else detection
