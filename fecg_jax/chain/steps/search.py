"""Find approximate fetal beats, by choosing the best candidate signal in each window."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ..._runtime.layout import by_platform, if_needed
from ...bse.core.arrays import select
from ...bse.core.method import Method
from ..rhythm.beats import EMPTY, centre_of, mean_beat, packed, used
from ..rhythm.evidence import blind_fetal_evidence
from ..rhythm.hsmm import Path, slots_for
from ..rhythm.matching import filtered, templates
from ..rhythm.refitting import evidence_of, measure, track_measured
from ..rhythm.timing import SUDDEN, locking, unexplained_change
from ..settings import RATE, Settings
from ..shapes import Beats, Flag, Scalar, Trace
from ..signal.statistics import TINY, weighted_mean
from ..signal.windows import smooth
from ..types import NoiseModel, Proposal, Residual
from .candidates import Candidates, find_candidates, sharpness

_WINDOW_ROUNDS = 2  # The matched filter is fitted up to this many times within a window.
_SLOW_ATTEMPTS = 3  # This many candidates are tried again with a prior for a slow heart.
_SLOW_INTERVAL = 0.7  # The shortest interval in those attempts, in seconds.
_CHANCE_SCORE = 1.0  # The tracker scores about this much for each beat that it finds in pure noise.
_CLEAR_SCORE = 12.0  # A rhythm with this score per second is clear, and ends the search.
_SETTLED_SCORE = 1.3 * _CLEAR_SCORE  # A rhythm with this score per second needs no more rounds.
# A window's beats are proposed only if it has this fraction of the best window's score.
_LEAST_SHARE = 0.7
# The score per second is clipped to this range. The minimum keeps a weak rhythm above none at all, and a score above
# the maximum does not make a rhythm more likely to be fetal.
_SCORES = 0.01, 30.0
_ROUGH_REACH = round(0.04 * RATE)  # Samples on each side of an approximate beat, which may be off the QRS centre.
_WINDOW_OVERHANG = 1.0  # A window keeps the maternal beats up to this many seconds beyond its ends.
_FIRST_CHANGE_PENALTY = 4.5  # The cap on the cost of a change of interval, until the heart's regularity is known.
_SLOW_FACTOR = 0.5  # A slow attempt's score is multiplied by this, because it can pick the tallest noise peaks.
# Each penalty is a factor on a rhythm's score. It goes linearly from the first factor to the second as a measure goes
# through its range: (range, factors).
_LOCKED_PENALTY = (0.27, 0.9), (1.0, 0.05)  # The fraction of beats that are locked to the maternal cycle.
_ERRATIC_PENALTY = (0.1, 0.55), (1.0, 0.1)  # The fraction of intervals that change suddenly and follow no pattern.
_ONE_LEAD_PENALTY = (2.3, 5.0), (0.1, 1.0)  # The energy of the mean beat on the second-best lead, over that of noise.


class Choice(NamedTuple):
    """The beats of one window, in seconds from its start, and their score per second."""

    beats: Beats
    score: Scalar


def search(residual: Residual, noise: NoiseModel, method: Method, settings: Settings) -> Proposal:
    """Find approximate fetal beats, separately in each window (15 s by default).

    Each window first tries the best template of the windows before it, or the peaks of its leads if there is none. The
    extraction methods run only if that rhythm is not clear. A window with far less score than the best proposes no
    beats, and `refine` fills it in.

    Args:
        residual: the result of the `cancel` step. It is for your own search; this one needs only `noise`.
        noise: the result of the `model_noise` step.
        method: the extraction method of the delay sweep, which provides some of the candidates.
        settings: the chain's settings.

    Returns:
        A `Proposal` of beats in seconds. It has no derivative.
    """
    noise, method, settings = jax.lax.stop_gradient((noise, method, settings))
    size = settings.window_samples

    def next_window(best: tuple[Array, Scalar], index: Int[Array, ""]) -> tuple[tuple[Array, Scalar], Choice]:
        window, (template, score) = window_of(noise, index, settings), best
        first = jnp.where(score > 0, jnp.maximum(filtered(window, template[None]), 0), sharpness(window.signals))
        choice = choose(window, first, jax.jit(lambda: find_candidates(window.signals, method, settings)), settings)
        own = templates(window, choice.beats, used(choice.beats).astype(float), settings.fetal, settings).mean(axis=0)
        best = select(choice.score > jnp.minimum(score, _CLEAR_SCORE), (own, choice.score), best)
        return best, choice._replace(beats=choice.beats + index * (size / RATE))

    no_template = jnp.zeros(noise.taps.shape[1]), jnp.zeros(())
    beats, score = jax.lax.scan(next_window, no_template, jnp.arange(len(noise.valid) // size))[1]
    good_enough = score >= _LEAST_SHARE * score.max()
    keep, slots = (used(beats) & good_enough[:, None]).ravel(), slots_for(len(noise.valid), settings.fetal)
    return Proposal(
        packed(beats.ravel(), keep, EMPTY, slots), packed(jnp.repeat(score, beats.shape[1]), keep, 0, slots)
    )


def window_of(noise: NoiseModel, index: Int[Array, ""], settings: Settings) -> NoiseModel:
    """Cut one window out of a noise model. Its times count from the start of the window."""
    assert noise.maternal is not None
    size, blocks = settings.window_samples, settings.window_blocks
    signals, valid, gaps = (
        jax.lax.dynamic_slice_in_dim(field, index * size, size, -1)
        for field in (noise.signals, noise.valid, noise.gaps)
    )
    taps, precision = (jax.lax.dynamic_slice_in_dim(field, index * blocks, blocks) for field in noise[1:3])
    maternal = noise.maternal - index * (size / RATE)
    near = (maternal > -_WINDOW_OVERHANG) & (maternal < size / RATE + _WINDOW_OVERHANG)
    maternal = packed(maternal, near, EMPTY, slots_for(size + round(2 * _WINDOW_OVERHANG * RATE), settings.maternal))
    return NoiseModel(signals, taps, precision, valid, gaps, maternal)


def choose(window: NoiseModel, first: Trace, candidates: Callable[[], Candidates], settings: Settings) -> Choice:
    """Return the first attempt that is clear, or else the best one.

    The attempts are made on `first` and then on each candidate. The first few are then repeated with a prior for a slow
    heart, because the usual prior fills the pauses of a heart block with noise.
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
            return select(choice.score > best.score, choice, best), number + 1, signals

        def unclear(state: tuple[Choice, Array, Candidates]) -> Flag:
            return (state[0].score < _CLEAR_SCORE) & (state[1] < len(sources)) & window.valid.any()

        return jax.lax.while_loop(unclear, try_next, (nothing, jnp.int32(0), jnp.tile(first, (count, 1))))[0]

    def side_by_side() -> Choice:
        beats, score = jax.vmap(attempt)(jnp.concatenate([first[None], candidates()])[sources], slow)
        best = jnp.argmax(jnp.minimum(score, _CLEAR_SCORE))
        return select(window.valid.any() & (score[best] > 0), Choice(beats[best], score[best]), nothing)

    return by_platform(in_turn, side_by_side)


def _attempt(window: NoiseModel, source: Trace, slow: Flag, settings: Settings) -> Choice:
    """Track the peaks of a source, and then for a few rounds the output of the filter that is matched to them."""
    heart, seconds = settings.fetal, jnp.maximum(window.valid.sum() / RATE, 1)
    heart = replace(
        heart,
        surprise=jnp.minimum(heart.surprise, _FIRST_CHANGE_PENALTY),
        shortest=jnp.where(slow, jnp.maximum(heart.shortest, _SLOW_INTERVAL), heart.shortest),
        usual=(heart.usual[0], jnp.where(slow, heart.longest, heart.usual[1])),
    )
    blind = blind_fetal_evidence(jnp.sqrt(smooth(source**2, 3)))

    def next_round(state: tuple[Path, Int[Array, ""]]) -> tuple[Path, Int[Array, ""]]:
        path, rounds = state

        def matched() -> Trace:
            rhythm = measure(window, path.beats, used(path.beats).astype(float), heart, settings)
            return evidence_of(rhythm, window.valid)

        return track_measured(jax.lax.cond(rounds < 0, lambda: blind, matched), window.gaps, heart), rounds + 1

    def unsettled(state: tuple[Path, Int[Array, ""]]) -> Flag:
        path, rounds = state
        settled = (rounds > 0) & (path.score > _SETTLED_SCORE * seconds)
        return ~settled & (rounds < jnp.minimum(_WINDOW_ROUNDS, settings.rounds))

    no_path = Path(jnp.full(slots_for(len(source), heart), EMPTY, float), jnp.zeros(()))
    choice = _assess(window, jax.lax.while_loop(unsettled, next_round, (no_path, jnp.int32(-1)))[0], seconds, settings)
    return choice._replace(score=choice.score * jnp.where(slow, _SLOW_FACTOR, 1))


def _assess(window: NoiseModel, path: Path, seconds: Scalar, settings: Settings) -> Choice:
    """Compute the score of a path: its score above chance per second, with penalties for signs of another source.

    The remains of the maternal ECG are locked to the maternal cycle, noise is erratic, and an electrode artefact
    appears on only one lead. The score only ranks the attempts, so such a rhythm still wins if there is no other.
    """
    assert window.maternal is not None
    real, shape = used(path.beats).astype(float), mean_beat(window.signals, path.beats, _ROUGH_REACH)
    score = jnp.clip((path.score - _CHANCE_SCORE * real.sum()) / seconds, *_SCORES) * real[0]
    change, known = unexplained_change(path.beats, settings.fetal)
    score *= _factor(weighted_mean(locking(path.beats, real, window.maternal), real), _LOCKED_PENALTY)
    score *= _factor(weighted_mean(change > SUDDEN, known), _ERRATIC_PENALTY)
    if len(shape) > 1:
        lead_energy = real.sum() * jnp.mean(shape**2, axis=1) / (weighted_mean(window.signals**2, window.valid) + TINY)
        second = jnp.where(jnp.arange(len(lead_energy)) == lead_energy.argmax(), 0, lead_energy).max()
        score *= jnp.where(window.signals.any(axis=1).sum() > 1, _factor(second, _ONE_LEAD_PENALTY), 1)
    return Choice(path.beats + centre_of(shape), score)  # so that all windows mark the same point of the QRS


def _factor(value: Scalar, penalty: tuple[tuple[float, float], tuple[float, float]]) -> Scalar:
    (low, high), (at_low, at_high) = penalty
    return at_low + (at_high - at_low) * jnp.clip((value - low) / (high - low), 0, 1)
