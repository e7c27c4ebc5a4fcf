"""Adapt the judge to labelled recordings, and save or load it."""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime import devices
from .._runtime.staging import Call
from ..bse.core.checks import as_key, as_numbers, require_finite
from ..bse.core.method import Method
from ..chain.chain import Chain
from ..chain.inputs import check_recording, in_precision, job_of
from ..chain.learning import storage
from ..chain.learning.features import Features, describe
from ..chain.learning.fitting import Examples, Schedule, fit
from ..chain.rhythm.beats import EMPTY
from ..chain.running import Findings, Job
from ..chain.settings import DEFAULTS, Settings
from ..chain.steps.judge import Judge
from ..metrics import match_beats
from ..simulate import abdominal
from .excerpts import Excerpt, before_the_verdict
from .explanation import require_judge

_MOST_BEATS = 320  # At most this many beats of each rhythm are used for fitting.
# This many short strips are cut from each segment, so that the fit does not depend on a recording's length.
_STRIPS = 8
# This many simulated strips with no fetus are added, so that the judge cannot learn that there always is one.
_STRIPS_WITHOUT_FETUS = 160
_BEAT_PLAN, _FETUS_PLAN = Schedule(600, 3e-3, 0.05, 0.05, True), Schedule(600, 3e-3, 0.15, 0.05, True)
# The largest value of each of the simulator's faults in those strips.
_FAULTS = {"ectopics": 0.3, "flutter": 0.2, "spikes": 1.5, "pops": 30, "bursts": 8}
_FAULT_CHANCE = 0.2  # The probability that a strip has each fault.
_MATCHING_SHARE = 0.6  # At least this fraction of correct labels match a tracked beat. Random times reach about 0.25.
# The shifts of the labels that are tried, and the width of the range of shifts that match, in seconds.
_SHIFTS, _SHIFT_SPREAD = np.arange(-0.5, 0.51, 0.01), 0.1


class Labelled(NamedTuple):
    """An excerpt, and the sample indices of its true fetal beats."""

    excerpt: Excerpt
    beats: np.ndarray


class Tracked(NamedTuple):
    """The features of an excerpt's tracked rhythm, with its tracked and its true beats as sample indices."""

    features: Features
    beats: np.ndarray
    labels: np.ndarray
    fs: float


def fit_judge(
    recordings: Iterable[tuple[ArrayLike, float, ArrayLike]],
    key: Array | int = 0,
    *,
    chain: Chain | None = None,
    method: Method | None = None,
    settings: Settings = DEFAULTS,
) -> Judge:
    """Adapt a judge to your own labelled recordings. The new weights stay close to those that it starts from.

    Args:
        recordings: `(signals, fs, beats)` for each recording, with the true fetal beats as sample indices. An empty
            list of beats means that there is no fetus. Label every beat, because an unlabelled one counts as false.
        key: a random key or a seed, for the strips that are cut from the recordings and the order of the batches.
        chain: the chain that the judge will work in. Fitting starts from this chain's judge.
        method: the extraction method that the judge will work with.
        settings: the settings that the judge will work with.

    Returns:
        The adapted judge, for `Chain(judge=...)`.

    Raises:
        ValueError: if a recording or its beats are not valid, or if no recording's labels match its tracked beats.

    Warns:
        UserWarning: for each recording whose labels match no tracked beats. It says if a constant shift explains it.
    """
    job, key = job_of(chain, method, settings), as_key(key)
    start, rng = require_judge(job, "fit_judge"), np.random.default_rng(np.asarray(jax.random.key_data(key)))
    excerpts = [
        list(_parts(*_checked(recording, number, settings), rng, settings))
        for number, recording in enumerate(recordings)
    ]
    if not excerpts:
        raise ValueError("there are no recordings; pass a list of (signals, fs, beats)")

    def track(parts: Iterable[Labelled]) -> list[Tracked]:
        return list(devices.in_threads(partial(track_labelled, job=job), parts, devices.cores()))

    tracked = list(map(track, excerpts))
    _require_matching_labels(tracked)
    tracked.append(track(_strips_without_fetus(excerpts[0][0].excerpt, rng, settings)))
    examples = examples_of(part for parts in tracked for part in parts)
    with jax.enable_x64(False):
        weights = fit(key, in_precision(start.weights), examples, _BEAT_PLAN, _FETUS_PLAN)
    return Judge(jax.device_get(weights))


def _checked(
    recording: tuple[ArrayLike, float, ArrayLike], number: int, settings: Settings
) -> tuple[np.ndarray, float, np.ndarray]:
    try:
        if not isinstance(recording, tuple | list) or len(recording) != 3:
            raise ValueError("it must be (signals, fs, beats)")
        (x, fs), beats = (
            check_recording(recording[0], recording[1], settings),
            as_numbers(recording[2], "beats").ravel(),
        )
        require_finite(beats, "beats")
        beats = np.unique(beats[beats >= 0])
        if len(beats) > 1 and np.median(np.diff(beats)) < settings.fetal.shortest * fs:
            raise ValueError(
                f"its beats are too close for a heart at {fs:g} Hz; they must be sample indices, not seconds"
            )
        if len(beats) and beats[-1] > x.shape[1]:
            raise ValueError(f"its beats reach {beats[-1]:g}, but it has {x.shape[1]} samples")
    except ValueError as error:
        raise ValueError(f"recording {number}: {error}") from None
    return x, fs, beats


def _parts(
    x: np.ndarray, fs: float, beats: np.ndarray, rng: np.random.Generator, settings: Settings
) -> Iterator[Labelled]:
    """Yield each segment of a recording, and some short strips of it."""

    def part(start: int, length: int) -> Labelled:
        return Labelled(
            Excerpt(x[:, start : start + length], fs), beats[(beats >= start) & (beats < start + length)] - start
        )

    size, shortest = min(int(settings.padded(0) * fs), x.shape[1]), int(settings.min_duration * fs)
    for start in np.linspace(0, x.shape[1] - size, -(-x.shape[1] // size)).astype(int):
        yield part(start, size)
        for length in rng.integers(
            shortest, max(min(int(settings.frame_seconds(0) * fs), size), shortest) + 1, _STRIPS
        ):
            yield part(start + rng.integers(size - length + 1), length)


def _strips_without_fetus(like: Excerpt, rng: np.random.Generator, settings: Settings) -> Iterator[Labelled]:
    """Simulate strips with no fetus. They have the user's rate and number of leads, to reuse the compiled chain."""
    for _ in range(_STRIPS_WITHOUT_FETUS):
        options = {name: rng.uniform(0, most) * (rng.random() < _FAULT_CHANCE) for name, most in _FAULTS.items()}
        options |= {"maternal_bpm": rng.uniform(55, 120), "noise_uv": 10 ** rng.uniform(-0.5, 1)}
        x = _mother_alone(rng.integers(2**31), settings.frame_seconds(0), like.fs, len(like.signals), options)
        yield Labelled(Excerpt(np.asarray(x), like.fs), np.empty(0))


@jax.jit(static_argnums=(1, 2, 3))
def _mother_alone(seed: Array, seconds: float, fs: float, leads: int, options: dict[str, Any]) -> Array:
    return abdominal(jax.random.key(seed), seconds, fs, leads, fetus=False, weeks=30, **options).signals


def _require_matching_labels(tracked: list[list[Tracked]]) -> None:
    """Warn about each recording whose labels match no tracked beats, and raise an error if that is true of all."""
    problems = {}
    labelled = {number: parts for number, parts in enumerate(tracked) if any(len(part.labels) for part in parts)}
    for number, parts in labelled.items():
        shares = [_matching_share(parts, shift) for shift in _SHIFTS]
        unshifted, best = _matching_share(parts, 0), _SHIFTS[np.equal(shares, max(shares))]
        if unshifted < _MATCHING_SHARE < max(shares) and max(shares) > 2 * unshifted:
            shift = np.median(best[np.abs(best - best[np.abs(best).argmin()]) <= _SHIFT_SPREAD])
            side = "late" if shift > 0 else "early"
            problems[number] = f"they would match after a shift, so they seem to be {1000 * abs(shift):.0f} ms {side}"
        elif unshifted < _MATCHING_SHARE / 2:
            problems[number] = "the labels may be wrong, or the fetal ECG too weak to track"
    messages = [f"recording {number}: its labels match no tracked beats; {why}" for number, why in problems.items()]
    if labelled and len(problems) == len(labelled):
        raise ValueError(f"{messages[0]}. No recording's labels match, so the judge would learn to find no fetus")
    for message in messages:
        warnings.warn(message, stacklevel=3)


def _matching_share(parts: list[Tracked], shift: float) -> float:
    """The fraction of a recording's labels that match a tracked beat when they are moved `shift` seconds earlier."""
    matched = sum(len(match_beats(part.beats, part.labels - shift * part.fs, part.fs)) for part in parts)
    return matched / sum(len(part.labels) for part in parts)


def track_labelled(labelled: Labelled, job: Job) -> Tracked:
    """Run the chain on an excerpt up to the judge."""
    features, beats = before_the_verdict(_described, labelled.excerpt, job)
    return Tracked(
        features, np.asarray(beats[beats < EMPTY / 2]) * labelled.excerpt.fs, labelled.beats, labelled.excerpt.fs
    )


def _described(call: Call, job: Job, found: Findings) -> tuple[Features, Array]:
    return call(describe, found.fetus, found.residual, found.mother, job.settings), found.fetus.beats


def examples_of(tracked: Iterable[Tracked]) -> Examples:
    """Stack tracked rhythms for fitting. A tracked beat is true if it pairs with a label."""

    def resized(leaf: np.ndarray) -> np.ndarray:
        return np.pad(leaf, (0, _MOST_BEATS))[:_MOST_BEATS].copy() if leaf.ndim else leaf

    def example(rhythm: Tracked) -> Examples:
        true = np.isin(np.arange(len(rhythm.features.real)), match_beats(rhythm.beats, rhythm.labels, rhythm.fs)[:, 0])
        return jax.tree.map(resized, Examples._make((rhythm.features, true)))

    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(example, tracked))


def save_judge(judge: Judge, path: str | PathLike[str]) -> None:
    """Write a judge's weights to a file: a versioned `.npz` of plain arrays, with no pickle.

    Args:
        judge: the result of `fit_judge`.
        path: the file to write.

    Raises:
        ValueError: if `judge` is not a `Judge`.
    """
    if not isinstance(judge, Judge):
        raise ValueError(f"save_judge takes a steps.Judge, as fit_judge returns, and then the path; not {judge!r}")
    storage.save(judge.weights, path)


def load_judge(path: str | PathLike[str]) -> Judge:
    """Read a judge that `save_judge` wrote, in this or any earlier release.

    Args:
        path: the file to read.

    Returns:
        The judge, for `Chain(judge=...)`.

    Raises:
        ValueError: if the file is not a judge, is damaged, or was written by a later release.
    """
    return Judge(storage.load(path))
