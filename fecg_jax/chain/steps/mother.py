"""The mother's beats."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ...core.arrays import dot, select
from ...core.linalg import positive_inverse
from ...runtime.layout import if_needed
from ..rhythm.beats import intervals, mean_beat, to_samples, used, without
from ..rhythm.evidence import blind_evidence
from ..rhythm.following import evidence_of, measure, track_measured
from ..rhythm.hsmm import slots_for, vertex
from ..rhythm.matching import filtered, noise_model_of, templates
from ..settings import ADULT_QRS_REACH, ADULT_WAVE_REACH, RATE, Number, Settings
from ..shapes import Beats, Flag, Mask, Scalar, Signals, Trace
from ..signal.filters import band_pass
from ..signal.statistics import TINY, mean_period, positive_median, reduce_leads, weighted_mean
from ..signal.windows import around, in_blocks, smooth
from ..types import SURE_SNR, Leads, NoiseModel, Rhythm

_CLEAR_SNR = 4.0  # of a rhythm that can be subtracted, or can take the place of one that was
_FETAL_WIDTH = 0.038  # seconds; a fast rhythm of narrower complexes may be the fetus's
_SLOWER, _WIDER, _CLEARER = 1.1, 1.05, 1.2  # how many times a second rhythm must be each, to be another heart
_SAME_RATE = 0.95  # the ratio of two intervals above which they are of one heart
_MIXED_SHARE = 0.1  # of the intervals, which must be fast, and must be slow, for two hearts to be suspected
_SLOWEST_UNMIXED = 1.1  # seconds; anything slower in the low band may be her ectopic beats alone
_ENVELOPE = 11  # samples, about half of her QRS
_FLOOR_STEP = 59  # samples between those that give a lead's noise floor; a prime, which keeps step with no rhythm
_MOST_WEIGHT = 100.0  # of a lead, for how far its beats stand out in power
_LARGEST_BEAT = 2.0  # times the usual power; an artefact counts for no more
_LABEL_ERROR = round(0.03 * RATE)  # samples by which a given beat may be off the others' point of the QRS
_LOADING = 1e-4  # of each lead's power, so that dependent leads can be whitened
_ONE_BEAT = 1.2  # seconds, which nearly always hold a maternal beat
_KNOWN_SNR = 100.0
_ROUNDS = 2  # of her filter, while she is faint; with more it begins to fit the noise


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


class Look(NamedTuple):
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
    """A reason to doubt the rhythm so far, the view to try in that case, and the test that its rhythm must pass."""

    needed: Callable[[Look, Settings], Flag]
    view: View
    better: Callable[[Look, Look, Settings], Flag]


def _is_faint(look: Look, _: Settings) -> Flag:
    return (look.snr < SURE_SNR) & ~_is_mixed(look, _) & ~_is_fetal(look, _)


def _is_clearer(new: Look, old: Look, settings: Settings) -> Flag:
    another_heart = like_a_fetus(new.interval, new.width, settings) & (new.interval < _SAME_RATE * old.interval)
    return (new.snr > _CLEARER * old.snr) & ~another_heart


def _is_mixed(look: Look, _: Settings) -> Flag:
    return (look.snr > _CLEAR_SNR) & (look.fast_share > _MIXED_SHARE) & (look.fast_share < 1 - _MIXED_SHARE)


def _is_unmixed(new: Look, *_: object) -> Flag:
    return (new.snr > _CLEAR_SNR) & (new.fast_share < _MIXED_SHARE) & (new.interval < _SLOWEST_UNMIXED)


def _is_fetal(look: Look, settings: Settings) -> Flag:
    return (look.snr > _CLEAR_SNR) & like_a_fetus(look.interval, look.width, settings)


def _is_slower_and_wider(new: Look, old: Look, _: Settings) -> Flag:
    return (new.snr > _CLEAR_SNR) & (new.interval > _SLOWER * old.interval) & (new.width > _WIDER * old.width)


RETRIES = {
    # Electrode motion can drown the usual band, but it is weaker at higher frequencies, and often common to the leads.
    "faint": Retry(_is_faint, View(band=1.5, whitened=True), _is_clearer),
    # Two hearts of equal strength take turns in the tracker. At lower frequencies the maternal one is the stronger.
    "mixed": Retry(_is_mixed, View(band=0.5), _is_unmixed),
    # The fetal ECG can be the stronger one, with the maternal ECG beneath it.
    "fetal": Retry(_is_fetal, View(beneath=True), _is_slower_and_wider),
}


def find_mother(leads: Leads, settings: Settings) -> Rhythm:
    """Find the maternal beats: the rhythm that dominates the frequency band of an adult QRS.

    If that rhythm is faint, or is partly or wholly like a fetus's, the step looks again in another way.

    Args:
        leads: the conditioned recording.
        settings: the chain's constants.

    Returns:
        The maternal beats, with the output of the filter that is matched to them.
    """
    leads, settings = jax.lax.stop_gradient((leads, settings))
    signals = leads.signals[:, ::2] * leads.measured
    retries = list(RETRIES.values())
    views = jax.tree.map(lambda *fields: jnp.array(fields), View(), *(retry.view for retry in retries))

    def look_at(view: View, earlier: Beats) -> Look:
        rest = if_needed(
            view.beneath, lambda: without(signals, earlier, used(earlier), round(ADULT_WAVE_REACH * RATE)), signals
        )
        rhythm = _strongest(rest, leads, view, settings)
        last = intervals(rhythm.beats)
        interval, snr = positive_median(jnp.stack([last, rhythm.snr]))
        fast_share = weighted_mean(last < settings.fetal.usual[1], last > 0)
        return Look(rhythm, interval, qrs_width(rest, rhythm.beats), snr, fast_share)

    def take_look(state: tuple[Look, Int[Array, ""]]) -> tuple[Look, Int[Array, ""]]:
        """Look 0 is the usual view, and look k is retry k − 1. Returns the best look so far, and the next to take."""
        old, number = state
        new = look_at(jax.tree.map(lambda field: field[number], views), old.rhythm.beats)
        better = jnp.array([True, *(retry.better(new, old, settings) for retry in retries)])[number]
        best = select(better, new, old)
        needed = jnp.array([False, *(retry.needed(best, settings) for retry in retries), True])
        return best, jnp.argmax(needed & (jnp.arange(len(needed)) > number)).astype(jnp.int32)

    blank, zero = jnp.zeros(signals.shape[1]), jnp.zeros(())
    nothing = Look(Rhythm(jnp.zeros(slots_for(len(blank), settings.maternal)), blank, blank, blank), *4 * [zero])
    return jax.lax.while_loop(lambda state: state[1] <= len(retries), take_look, (nothing, jnp.int32(0)))[0].rhythm


def known_mother(leads: Leads, beats: Beats, settings: Settings) -> Rhythm:
    """The rhythm of beats that the caller vouches for, each moved to where its QRS best fits their mean."""
    leads, beats, settings = jax.lax.stop_gradient((leads, beats, settings))
    noise, _ = _in_her_band(leads.signals[:, ::2] * leads.measured, leads, View(), settings)

    def align(beats: Beats, _: None) -> tuple[Beats, None]:
        y = filtered(noise, templates(noise, beats, used(beats).astype(float), settings.maternal, settings))
        at = given + around(y, given, _LABEL_ERROR, _LABEL_ERROR).argmax(axis=1) - _LABEL_ERROR
        return jnp.where(used(beats), jnp.round((at + vertex(around(y, at, 1, 1))) / RATE, 3), beats), None

    given = to_samples(beats, len(noise.valid))
    return sure_rhythm(jax.lax.scan(align, beats, length=2)[0], noise.valid)


def sure_rhythm(beats: Beats, valid: Mask) -> Rhythm:
    """A rhythm that no noise hides."""
    ones = jnp.ones(len(valid))
    return Rhythm(beats, ones, ones, ones / _KNOWN_SNR)


def is_known(mother: Rhythm) -> Flag:
    """Whether a rhythm is a `sure_rhythm`, whose beats the user gave."""
    return (mother.height[0] == 1) & (mother.noise[0] == 1 / _KNOWN_SNR)


def like_a_fetus(interval: Scalar, width: Scalar, settings: Settings) -> Flag:
    """Whether a heart is as fast, and its QRS as narrow, as a fetus's."""
    return (interval < settings.fetal.usual[1]) & (width < _FETAL_WIDTH)


def qrs_width(signals: Signals, beats: Beats) -> Scalar:
    """The `mean_period` of the mean complex at the beats, for leads at `RATE`."""
    return mean_period(mean_beat(signals, beats, round(ADULT_QRS_REACH * RATE)), RATE)


def _in_her_band(signals: Signals, leads: Leads, view: View, settings: Settings) -> tuple[NoiseModel, Trace]:
    """The noise model of the band of her QRS, and an envelope in which a lead counts by how far its beats stand out."""
    (low, high), heart = settings.maternal_band, settings.maternal
    band = band_pass(signals, RATE, low * view.band, high * view.band) * leads.valid[:, ::2]
    energy = smooth(band**2, _ENVELOPE)
    peaks = positive_median(in_blocks(energy, round(_ONE_BEAT * RATE)).max(axis=-1))[:, None]
    weights = jnp.minimum(peaks / positive_median(energy[:, ::_FLOOR_STEP])[:, None], _MOST_WEIGHT)
    envelope = jnp.sqrt(jnp.sum(weights * jnp.minimum(energy / peaks, _LARGEST_BEAT), axis=0))
    band = reduce_leads(band * jnp.sqrt(weights / peaks), settings.max_leads)

    def whitened() -> Trace:
        power = dot(band, band.T)
        precision = positive_inverse(power + jnp.diag(_LOADING * jnp.diag(power) + TINY))
        return jnp.sqrt(jnp.maximum(smooth(jnp.sum(band * dot(precision, band), axis=0), _ENVELOPE), 0) * band.shape[1])

    return noise_model_of(band, leads.measured, None, heart, settings), if_needed(view.whitened, whitened, envelope)


def _strongest(signals: Signals, leads: Leads, view: View, settings: Settings) -> Rhythm:
    """Track the envelope, and then the output of the filter that is matched to those beats, until she is clear."""
    heart, (noise, envelope) = settings.maternal, _in_her_band(signals, leads, view, settings)

    def again(state: tuple[Rhythm, Int[Array, ""]]) -> tuple[Rhythm, Int[Array, ""]]:
        rhythm, rounds = state
        weights = used(rhythm.beats).astype(float)
        rhythm = if_needed(rounds > 0, lambda: measure(noise, rhythm.beats, weights, heart, settings), rhythm)
        evidence = jnp.where(rounds > 0, evidence_of(rhythm, noise.valid), blind)
        return rhythm._replace(beats=track_measured(evidence, noise.gaps, heart).beats), rounds + 1

    def unclear(state: tuple[Rhythm, Int[Array, ""]]) -> Flag:
        rhythm, rounds = state
        return (rounds < 2) | ((rounds <= _ROUNDS) & (positive_median(rhythm.snr) < SURE_SNR))

    blind = blind_evidence(envelope, _ONE_BEAT)
    nothing = Rhythm(jnp.zeros(slots_for(len(envelope), heart)), envelope, envelope, envelope)
    return jax.lax.while_loop(unclear, again, (nothing, jnp.int32(0)))[0]
