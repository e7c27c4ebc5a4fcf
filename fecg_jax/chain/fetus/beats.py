"""The beats of one source, found by the chain's tracker from the source's own peaks."""

import jax
import jax.numpy as jnp

from ..rhythm.evidence import beat_height, blind_fetal_evidence, gaps_in, noise_level
from ..rhythm.interval_model import interval_model_of, with_observed_irregularity
from ..rhythm.refitting import evidence_of, track_measured
from ..settings import Heart
from ..shapes import Beats, Mask, OtherBeats, Trace
from ..signal.windows import in_blocks, smooth
from ..types import Rhythm
from .windows import HOP

_POLARITY_HOPS = 11  # about a minute, over which the QRS complex is taken to point one way
_TALLEST = 5.0  # standard deviations; a taller sample counts no more towards the polarity


def rough_beats(source: Trace, valid: Mask, heart: Heart) -> Beats:
    """The most likely series of peaks, when nothing is known yet about their height or the noise."""
    evidence = blind_fetal_evidence(jnp.maximum(_upright(source), 0))
    return track_measured(evidence, gaps_in(valid), heart).beats


def final_beats(source: Trace, rough: Beats, maternal: OtherBeats, valid: Mask, heart: Heart) -> Beats:
    """Track the source again, now with the beat height, the noise level and the rhythm that its rough beats show."""
    y = _upright(source)
    rhythm = Rhythm(rough, y, beat_height(y, rough), noise_level(y, rough, maternal, valid, heart))
    evidence = evidence_of(rhythm, valid)
    return track_measured(
        evidence, gaps_in(valid), with_observed_irregularity(heart, rhythm), interval_model_of(rhythm, heart)
    ).beats


def _upright(source: Trace) -> Trace:
    """The source with its larger peaks pointing up. The polarity can change during a long recording."""
    source = jax.lax.stop_gradient(source)
    skew = smooth(in_blocks(jnp.clip(source, -_TALLEST, _TALLEST) ** 3, HOP).sum(axis=1), _POLARITY_HOPS)
    return jnp.where(jnp.repeat(skew < 0, HOP)[: len(source)], -source, source)
