"""Any recording to clean leads at one rate."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal

from ..core.checks import as_numbers, require_channels_first
from .settings import DEFAULTS, WIDE_RATE, Settings
from .signal import band_pass, covered, in_blocks, in_parallel, running_median, runs, smooth, typical

MIN_RATE, MAX_RATE = 200.0, 20_000.0
MAX_LEADS = 256
_BEAT_BLOCK = 2.0  # seconds, which hold at least one maternal beat
_HUM_MEMORY = 1.0  # seconds over which the amplitude and phase of hum are taken as steady
_HUM_PROMINENCE = 5.0  # of its spectral line over its surroundings


class Conditioned(NamedTuple):
    """Leads at `WIDE_RATE`, in the wide band.

    Attributes:
        signals: ``(leads, samples)``, each divided by its ``scale``; zeros for a dead lead.
        valid: where a lead was measured, and not missing, flat, clipped or an impulse.
        scale: ``(leads,)``, in the input's units; zero for a dead lead.
        ratio: samples here for each sample of the input.
    """

    signals: np.ndarray
    valid: np.ndarray
    scale: np.ndarray
    ratio: Fraction


def measured(leads: Conditioned) -> np.ndarray:
    """Where any lead was measured, at `RATE`."""
    return np.asarray(leads.valid[:, ::2].any(axis=0))


def check_recording(signals: Any, fs: Any, settings: Settings) -> tuple[np.ndarray, float]:
    """Refuse what cannot be a recording. One lead may be given as a vector."""
    x = np.atleast_2d(as_numbers(signals, "signals"))
    require_channels_first(x.shape, "signals")
    rate = None if fs is None or isinstance(fs, str) else as_numbers(fs, "fs")
    if rate is None or rate.ndim or not MIN_RATE <= rate <= MAX_RATE:
        raise ValueError(f"fs = {fs!r} makes no sense: the sampling rate must be from {MIN_RATE:g} to {MAX_RATE:g} Hz")
    if x.shape[1] < settings.min_duration * rate:
        raise ValueError(
            f"the recording is too short: {x.shape[1]} samples at {rate:g} Hz last {x.shape[1] / rate:.3g} s, "
            f"and at least {settings.min_duration:g} s are needed"
        )
    if len(x) > MAX_LEADS:
        raise ValueError(f"there are {len(x)} leads, and the limit is {MAX_LEADS}; signals are (channels, samples)")
    return x, float(rate)


def condition(signals: Any, fs: float, settings: Settings = DEFAULTS) -> Conditioned:
    """Bridge missing samples and impulses, resample, and remove baseline wander and mains hum."""
    x, fs = check_recording(signals, fs, settings)
    ratio = Fraction(WIDE_RATE / fs).limit_denominator(2048)
    cleaned, valid, scale = zip(*in_parallel(lambda lead: _condition_lead(lead, fs, ratio, settings), x), strict=True)
    if not any(scale):
        cause = "flat (constant) or missing" if np.isfinite(x).any() else "missing (NaN)"
        raise ValueError(f"every lead is {cause} throughout, so there is nothing to analyse; check the recording")
    return Conditioned(np.stack(cleaned), np.stack(valid), np.array(scale), ratio)


def fill_gaps(signals: Any) -> np.ndarray:
    """Bridge NaN and infinite samples by straight lines, as `extract` and `sweep` need. An empty lead becomes zero."""
    leads = np.array(signals, float, ndmin=2)
    return np.stack([np.nan_to_num(_bridge(lead, np.isfinite(lead)), posinf=0, neginf=0) for lead in leads])


def resample(x: np.ndarray, ratio: Fraction) -> np.ndarray:
    """Change the rate of the last axis by ``ratio``."""
    return signal.resample_poly(x, ratio.numerator, ratio.denominator, axis=-1, padtype="edge")


def _condition_lead(
    lead: np.ndarray, fs: float, ratio: Fraction, settings: Settings
) -> tuple[np.ndarray, np.ndarray, float]:
    x, length = lead.astype(float), -(-len(lead) * ratio.numerator // ratio.denominator)
    present = np.isfinite(x)
    x[~present] = np.nan
    repeats = runs(x[1:] == x[:-1]) + np.array([0, 1])
    # An exactly steady baseline between synthetic beats is not a lead that came off, so long runs alone count.
    present &= ~covered(repeats[np.diff(repeats)[:, 0] >= max(settings.flat_run, _BEAT_BLOCK / 2) * fs], len(x))
    if present.sum() < fs:
        return np.zeros(length, np.float32), np.zeros(length, bool), 0.0
    level = x[repeats[:, 0]]
    at_rail = (level == np.nanmax(x)) | (level == np.nanmin(x))
    clipped = covered(repeats[at_rail & (np.diff(repeats)[:, 0] >= max(3, 0.04 * fs))], len(x))

    x = _bridge(x, present)
    present &= ~_impulses(x, fs, settings.impulse_ratio)
    x = _bridge(x, present)
    x -= np.median(x[:: len(x) // 1000 + 1])
    unit = typical(np.ptp(in_blocks(x, round(_BEAT_BLOCK * fs), x[-1]), axis=1))
    valid = ~covered(np.round(runs(~present | clipped) * float(ratio) + [-0.5, 0.5]).astype(int), length)
    wide = band_pass(resample(x / unit, ratio), WIDE_RATE, *settings.wide_band)
    wide = _without_hum(wide, valid, settings)
    size = typical(np.abs(in_blocks(np.diff(wide) * valid[1:], round(_BEAT_BLOCK * WIDE_RATE))).max(axis=1)) * 5
    return wide / np.float32(size), valid, unit * size


def _bridge(x: np.ndarray, present: np.ndarray) -> np.ndarray:
    if present.any() and not present.all():
        edges = np.flatnonzero(present & ndimage.maximum_filter1d(~present, 3))
        x[~present] = np.interp(np.flatnonzero(~present), edges, x[edges])
    return x


def _impulses(x: np.ndarray, fs: float, ratio: float) -> np.ndarray:
    """Samples that bend far more sharply than any heartbeat does nearby, with 4 ms on each side."""
    step, size = max(1, round(0.002 * fs)), round(_BEAT_BLOCK * fs)
    bend = np.pad(np.abs(2 * x[step:-step] - x[: -2 * step] - x[2 * step :]), step)
    blocks = in_blocks(bend, size)
    sharpest = blocks.max(axis=1)
    limit = ratio * np.maximum(running_median(sharpest, 15), typical(sharpest))
    return covered(runs((blocks > limit[:, None]).ravel()[: len(x)]) + 2 * step * np.array([-1, 1]), len(x))


def _without_hum(x: np.ndarray, valid: np.ndarray, settings: Settings) -> np.ndarray:
    """Fit and subtract a slowly changing sinusoid at each mains line. A notch would ring at the ends."""
    size = round(4 * WIDE_RATE)
    blocks = in_blocks(x, size)
    power = np.mean(np.abs(np.fft.rfft(blocks[:: len(blocks) // 64 + 1] * np.hanning(size))) ** 2, axis=0)
    frequency = np.fft.rfftfreq(size, 1 / WIDE_RATE)
    for line in (harmonic * mains for mains in settings.mains for harmonic in (1, 2)):
        near, wider = np.abs(frequency - line) <= line / 100, np.abs(frequency - line) <= 5
        if power[near].max() > _HUM_PROMINENCE * np.quantile(power[wider], 0.7):
            exact = np.average(frequency[wider], weights=power[wider] * (np.abs(frequency - line) <= line / 50)[wider])
            phase = (2 * np.pi * (exact / WIDE_RATE * np.arange(len(x)) % 1)).astype(np.float32)
            carrier, span = np.stack([np.cos(phase), np.sin(phase)]), _HUM_MEMORY * WIDE_RATE
            weight = np.maximum(smooth(smooth(valid.astype(np.float32), span), span), 0.1)
            x = x - 2 * np.sum(carrier * smooth(smooth(carrier * (x * valid), span), span), axis=0) / weight * valid
    return x
