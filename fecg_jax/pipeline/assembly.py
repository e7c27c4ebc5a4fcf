"""The stages' outputs, back at the input's rate and in its units."""

import numpy as np

from .analysis import Analysis
from .cancellation import Residual
from .conditioning import Conditioned, resample
from .evidence import to_samples
from .refinement import Rhythm
from .settings import RATE, WIDE_RATE
from .signal import around, covered, cut, in_parallel, running_median
from .stretches import standing_out
from .verdict import Verdict

_BEAT_SPAN = (0.2, 0.3)  # seconds of the average beat, before and after the QRS
_MOST_AVERAGED = 2000  # beats, evenly spread over a long recording
_PERFECT_SNR = 10.0
_MATERNAL_SNR = 3.5


def assemble(
    leads: Conditioned, residual: Residual, maternal: Rhythm, fetal: Rhythm, verdict: Verdict, fs: float, samples: int
) -> Analysis:
    """Make the `Analysis` of a recording with ``samples`` samples."""
    rate = WIDE_RATE / float(leads.ratio)  # the input's, as the resampler's whole-number ratio has it
    lost = np.minimum(np.round(verdict.lost * rate).astype(np.int64), samples)
    lost[verdict.lost >= len(fetal.source) / RATE] = samples
    hers = standing_out(maternal, _MATERNAL_SNR, residual.settings.maternal)
    mother = maternal.beats[np.concatenate([np.empty(0, int), *hers])]
    mother = mother[(np.convolve(residual.valid, np.ones(51), "same") > 0)[to_samples(mother, len(residual.valid))]]

    source = cut(resample(fetal.source, round(WIDE_RATE / RATE) / leads.ratio), 0, samples)
    silent = covered(lost, samples)
    source = np.where(silent, 0, source / (source[~silent].std() if not silent.all() else 1)).astype(np.float32)
    # Float32 would overflow or flush the most extreme units.
    dtype = np.float32 if np.all(np.abs(np.log10(leads.scale[leads.scale > 0])) < 25) else np.float64
    ecg = np.empty((len(leads.scale), samples), dtype)

    def restore(lead: int) -> None:
        ecg[lead] = cut(resample(residual.wide[lead], 1 / leads.ratio), 0, samples) * dtype(leads.scale[lead])

    in_parallel(restore, range(len(ecg)))
    beats = to_samples(verdict.beats, samples, rate).astype(np.int64)
    before, after = (round(span * fs) for span in _BEAT_SPAN)
    return Analysis(
        found=bool(len(beats)),
        reason=verdict.reason,
        fs=fs,
        fetal_beats=beats,
        maternal_beats=to_samples(mother, samples, rate).astype(np.int64),
        lost=lost,
        source=source,
        fetal_ecg=ecg,
        average_beat=_average(ecg, beats, before, after),
        average_time=np.arange(-before, after + 1) / fs,
        quality=_quality(verdict, samples / fs),
        dead_leads=np.flatnonzero(leads.scale == 0),
    )


def _average(ecg: np.ndarray, beats: np.ndarray, before: int, after: int) -> np.ndarray:
    whole = beats[(beats >= before) & (beats < ecg.shape[1] - after)]
    if not len(whole):
        return np.full((len(ecg), before + after + 1), np.nan, ecg.dtype)
    chosen = whole[:: len(whole) // _MOST_AVERAGED + 1]
    return np.stack([_quiet_mean(around(lead, chosen, before, after)) for lead in ecg])


def _quiet_mean(beats: np.ndarray) -> np.ndarray:
    """The mean of all but the tenth with the largest range, which hold the artefacts."""
    return beats[np.argsort(np.ptp(beats, axis=1))[: len(beats) - len(beats) // 10]].mean(axis=0)


def _quality(verdict: Verdict, duration: float) -> np.ndarray:
    middles = np.minimum(np.arange(np.ceil(duration)) + 0.5, duration - 0.01)
    if not len(verdict.beats):
        return np.zeros(len(middles))
    inside_lost = np.searchsorted(verdict.lost.ravel(), middles, side="right") % 2 == 1
    snr = np.interp(middles, verdict.beats, running_median(verdict.snr, 5))
    return np.where(inside_lost, 0.0, np.clip(snr / _PERFECT_SNR, 0, 1))
