"""Put the beats of a method's source before the chain's judge.

The judge was trained on the output of the chain's matched filter, so it reads that output at the source's beats. The
filter is not refitted to those beats: where they are maternal, it would learn the remains of the maternal QRS.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ...bse.core.status import Status, is_fault
from ..rhythm.beats import closest, intervals, used
from ..settings import ADULT_QRS_REACH, Settings
from ..shapes import BeatMask, Beats
from ..signal.statistics import positive_median, weighted_mean
from ..steps.mother import like_a_fetus, qrs_width
from ..steps.outputs import conclude
from ..types import FOUND_SNR, SURE_SNR, Residual, Rhythm, Verdict

# A source is maternal if its beats include this fraction of the maternal ones. Chance gives about a quarter.
_MATERNAL_SHARE = 0.6


def at_beats(matched: Rhythm, beats: Beats, settings: Settings) -> tuple[Rhythm, BeatMask]:
    """The chain's rhythm with the source's beats in place of its own, and which of them lie in its QRS complexes.

    Those beats move to the chain's, because a source may peak anywhere in the QRS.
    """
    nearest = matched.beats[closest(matched.beats, beats)]
    in_qrs = jnp.abs(nearest - beats) <= settings.fetal.qrs
    return matched._replace(beats=jnp.where(in_qrs, nearest, beats)), in_qrs


def accept(
    beats: Beats,
    in_qrs: BeatMask,
    verdict: Verdict,
    status: Int[Array, " windows"],
    matched: Rhythm,
    residual: Residual,
    mother: Rhythm,
    settings: Settings,
) -> tuple[BeatMask, Int[Array, ""]]:
    """Which beats to report, and zero or the `Status` that says why there are none. `status` is the method's."""
    has_mother = positive_median(mother.snr, otherwise=0) > FOUND_SNR
    interval, width = positive_median(intervals(mother.beats)), qrs_width(residual.uncancelled, mother.beats)
    one_heart = has_mother & like_a_fetus(interval, width, settings) & (positive_median(matched.snr) < SURE_SNR)
    verdict = verdict._replace(believed=verdict.believed & in_qrs)
    accepted, _, reason = conclude(beats, verdict, residual.valid, one_heart, settings)

    tracked = jnp.abs(beats[closest(beats, mother.beats)] - mother.beats) < ADULT_QRS_REACH
    is_maternal = has_mother & (weighted_mean(tracked, used(mother.beats)) > _MATERNAL_SHARE)
    is_rejected = reason >= Status.NOISE.value
    cases = [is_rejected & is_fault(status).all(), is_rejected & is_maternal]
    return accepted, jnp.select(cases, [status.min(), Status.MATERNAL_RHYTHM.value], reason)
