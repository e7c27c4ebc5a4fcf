"""Adapt the judge to labelled recordings, and keep it in a file."""

from collections.abc import Iterable, Iterator
from os import PathLike
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..chain.chain import Chain
from ..chain.framing import as_frame, as_maternal_slots
from ..chain.inputs import check_recording, for_frame, in_precision, job_of
from ..chain.learning import model
from ..chain.learning.features import Features, describe
from ..chain.learning.fitting import Examples, Schedule, fit
from ..chain.rhythm.beats import EMPTY
from ..chain.running import Job, Steps
from ..chain.settings import DEFAULTS, Settings
from ..chain.steps.judge import Judge
from ..chain.types import Frame
from ..core.checks import as_key, as_numbers, require_finite
from ..core.method import Method
from ..metrics import match_beats
from ..runtime import devices
from ..runtime.staging import Call, staged
from ..simulate import abdominal
from .excerpts import Excerpt, frame_for

_MOST_BEATS = 320  # of a rhythm, which are learnt from
_STRIPS = 8  # from each segment, so that what is learnt does not depend on a recording's length
_REHEARSALS = (
    160  # simulated strips with no fetus, so that recordings which all have one cannot make the judge credulous
)
_BEAT_PLAN, _FETUS_PLAN = Schedule(600, 3e-3, 0.05, 0.05, True), Schedule(600, 3e-3, 0.15, 0.05, True)
_FAULTS = {"ectopics": 0.3, "flutter": 0.2, "spikes": 1.5, "pops": 30, "bursts": 8}  # the most of each, in a rehearsal
_FAULT_CHANCE = 0.2


class Labelled(NamedTuple):
    """Up to a segment, and the samples of its true fetal beats."""

    excerpt: Excerpt
    beats: np.ndarray


def fit_judge(
    recordings: Iterable[tuple[ArrayLike, float, ArrayLike]],
    key: Array | int = 0,
    *,
    chain: Chain | None = None,
    method: Method | None = None,
    settings: Settings = DEFAULTS,
) -> Judge:
    """Adapt a judge to your recordings, for ``Chain(judge=...)``. It stays near the one that it starts from.

    Args:
        recordings: ``(signals, fs, beats)`` for each, with the true fetal beats as sample indices. No beats say that
            there is no fetus. Every beat must be labelled, as an unlabelled one counts as false.
        key: for the strips that are cut from them, and the order of the batches.
        chain, method, settings: those that the judge is to work with. It starts from the chain's judge.

    Raises:
        ValueError: naming the recording, if it or its beats make no sense.
    """
    job, key = job_of(chain, method, settings), as_key(key)
    if not isinstance(job.chain.judge, Judge):
        raise ValueError(
            f"fit_judge starts from the chain's judge, which must be a steps.Judge, not {job.chain.judge!r}"
        )
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    own = [
        part
        for number, one in enumerate(recordings)
        for part in _parts(*_checked(one, number, settings), rng, settings)
    ]
    if not own:
        raise ValueError("there are no recordings; pass a list of (signals, fs, beats)")
    examples = examples_of([*own, *_rehearsals(own[0].excerpt, rng, settings)], job)
    with jax.enable_x64(False):
        weights = fit(key, in_precision(job.chain.judge.weights), examples, _BEAT_PLAN, _FETUS_PLAN)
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
    """Each segment, and some strips of it."""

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


def _rehearsals(like: Excerpt, rng: np.random.Generator, settings: Settings) -> Iterator[Labelled]:
    """At the caller's rate and number of leads, for which the chain has been compiled."""
    for _ in range(_REHEARSALS):
        options = {name: rng.uniform(0, most) * (rng.random() < _FAULT_CHANCE) for name, most in _FAULTS.items()}
        options |= {"maternal_bpm": rng.uniform(55, 120), "noise_uv": 10 ** rng.uniform(-0.5, 1)}
        x = _mother_alone(rng.integers(2**31), settings.frame_seconds(0), like.fs, len(like.signals), options)
        yield Labelled(Excerpt(np.asarray(x), like.fs), np.empty(0))


@jax.jit(static_argnums=(1, 2, 3))
def _mother_alone(seed: Array, seconds: float, fs: float, leads: int, options: dict[str, Any]) -> Array:
    return abdominal(jax.random.key(seed), seconds, fs, leads, fetus=False, weeks=30, **options).signals


def examples_of(labelled: Iterable[Labelled], job: Job) -> Examples:
    """Run the chain on each as far as the verdict. A tracked beat is true if it pairs with a labelled one."""
    made = list(devices.in_threads(lambda one: example_of(one, job), labelled, devices.cores()))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *made)


def example_of(labelled: Labelled, job: Job) -> Examples:
    """One row of `examples_of`."""
    excerpt, frame = labelled.excerpt, frame_for(labelled.excerpt, job.settings)
    given = as_frame(excerpt.signals, frame)[0], as_maternal_slots(excerpt.maternal, frame, job.settings)
    with jax.enable_x64(False):
        features, beats = jax.device_get(staged(_until_judged, for_frame(job, frame), frame, *given))
    true = np.zeros(len(beats), bool)
    true[match_beats(beats[beats < EMPTY / 2] * excerpt.fs, labelled.beats, excerpt.fs)[:, 0]] = True

    def resized(leaf: np.ndarray) -> np.ndarray:
        return np.pad(leaf, (0, _MOST_BEATS))[:_MOST_BEATS].copy() if leaf.ndim else leaf

    return jax.tree.map(resized, Examples._make((features, true)))


def _until_judged(call: Call, job: Job, frame: Frame, signals: Array, maternal: Array | None) -> tuple[Features, Array]:
    found = Steps(call, job, frame, signals.shape[0]).until_judged(signals, maternal)
    return call(describe, found.fetus, found.residual, found.mother, job.settings), found.fetus.beats


def save_judge(judge: Judge, path: str | PathLike[str]) -> None:
    """Write a judge's weights as a versioned ``.npz`` of plain arrays, with no pickle."""
    if not isinstance(judge, Judge):
        raise ValueError(f"save_judge takes a steps.Judge, as fit_judge returns, and then the path; not {judge!r}")
    model.save(judge.weights, path)


def load_judge(path: str | PathLike[str]) -> Judge:
    """Read what `save_judge` wrote.

    Raises:
        ValueError: if the file is no judge, is damaged, or is of a later version.
    """
    weights = model.load(path)
    if [len(network.inner) for network in weights] != [len(network.inner) for network in model.shipped()]:
        raise ValueError(f"{path} is a damaged judge: it has weights for another number of features")
    return Judge(weights)
