"""What a second fetus needs beside the steps of the first."""

from dataclasses import replace

import jax.numpy as jnp

from ...core.status import Status
from ..rhythm.beats import EMPTY, closest, packed, without
from ..rhythm.timing import locking, longest_pause
from ..settings import FETAL_QRS_REACH, RATE, Settings
from ..shapes import BeatMask, Beats, Flag
from ..signal.statistics import weighted_mean
from ..types import Proposal, Residual, Rhythm, Verdict

_SUBTRACTED = round(2 * FETAL_QRS_REACH * RATE)  # samples on each side of a beat: the QRS, and room to fade out
_MARGIN = 1.4  # times the first fetus's, which doubles the log-odds
_MOST_LOCKING = 0.5  # the share of a twin's beats that may keep their place in its sibling's cycle


def stricter(settings: Settings) -> Settings:
    """A twin needs more proof: it is sought in what two subtractions leave, which is most often an artefact."""
    return replace(settings, min_margin=_MARGIN * settings.min_margin)


def of_best_window(proposal: Proposal) -> Beats:
    """The beats of one window alone, as other windows may have chosen the other heart."""
    return packed(proposal.beats, proposal.merit == proposal.merit.max(), EMPTY)


def apart_from(residual: Residual, sibling: Rhythm, verdict: Verdict | None) -> Residual:
    """The residual without the QRS complexes of one fetus, unless a verdict says that there is no such fetus."""
    weights = sibling.trust if verdict is None else sibling.trust * verdict.believed.any()
    return residual._replace(band=without(residual.band, sibling.beats, weights, _SUBTRACTED))


def unless_in_step(verdict: Verdict, twin: Rhythm, sibling: Rhythm, settings: Settings) -> Verdict:
    """What keeps step with the fetus that was subtracted is left over from it, and no twin."""
    in_step = locking(twin.beats, twin.trust, sibling.beats) > jnp.minimum(settings.max_locking, _MOST_LOCKING)
    return _unless(verdict, weighted_mean(in_step, verdict.believed) > 0.5, in_step)


def unless_taking_turns(
    verdict: Verdict, twin: Rhythm, on_sibling: Verdict, sibling: Rhythm, settings: Settings
) -> Verdict:
    """Two rhythms that are seldom believed at the same time may be one heart, which moved."""
    nearest = closest(sibling.beats, twin.beats)
    pause = longest_pause(sibling.beats, settings.fetal)[nearest]
    together = on_sibling.believed[nearest] & (jnp.abs(sibling.beats[nearest] - twin.beats) < pause)
    return _unless(verdict, on_sibling.believed.any() & (weighted_mean(together, verdict.believed) < 0.5))


def _unless(verdict: Verdict, all_of_them: Flag, these: BeatMask | bool = False) -> Verdict:
    refused = verdict.believed & (all_of_them | these)
    return Verdict(
        verdict.believed & ~refused, verdict.confidence, jnp.where(refused, Status.ARTEFACT.value, verdict.doubt)
    )
