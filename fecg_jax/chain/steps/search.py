"""Rough fetal beats: the blind choice among each window's candidates."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ...core.arrays import select
from ...core.method import Method
from ...runtime.layout import by_platform, for_each, if_needed
from ..rhythm.beats import EMPTY, centre_of, mean_beat, packed, used
from ..rhythm.evidence import blind_fetal_evidence, matched_evidence, noise_level
from ..rhythm.following import track_measured
from ..rhythm.hsmm import Path, slots_for
from ..rhythm.matching import filtered, templates
from ..settings import RATE, Settings
from ..shapes import Beats, Flag, Scalar, Trace
from ..signal.statistics import TINY, weighted_mean
from ..signal.windows import smooth
from ..types import NoiseModel, Proposal, Residual
from .candidates import Candidates, find_candidates, sharpness, uncancelled_candidates

_ROUNDS = 2  # of refinement within a window
_SLOW_ATTEMPTS = 3  # candidates that are tried again as a slow heart
_SLOW_INTERVAL = 0.7  # seconds: the shortest interval in those attempts
_CHANCE_SCORE = 1.0  # of each beat that the tracker finds in noise
_CLEAR_SCORE = 12.0  # a second; a rhythm above it ends the search
_SETTLED_SCORE = 1.3 * _CLEAR_SCORE  # and one above this needs no more rounds
_LEAST_SHARE = 0.5  # of the best window's merit, or of a clear one's, that another needs to have a say in the template
_SCORES = 0.01, 30.0  # a second: the least, which still ranks; and the most, beyond which it is no likelier a fetus
_ROUGH_REACH = round(0.04 * RATE)  # samples on each side of a rough beat, which may be off the middle of its QRS
_MARGIN = 1.0  # seconds beyond a window in which her beats are still known to it
# A rhythm that only one lead sees is marked down. The factor rises from the least to one as the energy of its mean beat
# on the second-best lead, over that of noise, rises through this range.
_LONE_FACTOR, _SECOND_LEAD_RANGE = 0.1, (2.3, 5.0)


class Choice(NamedTuple):
    """A window's beats, in seconds from its start, and their merit for each second."""

    beats: Beats
    merit: Scalar


def search(residual: Residual, noise: NoiseModel, method: Method, settings: Settings) -> Proposal:
    """The beats that the windows choose, but for windows of far less merit than the best, which `refine` fills in.

    Each window first tries the peaks of its leads. The extractors run only if that rhythm is not clear.
    """
    residual, noise, method, settings = jax.lax.stop_gradient((residual, noise, method, settings))
    size = settings.window_samples

    def in_window(index: Int[Array, ""]) -> Choice:
        window = window_of(noise, index, settings)

        def candidates() -> Candidates:
            assert window.maternal is not None
            uncancelled = jax.lax.dynamic_slice_in_dim(residual.uncancelled, index * size, size, axis=1)
            usual = find_candidates(window.signals, method, settings)
            return jnp.concatenate([usual, uncancelled_candidates(uncancelled, window.maternal)])

        choice = choose(window, sharpness(window.signals), jax.jit(candidates), settings)
        return choice._replace(beats=choice.beats + index * (size / RATE))

    beats, merit = for_each(jax.jit(in_window), jnp.arange(len(noise.valid) // size))
    heard = merit >= _LEAST_SHARE * jnp.minimum(merit.max(), _CLEAR_SCORE)
    keep, slots = (used(beats) & heard[:, None]).ravel(), slots_for(len(noise.valid), settings.fetal)
    return Proposal(
        packed(beats.ravel(), keep, EMPTY, slots), packed(jnp.repeat(merit, beats.shape[1]), keep, 0, slots)
    )


def window_of(noise: NoiseModel, index: Int[Array, ""], settings: Settings) -> NoiseModel:
    """One window of a noise model, with its own time."""
    assert noise.maternal is not None
    size, blocks = settings.window_samples, settings.window_blocks
    signals, valid, gaps = (
        jax.lax.dynamic_slice_in_dim(field, index * size, size, -1)
        for field in (noise.signals, noise.valid, noise.gaps)
    )
    taps, precision = (jax.lax.dynamic_slice_in_dim(field, index * blocks, blocks) for field in noise[1:3])
    maternal = noise.maternal - index * (size / RATE)
    near = (maternal > -_MARGIN) & (maternal < size / RATE + _MARGIN)
    maternal = packed(maternal, near, EMPTY, slots_for(size + round(2 * _MARGIN * RATE), settings.maternal))
    return NoiseModel(signals, taps, precision, valid, gaps, maternal)


def choose(window: NoiseModel, first: Trace, candidates: Callable[[], Candidates], settings: Settings) -> Choice:
    """The first attempt that is clear, or the best.

    The attempts are on ``first``, unless it is zero, and on each candidate. The first few are then tried again for a
    heart in block, whose pauses the usual prior fills with noise.
    """
    shape = jax.eval_shape(candidates)
    count = shape.shape[0] + 1
    sources = jnp.concatenate([jnp.arange(count), jnp.arange(min(count, _SLOW_ATTEMPTS))])
    slow = jnp.arange(len(sources)) >= count
    nothing = Choice(jnp.full(slots_for(len(first), settings.fetal), EMPTY, float), jnp.zeros(()))
    attempt = jax.jit(lambda source, slow: _attempt(window, source, slow, settings))  # both routes share one trace

    def in_turn() -> Choice:
        def try_next(state: tuple[Choice, Array, Candidates]) -> tuple[Choice, Array, Candidates]:
            best, number, signals = state
            signals = if_needed(number == 1, lambda: jnp.concatenate([first[None], candidates()]), signals)
            choice = attempt(signals[sources[number]], slow[number])
            return select(choice.merit > best.merit, choice, best), number + 1, signals

        def unclear(state: tuple[Choice, Array, Candidates]) -> Flag:
            return (state[0].merit < _CLEAR_SCORE) & (state[1] < len(sources)) & window.valid.any()

        return jax.lax.while_loop(unclear, try_next, (nothing, jnp.int32(0), jnp.tile(first, (count, 1))))[0]

    def side_by_side() -> Choice:
        beats, merit = jax.vmap(attempt)(jnp.concatenate([first[None], candidates()])[sources], slow)
        best = jnp.argmax(jnp.minimum(merit, _CLEAR_SCORE))
        return select(window.valid.any() & (merit[best] > 0), Choice(beats[best], merit[best]), nothing)

    return by_platform(in_turn, side_by_side)


def _attempt(window: NoiseModel, source: Trace, slow: Flag, settings: Settings) -> Choice:
    """Track the peaks of a source, and then for a few rounds the output of the filter that is matched to them."""
    heart, seconds = settings.fetal, jnp.maximum(window.valid.sum() / RATE, 1)
    heart = replace(
        heart,
        shortest=jnp.where(slow, jnp.maximum(heart.shortest, _SLOW_INTERVAL), heart.shortest),
        usual=(heart.usual[0], jnp.where(slow, heart.longest, heart.usual[1])),
    )
    blind = blind_fetal_evidence(jnp.sqrt(smooth(source**2, 3)))

    def again(state: tuple[Path, Int[Array, ""]]) -> tuple[Path, Int[Array, ""]]:
        path, rounds = state

        def matched() -> Trace:
            y = filtered(window, templates(window, path.beats, used(path.beats).astype(float), heart, settings))
            noise = noise_level(y, path.beats, window.maternal, window.valid, heart)
            return matched_evidence(y, jnp.ones_like(y), noise, window.valid)

        return track_measured(jax.lax.cond(rounds < 0, lambda: blind, matched), window.gaps, heart), rounds + 1

    def unsettled(state: tuple[Path, Int[Array, ""]]) -> Flag:
        path, rounds = state
        settled = (rounds > 0) & (path.score > _SETTLED_SCORE * seconds)
        return ~settled & (rounds < jnp.minimum(_ROUNDS, settings.rounds))

    no_path = Path(jnp.full(slots_for(len(source), heart), EMPTY, float), jnp.zeros(()))
    return _assess(window, jax.lax.while_loop(unsettled, again, (no_path, jnp.int32(-1)))[0], seconds)


def _assess(window: NoiseModel, path: Path, seconds: Scalar) -> Choice:
    """The merit of a path: its score above chance for each second, marked down if only one lead sees it.

    Several leads see a heart, but only one sees an electrode's artefact. The merit only ranks the attempts, so a rhythm
    on one lead still wins where there is no other.
    """
    real, shape = used(path.beats).astype(float), mean_beat(window.signals, path.beats, _ROUGH_REACH)
    merit = jnp.clip((path.score - _CHANCE_SCORE * real.sum()) / seconds, *_SCORES) * real[0]
    if len(shape) > 1:
        seen = real.sum() * jnp.mean(shape**2, axis=1) / (weighted_mean(window.signals**2, window.valid) + TINY)
        second = jnp.where(jnp.arange(len(seen)) == seen.argmax(), 0, seen).max()
        low, high = _SECOND_LEAD_RANGE
        factor = _LONE_FACTOR + (1 - _LONE_FACTOR) * jnp.clip((second - low) / (high - low), 0, 1)
        merit *= jnp.where(window.signals.any(axis=1).sum() > 1, factor, 1)
    return Choice(path.beats + centre_of(shape), merit)  # so that all windows mark the same point of the QRS
