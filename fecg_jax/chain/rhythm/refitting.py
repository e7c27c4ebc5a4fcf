"""Improve approximate beats of either heart: fit a matched filter to them, track its output, and repeat."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._runtime.tracing import lenient
from ..settings import Heart, Number, Settings
from ..shapes import Beats, Flag, Mask, PerBeat, Scalar, Trace
from ..types import NoiseModel, Rhythm
from .beats import closest, used
from .evidence import beat_height, matched_evidence, noise_level
from .hsmm import NEVER, IntervalModel, Path, viterbi
from .interval_model import interval_model_of, with_observed_irregularity
from .matching import filtered, templates

_SETTLED_SHARE = 0.02  # If a round moves no more than this fraction of the beats, a new filter would change little.


def measure(noise: NoiseModel, beats: Beats, weights: PerBeat, heart: Heart, settings: Settings) -> Rhythm:
    """Apply the filter that is matched to the beats, and measure its height at them and its noise between them."""
    y = filtered(noise, templates(noise, beats, weights, heart, settings))
    return Rhythm(beats, y, beat_height(y, beats), noise_level(y, beats, noise.maternal, noise.valid, heart))


def evidence_of(rhythm: Rhythm, valid: Mask) -> Trace:
    """The evidence for a beat at each sample."""
    return matched_evidence(rhythm.source, rhythm.height, rhythm.noise, valid)


def track_measured(evidence: Trace, gaps: Mask, heart: Heart, model: IntervalModel | None = None) -> Path:
    """Find the best path that has no beat in a gap. The tracker treats a gap like the end of a recording."""
    return viterbi(jnp.where(gaps, NEVER, evidence), heart, model)


class _Round(NamedTuple):
    """One round of `follow`: the rhythm that it found, and the beats and weights that its filter was fitted to."""

    rhythm: Rhythm
    fitted_to: tuple[Beats, PerBeat]
    number: Scalar
    moved: Flag


def follow(noise: NoiseModel, beats: Beats, settings: Settings) -> Rhythm:
    """Fit a filter to the fetal beats and track its output, until the beats settle or the rounds are used up.

    The derivative is that of the last filter, with the beats that it was fitted to held fixed.
    """
    last = _last_round(*jax.lax.stop_gradient((noise, beats, settings)))
    return _as_measured(last.rhythm, noise, *last.fitted_to, settings)._replace(beats=last.rhythm.beats)


def _last_round(noise: NoiseModel, beats: Beats, settings: Settings) -> _Round:
    heart = settings.fetal

    def next_round(last: _Round) -> _Round:
        beats = last.rhythm.beats
        weights = jnp.where(last.number > 0, last.rhythm.trust, used(beats))
        rhythm = measure(noise, beats, weights, heart, settings)
        path = track_measured(
            evidence_of(rhythm, noise.valid),
            noise.gaps,
            with_observed_irregularity(heart, rhythm),
            interval_model_of(rhythm, heart),
        )
        moved = _share_moved(beats, path.beats, heart.qrs / 4) > _SETTLED_SHARE
        return _Round(rhythm._replace(beats=path.beats), (beats, weights), last.number + 1, moved)

    blank = jnp.ones(len(noise.valid))
    first = _Round(Rhythm(beats, blank, blank, blank), (beats, beats), jnp.zeros(()), jnp.array(True))
    return jax.lax.while_loop(
        lambda last: last.moved & (last.number < jnp.maximum(settings.rounds, 1)), next_round, first
    )


def _share_moved(old: Beats, new: Beats, tolerance: Number) -> Scalar:
    """The fraction of the beats of both series that have no partner within `tolerance` seconds in the other."""
    kept = used(new) & (jnp.abs(old[closest(old, new)] - new) <= tolerance)
    total = used(old).sum() + used(new).sum()
    return (total - 2 * kept.sum()) / jnp.maximum(total, 1)


@jax.custom_jvp
def _as_measured(known: Rhythm, noise: NoiseModel, beats: Beats, weights: PerBeat, settings: Settings) -> Rhythm:
    """Return `known`, the result of `measure` for the other arguments. Only the derivative computes it again."""
    return known


@_as_measured.defjvp
def _measured_with_derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Rhythm, Rhythm]:
    _, noise, beats, weights, settings = primals

    def measured(noise: NoiseModel, settings: Settings) -> Rhythm:
        return measure(noise, beats, weights, settings.fetal, settings)

    return jax.jvp(lenient(measured), (noise, settings), (tangents[1], tangents[4]))
