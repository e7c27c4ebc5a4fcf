"""The steps' results, back at the input's rate and in its units."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import inverse_root
from .settings import RATE
from .step1_condition import LINE_WIDTH, Frame, Leads, line_spectrum
from .step2_mother import FOUND_SNR, qrs_breadth
from .step3_cancel import Remainder
from .step7_judge import Ruling, duration_of, measured_at
from .tools.beats import NONE, around, closest, packed, to_samples
from .tools.evidence import CELL
from .tools.rhythm import Rhythm, evidence_of
from .tools.signals import in_blocks, local_mean, neighbours, resampled, typical

BEAT_SPAN = (0.2, 0.3)  # seconds of the average beat, before and after the QRS
_PERFECT_SNR = 10.0
_LINE_PROMINENCE = 10.0  # of a spectral line over all else within 5 Hz


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Detection:
    """What `detect` found. It is a pytree, and gains leading axes under vmap.

    Attributes:
        status: zero if there is a trustworthy fetal rhythm; otherwise ``Status(int(status)).advice`` says why not.
        fetal_slots, maternal_slots: the beats' sample indices, padded with −1.
        confidence: the probability that each of ``fetal_slots`` is within 50 ms of a true beat; zero in the padding.
        source, fetal_ecg, average_beat, quality: as in `Analysis`.
        loss: ``(samples,)``, zero where the fetus was followed, and elsewhere the `Status` that says why it was lost.
        evidence: the log-likelihood ratio for a fetal beat at each sample at 250 Hz, for `pipeline.log_likelihood`.
        alive: which leads were measured at all.
        maternal_breadth: the period, in seconds, of the sine that bends as sharply as her QRS; about 0.05.
        line_hz: the frequency of a spectral line that was not removed as mains hum, or zero.
        twin: the second fetus, if two were asked for; see its ``found``.
        fs: the sampling rate in hertz.
    """

    status: Any
    fetal_slots: Any
    maternal_slots: Any
    confidence: Any
    source: Any
    fetal_ecg: Any
    average_beat: Any
    quality: Any
    loss: Any
    evidence: Any
    alive: Any
    maternal_breadth: Any
    line_hz: Any
    twin: "Detection | None"
    fs: float = field(metadata={"static": True})

    @property
    def found(self) -> Any:
        """Whether there is a trustworthy fetal rhythm."""
        return self.status == 0


def restore(
    frame: Frame, leads: Leads, mother: Rhythm, remainder: Remainder, fetus: Rhythm, ruling: Ruling
) -> Detection:
    """Make the `Detection` of a whole frame."""
    samples, valid = frame.samples, remainder.valid

    def slots(beats: Array, keep: Array) -> Array:
        return packed(to_samples(beats, samples, frame.rate), keep, -1)

    cell = (jnp.arange(samples) * (RATE / CELL / frame.rate)).astype(jnp.int32)
    loss, ends = ruling.loss[cell], duration_of(valid)
    followed = (loss == 0) & (jnp.arange(samples) <= (ends + 1 / RATE) * frame.rate)
    source = resampled(jnp.fft.rfft(fetus.source, frame.wide_fft // 2), frame.wide_fft // 2, frame.input_fft)
    source = jnp.where(followed, source[:samples], 0)
    count = jnp.maximum(followed.sum(), 1)
    source = source * inverse_root(jnp.sum(source**2) / count - (source.sum() / count) ** 2)
    spectrum = jnp.fft.rfft(remainder.wide, frame.wide_fft)
    ecg = resampled(spectrum, frame.wide_fft, frame.input_fft)[:, :samples]

    whole = ruling.believed & (fetus.beats >= BEAT_SPAN[0]) & (fetus.beats < ends - BEAT_SPAN[1])
    hers = measured_at(mother.beats, valid)[1]
    hers &= (typical(neighbours(mother.snr, 9), otherwise=0) > FOUND_SNR) & (mother.snr > 1)
    return Detection(
        status=ruling.status,
        fetal_slots=slots(fetus.beats, ruling.believed),
        maternal_slots=slots(mother.beats, hers),
        confidence=packed(ruling.confidence, ruling.believed, 0),
        source=source,
        fetal_ecg=ecg * leads.scale[:, None],
        average_beat=_average(ecg, to_samples(fetus.beats, samples, frame.rate), whole, frame.fs)
        * leads.scale[:, None],
        quality=_quality(jax.lax.stop_gradient(fetus), ruling),
        loss=loss,
        evidence=evidence_of(fetus, valid),
        alive=leads.scale > 0,
        maternal_breadth=qrs_breadth(jax.lax.stop_gradient(leads.signals[:, ::2]), jnp.where(hers, mother.beats, NONE)),
        line_hz=_strongest_line(line_spectrum(spectrum, frame).sum(axis=0)),
        twin=None,
        fs=frame.fs,
    )


def _average(ecg: Array, at: Array, keep: Array, fs: float) -> Array:
    """The mean of all but the tenth of the beats with the largest range, which hold the artefacts; zero of none."""
    beats = around(ecg, at, *(round(span * fs) for span in BEAT_SPAN))
    sizes = jax.lax.stop_gradient(jnp.ptp(beats, axis=-1)) * keep
    quiet = keep & (sizes <= typical(sizes, 0.9)[:, None])
    return jnp.sum(beats * quiet[..., None], axis=1) / jnp.maximum(quiet.sum(axis=1, keepdims=True), 1)


def _quality(fetus: Rhythm, ruling: Ruling) -> Array:
    """For each second, from the beats at its middle."""
    cells = in_blocks(ruling.loss == 0, round(RATE / CELL))
    snr = local_mean(fetus.snr, ruling.believed, 5)[closest(fetus.beats, jnp.arange(len(cells)) + 0.5)]
    return jnp.where(cells[:, cells.shape[1] // 2], jnp.clip(snr / _PERFECT_SNR, 0, 1), 0)


def _strongest_line(power: Array) -> Array:
    reach, frequency = round(5 / LINE_WIDTH), (jnp.arange(len(power)) + 0.5) * LINE_WIDTH
    others = jnp.max(neighbours(power, 2 * reach + 1) * (jnp.abs(jnp.arange(-reach, reach + 1)) > 2), axis=-1)
    prominence = jnp.where((frequency > 10) & (frequency < 130), power / (others + 1e-9 * power.max() + 1e-20), 0)
    return jnp.where(prominence.max() > _LINE_PROMINENCE, frequency[prominence.argmax()], 0)
