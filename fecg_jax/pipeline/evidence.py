"""How strongly a signal speaks for a beat at each sample, as a log-likelihood ratio."""

import numpy as np
from scipy import ndimage

from .settings import RATE, Heart
from .signal import in_blocks, running_median, smooth, typical

_NOISE_SPAN = 0.5  # seconds over which the noise is taken as steady
_MATERNAL_REACH = 0.12  # seconds from her R wave within which what is left of her adds to the noise
_POOLED_BEATS = 41
_EXCESS_BY_CHANCE = 1.2
_MAX_SNR = 7.0  # real noise has heavy tails, so no beat is surer than this
_HEIGHT_SPREAD = 0.3  # of beats around their usual height, from breathing and movement
_BLIND_SNR = 3.5  # assumed before any beats are known


def to_samples(beats: np.ndarray, length: int, rate: float = RATE) -> np.ndarray:
    """The nearest sample to each time."""
    return np.clip(np.round(beats * rate).astype(int), 0, length - 1)


def blind_evidence(envelope: np.ndarray, heart: Heart, percentile: float = 50) -> np.ndarray:
    """From a magnitude alone: beats are taken to be as high as that percentile of the peaks nearby."""
    size = round(heart.usual[1] * RATE)
    peaks = in_blocks(envelope, size).max(axis=1)
    level = np.maximum(ndimage.percentile_filter(peaks, percentile, 11), 0.2 * typical(peaks))
    return _log_ratio(envelope / np.repeat(level, size)[: len(envelope)], _BLIND_SNR**2)


def noise_level(y: np.ndarray, beats: np.ndarray, maternal: np.ndarray, valid: np.ndarray, heart: Heart) -> np.ndarray:
    """The standard deviation of ``y`` between its beats, following bursts and the mother's cycle."""
    between = valid.astype(np.float32)
    width = round(0.6 * heart.qrs * RATE)
    between[np.clip(to_samples(beats, len(y))[:, None] + np.arange(-width, width + 1), 0, len(y) - 1)] = 0
    power, span = y * y * between, _NOISE_SPAN * RATE
    local = smooth(smooth(power, span), span / 2) / np.maximum(smooth(smooth(between, span), span / 2), 0.05)
    local = np.maximum(local, 0) + 1e-6 * typical(local[::50]) + 1e-20
    if len(maternal):
        index, excess = maternal_excess(power / local, between, maternal)
        local[index] *= excess
    return np.sqrt(local)


def maternal_excess(power: np.ndarray, weight: np.ndarray, maternal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples around each maternal beat, and how many times the usual power her neighbouring beats have there."""
    reach = round(_MATERNAL_REACH * RATE)
    index = np.clip(to_samples(maternal, len(power))[:, None] + np.arange(-reach, reach + 1), 0, len(power) - 1)
    total, count = (ndimage.uniform_filter(v[index], (_POOLED_BEATS, 5), mode="reflect") for v in (power, weight))
    profile = total / np.maximum(count, 0.05)
    return index, np.maximum(profile / (_EXCESS_BY_CHANCE * np.median(profile, axis=1, keepdims=True) + 1e-20), 1)


def beat_height(y: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """The usual height of ``y`` at the beats near each sample."""
    at = to_samples(beats, len(y))
    if not len(at):
        return np.ones_like(y)
    floor = 0.3 * typical(y[at])
    return np.interp(np.arange(len(y)), at, np.maximum(running_median(y[at], 15), floor)).astype(np.float32)


def matched_evidence(y: np.ndarray, height: np.ndarray, noise: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """For pulses of a known height in Gaussian noise. Where nothing was measured there is no evidence either way."""
    power = np.minimum(height / noise, _MAX_SNR) ** 2
    return _log_ratio(y / height, power) * valid


def _log_ratio(relative: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """For a pulse of about height one against noise of variance 1/power.

    A pulse well above the usual height is no surer a beat, as it may be an artefact; a slight slope keeps its top.
    """
    height = np.clip(relative, 0, 1) + 0.1 * np.tanh(np.maximum(relative - 1, 0) + np.minimum(relative, 0))
    spread = 1 + power * _HEIGHT_SPREAD**2
    return 0.5 * (power * (height * np.abs(height) - (height - 1) ** 2 / spread) - np.log(spread))
