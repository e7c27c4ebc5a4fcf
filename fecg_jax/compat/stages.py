"""The chain's steps as functions of NumPy arrays of any length: each pads, calls its step, and cuts."""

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
from ..chain.tracking import SUREST
from ..core.method import Method
from ..core.status import Status
from . import types
from .padding import as_slots, frame_length, from_slots
from .types import Conditioned, Residual, Rhythm, Verdict


def condition(signals: ArrayLike, fs: float, settings: Settings = DEFAULTS) -> Conditioned:
    """Bridge missing samples and impulses, resample, and remove baseline wander and mains hum."""
    x, fs = check_recording(signals, fs, settings)
    frame = pure.Frame.holding(x.shape[1], fs, settings)
    framed, units = as_frame(x, frame)
    leads, ratio = call(Chain.condition, framed, frame, settings), Fraction(frame.wide_fft, frame.input_fft)
    if not leads.scale.any():
        raise nothing_measured(bool(np.isfinite(x).any()))
    length = math.ceil(x.shape[1] * ratio)
    return Conditioned(leads.signals[:, :length], leads.valid[:, :length], leads.scale * units, ratio)


def fill_gaps(signals: ArrayLike) -> np.ndarray:
    """Bridge NaN and infinite samples by straight lines, as `extract` and `sweep` need. An empty lead becomes zero."""
    leads = np.array(signals, float, ndmin=2)
    for lead in leads:
        known = np.isfinite(lead)
        lead[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), lead[known]) if known.any() else 0
    return leads


def detect_maternal(leads: Conditioned, settings: Settings = DEFAULTS) -> Rhythm:
    """Find the rhythm that dominates the band of an adult QRS, and align its beats with a matched filter."""
    return types.from_rhythm(call(Chain.find_mother, types.as_leads(leads, settings), settings), _samples(leads))


def _samples(leads: Conditioned) -> int:
    return -(-leads.signals.shape[1] // 2)


def cancel_maternal(leads: Conditioned, beats: np.ndarray, settings: Settings = DEFAULTS) -> Residual:
    """Subtract from each maternal ``beat``, in seconds, its fit by the main shapes of the beats around it."""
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
    """``(candidates, samples)``: the best distinct sources of a delay sweep and of FastICA in turn, then the leads.

    ``window`` is ``(leads, samples)`` at `RATE`. The default method is ``gabse("square")``.
    """
    return call(candidates.find_candidates, np.asarray(window, np.float32), method or DEFAULT_METHOD, settings)


def choose(residual: Residual, window: int, candidates: np.ndarray, settings: Settings = DEFAULTS) -> np.ndarray:
    """The beats, in seconds from the start of the recording, of the candidate that is most like a fetus.

    The candidates are tracked and refined within window number ``window``, in order, until one is clear.
    """
    size = settings.window_samples
    beats = call(_choose, residual.matcher.model, np.int32(window), filled(candidates, size), settings)
    return from_slots(beats + window * size / RATE, len(residual.valid))


def _choose(noise: pure.NoiseModel, index: Array, candidates: Array, settings: Settings) -> Array:
    return search.choose(
        search.window_of(noise, index, settings), 0 * candidates[0], lambda: candidates, settings
    ).beats


def refine(residual: Residual, beats: np.ndarray, settings: Settings = DEFAULTS) -> Rhythm:
    """Refine rough fetal beats, in seconds, over the whole recording."""
    noise = residual.matcher.model
    rhythm = call(Chain.refine, noise, as_slots(beats, len(noise.valid), settings.fetal), settings)
    return types.from_rhythm(rhythm, len(residual.valid))


def judge(residual: Residual, rhythm: Rhythm, settings: Settings = DEFAULTS) -> Verdict:
    """Keep the stretches of a rhythm that are surely a fetal heart's."""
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
    """`steps.track` for a NumPy array of any length: beat times in seconds, without padding."""
    padded = filled(np.clip(evidence, -SUREST, SUREST), frame_length(len(evidence), RATE, DEFAULTS), -SUREST)
    return from_slots(call(viterbi, padded, heart).beats, len(evidence))
