"""The extra operations that are needed to find a second fetus."""

from dataclasses import replace

import jax.numpy as jnp

from ...bse.core.status import Status
from ..rhythm.beats import EMPTY, closest, packed, without
from ..rhythm.timing import locking, longest_pause
from ..settings import FETAL_QRS_REACH, RATE, Settings
from ..shapes import BeatMask, Beats, Flag
from ..signal.statistics import weighted_mean
from ..types import Proposal, Residual, Rhythm, Verdict

# This many samples are subtracted on each side of a beat: the QRS, and room to fade out.
_SUBTRACTED = round(2 * FETAL_QRS_REACH * RATE)
_TWIN_MARGIN = 1.4  # A twin's `min_margin` is multiplied by this, which doubles the log-odds that it needs.
_MOST_LOCKING = 0.5  # At most this fraction of a twin's beats may keep a fixed position in its sibling's cycle.


def stricter(settings: Settings) -> Settings:
    """Raise the threshold for a twin, because a rhythm that remains after two subtractions is usually an artefact."""
    return replace(settings, min_margin=_TWIN_MARGIN * settings.min_margin)


def of_best_window(proposal: Proposal) -> Beats:
    """Keep only the beats of the best window, because other windows may have chosen the other fetus."""
    return packed(proposal.beats, proposal.merit == proposal.merit.max(), EMPTY)


def apart_from(residual: Residual, sibling: Rhythm, verdict: Verdict | None) -> Residual:
    """Subtract the QRS complexes of one fetus from the residual, unless the verdict accepts none of its beats."""
    weights = sibling.trust if verdict is None else sibling.trust * verdict.believed.any()
    return residual._replace(band=without(residual.band, sibling.beats, weights, _SUBTRACTED))


def unless_in_step(verdict: Verdict, twin: Rhythm, sibling: Rhythm) -> Verdict:
    """Reject a twin's beats that are locked to the subtracted fetus, because they are remains of that fetus."""
    in_step = locking(twin.beats, twin.trust, sibling.beats) > _MOST_LOCKING
    return _rejected(verdict, weighted_mean(in_step, verdict.believed) > 0.5, in_step)


def unless_taking_turns(
    verdict: Verdict, twin: Rhythm, on_sibling: Verdict, sibling: Rhythm, settings: Settings
) -> Verdict:
    """Reject a twin that is seldom accepted at the same time as its sibling. The two may be one fetus that moved."""
    nearest = closest(sibling.beats, twin.beats)
    pause = longest_pause(sibling.beats, settings.fetal)[nearest]
    together = on_sibling.believed[nearest] & (jnp.abs(sibling.beats[nearest] - twin.beats) < pause)
    return _rejected(verdict, on_sibling.believed.any() & (weighted_mean(together, verdict.believed) < 0.5))


def _rejected(verdict: Verdict, whole_rhythm: Flag, single_beats: BeatMask | bool = False) -> Verdict:
    refused = verdict.believed & (whole_rhythm | single_beats)
    return Verdict(
        verdict.believed & ~refused, verdict.confidence, jnp.where(refused, Status.ARTEFACT.value, verdict.doubt)
    )
