"""`extract_fetus`: run any method on a real recording, with no delay or reference from the user."""

import math
import numbers
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._runtime.staging import Call, staged
from ..._runtime.tracing import is_traced, lenient
from ...bse.core import checks
from ...bse.core.arrays import inverse_root
from ...bse.core.loop import as_limits
from ...bse.core.method import Method, require_method
from ...bse.core.types import KeyLike, WeightsLike
from ..chain import Chain
from ..framing import as_slots
from ..inputs import check_known_beats, for_frame, in_precision, job_of
from ..rhythm.beats import packed, to_samples, used
from ..running import Job, Steps
from ..settings import DEFAULTS, RATE, Settings
from ..shapes import BeatMask, Beats, Mask, Signals
from ..signal.filters import resampled
from ..signal.statistics import weighted_mean
from ..types import Frame, Residual, Rhythm
from .beats import final_beats, rough_beats
from .judging import accept, at_beats
from .preprocessing import Preprocessed, cut, in_frame, preprocess_frame
from .result import FetalSource
from .source import Request, Source, run_method
from .windows import window_count


def extract_fetus(
    signals: object,
    method: Method,
    fs: float | None = None,
    *,
    cancel: bool = True,
    settings: Settings = DEFAULTS,
    chain: Chain | None = None,
    maternal_beats: ArrayLike | None = None,
    fetal_beats: ArrayLike | None = None,
    init: WeightsLike | None = None,
    key: KeyLike | None = None,
    tol: float = 1e-6,
    max_iter: int = 200,
) -> FetalSource:
    """Extract the fetal source of a recording with any method, and find that source's beats.

    The recording is cleaned by `preprocess`, and the chain searches it for the fetal rhythm, as in `analyze`. That
    gives the method a delay that follows the heart rate from beat to beat, and a reference if it needs one. The method
    fits one spatial filter to each window of 10 s, and the windows' sources are cross-faded. Beats are then tracked on
    that source alone, and the chain's judge decides which of them are fetal.

    It is pure, so it works under `jit`, `vmap` and `grad`. The source has derivatives with respect to the signals
    and the method's parameters, with the times of all beats held fixed.

    Args:
        signals: `(leads, samples)` in any units, with NaN for missing samples; at least 5 s. Or any object that
            `analyze` takes, such as a `Recording`. Or the result of `preprocess`, whose rate is 250 Hz.
        method: a method from `fecg_jax.methods`, or your own from `methods.from_objective`.
        fs: the sampling rate in hertz, at least 100. It cannot be traced. An object that has a rate needs none.
        cancel: False leaves it to the method to remove the maternal ECG. The search and the judge still work on the
            cancelled leads.
        settings: the chain's settings.
        chain: a `Chain`, if you replace any of its steps. A preprocessed recording skips the first three.
        maternal_beats: as in `preprocess`.
        fetal_beats: sample indices, optionally padded with −1, that give the delay and the reference in place of the
            search. With the true beats `methods.oracle` is a ceiling, for its reference is their mean QRS. The source's
            own beats are still judged.
        init: the starting point of every window in whitened coordinates, as in `extract`. It has one weight for each
            lead of the preprocessed signals.
        key: a JAX random key or an integer seed, from which each window draws its own random start.
        tol: as in `extract`.
        max_iter: as in `extract`.

    Returns:
        The source and its beats at the rate of the input. If the source is noise or the maternal ECG, `found` is
            False, there are no `fetal_beats`, and `reason` says why.

    Raises:
        ValueError: if the recording is too short, all flat or all missing, or an argument is not valid. Under a
            transformation, a flat or missing recording gives no beats and the status `NO_SIGNAL`.

    Examples:
        >>> import fecg_jax as fj
        >>> recording = fj.simulate.abdominal(0)
        >>> fetus = fj.extract_fetus(recording, fj.methods.gabse())
        >>> bool(fetus.found), fj.metrics.score_beats(fetus.fetal_beats, recording.fetal_beats, recording.fs).f1 > 0.95
        (True, True)
    """
    require_method(method)
    job, dtype = job_of(chain, None, settings), jnp.result_type(float)
    if init is not None and key is not None:
        raise ValueError("init and key both set the start; pass only one of them")
    if not isinstance(signals, Preprocessed):
        clean, frame, samples = preprocess_frame(signals, fs, cancel, settings, chain, maternal_beats)
    elif fs not in (None, RATE) or (signals.cancelled and not cancel) or maternal_beats is not None:
        raise ValueError(
            f"the recording is already preprocessed, at {RATE:g} Hz; "
            "pass fs, cancel and maternal_beats to preprocess instead"
        )
    else:
        clean, frame, samples = in_frame(signals, settings)

    known = None if fetal_beats is None else _as_slots(fetal_beats, samples, frame, settings)
    start = None if init is None else checks.as_starts(init, "init", 1, len(clean.signals), dtype)
    windows = window_count(math.ceil(samples / frame.rate * RATE))
    request = Request(in_precision(method), as_limits(tol, max_iter, dtype), start, _as_seed(key), np.int32(windows))
    evidence = clean.residual, clean.mother
    if is_traced(evidence):  # they only choose beats, and tracing their derivatives would take long
        evidence = jax.lax.stop_gradient(evidence)
    arguments = for_frame(job, frame), frame, clean.signals, clean.valid, *evidence, known, request
    fetus = staged(_extract_fetus, *arguments)
    return replace(
        fetus, source=cut(fetus.source, samples), tau=cut(fetus.tau, windows), status=cut(fetus.status, windows)
    )


def _as_seed(key: KeyLike | None) -> Any:
    """An integer stays one until it is inside a step, because making a key of it would compile a program."""
    if isinstance(key, numbers.Integral):
        return np.uint32(int(key) % 2**32)
    return None if key is None else checks.as_key(key)


def _as_slots(fetal_beats: ArrayLike, samples: int, frame: Frame, settings: Settings) -> Any:
    """Check the sample indices of known beats, and convert them to the chain's slots in seconds."""
    known = check_known_beats(None, fetal_beats, samples, frame.fs, settings)
    if not is_traced(known) and len(known.fetal) < 3:
        raise ValueError(f"fetal_beats must be at least three heartbeats, to give a delay, not {known.fetal}")
    return as_slots(known, frame, settings, jnp.result_type(float)).fetal


@lenient
def _extract_fetus(
    call: Call,
    job: Job,
    frame: Frame,
    signals: Signals,
    valid: Mask,
    residual: Residual,
    mother: Rhythm,
    known: Beats | None,
    request: Request,
) -> FetalSource:
    steps, heart = Steps(call, job, frame, residual.wide.shape[0]), job.settings.fetal
    matched = steps.follow(residual, known)
    source = call(run_method, signals, valid, matched.beats if known is None else known, request, heart)
    rough = call(rough_beats, source.signal, source.covered, heart)
    beats = call(final_beats, source.signal, rough, mother.beats, source.covered, heart)
    rhythm, in_qrs = call(at_beats, matched, beats, job.settings)
    verdict = steps.judge(rhythm, residual, mother)
    accepted, reason = call(accept, beats, in_qrs, verdict, source.status, matched, residual, mother, job.settings)
    return call(_at_input_rate, source, beats, accepted, reason, frame)


def _at_input_rate(source: Source, beats: Beats, accepted: BeatMask, reason: Array, frame: Frame) -> FetalSource:
    signal = resampled(source.signal, frame.wide_fft // 2, frame.input_fft)[: frame.samples]
    nearest = (jnp.arange(frame.samples) * (RATE / frame.rate)).astype(jnp.int32)
    inside = source.covered.at[nearest].get(mode="fill", fill_value=False)
    at = to_samples(beats, frame.samples, frame.rate)
    return FetalSource(
        source=jnp.where(inside, signal, 0) * inverse_root(weighted_mean(signal**2, inside)),
        found=reason == 0,
        verdict=reason,
        fetal_slots=packed(at, accepted, -1),
        tracked_slots=jnp.where(used(beats), at, -1),
        tau=source.tau * (frame.rate / RATE),
        status=source.status,
        fs=frame.fs,
    )
