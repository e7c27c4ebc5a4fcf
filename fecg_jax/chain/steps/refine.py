"""The fetal rhythm of the whole recording, from rough beats."""

import jax.numpy as jnp

from ..rhythm.beats import closest, to_samples, used
from ..rhythm.following import follow
from ..rhythm.matching import noise_model_of
from ..rhythm.timing import of_next, of_previous
from ..settings import ADULT_QRS_REACH, FETAL_QRS_REACH, Settings
from ..shapes import Beats, OtherBeats
from ..types import NoiseModel, Residual, Rhythm

_DISTORTED = 0.85  # of the usual height, below which a beat there has lost part of itself
_SLIP = 0.006, 0.045  # seconds: the least that is worth mending, and the most that a distorted complex explains


def model_noise(residual: Residual, settings: Settings) -> NoiseModel:
    """The noise model that the search and the refinement share."""
    return noise_model_of(residual.band, residual.valid, residual.maternal, settings.fetal, settings)


def refine(noise: NoiseModel, beats: Beats, settings: Settings) -> Rhythm:
    """Let the beats settle, then filter once more for them. That last pass carries the derivative."""
    rhythm = follow(noise, beats, settings)
    return rhythm if noise.maternal is None else rhythm._replace(beats=_mended(rhythm, noise.maternal, settings))


def _mended(rhythm: Rhythm, maternal: OtherBeats, settings: Settings) -> Beats:
    """Her cancellation takes part of a beat that falls on her QRS, and the rest may peak at the wrong moment. Where
    the rhythm is steady on both sides, such a beat is put half way between its neighbours."""
    beats, at = rhythm.beats, to_samples(rhythm.beats, len(rhythm.source))
    before, after = of_previous(beats), of_next(beats)
    middle, interval = jnp.round((before + after) / 2, 3), (after - before) / 2
    outer = jnp.stack([before - of_previous(before), of_next(after) - after])
    steady = jnp.all(jnp.abs(outer - interval) < 2 * settings.fetal.steadiness * interval, axis=0) & used(after)
    on_her = jnp.abs(maternal[closest(maternal, middle)] - middle) < ADULT_QRS_REACH + FETAL_QRS_REACH
    slipped = (jnp.abs(beats - middle) > _SLIP[0]) & (jnp.abs(beats - middle) < _SLIP[1])
    return jnp.where(steady & on_her & slipped & (rhythm.source[at] < _DISTORTED * rhythm.height[at]), middle, beats)
