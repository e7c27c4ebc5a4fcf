"""Track the fetal rhythm through the whole recording, starting from approximate beats."""

import jax.numpy as jnp

from ..rhythm.beats import closest, to_samples, used
from ..rhythm.matching import noise_model_of
from ..rhythm.refitting import follow, measure
from ..rhythm.timing import of_next, of_previous
from ..settings import ADULT_QRS_REACH, FETAL_QRS_REACH, Settings
from ..shapes import Beats, OtherBeats
from ..types import NoiseModel, Residual, Rhythm

_DISTORTED = 0.85  # A beat on a maternal QRS counts as distorted if it is below this fraction of the typical height.
# The smallest timing error that is worth correcting, and the largest that distortion explains, in seconds.
_SLIP = 0.006, 0.045


def model_noise(residual: Residual, settings: Settings) -> NoiseModel:
    """Estimate the covariance of the residual in each block, over the leads and their delayed copies.

    The matched filters of `search` and `refine` share this model.

    Args:
        residual: the result of the `cancel` step.
        settings: the chain's settings.

    Returns:
        The `NoiseModel` of `residual.band`.
    """
    return noise_model_of(residual.band, residual.valid, residual.maternal, settings.fetal, settings)


def refine(noise: NoiseModel, beats: Beats, settings: Settings) -> Rhythm:
    """Fit a matched filter to the fetal beats, track its output, and repeat until almost no beat moves.

    The filter for each block is fitted to the beats of the other blocks. Derivatives pass through the last filter, with
    the beats held fixed.

    Args:
        noise: the result of the `model_noise` step.
        beats: `(slots,)`, approximate times of the fetal beats in seconds, padded with `EMPTY`. The number of slots
            must be that of the `Proposal` from `search`.
        settings: the chain's settings. `rounds` limits the number of repetitions.

    Returns:
        The fetal `Rhythm`, which has not been judged yet.
    """
    rhythm = follow(noise, beats, settings)
    return rhythm if noise.maternal is None else rhythm._replace(beats=_retimed(rhythm, noise.maternal, settings))


def known_fetus(noise: NoiseModel, beats: Beats, settings: Settings) -> Rhythm:
    """Build the rhythm of fetal beats that the user gave. They are not moved."""
    return measure(noise, beats, used(beats).astype(float), settings.fetal, settings)


def _retimed(rhythm: Rhythm, maternal: OtherBeats, settings: Settings) -> Beats:
    """Correct the times of the fetal beats that coincide with a maternal QRS.

    Cancellation removes part of such a beat, and the rest may peak at the wrong time. If the rhythm is steady on both
    sides, the beat is moved to halfway between its neighbours.
    """
    beats, at = rhythm.beats, to_samples(rhythm.beats, len(rhythm.source))
    before, after = of_previous(beats), of_next(beats)
    middle, interval = jnp.round((before + after) / 2, 3), (after - before) / 2
    outer = jnp.stack([before - of_previous(before), of_next(after) - after])
    steady = jnp.all(jnp.abs(outer - interval) < 2 * settings.fetal.steadiness * interval, axis=0) & used(after)
    on_maternal_qrs = jnp.abs(maternal[closest(maternal, middle)] - middle) < ADULT_QRS_REACH + FETAL_QRS_REACH
    slipped = (jnp.abs(beats - middle) > _SLIP[0]) & (jnp.abs(beats - middle) < _SLIP[1])
    return jnp.where(
        steady & on_maternal_qrs & slipped & (rhythm.source[at] < _DISTORTED * rhythm.height[at]), middle, beats
    )
