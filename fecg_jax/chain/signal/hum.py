"""Find steady hum at any frequency, and subtract it.

Hum is a spectral line that stands far above everything else within a few hertz. A steady heart has spectral lines too,
but they are closer together than that and of similar height, so they seldom stand out.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from ...bse.core.arrays import dot
from ..shapes import Scalar, Signals
from .statistics import TINY
from .windows import in_blocks, neighbours, padded, stretched

_BAND = 0.25  # The resolution in Hz at which lines are found. Band k is centred on k times this.
_SKIRT = 2  # This many bands on each side belong to a line.
# A line is compared with this many Hz on each side, which is more than the spacing of a fast heart's harmonics.
_SURROUNDINGS = 5.0
# A line needs this many times the power of its surroundings: in general, near the mains, and in the band of the T wave.
_PROMINENCE, _MAINS_PROMINENCE, _T_WAVE_PROMINENCE = 5.0, 2.0, 25.0
_T_WAVE_BAND = 10.0  # Below this many Hz, the T wave of a fast heart can make one of its harmonics stand out.
_MAINS_TOLERANCE = 0.01  # The combined relative error of the mains frequency and the recorder's clock.
_MAINS_HARMONICS = (1.0, 2.0)  # Higher harmonics lie above the wide band.
_NOTCH = np.array([0.5, 1, 1, 1, 0.5])  # The gain in the bands around a line. The flat top allows for drift.
_COVER_STEP, _COVER_REACH = 0.1, 2.0  # The step and the half-length of the notch's impulse response, in seconds.
_LEAST_NOTCH_COVER = 0.2  # At least this fraction of that response must be valid for the hum to be fitted in full.
_REPORTED_PROMINENCE = 10.0  # `lowest_line` reports a line with this many times the power of its surroundings.
_REPORTED_RANGE = _T_WAVE_BAND, 130.0  # It looks in this range, in Hz.

Spectrum = Complex[Array, "leads bins"]


def without_hum(
    x: Signals, spectrum: Spectrum, seconds: float, valid: Bool[Array, "leads samples"], mains: Array, fs: float
) -> Signals:
    """Subtract the hum from each lead.

    A plain notch filter would ring at the ends of the recording and of each gap, because half of its response lies
    outside the signal there. So the filtered hum is divided by the share of the response that was measured.

    Args:
        x: the leads.
        spectrum: their real FFT, after padding to ``seconds``.
        seconds: the duration of that FFT.
        valid: where each lead was measured.
        mains: frequencies, in hertz, at which hum is expected and a weaker line is enough.
        fs: the rate at which the recording was sampled, which may have aliased the mains.
    """
    size, samples, rate = round(_BAND * seconds), 2 * (spectrum.shape[1] - 1), 2 * (spectrum.shape[1] - 1) / seconds
    prominence = _prominence(_band_power(spectrum, size))
    needed = np.where(np.arange(prominence.shape[1]) * _BAND < _T_WAVE_BAND, _T_WAVE_PROMINENCE, _PROMINENCE)
    lines = prominence > jnp.where(_near_mains(len(needed), mains, fs), _MAINS_PROMINENCE, needed.astype(x.dtype))

    def subtracted() -> Signals:
        notches = jnp.max(neighbours(lines.astype(x.dtype), len(_NOTCH)) * _NOTCH.astype(x.dtype), axis=-1)
        gain = stretched(notches, size, size // 2 + spectrum.shape[1])[:, size // 2 :]
        hum = jnp.fft.irfft(spectrum * gain, samples)[:, : x.shape[1]]
        return x - hum * valid / jnp.maximum(_cover(valid, rate), _LEAST_NOTCH_COVER)

    return jax.lax.cond(lines.any(), subtracted, lambda: x)


def lowest_line(x: Signals, fs: float, mains: Array) -> Scalar:
    """The frequency in hertz of the lowest hum that is not at the mains frequencies, or zero. NaN counts as a gap."""
    slopes, size = jnp.diff(jax.lax.stop_gradient(x)), round(_BAND * x.shape[1] / fs)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    spectrum = jnp.fft.rfft(slopes / (jnp.abs(slopes).max(axis=1, keepdims=True) + TINY**3), round(size * fs / _BAND))
    power = _band_power(spectrum[:, : round(size * (_REPORTED_RANGE[1] + _SURROUNDINGS) / _BAND)], size).sum(axis=0)
    hertz = jnp.arange(len(power)) * _BAND
    reported = (hertz > _REPORTED_RANGE[0]) & (hertz < _REPORTED_RANGE[1]) & ~_near_mains(len(power), mains, fs)
    return jnp.argmax(reported & (_prominence(power) > _REPORTED_PROMINENCE)) * _BAND


def _band_power(spectrum: Spectrum, size: int) -> Float[Array, "leads bands"]:
    power = jax.lax.stop_gradient(spectrum.real**2 + spectrum.imag**2)
    return in_blocks(padded(power, size // 2, 0), size).sum(axis=-1)


def _prominence(power: Float[Array, "*leads bands"]) -> Float[Array, "*leads bands"]:
    """For each local peak, its power over that of the highest bands on either side; zero for the other bands.

    The two sides are combined by their geometric mean, which a slope in the spectrum does not change.
    """
    reach = round(_SURROUNDINGS / _BAND)
    near = neighbours(power, 2 * reach + 1)
    below, above = near[..., : reach - _SKIRT].max(axis=-1), near[..., reach + _SKIRT + 1 :].max(axis=-1)
    is_peak = (power >= near[..., reach - _SKIRT : reach + _SKIRT + 1].max(axis=-1)) & (jnp.minimum(below, above) > 0)
    is_peak &= jnp.arange(power.shape[-1]) >= reach
    return jnp.where(is_peak, power / (jnp.sqrt(below * above) + TINY), 0)


def _near_mains(bands: int, mains: Array, fs: float) -> Bool[Array, " {bands}"]:
    lines = jnp.outer(mains, jnp.array(_MAINS_HARMONICS)).reshape(-1, 1)
    aliased = jnp.abs(lines - fs * jnp.round(lines / fs))
    return jnp.any(jnp.abs(jnp.arange(bands) * _BAND - aliased) <= _MAINS_TOLERANCE * lines, axis=0)


def _cover(valid: Bool[Array, "leads samples"], rate: float) -> Signals:
    """At each sample, the share of the notch's impulse response that falls on measured samples."""
    time = np.arange(-_COVER_REACH, _COVER_REACH + _COVER_STEP / 2, _COVER_STEP)
    response = np.sinc(4 * _BAND * time) * np.sinc(2 * _BAND * time)  # the Fourier transform of the notch's trapezium
    step = round(_COVER_STEP * rate)
    measured = in_blocks(valid.astype(float), step).mean(axis=-1)
    cover = dot(neighbours(measured, len(time)), jnp.asarray(response / response.sum(), float))
    return stretched(cover, step, valid.shape[1])
