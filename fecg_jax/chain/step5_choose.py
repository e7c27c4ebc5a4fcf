"""Rough fetal beats: the blind choice among each window's candidates."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import select
from ..core.method import Method
from .settings import RATE, Settings
from .step4_candidates import candidate_count, find_candidates
from .tools.beats import NONE, mean_beat, packed, used
from .tools.evidence import blind_evidence
from .tools.matching import Matcher, filtered, templates
from .tools.rhythm import Scene, evidence_of, locking, measure, sudden
from .tools.signals import smooth
from .tools.tracking import Path, best_path, slots_for

_ROUNDS = 2  # of refinement within a window
_BEAT_SHARE = 0.65  # at 60 bpm nearly half of the peaks, one to a usual interval, are not beats
_CHANCE_SCORE = 1.0  # of each beat that the tracker finds in noise
_SUDDEN = 0.15  # a relative change of interval
_CLEAR_SCORE = 12.0  # a second; a rhythm above it ends the search
_MOST_SCORE = 30.0  # a second; beyond it a rhythm is no more likely to be the fetus's
_QRS_REACH = round(0.04 * RATE)


class Choice(NamedTuple):
    """A window's beats, in seconds from its start, and their merit for each second."""

    beats: Array
    merit: Array


def search(scene: Scene, method: Method, best_only: Array, settings: Settings) -> Array:
    """The beats that the windows choose; or, so that two hearts are not mixed, those of the best window only.

    A window first tries the best beat so far as its template, and the extractors run only if that is not clear.
    """
    scene, method, settings = jax.lax.stop_gradient((scene, method, settings))

    def step(known: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Choice]:
        window, (shape, best) = window_of(scene, index, settings), known
        familiar = jnp.maximum(filtered(window.matcher, shape[None]), 0)
        candidates = partial(find_candidates, window.matcher.signals, method, settings)
        choice = choose(window, candidates, candidate_count(len(scene.matcher.signals)), familiar, settings)
        own = templates(window.matcher, choice.beats, used(choice.beats), settings.fetal, settings).mean(axis=0)
        known = select(choice.merit > jnp.minimum(best, _CLEAR_SCORE), (own, choice.merit), known)
        return known, choice._replace(beats=choice.beats + index * (settings.window_samples / RATE))

    windows = jnp.arange(len(scene.valid) // settings.window_samples)
    beats, merit = jax.lax.scan(step, (jnp.zeros(scene.matcher.taps.shape[1]), jnp.zeros(())), windows)[1]
    keep = used(beats) & (~best_only | (windows == merit.argmax()))[:, None]
    return packed(beats.ravel(), keep.ravel(), NONE, slots_for(len(scene.valid), settings.fetal))


def window_of(scene: Scene, index: Array, settings: Settings) -> Scene:
    """One window of a scene, with its own time."""
    size, blocks = settings.window_samples, settings.window_blocks
    signals, valid = (jax.lax.dynamic_slice_in_dim(v, index * size, size, -1) for v in (scene.matcher[0], scene.valid))
    taps, precision = (jax.lax.dynamic_slice_in_dim(v, index * blocks, blocks) for v in scene.matcher[1:])
    assert scene.maternal is not None
    maternal = scene.maternal - index * (size / RATE)
    maternal = packed(maternal, used(maternal) & (maternal > -1), NONE, slots_for(size, settings.maternal) + 8)
    return Scene(Matcher(signals, taps, precision), valid, jnp.where(maternal < size / RATE + 1, maternal, NONE))


def choose(window: Scene, candidates: Callable[[], Array], count: int, familiar: Array, settings: Settings) -> Choice:
    """Track and refine ``familiar``, unless it is zero, and then ``count`` candidates in turn, until one is clear."""
    heart, seconds = settings.fetal, jnp.maximum(window.valid.sum() / RATE, 1)
    blank = jnp.zeros((count, len(familiar)))

    def attempt(source: Array) -> Choice:
        blind = blind_evidence(jnp.sqrt(smooth(source**2, 3)), heart, _BEAT_SHARE)

        def again(state: tuple[Path, Array]) -> tuple[Path, Array]:
            path, done = state

            def matched() -> Array:
                return evidence_of(measure(window, path.beats, used(path.beats), heart, settings), window.valid)

            return best_path(jax.lax.cond(done == 0, lambda: blind, matched), heart), done + 1

        def unsettled(state: tuple[Path, Array]) -> Array:
            clear = (state[1] > 1) & (state[0].score > 1.3 * _CLEAR_SCORE * seconds)
            return ~clear & (state[1] <= jnp.minimum(_ROUNDS, settings.rounds))

        path = jax.lax.while_loop(unsettled, again, (Path(*nothing), jnp.int32(0)))[0]
        return _assess(window, path, seconds)

    def try_next(state: tuple[Choice, Array, Array]) -> tuple[Choice, Array, Array]:
        best, i, sources = state
        sources = jax.lax.cond(i == 0, candidates, lambda: sources)
        choice = attempt(jnp.where(i < 0, familiar, sources[i]))
        return select(choice.merit > best.merit, choice, best), i + 1, sources

    def unclear(state: tuple[Choice, Array, Array]) -> Array:
        return (state[0].merit < _CLEAR_SCORE) & (state[1] < len(blank)) & window.valid.any()

    nothing = Choice(jnp.full(slots_for(len(window.valid), heart), NONE, float), jnp.zeros(()))
    return jax.lax.while_loop(unclear, try_next, (nothing, -familiar.any().astype(jnp.int32), blank))[0]


def _assess(window: Scene, path: Path, seconds: Array) -> Choice:
    """Mark a path down as far as it keeps step with the mother, is erratic, or is one lead's alone.

    A heart is a loop that several leads see, and an electrode's artefact is not. The marks only rank: an irregular
    rhythm, or one that one lead sees, still wins where there is no other.
    """
    assert window.maternal is not None
    signals, real = window.matcher.signals, used(path.beats)
    count, shape = jnp.maximum(real.sum(), 1), mean_beat(signals, path.beats, _QRS_REACH)
    locked = jnp.sum(locking(path.beats, real, window.maternal) * real) / count
    erratic = jnp.sum(sudden(path.beats, _SUDDEN)) / count
    merit = jnp.clip((path.score - _CHANCE_SCORE * count) / seconds, 0.01, _MOST_SCORE)
    merit = merit * jnp.clip(1.4 - 1.5 * locked, 0.05, 1) * jnp.clip(1.2 - 2 * erratic, 0.1, 1)
    if len(signals) > 1:
        # The energy of each lead's mean beat, over what its noise would leave in a mean of so many.
        seen = count * jnp.mean(shape**2, axis=1) / (jnp.mean(signals**2, axis=1) + 1e-9)
        second = jnp.where(jnp.arange(len(seen)) == seen.argmax(), 0, seen).max()
        merit = merit * jnp.clip((second - 2) / 3, jnp.where(signals.any(axis=1).sum() > 1, 0.1, 1), 1)
    # All windows mark the same point of the QRS: the middle of its energy.
    energy = smooth(jnp.sum(shape**2, axis=0), 3) ** 2 + 1e-12
    middle = jnp.round(jnp.sum(jnp.arange(-_QRS_REACH, _QRS_REACH + 1) * energy) / energy.sum() / RATE, 3)
    return Choice(path.beats + middle, merit)
