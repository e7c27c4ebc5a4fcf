"""The building blocks of the simulators: heartbeats as sums of Gaussian waves, and band-limited noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.layout import by_platform
from ..bse.core.arrays import standardise

_MOST_COMPARED = 128  # beats; up to this many, an accelerator compares each with every sample instead of searching


class Waves(NamedTuple):
    """The Gaussian waves of one beat, usually P, Q, R, S and T.

    Attributes:
        times: the centre of each wave, in seconds from the R wave.
        widths: the standard deviation of each wave, in seconds.
        heights: the height of each wave, where a normal R wave is 1.
    """

    times: Any
    widths: Any
    heights: Any


# Textbook intervals: PR 160 ms, QRS 90 ms and QT 380 ms in an adult; 100, 50 and 240 ms in a fetus near term.
MATERNAL = Waves(
    (-0.16, -0.026, 0.0, 0.028, 0.24), (0.022, 0.008, 0.010, 0.009, 0.045), (0.12, -0.14, 1.0, -0.25, 0.28)
)
FETAL = Waves((-0.095, -0.014, 0.0, 0.015, 0.16), (0.012, 0.004, 0.0055, 0.005, 0.028), (0.09, -0.18, 1.0, -0.32, 0.11))
VENTRICULAR = Waves((-0.16, -0.035, 0.0, 0.045, 0.26), (0.02, 0.014, 0.02, 0.022, 0.06), (0.0, -0.2, 1.3, -0.6, -0.5))
PACEMAKER = Waves((-0.07,), (0.002,), (1.0,))


def fetal_waves(
    pr_ms: jax.Array | float, qrs_ms: jax.Array | float, qt_ms: jax.Array | float, t_height: jax.Array | float
) -> Waves:
    """Stretch `FETAL` to the given intervals and T-wave height."""
    qrs, usual_onset = qrs_ms / 50, -0.024
    onset = usual_onset * qrs
    late = (onset + qt_ms / 1000) / (usual_onset + 0.24)
    p_time = FETAL.times[0] + onset - usual_onset - (pr_ms - 100) / 1000
    times = p_time, *(time * qrs for time in FETAL.times[1:4]), FETAL.times[4] * late
    widths = FETAL.widths[0], *(width * qrs for width in FETAL.widths[1:4]), FETAL.widths[4] * late
    return Waves(times, widths, (*FETAL.heights[:4], t_height))


def wave_trains(beats: Array, time: Array, waves: Waves, sizes: Array | None = None) -> Array:
    """Compute the signal of each wave, `(waves, samples)`.

    `beats` must be sorted, begin before `time` and end after it. `sizes` holds a scale factor for each beat, or for
    each wave of each beat.
    """
    after = jnp.clip(jnp.searchsorted(beats, time), 1, len(beats) - 1)

    def looked_up() -> Array:
        return jnp.stack([beats[after - 1], beats[after]])

    def compared() -> Array:
        """A TPU is slow to compile and to run a look-up for each sample."""
        earlier, later = beats[:-1, None], beats[1:, None]
        last = jnp.where(earlier < time[None], earlier, beats[0]).max(axis=0)
        return jnp.stack([last, jnp.where(later >= time[None], later, beats[-1]).min(axis=0)])

    since = time[None] - (by_platform(looked_up, compared) if len(beats) <= _MOST_COMPARED else looked_up())
    centres, widths, heights = (jnp.asarray(values, time.dtype)[:, None, None] for values in waves)
    if sizes is not None:
        heights = heights * jnp.atleast_2d(sizes).T[jnp.stack([after - 1, after])].transpose(2, 0, 1)
    return jnp.sum(heights * jnp.exp(-0.5 * ((since[None] - centres) / widths) ** 2), axis=1)


def band_noise(key: Array, shape: tuple[int, ...], fs: Any, low: Any, high: Any) -> Array:
    """Draw Gaussian noise of unit variance between `low` and `high` Hz, with a second-order roll-off on both sides."""
    frequency = (jnp.arange(shape[-1] // 2 + 1, dtype=float) + 1e-3) * fs / shape[-1]
    gain = jax.lax.rsqrt((1 + jnp.minimum(low / frequency, 1e4) ** 4) * (1 + (frequency / high) ** 4))
    spectrum = jnp.fft.rfft(jax.random.normal(key, shape))
    return standardise(
        jnp.fft.irfft(spectrum * jnp.broadcast_to(gain, spectrum.shape).astype(spectrum.dtype), shape[-1])
    )


def from_decibels(level: jax.Array | float) -> Any:
    """Convert a level in dB to an amplitude ratio."""
    return 10.0 ** (level / 20)
