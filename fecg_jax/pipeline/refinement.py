"""Better beats from rough ones: fit a matched filter to them, track its output, and repeat."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .cancellation import Residual
from .evidence import beat_height, matched_evidence, noise_level, to_samples
from .matching import Matcher
from .settings import DEFAULTS, Heart, Settings
from .tracking import track

_SURE_SNR = 5.0


class Rhythm(NamedTuple):
    """Beats that have not been judged yet, with the signal that they were read from, at `RATE`.

    Attributes:
        beats: times in seconds.
        source: the matched filter's output, near one at a beat.
        height: its usual height at the beats near each sample.
        noise: its standard deviation between the beats, at each sample.
    """

    beats: np.ndarray
    source: np.ndarray
    height: np.ndarray
    noise: np.ndarray

    @property
    def snr(self) -> np.ndarray:
        """Each beat's height over the noise."""
        at = to_samples(self.beats, len(self.source))
        return self.source[at] / self.noise[at]

    @property
    def trust(self) -> np.ndarray:
        """Each beat's weight in a template: small for the height that the peaks of noise have."""
        return np.clip(self.snr - 1.5, 0.1, 2.5) ** 2


def refine(residual: Residual, beats: np.ndarray, settings: Settings = DEFAULTS) -> Rhythm:
    """Refine rough fetal beats, in seconds, over the whole recording."""
    beats = np.asarray(beats, float)
    return follow(residual.matcher, beats, residual.maternal, residual.valid, settings.fetal, settings.rounds)


def follow(
    matcher: Matcher, beats: np.ndarray, other: np.ndarray, valid: np.ndarray, heart: Heart, rounds: int
) -> Rhythm:
    """`refine` for either heart; ``other`` holds the beats of one that was cancelled."""
    rhythm = measure(matcher.throughout(beats, np.ones(len(beats))), beats, other, valid, heart)
    for round_ in range(rounds):
        if round_:
            rhythm = measure(matcher.throughout(rhythm.beats, rhythm.trust), rhythm.beats, other, valid, heart)
        before, rhythm = rhythm.beats, rhythm._replace(beats=track(evidence_of(rhythm, valid), _as_seen(heart, rhythm)))
        if len(before) == len(rhythm.beats) and np.all(np.abs(before - rhythm.beats) < heart.qrs / 4):
            break
    return measure(rhythm.source, rhythm.beats, other, valid, heart)


def _as_seen(heart: Heart, rhythm: Rhythm) -> Heart:
    """Expect a sudden change of interval as often as the sure beats show one."""
    sure = rhythm.snr > _SURE_SNR
    sudden = np.abs(np.diff(np.log(np.diff(rhythm.beats)))) > heart.surprise * heart.steadiness
    share = np.sum(sudden & sure[:-2] & sure[1:-1] & sure[2:]) / max(len(sudden), 1)
    return replace(heart, surprise=min(heart.surprise, 2 - np.log(share + 1e-9)))


def measure(source: np.ndarray, beats: np.ndarray, other: np.ndarray, valid: np.ndarray, heart: Heart) -> Rhythm:
    """A filtered signal's height at the beats and its noise between them."""
    return Rhythm(beats, source, beat_height(source, beats), noise_level(source, beats, other, valid, heart))


def evidence_of(rhythm: Rhythm, valid: np.ndarray) -> np.ndarray:
    """The evidence for a beat at each sample."""
    return matched_evidence(rhythm.source, rhythm.height, rhythm.noise, valid)
