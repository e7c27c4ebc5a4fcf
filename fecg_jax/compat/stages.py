"""The chain's steps as functions of NumPy arrays of any length.

Each function pads its input, calls the step, and removes the padding from the result.
"""

import math
from fractions import Fraction

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..chain import types as pure
from ..chain.chain import Chain
from ..chain.framing import as_frame
from ..chain.host import call, filled
from ..chain.inputs import DEFAULT_METHOD, check_recording, nothing_measured
from ..chain.rhythm.hsmm import viterbi
from ..chain.settings import CELL, DEFAULTS, RATE, Heart, Settings
from ..chain.steps import candidates, search
from ..chain.steps.mother import sure_rhythm
from ..chain.steps.restore import conclude
from ..chain.tracking import MOST_EVIDENCE
from ..core.method import Method
from ..core.status import Status
from . import types
from .padding import as_slots, frame_length, from_slots
from .types import Conditioned, Residual, Rhythm, Verdict


def condition(signals: ArrayLike, fs: float, settings: Settings = DEFAULTS) -> Conditioned:
    """Interpolate over missing samples and impulses, resample, and remove baseline wander and mains hum.

    Args:
        signals: `(leads, samples)` in any unit, with NaN for missing samples.
        fs: the sampling rate in Hz.
        settings: the chain's settings.

    Returns:
        The cleaned leads at `WIDE_RATE`.

    Raises:
        ValueError: if the recording is too short, all flat or all missing, or the sampling rate is invalid.
    """
    x, fs = check_recording(signals, fs, settings)
    frame = pure.Frame.holding(x.shape[1], fs, settings)
    framed, units = as_frame(x, frame)
    leads, ratio = call(Chain.condition, framed, frame, settings), Fraction(frame.wide_fft, frame.input_fft)
    if not leads.scale.any():
        raise nothing_measured(bool(np.isfinite(x).any()))
    length = math.ceil(x.shape[1] * ratio)
    return Conditioned(leads.signals[:, :length], leads.valid[:, :length], leads.scale * units, ratio)


def fill_gaps(signals: ArrayLike) -> np.ndarray:
    """Replace NaN and infinite samples by linear interpolation, because `extract` and `sweep` need finite input.

    Args:
        signals: `(leads, samples)`, or `(samples,)` for one lead.

    Returns:
        A float64 copy, `(leads, samples)`. A lead with no finite sample becomes zero.

    Examples:
        >>> fill_gaps([1.0, np.nan, 3.0]).tolist()
        [[1.0, 2.0, 3.0]]
    """
    leads = np.array(signals, float, ndmin=2)
    for lead in leads:
        known = np.isfinite(lead)
        lead[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), lead[known]) if known.any() else 0
    return leads


def detect_maternal(leads: Conditioned, settings: Settings = DEFAULTS) -> Rhythm:
    """Find the maternal beats.

    It tracks the strongest rhythm in the frequency band of an adult QRS, and aligns the beats with a matched filter.

    Args:
        leads: the result of `condition`.
        settings: the chain's settings.

    Returns:
        The maternal rhythm, with its beats in seconds.
    """
    return types.from_rhythm(call(Chain.find_mother, types.as_leads(leads, settings), settings), _samples(leads))


def _samples(leads: Conditioned) -> int:
    return -(-leads.signals.shape[1] // 2)


def cancel_maternal(leads: Conditioned, beats: np.ndarray, settings: Settings = DEFAULTS) -> Residual:
    """Subtract the maternal ECG. Each maternal beat is fitted with the main shapes of the beats around it.

    Args:
        leads: the result of `condition`.
        beats: the times of the maternal beats in seconds, `(beats,)`.
        settings: the chain's settings.

    Returns:
        The residual after the subtraction.
    """
    padded, samples = types.as_leads(leads, settings), _samples(leads)
    rest = call(Chain.cancel, padded, as_slots(beats, len(padded.measured), settings.maternal), settings)
    return Residual(
        wide=rest.wide[:, : leads.signals.shape[1]],
        band=rest.band[:, :samples],
        valid=rest.valid[:samples],
        maternal=np.asarray(beats, float),
        settings=settings,
        likeness=rest.likeness[: len(beats)],
        uncancelled=rest.uncancelled[:, :samples],
    )


def find_candidates(window: np.ndarray, method: Method | None = None, settings: Settings = DEFAULTS) -> np.ndarray:
    """Extract signals that might contain the fetal beats from one window of the residual.

    Args:
        window: a part of the residual's `band`, `(leads, samples)` at `RATE`.
        method: the extraction method for the delay sweep. The default is `gabse("square")`.
        settings: the chain's settings.

    Returns:
        `(candidates, samples)`. The best distinct sources of the delay sweep and of FastICA come first, alternately,
        and then the leads with the sharpest peaks.
    """
    return call(candidates.find_candidates, np.asarray(window, np.float32), method or DEFAULT_METHOD, settings)


def choose(residual: Residual, window: int, candidates: np.ndarray, settings: Settings = DEFAULTS) -> np.ndarray:
    """Choose the candidate that is most like a fetal ECG, and return its beats.

    The candidates are tracked and refined in order, until one of them has a clear rhythm.

    Args:
        residual: the result of `cancel_maternal`.
        window: the index of the window, from 0. A window is `settings.window_samples` long.
        candidates: the result of `find_candidates` for that window, `(candidates, samples)` at `RATE`.
        settings: the chain's settings.

    Returns:
        Rough beat times, in seconds from the start of the recording.
    """
    size = settings.window_samples
    beats = call(_choose, residual.matcher.model, np.int32(window), filled(candidates, size), settings)
    return from_slots(beats + window * size / RATE, len(residual.valid))


def _choose(noise: pure.NoiseModel, index: Array, candidates: Array, settings: Settings) -> Array:
    return search.choose(
        search.window_of(noise, index, settings), 0 * candidates[0], lambda: candidates, settings
    ).beats


def refine(residual: Residual, beats: np.ndarray, settings: Settings = DEFAULTS) -> Rhythm:
    """Refine rough fetal beats with a matched filter, over the whole recording.

    Args:
        residual: the result of `cancel_maternal`.
        beats: rough beat times in seconds, `(beats,)`.
        settings: the chain's settings.

    Returns:
        The fetal rhythm. Pass it to `judge` to find out which beats are reliable.
    """
    noise = residual.matcher.model
    rhythm = call(Chain.refine, noise, as_slots(beats, len(noise.valid), settings.fetal), settings)
    return types.from_rhythm(rhythm, len(residual.valid))


def judge(residual: Residual, rhythm: Rhythm, settings: Settings = DEFAULTS) -> Verdict:
    """Keep the parts of a rhythm that clearly come from a fetal heart.

    Args:
        residual: the result of `cancel_maternal`.
        rhythm: the result of `refine`.
        settings: the chain's settings.

    Returns:
        The accepted beats and the lost stretches. If no beat is accepted, its `reason` says why.
    """
    fetus, rest = types.as_rhythm(rhythm, settings.fetal, settings), types.as_residual(residual)
    if residual.mother is None:
        mother = call(sure_rhythm, rest.maternal, rest.valid)
    else:
        mother = types.as_rhythm(residual.mother, settings.maternal, settings)
    verdict = call(Chain().judge, fetus, rest, mother, settings)
    believed, loss, status = call(conclude, fetus.beats, verdict, rest.valid, np.False_, settings)
    keep, cells = believed[: len(rhythm.beats)], loss[: -(-len(residual.valid) // CELL)]
    lost = np.flatnonzero(np.diff(cells != 0, prepend=False, append=False)).reshape(-1, 2) * CELL
    reason = Status(int(status)).advice.split(";")[0] if status else ""
    return Verdict(
        np.asarray(rhythm.beats)[keep], rhythm.snr[keep], np.minimum(lost, len(residual.valid)) / RATE, reason
    )


def track(evidence: np.ndarray, heart: Heart = DEFAULTS.fetal) -> np.ndarray:
    """Find the most likely sequence of beats. This is `steps.track` for a NumPy array of any length.

    Args:
        evidence: the log-likelihood ratio of a beat at each sample, `(samples,)` at `RATE`.
        heart: the prior knowledge of the heart's rhythm. The default describes a fetus.

    Returns:
        Beat times in seconds, without padding.
    """
    padded = filled(
        np.clip(evidence, -MOST_EVIDENCE, MOST_EVIDENCE), frame_length(len(evidence), RATE, DEFAULTS), -MOST_EVIDENCE
    )
    return from_slots(call(viterbi, padded, heart).beats, len(evidence))
