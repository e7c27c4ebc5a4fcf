"""Whether a rhythm is a fetal heartbeat, and where.

A tracker and a fitted filter find a rhythm in anything. Two small networks say how sure each beat is and whose rhythm
it is, from what the filter cannot have made up. The settings then bound what may be believed.
"""

from dataclasses import dataclass, field
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ...core.status import Status
from ..learning.features import describe, her_snr
from ..learning.model import SUREST, Weights, beat_odds, fetus_odds, shipped
from ..rhythm.beats import EMPTY, bracket, intervals, packed, to_samples, used
from ..rhythm.timing import of_next, of_previous
from ..settings import RATE, Settings
from ..shapes import BeatMask, Beats, Flag, Mask, PerBeat
from ..signal.statistics import positive_median, weighted_mean
from ..signal.windows import around, local_mean, neighbours, padded, run_ends, run_lengths
from ..types import FOUND_SNR, SURE_SNR, Residual, Rhythm, Verdict

_FETUS_MARGIN = 0.03  # of the log-odds that prove a rhythm, which its being a fetus's needs: by default, 3 to 1
_LEAST_BEATS = 5  # in a stretch
_LESSER_MARGIN = 0.5  # of the log-odds that prove a rhythm, which each further stretch needs
_LONE_CONFIDENCE = 0.35  # that a beat needs between two sure ones, where the network is too cautious
_EDGE_CONFIDENCE = 0.9  # that a beat needs next to a lost stretch, into which the rhythm alone would carry it
_FLANKED_ODDS = 1.5  # log-odds that a beat gains between two believed ones; a cautious part of the 2.1 that fit
_REFRACTORY, _TOO_FAST_SHARE = 0.19, 0.25  # seconds, or 315 bpm; and the share of intervals that may be shorter
_NEAR_BEATS = 9  # whose SNR is the usual one at a beat
_HER_HEIGHT = 0.5  # of the usual, at which a beat of hers is there
_HER_QRS = round(0.05 * RATE)  # samples; a caller's own step may mark another point of it than the peak
_HER_INTERVALS = 3.5  # without such a beat, after which she is gone; ectopic beats and a pause take fewer
_HER_SHARE = 0.5  # of a rejected rhythm's beats that keep their place in her cycle, above which it is called hers


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Judge:
    """The step that believes the stretches of a rhythm that only a fetal heart explains. Its leaves are its weights."""

    weights: Weights = field(default_factory=shipped, repr=False)

    def __call__(self, rhythm: Rhythm, residual: Residual, mother: Rhythm, settings: Settings) -> Verdict:
        rhythm, residual, mother, settings = jax.lax.stop_gradient((rhythm, residual, mother, settings))
        features = describe(rhythm, residual, mother, settings)
        odds = beat_odds(self.weights.beat, features)
        is_fetus = fetus_odds(self.weights.fetus, features, odds) > _FETUS_MARGIN * settings.min_margin**2
        confidence = jax.nn.sigmoid(odds)

        usual_snr, locking = local_mean(rhythm.snr, features.real, _NEAR_BEATS), features.local["locking"]
        too_faint = usual_snr < settings.min_snr
        follows_the_mother = locking > settings.max_locking
        without_her = _mother_is_hidden(mother, rhythm.beats) | _mother_is_gone(mother, rhythm.beats, residual.valid)
        possible = features.real & ~too_faint & ~follows_the_mother & ~without_her
        believed = sure_stretches(rhythm.beats, jnp.where(possible, confidence, 0), settings)
        believed &= is_fetus & ~_too_fast_for_a_heart(rhythm.beats, believed)
        flanked = of_previous(believed) & believed & of_next(believed)
        return Verdict(believed, jax.nn.sigmoid(odds + _FLANKED_ODDS * flanked), _doubt(usual_snr, locking))


@cache
def shipped_judge() -> Judge:
    """One object for all chains, so that they compare equal."""
    return Judge()


def believe_all(rhythm: Rhythm, residual: Residual, mother: Rhythm, settings: Settings) -> Verdict:
    """A judge that believes every tracked beat, with a confidence of one. It will report a rhythm in any noise."""
    real = used(rhythm.beats)
    return Verdict(real, real.astype(float), jnp.full(len(real), Status.NOISE.value))


def _mother_is_hidden(mother: Rhythm, beats: Beats) -> BeatMask:
    """Where noise hides her, she may not have been cancelled, and the rhythm may be hers."""
    snr = her_snr(mother, beats)
    return (positive_median(snr) <= FOUND_SNR) & (positive_median(neighbours(snr, _NEAR_BEATS)) <= SURE_SNR)


def _mother_is_gone(mother: Rhythm, beats: Beats, valid: Mask) -> BeatMask:
    """Where several of her beats in a row are missing, the leads do not record the body, and so no fetus either."""
    at = to_samples(mother.beats, len(valid))
    peaks = around(mother.source, at, _HER_QRS, _HER_QRS).max(axis=1)
    seen = packed(mother.beats, used(mother.beats) & (peaks > _HER_HEIGHT * mother.height[at]))
    marks = padded(seen, 1, 1, EMPTY).at[0].set(0)  # the recording's ends count as seen
    measured = jnp.cumsum(valid)[to_samples(marks, len(valid))] / RATE
    waits = jnp.diff(measured)[bracket(marks, beats)[0]]
    return used(seen[0]) & (waits > _HER_INTERVALS * positive_median(intervals(mother.beats)))


def _too_fast_for_a_heart(beats: Beats, believed: BeatMask) -> Flag:
    """A muscle's motor unit is as regular and as sharp as a heart, but keeps up a rate that no ventricle can."""
    return weighted_mean(intervals(beats) < _REFRACTORY, believed & of_previous(believed)) > _TOO_FAST_SHARE


def sure_stretches(beats: Beats, confidence: PerBeat, settings: Settings) -> BeatMask:
    """The likely beats of the stretches that are long enough, if one of those stretches is beyond doubt."""
    sure = confidence > settings.min_confidence
    inside = sure | (of_previous(sure) & of_next(sure))  # one doubtful beat is a blemish or a pause, and no loss
    support = _run_sums(jnp.clip(jax.scipy.special.logit(confidence), -SUREST, SUREST), inside)
    inside &= (run_lengths(inside) >= _LEAST_BEATS) & (support > _LESSER_MARGIN * settings.min_margin**2)
    inside &= ~_frayed_ends(beats, inside, confidence, settings)
    return inside & (sure | (confidence > _LONE_CONFIDENCE)) & (support.max() > settings.min_margin**2)


def _frayed_ends(beats: Beats, inside: BeatMask, confidence: PerBeat, settings: Settings) -> BeatMask:
    """The beats from a lost stretch, or a break in the rhythm, up to the first that is very sure; and lone ones."""
    lost = run_lengths(used(beats) & ~inside) >= _LEAST_BEATS  # a few doubtful beats are no lost stretch
    after_a_break = intervals(beats) > settings.fetal.longest
    edge = of_previous(lost) | of_next(lost) | after_a_break | of_next(after_a_break)
    lone = (after_a_break | of_previous(lost)) & (of_next(after_a_break) | of_next(lost))
    return lone | (_run_sums(edge.astype(float), inside & (confidence <= _EDGE_CONFIDENCE)) > 0)


def _run_sums(values: PerBeat, runs: BeatMask) -> PerBeat:
    """The sum of the values over the run that each beat is in; zero outside."""
    totals, (first, stop) = jnp.cumsum(padded(jnp.where(runs, values, 0), 1, 0)), run_ends(runs)
    return jnp.where(runs, totals[stop] - totals[first], 0)


def _doubt(usual_snr: PerBeat, locking: PerBeat) -> Int[Array, " slots"]:
    """The likeliest cause, for the beats that are not believed."""
    hers = (locking > _HER_SHARE) & (usual_snr > SURE_SNR / 2)
    return jnp.select(
        [hers, usual_snr > SURE_SNR], [Status.MATERNAL_RHYTHM.value, Status.ARTEFACT.value], Status.NOISE.value
    )
