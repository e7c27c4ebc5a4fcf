"""Better beats from rough ones, for either heart: fit a matched filter to them, track its output, and repeat."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..settings import Heart, Settings
from .beats import bracket, intervals, to_samples, used
from .evidence import beat_height, matched_evidence, noise_level
from .matching import Matcher, filtered, templates
from .signals import local_mean, neighbours
from .tracking import best_path

SURE_SNR = 5.0
_RATE_BEATS = 24  # on each side, that speak for the rate
_LOCKING_BEATS = 61  # a fetus can keep step with her by chance for a few seconds


class Rhythm(NamedTuple):
    """Beats that have not been judged yet, with the signal that they were read from."""

    beats: Array
    source: Array
    height: Array
    noise: Array

    @property
    def snr(self) -> Array:
        """Each beat's height over the noise; zero in the empty slots."""
        at = to_samples(self.beats, len(self.source))
        return jnp.where(used(self.beats), self.source[at] / self.noise[at], 0)

    @property
    def trust(self) -> Array:
        """Each beat's weight in a template: small for the height that the peaks of noise have.

        It goes in steps, which makes it one of the discrete choices that derivatives hold fixed.
        """
        return jnp.maximum(jnp.round(jnp.clip(self.snr - 1.5, 0, 2.5) * 2) / 2, 0.3) ** 2 * used(self.beats)


class Scene(NamedTuple):
    """What a rhythm is sought in."""

    matcher: Matcher
    valid: Array
    maternal: Array | None  # her beats, if she has been cancelled


def measure(scene: Scene, beats: Array, weights: Array, heart: Heart, settings: Settings) -> Rhythm:
    """Filter for the beats, and measure the result's height at them and its noise between them."""
    y = filtered(scene.matcher, templates(scene.matcher, beats, weights, heart, settings))
    return Rhythm(beats, y, beat_height(y, beats), noise_level(y, beats, scene.maternal, scene.valid, heart))


def evidence_of(rhythm: Rhythm, valid: Array) -> Array:
    """The evidence for a beat at each sample."""
    return matched_evidence(rhythm.source, rhythm.height, rhythm.noise, valid)


def follow(scene: Scene, beats: Array, heart: Heart, settings: Settings, rounds: Any) -> tuple[Rhythm, Array]:
    """The rhythm when its beats have settled, or after so many rounds, and the weights for its template."""
    scene, beats, heart, settings = jax.lax.stop_gradient((scene, beats, heart, settings))

    def again(state: tuple[Rhythm, Array, Array, Array]) -> tuple[Rhythm, Array, Array, Array]:
        before, weights, done, _ = state
        seen = measure(scene, before.beats, weights, heart, settings)
        expected = None if scene.maternal is None else partial(_likely_interval, seen)
        after = seen._replace(beats=best_path(evidence_of(seen, scene.valid), _as_seen(heart, seen), expected).beats)
        return after, after.trust, done + 1, jnp.any(jnp.abs(after.beats - before.beats) > heart.qrs / 4)

    blank = jnp.ones(len(scene.valid))
    first = Rhythm(beats, blank, blank, blank), used(beats).astype(float), jnp.zeros(()), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[3] & (state[2] < rounds), again, first)[:2]


def _likely_interval(rhythm: Rhythm, times: Array) -> Array:
    """The logarithm of the interval between the surest beats near each time. It keeps a faint stretch from drifting."""
    last, sureness = intervals(rhythm.beats), jnp.clip(rhythm.snr - 2, 0.05, 3) ** 2
    weights = sureness * jnp.roll(sureness, 1) * (last > 0) * (jnp.abs(last - jnp.roll(last, 1)) < 0.1 * last)
    near = jnp.exp(-jnp.abs(jnp.arange(-_RATE_BEATS, _RATE_BEATS + 1)) / (_RATE_BEATS / 4))
    total, count = jnp.sum(neighbours(jnp.stack([weights * jnp.log(last + 1e-3), weights]), len(near)) * near, axis=-1)
    return (total / (count + 1e-12))[bracket(rhythm.beats, times)[0]]


def _as_seen(heart: Heart, rhythm: Rhythm) -> Heart:
    """Expect a sudden change of interval as often as the sure beats show one."""
    sure = rhythm.snr > SURE_SNR
    share = jnp.sum(sudden(rhythm.beats, heart.surprise * heart.steadiness) & sure[:-2] & sure[1:-1] & sure[2:])
    share = share / jnp.maximum(used(rhythm.beats).sum(), 1)
    return replace(heart, surprise=jnp.minimum(heart.surprise, 2 - jnp.log(share + 1e-9)))


def sudden(beats: Array, change: Any) -> Array:
    """Whether the two intervals of each three beats in a row differ by more than a relative ``change``."""
    return (jnp.abs(jnp.diff(jnp.log(intervals(beats)[1:] + 1e-9))) > change) & used(beats[2:])


def phases(beats: Array, other: Array) -> tuple[Array, Array]:
    """The time since the other heart's last beat, and until its next."""
    before, after = bracket(other, beats)
    return beats - other[before], other[after] - beats


def locking(beats: Array, weights: Array, other: Array) -> Array:
    """Round each beat, the share of beats that have a match at the same place in the other heart's next cycles.

    What is left of a cancelled heart keeps its place. A free rhythm drifts on, unless its rate is a multiple of hers.
    """
    since, until = phases(beats, other)
    slot = bracket(other, beats)[0]
    shares = []
    for cycles in (2, 3, 5):  # a rate in a simple ratio to hers comes back after some of these, but not after all
        later = jnp.where(used(other[slot + cycles]), slot + cycles, slot - cycles)
        places = jnp.stack([other[later] + since, other[later + 1] - until])
        misses = jnp.abs(jnp.stack(phases(places, beats))).min(axis=(0, 1))
        shares.append(local_mean((misses < 0.016) & used(other[0]), weights, _LOCKING_BEATS))
    return jnp.stack(shares).min(axis=0)
