"""The chain's steps as functions of NumPy arrays of any length: each pads, calls its kernel, and cuts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..chain import step1_condition, step4_candidates, step5_choose, step6_refine, step7_judge
from ..chain.settings import DEFAULTS, RATE, Heart, Settings
from ..chain.step2_mother import find_mother
from ..chain.step3_cancel import cancel
from ..chain.step8_restore import Detection, restore
from ..chain.tools.beats import NONE
from ..chain.tools.evidence import CELL
from ..chain.tools.rhythm import Scene
from ..chain.tools.signals import lenient
from ..chain.tools.tracking import best_path, path_likelihood
from ..core.checks import as_numbers, require_finite
from ..core.method import Method
from ..core.status import Status
from . import types
from .running import DEFAULT_METHOD, as_frame, check_recording, in_precision, nothing_measured, trimmed
from .types import Conditioned, Residual, Rhythm, Verdict, call

_SUREST = 100.0  # log-likelihood ratio


def condition(signals: Any, fs: float, settings: Settings = DEFAULTS) -> Conditioned:
    """Bridge missing samples and impulses, resample, and remove baseline wander and mains hum."""
    x, fs = check_recording(signals, fs, settings)
    frame = step1_condition.frame_of(x.shape[1], fs, settings)
    framed, units = as_frame(x, frame)
    leads, ratio = call(step1_condition.condition, framed, frame, settings), Fraction(frame.wide_fft, frame.input_fft)
    if not leads.scale.any():
        raise nothing_measured(bool(np.isfinite(x).any()))
    length = math.ceil(x.shape[1] * ratio)
    return Conditioned(leads.signals[:, :length], leads.valid[:, :length], leads.scale * units, ratio)


def fill_gaps(signals: Any) -> np.ndarray:
    """Bridge NaN and infinite samples by straight lines, as `extract` and `sweep` need. An empty lead becomes zero."""
    leads = np.array(signals, float, ndmin=2)
    for lead in leads:
        known = np.isfinite(lead)
        lead[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), lead[known]) if known.any() else 0
    return leads


def detect_maternal(leads: Conditioned, settings: Settings = DEFAULTS) -> Rhythm:
    """Find the rhythm that dominates the band of an adult QRS, and align its beats with a matched filter."""
    return types.from_padded(call(find_mother, types.as_leads(leads, settings), settings), _samples(leads))


def _samples(leads: Conditioned) -> int:
    return -(-leads.signals.shape[1] // 2)


def cancel_maternal(leads: Conditioned, beats: np.ndarray, settings: Settings = DEFAULTS) -> Residual:
    """Subtract from each maternal ``beat``, in seconds, its fit by the main shapes of the beats around it."""
    padded, samples = types.as_leads(leads, settings), _samples(leads)
    wide, band, valid, _, likeness = call(
        cancel, padded, types.as_slots(beats, len(padded.measured), settings.maternal), settings
    )
    return Residual(
        wide[:, : leads.signals.shape[1]],
        band[:, :samples],
        valid[:samples],
        np.asarray(beats, float),
        settings,
        likeness[: len(beats)],
    )


def find_candidates(window: np.ndarray, method: Method | None = None, settings: Settings = DEFAULTS) -> np.ndarray:
    """``(candidates, samples)``: the best distinct sources of a delay sweep and of FastICA in turn, then the leads.

    ``window`` is ``(leads, samples)`` at `RATE`. The default method is ``gabse("square")``.
    """
    return call(step4_candidates.find_candidates, np.asarray(window, np.float32), method or DEFAULT_METHOD, settings)


def choose(residual: Residual, window: int, candidates: np.ndarray, settings: Settings = DEFAULTS) -> np.ndarray:
    """The beats, in seconds from the start of the recording, of the candidate that is most like a fetus.

    The candidates are tracked and refined within window number ``window``, in order, until one is clear.
    """
    size = settings.window_samples
    beats = call(_choose, residual.matcher.scene, np.int32(window), types.filled(candidates, size), settings)
    return types.from_slots(beats + window * size / RATE, len(residual.valid))


def _choose(scene: Scene, index: Array, candidates: Array, settings: Settings) -> Array:
    window = step5_choose.window_of(scene, index, settings)
    return step5_choose.choose(window, lambda: candidates, len(candidates), 0 * candidates[0], settings).beats


def refine(residual: Residual, beats: np.ndarray, settings: Settings = DEFAULTS) -> Rhythm:
    """Refine rough fetal beats, in seconds, over the whole recording."""
    scene = residual.matcher.scene
    slots = types.as_slots(beats, len(scene.valid), settings.fetal)
    return types.from_padded(call(step6_refine.refine, scene, slots, settings), len(residual.valid))


def judge(residual: Residual, rhythm: Rhythm, settings: Settings = DEFAULTS) -> Verdict:
    """Keep the stretches of a rhythm that are surely a fetal heart's."""
    ruling, duration = _ruling(residual, rhythm, settings), len(residual.valid) / RATE
    keep, cells = ruling.believed[: len(rhythm.beats)], ruling.loss[: -(-len(residual.valid) // CELL)]
    lost = np.flatnonzero(np.diff(cells != 0, prepend=False, append=False)).reshape(-1, 2) * (CELL / RATE)
    reason = Status(int(ruling.status)).advice.split(";")[0] if ruling.status else ""
    return Verdict(np.asarray(rhythm.beats)[keep], rhythm.snr[keep], np.minimum(lost, duration), reason)


def _ruling(residual: Residual, rhythm: Rhythm, settings: Settings) -> Any:
    padded = types.as_padded(rhythm, settings.fetal, settings)
    mother = residual.mother and types.as_padded(residual.mother, settings.maternal, settings)
    return call(step7_judge.judge, types.as_remainder(residual), padded, mother, None, settings)


def track(evidence: np.ndarray, heart: Heart = DEFAULTS.fetal) -> np.ndarray:
    """Beat times in seconds, from the log-likelihood ratio for a beat at each sample, at `RATE`.

    It will find a rhythm in any noise; `judge` says whether to believe it.
    """
    padded = types.filled(
        np.clip(evidence, -_SUREST, _SUREST), types.frame_length(len(evidence), RATE, DEFAULTS), -_SUREST
    )
    return types.from_slots(call(best_path, padded, heart).beats, len(evidence))


def log_likelihood(evidence: Any, beats: Any, heart: Heart = DEFAULTS.fetal) -> Array:
    """The log-probability that `track`'s model gives to a series of beats. Pure; its negative is a loss for training.

    Args:
        evidence: the log-likelihood ratio for a beat at each sample, at `RATE`: a `Detection`'s, or your own model's.
        beats: rising times in seconds. Negative ones are padding, so ``slots / fs`` will do.
        heart: the prior on the rhythm, which has a gradient too.
    """
    evidence, beats = as_numbers(evidence, "evidence"), as_numbers(beats, "beats")
    if evidence.ndim != 1 or beats.ndim != 1 or not evidence.size:
        raise ValueError(f"evidence and beats must be vectors, not {evidence.shape} and {beats.shape}; use jax.vmap")
    require_finite(evidence, "evidence")
    return _log_likelihood(evidence, beats, in_precision(heart))


@jax.jit
@lenient
def _log_likelihood(evidence: Array, beats: Array, heart: Heart) -> Array:
    inside = (beats >= 0) & (beats * RATE < len(evidence))
    return path_likelihood(evidence.astype(float), jnp.sort(jnp.where(inside, beats, NONE)), heart)


@dataclass(frozen=True)
class Stages:
    """The functions that `analyze` calls. Replace one with your own of the same signature."""

    condition: Callable[[Any, float, Settings], Conditioned] = condition
    detect_maternal: Callable[[Conditioned, Settings], Rhythm] = detect_maternal
    cancel_maternal: Callable[[Conditioned, np.ndarray, Settings], Residual] = cancel_maternal
    find_candidates: Callable[[np.ndarray, Method | None, Settings], np.ndarray] = find_candidates
    choose: Callable[[Residual, int, np.ndarray, Settings], np.ndarray] = choose
    refine: Callable[[Residual, np.ndarray, Settings], Rhythm] = refine
    judge: Callable[[Residual, Rhythm, Settings], Verdict] = judge


def run_stages(
    stages: Stages, x: np.ndarray, fs: float, method: Method | None, settings: Settings
) -> tuple[Detection, Verdict]:
    """The chain with the caller's stages in it."""
    leads, size = stages.condition(x, fs, settings), settings.window_samples
    mother = stages.detect_maternal(leads, settings)
    residual = replace(stages.cancel_maternal(leads, mother.beats, settings), mother=mother)
    rough = []
    for window in range(residual.matcher.windows):
        candidates = stages.find_candidates(types.filled(residual.band[:, window * size :], size), method, settings)
        rough.append(stages.choose(residual, window, candidates, settings))
    fetus = stages.refine(residual, np.sort(np.concatenate(rough)), settings)
    verdict = stages.judge(residual, fetus, settings)

    # The verdict may be the caller's. The chain's own adds what a Verdict lacks: the confidence, and the causes.
    fetus = fetus._replace(beats=verdict.beats) if len(verdict.beats) else fetus
    own = _ruling(residual, fetus, settings)
    times = np.minimum((np.arange(len(own.loss)) + 0.5) * CELL, len(residual.valid) - 1) / RATE
    lost = (np.searchsorted(np.ravel(verdict.lost), times, "right") % 2 == 1) | (not len(verdict.beats))
    loss = (lost * np.where(own.loss, own.loss, Status.NOISE)).astype(np.int8)
    ruling = own._replace(believed=np.arange(len(own.believed)) < len(verdict.beats), loss=loss)
    hearts = types.as_padded(mother, settings.maternal, settings), types.as_padded(fetus, settings.fetal, settings)
    frame, remainder = step1_condition.frame_of(x.shape[1], fs, settings), types.as_remainder(residual)
    seen = call(restore, frame, types.as_leads(leads, settings), hearts[0], remainder, hearts[1], ruling)
    return trimmed(seen, x.shape[1], np.where(leads.scale, leads.scale, 1)), verdict
