"""The mother's beats."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ...core.arrays import select
from ...runtime.layout import if_needed
from ..rhythm.beats import intervals, mean_beat, to_samples, used, without
from ..rhythm.evidence import blind_evidence
from ..rhythm.following import evidence_of, measure, track_measured
from ..rhythm.hsmm import slots_for, vertex
from ..rhythm.matching import filtered, noise_model_of, templates
from ..settings import RATE, Settings
from ..shapes import Beats, Flag, Mask, Scalar, Signals, Trace
from ..signal.filters import band_pass
from ..signal.statistics import mean_period, positive_median, reduce_leads, weighted_mean
from ..signal.windows import around, in_blocks, smooth
from ..types import SURE_SNR, Leads, NoiseModel, Rhythm

_CLEAR_SNR = 4.0  # of a rhythm that can be subtracted, or can take the place of one that was
_FETAL_WIDTH = 0.038  # seconds; a fast rhythm of narrower complexes may be the fetus's
_QRS_REACH, _BEAT_REACH = round(0.05 * RATE), round(0.12 * RATE)  # over which a QRS is measured, and subtracted
_SLOWER, _WIDER, _CLEARER = 1.1, 1.05, 1.2  # how many times a second rhythm must be each, to be another heart
_SAME_RATE = 0.95  # the ratio of two intervals above which they are of one heart
_MIXED_SHARE = 0.1  # of the intervals, which must be fast, and must be slow, for two hearts to be suspected
_SLOWEST_UNMIXED = 1.1  # seconds; anything slower in the low band may be her ectopic beats alone
_ENVELOPE = 11  # samples, about half of her QRS
_FLOOR_STEP = 59  # samples between those that give a lead's noise floor; a prime, which keeps step with no rhythm
_MOST_WEIGHT = 100.0  # of a lead, for how far its beats stand out in power
_LARGEST_BEAT = 2.0  # times the usual power; an artefact counts for no more
_LABEL_ERROR = round(0.03 * RATE)  # samples by which a given beat may be off the others' point of the QRS
_KNOWN_SNR = 100.0
_ROUNDS = 2  # of her filter, while she is faint; with more it begins to fit the noise


class _Look(NamedTuple):
    rhythm: Rhythm
    interval: Scalar
    width: Scalar
    snr: Scalar
    fast_share: Scalar  # of the intervals, which are as short as a fetus's


def find_mother(leads: Leads, settings: Settings) -> Rhythm:
    """The rhythm that dominates the band of an adult QRS. In three cases it looks again.

    A fetus can be stronger than she is: so a fast, narrow rhythm is subtracted, and gives way to a slower, wider one
    beneath it. The two can be equally strong, and take turns: so a rhythm that is fast in parts gives way to a slow one
    an octave lower. And an electrode's motion can drown the band: so a faint rhythm gives way to a clearer one an
    octave higher.
    """
    leads, settings = jax.lax.stop_gradient((leads, settings))
    signals = leads.signals[:, ::2] * leads.measured

    def is_fetal(look: _Look) -> Flag:
        return like_a_fetus(look.interval, look.width, settings)

    def doubts(look: _Look) -> tuple[Flag, Flag, Flag]:
        clear = look.snr > _CLEAR_SNR
        mixed = clear & (look.fast_share > _MIXED_SHARE) & (look.fast_share < 1 - _MIXED_SHARE)
        fetal = clear & ~mixed & is_fetal(look)
        return fetal, mixed, ~fetal & ~mixed & (look.snr < SURE_SNR)

    def look_at(signals: Signals, octave: Scalar) -> _Look:
        rhythm = _strongest(signals, leads, octave, settings)
        last = intervals(rhythm.beats)
        interval, snr = positive_median(jnp.stack([last, rhythm.snr]))
        fast_share = weighted_mean(last < settings.fetal.usual[1], last > 0)
        return _Look(rhythm, interval, qrs_width(signals, rhythm.beats), snr, fast_share)

    def look_again(state: tuple[_Look, Int[Array, ""]]) -> tuple[_Look, Int[Array, ""]]:
        old, looks = state
        fetal, mixed, faint = doubts(old)
        rest = if_needed(
            fetal, lambda: without(signals, old.rhythm.beats, used(old.rhythm.beats), _BEAT_REACH), signals
        )
        new = look_at(rest, jnp.where(mixed, 0.5, jnp.where(faint & (looks > 0), 2.0, 1.0)))
        slower = (new.interval > _SLOWER * old.interval) & (new.width > _WIDER * old.width)
        unmixed = (new.fast_share < _MIXED_SHARE) & (new.interval < _SLOWEST_UNMIXED)
        clearer = (new.snr > _CLEARER * old.snr) & (~is_fetal(new) | (new.interval > _SAME_RATE * old.interval))
        better = jnp.where(faint, clearer, jnp.where(fetal, slower, unmixed) & (new.snr > _CLEAR_SNR))
        return select((looks == 0) | better, new, old), looks + 1

    def in_doubt(state: tuple[_Look, Int[Array, ""]]) -> Flag:
        look, looks = state
        return (looks < 2) & jnp.stack(doubts(look)).any()

    blank, zero = jnp.zeros(signals.shape[1]), jnp.zeros(())
    nothing = Rhythm(jnp.zeros(slots_for(len(blank), settings.maternal)), blank, blank, blank)
    return jax.lax.while_loop(in_doubt, look_again, (_Look(nothing, zero, zero, zero, zero), jnp.int32(0)))[0].rhythm


def known_mother(leads: Leads, beats: Beats, settings: Settings) -> Rhythm:
    """The rhythm of beats that the caller vouches for, each moved to where its QRS best fits their mean."""
    leads, beats, settings = jax.lax.stop_gradient((leads, beats, settings))
    noise, _ = _in_her_band(leads.signals[:, ::2] * leads.measured, leads, jnp.ones(()), settings)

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


def like_a_fetus(interval: Scalar, width: Scalar, settings: Settings) -> Flag:
    """Whether a heart is as fast, and its QRS as narrow, as a fetus's."""
    return (interval < settings.fetal.usual[1]) & (width < _FETAL_WIDTH)


def qrs_width(signals: Signals, beats: Beats) -> Scalar:
    """The `mean_period` of the mean complex at the beats, for leads at `RATE`."""
    return mean_period(mean_beat(signals, beats, _QRS_REACH), RATE)


def _in_her_band(signals: Signals, leads: Leads, octave: Scalar, settings: Settings) -> tuple[NoiseModel, Trace]:
    """The noise model of the band of her QRS, and an envelope in which a lead counts by how far its beats stand out."""
    (low, high), heart = settings.maternal_band, settings.maternal
    band = band_pass(signals, RATE, low * octave, high * octave) * leads.valid[:, ::2]
    energy = smooth(band**2, _ENVELOPE)
    peaks = positive_median(in_blocks(energy, round(heart.longest * RATE / 2)).max(axis=-1))[:, None]
    weights = jnp.minimum(peaks / positive_median(energy[:, ::_FLOOR_STEP])[:, None], _MOST_WEIGHT)
    envelope = jnp.sqrt(jnp.sum(weights * jnp.minimum(energy / peaks, _LARGEST_BEAT), axis=0))
    band = reduce_leads(band * jnp.sqrt(weights / peaks), settings.max_leads)
    return noise_model_of(band, leads.measured, None, heart, settings), envelope


def _strongest(signals: Signals, leads: Leads, octave: Scalar, settings: Settings) -> Rhythm:
    """Track the envelope, and then the output of the filter that is matched to those beats, until she is clear."""
    heart, (noise, envelope) = settings.maternal, _in_her_band(signals, leads, octave, settings)

    def again(state: tuple[Rhythm, Int[Array, ""]]) -> tuple[Rhythm, Int[Array, ""]]:
        rhythm, rounds = state
        weights = used(rhythm.beats).astype(float)
        rhythm = if_needed(rounds > 0, lambda: measure(noise, rhythm.beats, weights, heart, settings), rhythm)
        evidence = jnp.where(rounds > 0, evidence_of(rhythm, noise.valid), blind)
        return rhythm._replace(beats=track_measured(evidence, noise.gaps, heart).beats), rounds + 1

    def unclear(state: tuple[Rhythm, Int[Array, ""]]) -> Flag:
        rhythm, rounds = state
        return (rounds < 2) | ((rounds <= _ROUNDS) & (positive_median(rhythm.snr) < SURE_SNR))

    blind = blind_evidence(envelope, heart)
    nothing = Rhythm(jnp.zeros(slots_for(len(envelope), heart)), envelope, envelope, envelope)
    return jax.lax.while_loop(unclear, again, (nothing, jnp.int32(0)))[0]
