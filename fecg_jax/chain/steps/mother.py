"""Find the maternal beats."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ..._runtime.layout import if_needed
from ...bse.core.arrays import dot, select
from ...bse.core.linalg import positive_inverse
from ..rhythm.beats import intervals, mean_beat, to_samples, used, without
from ..rhythm.evidence import blind_evidence
from ..rhythm.hsmm import slots_for, vertex
from ..rhythm.matching import filtered, noise_model_of, templates
from ..rhythm.refitting import evidence_of, measure, track_measured
from ..settings import ADULT_QRS_REACH, ADULT_WAVE_REACH, RATE, Number, Settings
from ..shapes import Beats, Flag, Mask, Scalar, Signals, Trace
from ..signal.filters import band_pass
from ..signal.statistics import LOADING, TINY, mean_period, positive_median, reduce_leads, weighted_mean
from ..signal.windows import around, in_blocks, smooth
from ..types import FOUND_SNR, SURE_SNR, Leads, NoiseModel, Rhythm

_CLEAR_SNR = 4.0  # A rhythm needs this SNR to be subtracted, or to replace one that was found earlier.
_FETAL_WIDTH = 0.038  # A fast rhythm may be fetal if its QRS is narrower than this many seconds.
# A fainter rhythm replaces one that looks fetal if its interval is 1.1 times as long, which that heart's own T waves
# are not, and if its interval times its QRS width is 1.5 times as large, which a second narrow QRS seldom is.
_SLOWER, _MORE_ADULT = 1.1, 1.5
_MIXED_SHARE = 0.1  # Two hearts are suspected if at least this fraction of the intervals are fast, and as many slow.
_SLOWEST_UNMIXED = 1.1  # In the low band, intervals of more than this many seconds may join only the ectopic beats.
_ENVELOPE = 11  # The envelope is smoothed over this many samples, about half of a maternal QRS.
# A lead's noise floor is estimated from samples this far apart. It is a prime, to avoid locking to a rhythm.
_FLOOR_STEP = 59
_MOST_WEIGHT = 100.0  # A lead's weight is the power of its beats over its noise floor, up to this limit.
_LARGEST_BEAT = 2.0  # The power is capped at this multiple of a typical beat's, to limit the effect of artefacts.
# A beat that the user gives is moved by up to this many samples, to align it with the others.
_LABEL_ERROR = round(0.03 * RATE)
_ONE_BEAT = 1.2  # A block of this many seconds nearly always contains a maternal beat.
_KNOWN_SNR = 100.0  # This SNR is assigned to beats that the user gives.
# The filter is fitted up to this many times while the rhythm is faint. More rounds would fit the noise.
_MATERNAL_ROUNDS = 2


class View(NamedTuple):
    """One way to look for the maternal beats.

    Attributes:
        band: a factor on the frequencies of ``Settings.maternal_band``.
        whitened: whether the leads are decorrelated first, which removes noise that they share.
        beneath: whether the rhythm that was found before is subtracted first.
    """

    band: Number = 1.0
    whitened: bool | Flag = False
    beneath: bool | Flag = False


class Attempt(NamedTuple):
    """The strongest rhythm in one view.

    Attributes:
        rhythm: its beats and its filter's output.
        interval: its median interval, in seconds.
        width: the `qrs_width` of its mean beat, in seconds.
        snr: the median height of its beats over the noise.
        fast_share: the share of its intervals that are as short as a fetus's.
    """

    rhythm: Rhythm
    interval: Scalar
    width: Scalar
    snr: Scalar
    fast_share: Scalar


class Retry(NamedTuple):
    """A second attempt to find the maternal beats.

    Attributes:
        needed: whether the best rhythm so far is doubtful in the way that this retry addresses.
        view: how to look for the beats in that case.
        better: given the new rhythm and the old one, whether the new one replaces it.
    """

    needed: Callable[[Attempt, Settings], Flag]
    view: View
    better: Callable[[Attempt, Attempt, Settings], Flag]


def _is_faint(attempt: Attempt, _: Settings) -> Flag:
    return attempt.snr < FOUND_SNR


def _is_clear_adult(new: Attempt, _: Attempt, settings: Settings) -> Flag:
    return (new.snr > _CLEAR_SNR) & ~like_a_fetus(new.interval, new.width, settings)


def _is_mixed(attempt: Attempt, _: Settings) -> Flag:
    return (attempt.snr > _CLEAR_SNR) & (attempt.fast_share > _MIXED_SHARE) & (attempt.fast_share < 1 - _MIXED_SHARE)


def _is_unmixed(new: Attempt, *_: object) -> Flag:
    return (new.snr > _CLEAR_SNR) & (new.fast_share < _MIXED_SHARE) & (new.interval < _SLOWEST_UNMIXED)


def _is_fetal(attempt: Attempt, settings: Settings) -> Flag:
    return (attempt.snr > _CLEAR_SNR) & like_a_fetus(attempt.interval, attempt.width, settings)


def _is_slower_and_wider(new: Attempt, old: Attempt, _: Settings) -> Flag:
    slower, wider = new.interval / old.interval, new.width / old.width
    return (new.snr > _CLEAR_SNR) & (slower > _SLOWER) & (wider > 1) & (slower * wider > _MORE_ADULT)


RETRIES = {
    # Electrode motion can mask the usual band, but it is weaker at higher frequencies, and often common to the leads.
    "faint": Retry(_is_faint, View(band=2.0, whitened=True), _is_clear_adult),
    # The tracker alternates between two hearts of equal strength. At lower frequencies the maternal one is stronger.
    "mixed": Retry(_is_mixed, View(band=0.5), _is_unmixed),
    # The fetal ECG can be stronger than the maternal ECG, which appears once the fetal beats are subtracted.
    "fetal": Retry(_is_fetal, View(beneath=True), _is_slower_and_wider),
}


def find_mother(leads: Leads, settings: Settings) -> Rhythm:
    """Find the maternal beats: the rhythm that dominates the frequency band of an adult QRS.

    The step tries again in another way if that rhythm is faint, alternates between two rates, or looks fetal.

    Args:
        leads: the result of the `condition` step.
        settings: the chain's settings.

    Returns:
        The maternal `Rhythm`: the beats in seconds, and the output of the filter that is matched to them.
    """
    leads, settings = jax.lax.stop_gradient((leads, settings))
    signals = leads.signals[:, ::2] * leads.measured
    retries = list(RETRIES.values())
    views = jax.tree.map(lambda *fields: jnp.array(fields), View(), *(retry.view for retry in retries))

    def attempt_in(view: View, earlier: Beats) -> Attempt:
        rest = if_needed(
            view.beneath, lambda: without(signals, earlier, used(earlier), round(ADULT_WAVE_REACH * RATE)), signals
        )
        rhythm = _strongest(rest, leads, view, settings)
        last = intervals(rhythm.beats)
        interval, snr = positive_median(jnp.stack([last, rhythm.snr]))
        fast_share = weighted_mean(last < settings.fetal.usual[1], last > 0)
        return Attempt(rhythm, interval, qrs_width(rest, rhythm.beats), snr, fast_share)

    def next_attempt(state: tuple[Attempt, Int[Array, ""]]) -> tuple[Attempt, Int[Array, ""]]:
        """Attempt 0 is the usual view, and k is retry k − 1. Returns the best attempt so far, and the next number."""
        old, number = state
        new = attempt_in(jax.tree.map(lambda field: field[number], views), old.rhythm.beats)
        better = jnp.array([True, *(retry.better(new, old, settings) for retry in retries)])[number]
        best = select(better, new, old)
        needed = jnp.array([False, *(retry.needed(best, settings) for retry in retries), True])
        return best, jnp.argmax(needed & (jnp.arange(len(needed)) > number)).astype(jnp.int32)

    blank, zero = jnp.zeros(signals.shape[1]), jnp.zeros(())
    nothing = Attempt(Rhythm(jnp.zeros(slots_for(len(blank), settings.maternal)), blank, blank, blank), *4 * [zero])
    return jax.lax.while_loop(lambda state: state[1] <= len(retries), next_attempt, (nothing, jnp.int32(0)))[0].rhythm


def known_mother(leads: Leads, beats: Beats, settings: Settings) -> Rhythm:
    """Build the rhythm of maternal beats that the user gave. Each is moved to where it best matches the mean QRS."""
    leads, beats, settings = jax.lax.stop_gradient((leads, beats, settings))
    noise, _ = _in_maternal_band(leads.signals[:, ::2] * leads.measured, leads, View(), settings)

    def align(beats: Beats, _: None) -> tuple[Beats, None]:
        y = filtered(noise, templates(noise, beats, used(beats).astype(float), settings.maternal, settings))
        at = given + around(y, given, _LABEL_ERROR, _LABEL_ERROR).argmax(axis=1) - _LABEL_ERROR
        return jnp.where(used(beats), jnp.round((at + vertex(around(y, at, 1, 1))) / RATE, 3), beats), None

    given = to_samples(beats, len(noise.valid))
    return sure_rhythm(jax.lax.scan(align, beats, length=2)[0], noise.valid)


def sure_rhythm(beats: Beats, valid: Mask) -> Rhythm:
    """Build a rhythm with a high constant SNR, for beats that are known to be right."""
    ones = jnp.ones(len(valid))
    return Rhythm(beats, ones, ones, ones / _KNOWN_SNR)


def is_known(mother: Rhythm) -> Flag:
    """Whether a rhythm is a `sure_rhythm`, whose beats the user gave."""
    return jnp.allclose(mother.height, _KNOWN_SNR * mother.noise)


def like_a_fetus(interval: Scalar, width: Scalar, settings: Settings) -> Flag:
    """Whether a heart is as fast, and its QRS as narrow, as a fetus's."""
    return (interval < settings.fetal.usual[1]) & (width < _FETAL_WIDTH)


def qrs_width(signals: Signals, beats: Beats) -> Scalar:
    """The `mean_period` of the mean complex at the beats, for leads at `RATE`."""
    return mean_period(mean_beat(signals, beats, round(ADULT_QRS_REACH * RATE)), RATE)


def _in_maternal_band(signals: Signals, leads: Leads, view: View, settings: Settings) -> tuple[NoiseModel, Trace]:
    """Return the noise model of the maternal QRS band, and an envelope that weights each lead by its SNR."""
    (low, high), heart = settings.maternal_band, settings.maternal
    band = band_pass(signals, RATE, low * view.band, high * view.band) * leads.valid[:, ::2]
    energy = smooth(band**2, _ENVELOPE)
    peaks = positive_median(in_blocks(energy, round(_ONE_BEAT * RATE)).max(axis=-1))[:, None]
    weights = jnp.minimum(peaks / positive_median(energy[:, ::_FLOOR_STEP])[:, None], _MOST_WEIGHT)
    envelope = jnp.sqrt(jnp.sum(weights * jnp.minimum(energy / peaks, _LARGEST_BEAT), axis=0))
    band = reduce_leads(band * jnp.sqrt(weights / peaks), settings.max_leads)

    def whitened() -> Trace:
        power = dot(band, band.T)
        precision = positive_inverse(power + jnp.diag(LOADING * jnp.diag(power) + TINY))
        return jnp.sqrt(jnp.maximum(smooth(jnp.sum(band * dot(precision, band), axis=0), _ENVELOPE), 0) * band.shape[1])

    return noise_model_of(band, leads.measured, None, heart, settings), if_needed(view.whitened, whitened, envelope)


def _strongest(signals: Signals, leads: Leads, view: View, settings: Settings) -> Rhythm:
    """Track the envelope, and then the output of the filter that is matched to those beats, until they are clear."""
    heart, (noise, envelope) = settings.maternal, _in_maternal_band(signals, leads, view, settings)

    def next_round(state: tuple[Rhythm, Int[Array, ""]]) -> tuple[Rhythm, Int[Array, ""]]:
        rhythm, rounds = state
        weights = used(rhythm.beats).astype(float)
        rhythm = if_needed(rounds > 0, lambda: measure(noise, rhythm.beats, weights, heart, settings), rhythm)
        evidence = jnp.where(rounds > 0, evidence_of(rhythm, noise.valid), blind)
        return rhythm._replace(beats=track_measured(evidence, noise.gaps, heart).beats), rounds + 1

    def unclear(state: tuple[Rhythm, Int[Array, ""]]) -> Flag:
        rhythm, rounds = state
        return (rounds < 2) | ((rounds <= _MATERNAL_ROUNDS) & (positive_median(rhythm.snr) < SURE_SNR))

    blind = blind_evidence(envelope, _ONE_BEAT)
    nothing = Rhythm(jnp.zeros(slots_for(len(envelope), heart)), envelope, envelope, envelope)
    return jax.lax.while_loop(unclear, next_round, (nothing, jnp.int32(0)))[0]
