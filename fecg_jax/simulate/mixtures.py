"""Linear mixtures of the papers' sources."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..core.arrays import dot
from ..core.checks import as_count, as_key, as_scalar
from . import signals
from .waves import from_decibels

LI_2016_MIXING = np.array(
    [
        [0.8246, 0.9469, 0.7384, 0.1109, 0.5211, 0.5746],
        [0.4530, 0.5101, 0.9764, 0.3752, 0.7743, 0.8639],
        [0.3806, 0.7919, 0.5233, 0.3299, 0.1203, 0.1986],
        [0.9259, 0.4522, 0.4299, 0.3421, 0.6255, 0.6725],
        [0.7408, 0.8492, 0.2072, 0.8171, 0.3466, 0.9018],
        [0.7376, 0.3904, 0.3234, 0.5317, 0.3346, 0.1992],
    ]
)
LI_2016_MIXING.setflags(write=False)


class Mixture(NamedTuple):
    """``signals == mixing @ sources``, plus any sensor noise."""

    signals: Array
    sources: Array
    mixing: Array


def mixture(
    key: Array,
    kinds: Sequence[str] = ("fetal", "maternal", "breathing", "electrode", "gaussian", "gaussian"),
    *,
    samples: int = 2500,
    fs: float = 250.0,
    variation: float = 0.0,
    mixing: ArrayLike | None = None,
    snr_db: float | None = None,
) -> Mixture:
    """Mix sources of the given ``kinds``: fetal, maternal, breathing, electrode, muscle or gaussian.

    The fetal period is 0.448 s (112 samples at 250 Hz) and the maternal one 0.74 s, each with the relative
    beat-to-beat ``variation``. ``mixing`` is ``(channels, sources)``, square and random by default. ``snr_db`` adds
    sensor noise.
    """
    makers: dict[str, Callable[..., Array]] = {
        "fetal": partial(signals.fetal_ecg, period=0.448 * fs, variation=variation),
        "maternal": partial(signals.maternal_ecg, period=0.74 * fs, variation=variation),
        "breathing": signals.breathing,
        "electrode": signals.electrode_artefact,
        "muscle": signals.muscle_artefact,
        "gaussian": signals.gaussian_noise,
    }
    if not kinds or any(kind not in makers for kind in kinds):
        raise ValueError(f"kinds = {kinds!r} must be a sequence of these: {', '.join(makers)}")
    mix, noise, *keys = jax.random.split(as_key(key), len(kinds) + 2)
    sources = jnp.stack([makers[kind](key, samples, fs) for kind, key in zip(kinds, keys, strict=True)])
    matrix = random_mixing(mix, len(kinds)) if mixing is None else jnp.asarray(mixing).astype(sources.dtype)
    if matrix.ndim != 2 or matrix.shape[1] != len(kinds):
        raise ValueError(f"mixing has shape {matrix.shape}, but needs a column for each of {len(kinds)} sources")
    mixed = dot(matrix, sources)
    return Mixture(mixed if snr_db is None else add_noise(noise, mixed, snr_db), sources, matrix)


def random_mixing(key: Array, channels: int, sources: int | None = None) -> Array:
    """A ``(channels, sources)`` matrix of standard normal entries, square by default."""
    shape = as_count(channels, "channels"), as_count(channels if sources is None else sources, "sources")
    return jax.random.normal(as_key(key), shape)


def add_noise(key: Array, x: Array, snr_db: float) -> Array:
    """Add white Gaussian noise to each channel, ``snr_db`` below that channel's power."""
    x = jnp.asarray(x).astype(float)
    level = x.std(axis=-1, keepdims=True) / from_decibels(as_scalar(snr_db, "snr_db"))
    return x + level * jax.random.normal(as_key(key), x.shape)


def add_outliers(key: Array, sources: Array, count: int = 25, value: float = 10.0) -> Array:
    """Set ``count`` random samples of each row to ``value``, as Zhang & Yi 2006 do."""
    rows = jnp.atleast_2d(sources).astype(float)

    def spoil(key: Array, row: Array) -> Array:
        return row.at[jax.random.choice(key, len(row), (as_count(count, "count", least=0),), replace=False)].set(value)

    return jax.vmap(spoil)(jax.random.split(as_key(key), len(rows)), rows).reshape(jnp.shape(sources))
