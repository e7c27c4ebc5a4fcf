"""Convert the results of the steps back to the input's sampling rate and units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...bse.core.arrays import dot, inverse_root
from ...bse.core.status import Status
from ..detection import BEAT_SPAN, LOSS_REASONS, Detection
from ..rhythm.beats import EMPTY, bracket, closest, intervals, packed, to_samples, used
from ..rhythm.evidence import gaps_in
from ..rhythm.refitting import evidence_of
from ..rhythm.timing import longest_pause, of_next, of_previous
from ..settings import CELL, RATE, Settings
from ..shapes import BeatMask, Beats, Flag, Mask, Scalar, Signals, Trace
from ..signal.filters import resampled
from ..signal.hum import lowest_line
from ..signal.statistics import positive_median, positive_quantile
from ..signal.windows import around, in_blocks, local_mean, neighbours
from ..types import FOUND_SNR, NEAR_BEATS, Frame, Leads, Residual, Rhythm, Verdict
from .mother import like_a_fetus, qrs_width

_DURATION_SLACK = 0.05  # A recording may be this many seconds shorter than `Settings.min_duration`.
_LOOSE_END = 0.4  # A stretch extends past its last beat by this fraction of the `longest_pause`.
_LEAST_SNR = 1.0  # A maternal beat is reported if it has this SNR, and the beats around it are clear of the noise.
_QUIET_SHARE = 0.9  # This fraction of the beats is averaged. The largest are left out, because they contain artefacts.
_PERFECT_SNR, _QUALITY_BEATS = 10.0, 5  # The quality is the mean SNR of 5 beats, divided by 10 and capped at one.
_LINE_SECONDS = 12.0  # Hum at an unexpected frequency is reported from this many seconds at the start.

Cells = Int[Array, " cells"]


def restore(
    frame: Frame,
    signals: Float[Array, "leads input"],
    leads: Leads,
    mother: Rhythm,
    residual: Residual,
    fetus: Rhythm,
    verdict: Verdict,
    settings: Settings,
) -> Detection:
    """Make the `Detection` of a whole frame."""
    samples, valid, duration = frame.samples, residual.valid, _duration(residual.valid)
    reported = _measured(mother.beats, gaps_in(valid)) & (mother.snr > _LEAST_SNR)
    reported &= positive_median(neighbours(mother.snr, NEAR_BEATS), otherwise=0) > FOUND_SNR
    maternal_beats = packed(mother.beats, reported, EMPTY)
    maternal_width = qrs_width(jax.lax.stop_gradient(leads.signals[:, ::2]), maternal_beats)
    may_be_fetal = reported.any() & like_a_fetus(positive_median(intervals(maternal_beats)), maternal_width, settings)
    accepted, loss, status = conclude(fetus.beats, verdict, valid, may_be_fetal, settings)
    loss = _with_masked_noise(loss, signals, frame)

    lost = loss[(jnp.arange(samples) * (RATE / CELL / frame.rate)).astype(jnp.int32)]
    followed = (lost == 0) & (jnp.arange(samples) <= (duration + 1 / RATE) * frame.rate)
    ecg = resampled(residual.wide, frame.wide_fft, frame.input_fft)[:, :samples]
    at = to_samples(fetus.beats, samples, frame.rate)
    whole = accepted & (fetus.beats >= BEAT_SPAN[0]) & (fetus.beats < duration - BEAT_SPAN[1])
    return Detection(
        status=status,
        fetal_slots=packed(at, accepted, -1),
        maternal_slots=jnp.where(used(maternal_beats), to_samples(maternal_beats, samples, frame.rate), -1),
        confidence=packed(verdict.confidence, accepted, 0),
        source=_source(fetus.source, followed, frame),
        fetal_ecg=ecg * leads.scale[:, None],
        average_beat=_average(ecg, at, whole, frame.fs) * leads.scale[:, None],
        quality=_quality(jax.lax.stop_gradient(fetus), accepted, loss),
        loss=lost,
        evidence=evidence_of(fetus, valid),
        alive=leads.scale > 0,
        maternal_breadth=maternal_width,
        line_hz=lowest_line(
            signals[:, : round(_LINE_SECONDS * frame.fs)], frame.rate, jnp.asarray(settings.mains, float)
        ),
        twin=None,
        fs=frame.fs,
    )


def conclude(
    beats: Beats, verdict: Verdict, valid: Mask, may_be_fetal: Flag, settings: Settings
) -> tuple[BeatMask, Cells, Int[Array, ""]]:
    """Return the beats to report, and a `Status` for each cell and for the whole. Beats in gaps are never reported."""
    gaps, long_enough = gaps_in(valid), _duration(valid) + _DURATION_SLACK >= settings.min_duration
    accepted = verdict.believed & _measured(beats, gaps) & long_enough
    loss = _loss_by_cell(beats, verdict._replace(believed=accepted), gaps, settings)
    return accepted, loss, _status(accepted, loss, may_be_fetal, valid.any(), long_enough)


def _duration(valid: Mask) -> Scalar:
    """The time of the last sample that was measured."""
    return jnp.max(jnp.where(valid, jnp.arange(len(valid)), 0)) / RATE


def _measured(beats: Beats, gaps: Mask) -> BeatMask:
    return (beats >= 0) & (beats * RATE < len(gaps)) & ~gaps[to_samples(beats, len(gaps))]


def _loss_by_cell(beats: Beats, verdict: Verdict, gaps: Mask, settings: Settings) -> Cells:
    """The `Status` of each cell. It is zero within a stretch of accepted beats, and slightly beyond its ends.

    Elsewhere it is the reason why a nearby beat was rejected, or `NOISE` if there is none. One rejected beat between
    two accepted ones is a distorted beat or a pause, and does not count as a loss.
    """
    inside = verdict.believed | (of_previous(verdict.believed) & of_next(verdict.believed))
    blank = in_blocks(gaps, CELL, True).all(axis=1)
    times = (jnp.arange(len(blank)) + 0.5) * (CELL / RATE)
    (before, after), slot = bracket(beats, times), closest(beats, times)
    pause = longest_pause(beats, settings.fetal)[slot]
    between = inside[before] & inside[after] & (before != after) & (beats[after] - beats[before] < 2 * pause)
    at_an_end = inside[slot] & (before == after)
    near = jnp.abs(beats[slot] - times) < jnp.where(between | at_an_end, 1.0, _LOOSE_END) * pause
    is_reason = jnp.any(verdict.doubt[slot, None] == np.array(list(LOSS_REASONS), np.int32), axis=1)
    doubt = jnp.where(near & is_reason, verdict.doubt[slot], Status.NOISE.value)
    return jnp.where(blank, Status.NO_SIGNAL.value, jnp.where(near & inside[slot], 0, doubt)).astype(jnp.int8)


def _with_masked_noise(loss: Cells, signals: Float[Array, "leads input"], frame: Frame) -> Cells:
    """Where the input varies but none of it is valid, it was masked for its noise and is not absent."""
    middles = ((np.arange(len(loss)) + 0.5) * (CELL / RATE * frame.rate)).astype(int)
    before, after = (signals[:, np.minimum(middles + step, signals.shape[1] - 1)] for step in (0, 1))
    varies = jnp.any(jnp.isfinite(after - before) & (after != before), axis=0)
    return jnp.where((loss == Status.NO_SIGNAL.value) & varies, np.int8(Status.NOISE), loss)


def _status(accepted: BeatMask, loss: Cells, may_be_fetal: Flag, measured: Flag, long_enough: Flag) -> Int[Array, ""]:
    """The overall `Status`: a fault of the input, found, one ambiguous heart, or the commonest reason for rejection."""
    doubts = jnp.array([Status.NOISE.value, Status.ARTEFACT.value, Status.MATERNAL_RHYTHM.value])
    commonest = doubts[jnp.sum(loss[:, None] == doubts, axis=0).argmax()]
    cases = [~measured, ~long_enough, accepted.any(), may_be_fetal]
    codes = [Status.NO_SIGNAL.value, Status.TOO_SHORT.value, Status.FOUND.value, Status.ONE_HEART.value]
    return jnp.select(cases, codes, commonest).astype(jnp.int32)


def _source(source: Float[Array, " at_rate"], followed: Mask, frame: Frame) -> Trace:
    """Resample the source to the input's rate, with unit variance where the fetus was tracked and zeros elsewhere."""
    size = frame.wide_fft // 2
    source = jnp.where(followed, resampled(source, size, frame.input_fft)[: len(followed)], 0)
    count = jnp.maximum(followed.sum(), 1)
    return source * inverse_root(jnp.sum(source**2) / count - (source.sum() / count) ** 2)


def _average(ecg: Signals, at: Int[Array, " slots"], keep: BeatMask, fs: float) -> Float[Array, "leads span"]:
    """Average the beats, leaving out those with the largest range. The result is zero if there are no beats."""
    beats = around(ecg, at, *(round(span * fs) for span in BEAT_SPAN))
    sizes = jax.lax.stop_gradient(jnp.ptp(beats, axis=-1)) * keep
    quiet = keep & (sizes <= positive_quantile(sizes, _QUIET_SHARE)[:, None])
    return dot(quiet[:, None].astype(beats.dtype), beats)[:, 0] / jnp.maximum(quiet.sum(axis=1, keepdims=True), 1)


def _quality(fetus: Rhythm, accepted: BeatMask, loss: Cells) -> Float[Array, " seconds"]:
    """The quality of each second, from the SNR of the beats around its middle."""
    cells = in_blocks(loss == 0, round(RATE / CELL))
    snr = local_mean(fetus.snr, accepted, _QUALITY_BEATS)[closest(fetus.beats, jnp.arange(len(cells)) + 0.5)]
    return jnp.where(cells[:, cells.shape[1] // 2], jnp.clip(snr / _PERFECT_SNR, 0, 1), 0)
