"""The fetal rhythm of the whole recording, from rough beats."""

from jax import Array

from .settings import RATE, Settings
from .step3_cancel import Remainder
from .tools.beats import without
from .tools.matching import matcher_of
from .tools.rhythm import Rhythm, Scene, follow, measure


def scene_of(remainder: Remainder, settings: Settings) -> Scene:
    """The noise model that the search and the refinement share."""
    return Scene(matcher_of(remainder.band, settings.fetal, settings), remainder.valid, remainder.maternal)


def apart_from(remainder: Remainder, twin: Rhythm, believed: Array) -> Remainder:
    """The remainder without the QRS complexes of one fetus, if it is ``believed``, so that another can be found."""
    weights = twin.trust * believed.any()
    return remainder._replace(band=without(remainder.band, twin.beats, weights, round(0.06 * RATE)))


def refine(scene: Scene, beats: Array, settings: Settings) -> Rhythm:
    """Let the beats settle, then filter once more for them. That last pass carries the derivative."""
    settled, weights = follow(scene, beats, settings.fetal, settings, settings.rounds)
    return measure(scene, settled.beats, weights, settings.fetal, settings)
