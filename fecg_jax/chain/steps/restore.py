"""The steps' results, back at the input's rate and in its units."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ...core.arrays import dot, inverse_root
from ...core.status import Status
from ..detection import BEAT_SPAN, Detection
from ..rhythm.beats import EMPTY, bracket, closest, intervals, packed, to_samples, used
from ..rhythm.evidence import gaps_in
from ..rhythm.following import evidence_of
from ..rhythm.timing import longest_pause, of_next, of_previous
from ..settings import CELL, RATE, Settings
from ..shapes import BeatMask, Beats, Flag, Mask, Scalar, Signals, Trace
from ..signal.filters import resampled
from ..signal.hum import lowest_line
from ..signal.statistics import positive_median, positive_quantile
from ..signal.windows import around, in_blocks, local_mean, neighbours
from ..types import FOUND_SNR, NEAR_BEATS, Frame, Leads, Residual, Rhythm, Verdict
from .mother import like_a_fetus, qrs_width

_ROUNDING = 0.05  # seconds by which a recording may be shorter than the shortest
_LOOSE_END = 0.4  # how far a stretch reaches past its last beat, as a fraction of the `longest_pause`
_LEAST_SNR = 1.0  # of a maternal beat that is reported; the beats around it must also stand out of the noise
_QUIET_SHARE = 0.9  # of the beats, which are averaged; the largest hold the artefacts
_PERFECT_SNR, _QUALITY_BEATS = 10.0, 5
_LINE_SECONDS = 12.0  # from the start, in which hum at an unexpected frequency is looked for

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
    hers = _measured(mother.beats, gaps_in(valid)) & (mother.snr > _LEAST_SNR)
    hers &= positive_median(neighbours(mother.snr, NEAR_BEATS), otherwise=0) > FOUND_SNR
    her_beats = packed(mother.beats, hers, EMPTY)
    her_width = qrs_width(jax.lax.stop_gradient(leads.signals[:, ::2]), her_beats)
    may_be_fetal = hers.any() & like_a_fetus(positive_median(intervals(her_beats)), her_width, settings)
    believed, loss, status = conclude(fetus.beats, verdict, valid, may_be_fetal, settings)

    lost = loss[(jnp.arange(samples) * (RATE / CELL / frame.rate)).astype(jnp.int32)]
    followed = (lost == 0) & (jnp.arange(samples) <= (duration + 1 / RATE) * frame.rate)
    ecg = resampled(residual.wide, frame.wide_fft, frame.input_fft)[:, :samples]
    at = to_samples(fetus.beats, samples, frame.rate)
    whole = believed & (fetus.beats >= BEAT_SPAN[0]) & (fetus.beats < duration - BEAT_SPAN[1])
    return Detection(
        status=status,
        fetal_slots=packed(at, believed, -1),
        maternal_slots=jnp.where(used(her_beats), to_samples(her_beats, samples, frame.rate), -1),
        confidence=packed(verdict.confidence, believed, 0),
        source=_source(fetus.source, followed, frame),
        fetal_ecg=ecg * leads.scale[:, None],
        average_beat=_average(ecg, at, whole, frame.fs) * leads.scale[:, None],
        quality=_quality(jax.lax.stop_gradient(fetus), believed, loss),
        loss=lost,
        evidence=evidence_of(fetus, valid),
        alive=leads.scale > 0,
        maternal_breadth=her_width,
        line_hz=lowest_line(
            signals[:, : round(_LINE_SECONDS * frame.fs)], frame.rate, jnp.asarray(settings.mains, float)
        ),
        twin=None,
        fs=frame.fs,
    )


def conclude(
    beats: Beats, verdict: Verdict, valid: Mask, may_be_fetal: Flag, settings: Settings
) -> tuple[BeatMask, Cells, Int[Array, ""]]:
    """The beats to report, and a `Status` for each cell and for the whole. No judge can put a beat in a gap."""
    gaps, long_enough = gaps_in(valid), _duration(valid) + _ROUNDING >= settings.min_duration
    believed = verdict.believed & _measured(beats, gaps) & long_enough
    loss = _loss_by_cell(beats, verdict._replace(believed=believed), gaps, settings)
    return believed, loss, _status(believed, loss, may_be_fetal, valid.any(), long_enough)


def _duration(valid: Mask) -> Scalar:
    """The time of the last sample that was measured."""
    return jnp.max(jnp.where(valid, jnp.arange(len(valid)), 0)) / RATE


def _measured(beats: Beats, gaps: Mask) -> BeatMask:
    return (beats >= 0) & (beats * RATE < len(gaps)) & ~gaps[to_samples(beats, len(gaps))]


def _loss_by_cell(beats: Beats, verdict: Verdict, gaps: Mask, settings: Settings) -> Cells:
    """Zero within a stretch of believed beats and a little past its ends; elsewhere a near beat's doubt, or noise.

    One doubtful beat between two that are believed is a blemish or a pause, and no loss.
    """
    inside = verdict.believed | (of_previous(verdict.believed) & of_next(verdict.believed))
    blank = in_blocks(gaps, CELL, True).all(axis=1)
    times = (jnp.arange(len(blank)) + 0.5) * (CELL / RATE)
    (before, after), slot = bracket(beats, times), closest(beats, times)
    pause = longest_pause(beats, settings.fetal)[slot]
    between = inside[before] & inside[after] & (before != after) & (beats[after] - beats[before] < 2 * pause)
    at_an_end = inside[slot] & (before == after)
    near = jnp.abs(beats[slot] - times) < jnp.where(between | at_an_end, 1.0, _LOOSE_END) * pause
    doubt = jnp.where(near & (verdict.doubt[slot] != 0), verdict.doubt[slot], Status.NOISE.value)
    return jnp.where(blank, Status.NO_SIGNAL.value, jnp.where(near & inside[slot], 0, doubt)).astype(jnp.int8)


def _status(believed: BeatMask, loss: Cells, may_be_fetal: Flag, measured: Flag, long_enough: Flag) -> Int[Array, ""]:
    """Why nothing is believed: a fault of the input, a heart that may be either's, or the commonest doubt."""
    doubts = jnp.array([Status.NOISE.value, Status.ARTEFACT.value, Status.MATERNAL_RHYTHM.value])
    commonest = doubts[jnp.sum(loss[:, None] == doubts, axis=0).argmax()]
    cases = [~measured, ~long_enough, believed.any(), may_be_fetal]
    codes = [Status.NO_SIGNAL.value, Status.TOO_SHORT.value, Status.FOUND.value, Status.ONE_HEART.value]
    return jnp.select(cases, codes, commonest).astype(jnp.int32)


def _source(source: Float[Array, " at_rate"], followed: Mask, frame: Frame) -> Trace:
    """At the input's rate, with unit variance where the fetus was followed and zeros elsewhere."""
    size = frame.wide_fft // 2
    source = jnp.where(followed, resampled(source, size, frame.input_fft)[: len(followed)], 0)
    count = jnp.maximum(followed.sum(), 1)
    return source * inverse_root(jnp.sum(source**2) / count - (source.sum() / count) ** 2)


def _average(ecg: Signals, at: Int[Array, " slots"], keep: BeatMask, fs: float) -> Float[Array, "leads span"]:
    """The mean of all but the beats with the largest range; zero of none."""
    beats = around(ecg, at, *(round(span * fs) for span in BEAT_SPAN))
    sizes = jax.lax.stop_gradient(jnp.ptp(beats, axis=-1)) * keep
    quiet = keep & (sizes <= positive_quantile(sizes, _QUIET_SHARE)[:, None])
    return dot(quiet[:, None].astype(beats.dtype), beats)[:, 0] / jnp.maximum(quiet.sum(axis=1, keepdims=True), 1)


def _quality(fetus: Rhythm, believed: BeatMask, loss: Cells) -> Float[Array, " seconds"]:
    """For each second, from the beats at its middle."""
    cells = in_blocks(loss == 0, round(RATE / CELL))
    snr = local_mean(fetus.snr, believed, _QUALITY_BEATS)[closest(fetus.beats, jnp.arange(len(cells)) + 0.5)]
    return jnp.where(cells[:, cells.shape[1] // 2], jnp.clip(snr / _PERFECT_SNR, 0, 1), 0)
