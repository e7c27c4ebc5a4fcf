"""Decide whether a rhythm is a fetal heartbeat, and which of its beats to report.

A tracker with a fitted filter finds a rhythm in any signal. Two small classifiers therefore estimate how likely each
beat is to be true, and how likely the rhythm is to be fetal, from features that the filter cannot have created. A beat
is reported if none of the `Vetoes` applies to it.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ...bse.core.status import Status
from ..learning.features import describe, maternal_snr
from ..learning.model import MAX_LOG_ODDS, Weights, beat_odds, fetus_odds, is_flanked
from ..learning.storage import shipped
from ..rhythm.beats import EMPTY, bracket, intervals, packed, to_samples, used
from ..rhythm.timing import longest_pause, of_next, of_previous
from ..settings import ADULT_QRS_REACH, RATE, Settings
from ..shapes import BeatMask, Beats, Flag, Mask, PerBeat, Scalar
from ..signal.statistics import positive_median, weighted_mean
from ..signal.windows import around, local_mean, neighbours, padded, run_ends, run_lengths
from ..types import FOUND_SNR, NEAR_BEATS, SURE_SNR, Residual, Rhythm, Verdict
from .mother import is_known, like_a_fetus, qrs_width

# The rhythm classifier's threshold in log-odds, as a fraction of `min_margin²`. By default the odds are 3 to 1.
_FETUS_MARGIN = 0.03
STRETCH_BEATS = 5  # A stretch needs this many beats to be accepted, or to count as lost.
_LESSER_MARGIN = 0.5  # Every stretch but the best needs these log-odds, as a fraction of `min_margin²`.
_LONE_CONFIDENCE = 0.35  # A beat between two confident ones needs only this, as the classifier is too cautious there.
_EDGE_CONFIDENCE = 0.9  # A beat next to a lost stretch needs this, because the tracker may have extrapolated it.
# A rhythm is too fast if over a quarter of its intervals are shorter than 0.19 s (315 bpm).
_REFRACTORY, _TOO_FAST_SHARE = 0.19, 0.25
_PRESENT_HEIGHT = 0.5  # A beat counts as present if it reaches this fraction of its typical height.
# The maternal ECG is missing after this many intervals with no such beat. Ectopic beats and pauses are shorter.
_MISSING_INTERVALS = 3.5
# In seconds. A pregnant woman's interval is seldom longer, but that of a fetus in heart block often is.
_SLOWEST_PREGNANT = 1.0
_DOMINANT_SNR = 8.0  # A rhythm this clear dominates the leads, and can hide another from `find_mother`.
# A rejected beat is reported as maternal if more than this fraction of the beats nearby are locked to the maternal
# cycle.
_LOCKED_SHARE = 0.5


class Vetoes(NamedTuple):
    """The reasons for which the judge rejects a beat. Each field is `(slots,)`, and True where it applies.

    Attributes:
        mother_hidden: noise hides the maternal ECG, so it may not have been cancelled, and the rhythm may be maternal.
            The maternal QRS must be well above the noise if the rhythm is taller than it on some lead, and more so if
            it is slower than a usual heart, as a few artefacts are.
        mother_missing: several maternal beats in a row are missing, so the leads are not recording the body.
        unsure: the beat is not in a long enough stretch of confident beats. A beat with one of the vetoes above counts
            as having no confidence.
        too_fast: the rhythm keeps up a rate that no ventricle can, as a motor unit of a muscle does.
        too_slow: the beats of full height are further apart than the tracker's longest interval, so the beats between
            them were filled in.
        may_be_swapped: the rhythm that was cancelled as maternal is very clear, and as fast and as narrow as a fetus's.
            This one is slower but within a mother's range, so the hearts may have been swapped.
        not_fetal: the rhythm classifier finds that the rhythm is not a fetal heart's.
    """

    mother_hidden: BeatMask
    mother_missing: BeatMask
    unsure: BeatMask
    too_fast: BeatMask
    too_slow: BeatMask
    may_be_swapped: BeatMask
    not_fetal: BeatMask


class Explanation(NamedTuple):
    """A verdict with the reasons for it.

    Attributes:
        verdict: what the judge returns as a step.
        vetoes: the reasons for rejecting each beat.
        fetal_probability: the rhythm classifier's probability that the rhythm is fetal.
    """

    verdict: Verdict
    vetoes: Vetoes
    fetal_probability: Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Judge:
    """The default `judge` step. It accepts the stretches of a rhythm that only a fetal heart explains.

    It is a pytree whose leaves are its weights. `fit_judge` adapts them to your recordings.

    Attributes:
        weights: those of its two classifiers. The default weights come with the package.
    """

    weights: Weights = field(default_factory=shipped, repr=False)

    def __call__(self, rhythm: Rhythm, residual: Residual, mother: Rhythm, settings: Settings) -> Verdict:
        return self.explain(rhythm, residual, mother, settings).verdict

    def explain(self, rhythm: Rhythm, residual: Residual, mother: Rhythm, settings: Settings) -> Explanation:
        """Judge a rhythm, and keep the reasons. `steps.explain` does this for a whole recording.

        Args:
            rhythm: the fetal rhythm from the `refine` step.
            residual: the result of the `cancel` step.
            mother: the maternal rhythm.
            settings: the chain's settings.

        Returns:
            The verdict, the vetoes for each beat, and the probability that the rhythm is fetal.
        """
        rhythm, residual, mother, settings = jax.lax.stop_gradient((rhythm, residual, mother, settings))
        features = describe(rhythm, residual, mother, settings)
        odds = beat_odds(self.weights.beat, features)
        rhythm_odds = fetus_odds(self.weights.fetus, features, odds)
        real, usual_snr = features.real, local_mean(rhythm.snr, features.real, NEAR_BEATS)

        hidden = _mother_is_hidden(mother, rhythm.beats, features.overall["height over maternal"] > 0, settings)
        missing = _mother_is_missing(mother, rhythm.beats, residual.valid)
        possible = real & ~(hidden | missing)
        sure = sure_stretches(rhythm.beats, jnp.where(possible, jax.nn.sigmoid(odds), 0), settings)
        too_fast, too_slow = _is_too_fast(rhythm.beats, sure), _is_too_slow(rhythm, settings)
        not_fetal = rhythm_odds <= _FETUS_MARGIN * settings.min_margin**2
        swapped = _may_be_swapped(rhythm.beats, residual, mother, settings)
        reasons = hidden, missing, ~sure, too_fast, too_slow, swapped, not_fetal
        vetoes = Vetoes(*(real & reason for reason in reasons))

        accepted = sure & ~(too_fast | too_slow | swapped | not_fetal)
        confidence = jax.nn.sigmoid(odds + jnp.asarray(self.weights.flanked, odds.dtype) * is_flanked(accepted))
        verdict = Verdict(accepted, confidence, _doubt(usual_snr, features.local["locking"]))
        return Explanation(verdict, vetoes, jax.nn.sigmoid(rhythm_odds))


@cache
def shipped_judge() -> Judge:
    """Return the default judge. All chains share this one object, so that they compare equal."""
    return Judge()


def with_more_proof(settings: Settings, log_odds: float) -> Settings:
    """Raise `min_margin`, so that the rhythm classifier's threshold rises by these log-odds."""
    return replace(settings, min_margin=(settings.min_margin**2 + log_odds / _FETUS_MARGIN) ** 0.5)


def believe_all(rhythm: Rhythm, residual: Residual, mother: Rhythm, settings: Settings) -> Verdict:
    """A `judge` step that accepts every tracked beat. It reports a rhythm in any noise, so use it only for study.

    Args:
        rhythm: the fetal rhythm from the `refine` step.
        residual: not used.
        mother: not used.
        settings: not used.

    Returns:
        A verdict in which every beat is accepted with a confidence of one.
    """
    real = used(rhythm.beats)
    return Verdict(real, real.astype(float), jnp.full(len(real), Status.NOISE.value))


def _mother_is_hidden(mother: Rhythm, beats: Beats, is_taller: Flag, settings: Settings) -> BeatMask:
    """If noise or a few artefacts were taken for the mother, her own QRS is left to pass for the fetus's."""
    snr = maternal_snr(mother, beats)
    in_noise = (positive_median(snr) <= FOUND_SNR) & (positive_median(neighbours(snr, NEAR_BEATS)) <= SURE_SNR)
    is_slow = positive_median(intervals(mother.beats)) > settings.maternal.usual[1]
    least_snr = jnp.select([is_slow, is_taller], [_DOMINANT_SNR, SURE_SNR], -1.0)
    return in_noise | ((positive_median(mother.snr) <= least_snr) & ~is_known(mother))


def _mother_is_missing(mother: Rhythm, beats: Beats, valid: Mask) -> BeatMask:
    at, reach = to_samples(mother.beats, len(valid)), round(ADULT_QRS_REACH * RATE)
    peaks = around(mother.source, at, reach, reach).max(axis=1)  # a user's step may mark another point than the peak
    present = _present_beats(mother.beats, peaks, mother.height[at])
    marks = padded(present, 1, 1, EMPTY).at[0].set(0)  # the recording's two ends count as beats
    measured = jnp.cumsum(valid)[to_samples(marks, len(valid))] / RATE
    waits = jnp.diff(measured)[bracket(marks, beats)[0]]
    return used(present[0]) & (waits > _MISSING_INTERVALS * positive_median(intervals(mother.beats)))


def _may_be_swapped(beats: Beats, residual: Residual, mother: Rhythm, settings: Settings) -> Flag:
    fetal, maternal = (positive_median(intervals(times)) for times in (beats, residual.maternal))
    is_like_a_fetus = like_a_fetus(maternal, qrs_width(residual.uncancelled, residual.maternal), settings)
    is_dominant = (positive_median(maternal_snr(mother, beats)) > _DOMINANT_SNR) & ~is_known(mother)
    return is_like_a_fetus & is_dominant & (maternal < fetal) & (fetal < _SLOWEST_PREGNANT)


def _is_too_slow(rhythm: Rhythm, settings: Settings) -> Flag:
    at = to_samples(rhythm.beats, len(rhythm.source))
    present = _present_beats(rhythm.beats, rhythm.source[at], rhythm.height[at])
    return positive_median(intervals(present)) > settings.fetal.longest


def _present_beats(beats: Beats, heights: PerBeat, typical: PerBeat) -> Beats:
    """Leave out the beats that the tracker filled in where there is no complex."""
    return packed(beats, used(beats) & (heights > _PRESENT_HEIGHT * typical))


def _is_too_fast(beats: Beats, sure: BeatMask) -> Flag:
    return weighted_mean(intervals(beats) < _REFRACTORY, sure & of_previous(sure)) > _TOO_FAST_SHARE


def sure_stretches(beats: Beats, confidence: PerBeat, settings: Settings) -> BeatMask:
    """Select the likely beats in stretches that are long enough, provided that at least one stretch is certain."""
    sure = confidence > settings.min_confidence
    inside = sure | (of_previous(sure) & of_next(sure))  # a single doubtful beat does not end a stretch
    support = _run_sums(jnp.clip(jax.scipy.special.logit(confidence), -MAX_LOG_ODDS, MAX_LOG_ODDS), inside)
    inside &= (run_lengths(inside) >= STRETCH_BEATS) & (support > _LESSER_MARGIN * settings.min_margin**2)
    inside &= ~_doubtful_ends(beats, inside, confidence, settings)
    return inside & (sure | (confidence > _LONE_CONFIDENCE)) & (support.max() > settings.min_margin**2)


def _doubtful_ends(beats: Beats, inside: BeatMask, confidence: PerBeat, settings: Settings) -> BeatMask:
    """Mark isolated beats, and the beats between a lost stretch or a break and the first very confident beat."""
    lost = run_lengths(used(beats) & ~inside) >= STRETCH_BEATS
    after_a_break = intervals(beats) > longest_pause(beats, settings.fetal)
    edge = of_previous(lost) | of_next(lost) | after_a_break | of_next(after_a_break)
    lone = (after_a_break | of_previous(lost)) & (of_next(after_a_break) | of_next(lost))
    return lone | (_run_sums(edge.astype(float), inside & (confidence <= _EDGE_CONFIDENCE)) > 0)


def _run_sums(values: PerBeat, runs: BeatMask) -> PerBeat:
    """The sum of the values over the run that each beat is in; zero outside the runs."""
    totals, (first, stop) = jnp.cumsum(padded(jnp.where(runs, values, 0), 1, 0)), run_ends(runs)
    return jnp.where(runs, totals[stop] - totals[first], 0)


def _doubt(usual_snr: PerBeat, locking: PerBeat) -> Int[Array, " slots"]:
    """The `Status` to report for each beat if it is rejected: maternal rhythm, artefact or noise."""
    maternal = (locking > _LOCKED_SHARE) & (usual_snr > SURE_SNR / 2)
    return jnp.select(
        [maternal, usual_snr > SURE_SNR], [Status.MATERNAL_RHYTHM.value, Status.ARTEFACT.value], Status.NOISE.value
    )
