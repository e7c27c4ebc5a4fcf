"""Better beats from rough ones, for either heart: fit a matched filter to them, track its output, and repeat."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..settings import Heart, Number, Settings
from ..shapes import Beats, Flag, Mask, PerBeat, Scalar, Trace
from ..types import NoiseModel, Rhythm
from .beats import used
from .evidence import beat_height, matched_evidence, noise_level
from .habits import as_seen, habits_of
from .hsmm import NEVER, Habits, Path, viterbi
from .matching import filtered, templates


def measure(noise: NoiseModel, beats: Beats, weights: PerBeat, heart: Heart, settings: Settings) -> Rhythm:
    """Filter for the beats, and measure the result's height at them and its noise between them."""
    y = filtered(noise, templates(noise, beats, weights, heart, settings))
    return Rhythm(beats, y, beat_height(y, beats), noise_level(y, beats, noise.maternal, noise.valid, heart))


def evidence_of(rhythm: Rhythm, valid: Mask) -> Trace:
    """The evidence for a beat at each sample."""
    return matched_evidence(rhythm.source, rhythm.height, rhythm.noise, valid)


def track_measured(evidence: Trace, gaps: Mask, heart: Heart, habits: Habits | None = None) -> Path:
    """The best path that has no beat in a gap. So a gap is to the tracker what the end of a recording is."""
    return viterbi(jnp.where(gaps, NEVER, evidence), heart, habits)


class _Round(NamedTuple):
    rhythm: Rhythm
    weights: PerBeat
    number: Scalar
    moved: Flag


def follow(noise: NoiseModel, beats: Beats, heart: Heart, settings: Settings, rounds: Number) -> tuple[Rhythm, PerBeat]:
    """The rhythm when its beats have settled, or after so many rounds, and the weights for its template."""
    noise, beats, heart, settings = jax.lax.stop_gradient((noise, beats, heart, settings))

    def again(last: _Round) -> _Round:
        seen = measure(noise, last.rhythm.beats, last.weights, heart, settings)
        path = track_measured(evidence_of(seen, noise.valid), noise.gaps, as_seen(heart, seen), habits_of(seen, heart))
        new = seen._replace(beats=path.beats)
        return _Round(new, new.trust, last.number + 1, jnp.any(jnp.abs(new.beats - seen.beats) > heart.qrs / 4))

    blank = jnp.ones(len(noise.valid))
    first = _Round(Rhythm(beats, blank, blank, blank), used(beats).astype(float), jnp.zeros(()), jnp.array(True))
    return jax.lax.while_loop(lambda last: last.moved & (last.number < rounds), again, first)[:2]
