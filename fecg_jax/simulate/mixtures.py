"""Linear mixtures of the papers' sources."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._runtime.layout import on_cpu
from .._runtime.tracing import is_traced
from ..bse.core.arrays import dot
from ..bse.core.checks import as_count, as_key, as_scalar
from . import signals
from .waves import from_decibels

_FETAL_PERIOD, _MATERNAL_PERIOD = 0.448, 0.74  # seconds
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
    """A simulated linear mixture.

    Attributes:
        signals: `(channels, samples)`, equal to `mixing @ sources` plus any sensor noise.
        sources: `(sources, samples)`, each with zero mean and unit variance.
        mixing: `(channels, sources)`.
    """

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
    fetal_period: float | None = None,
) -> Mixture:
    """Simulate a linear mixture of the sources that the papers use.

    Args:
        key: a random key or a seed. The same key gives a different mixture when `jax_enable_x64` is on.
        kinds: the sources, in order. Each is "fetal", "maternal", "breathing", "electrode", "muscle" or "gaussian".
        samples: the length.
        fs: the sampling rate in hertz.
        variation: the relative standard deviation of both hearts' periods from beat to beat.
        mixing: `(channels, sources)`. By default it is square and random.
        snr_db: if given, white sensor noise is added this far below the power of each channel.
        fetal_period: in samples, like `tau`; it may be fractional or traced. The default is 0.448 s, which is 112
            samples at 250 Hz. The maternal period is 0.74 s.

    Returns:
        The mixed signals, the sources and the mixing matrix.

    Raises:
        ValueError: if a kind is unknown, `mixing` has the wrong shape, or the period is under 0.2 s.

    >>> mixture(0, ("fetal", "maternal"), samples=1000, fetal_period=100).signals.shape
    (2, 1000)
    """
    period = _FETAL_PERIOD * fs if fetal_period is None else _as_period(fetal_period, fs)
    makers: dict[str, Callable[..., Array]] = {
        "fetal": partial(signals.fetal_ecg, period=period, variation=variation),
        "maternal": partial(signals.maternal_ecg, period=_MATERNAL_PERIOD * fs, variation=variation),
        "breathing": signals.breathing,
        "electrode": signals.electrode_artefact,
        "muscle": signals.muscle_artefact,
        "gaussian": signals.gaussian_noise,
    }
    if not kinds or any(kind not in makers for kind in kinds):
        raise ValueError(f"kinds = {kinds!r} must be a sequence of these: {', '.join(makers)}")
    mix, noise, *keys = jax.random.split(as_key(key), len(kinds) + 2)
    rows: list[Array] = []
    for kind, alike in groupby(zip(kinds, keys, strict=True), itemgetter(0)):
        make, own_keys = partial(makers[kind], samples=samples, fs=fs), [own for _, own in alike]
        # An accelerator draws neighbouring sources of one kind together, so that it compiles their code only once.
        rows.extend(map(make, own_keys) if on_cpu() else jax.vmap(make)(jnp.stack(own_keys)))
    sources = jnp.stack(rows)
    matrix = random_mixing(mix, len(kinds)) if mixing is None else jnp.asarray(mixing).astype(sources.dtype)
    if matrix.ndim != 2 or matrix.shape[1] != len(kinds):
        raise ValueError(f"mixing has shape {matrix.shape}, but needs a column for each of {len(kinds)} sources")
    mixed = dot(matrix, sources)
    return Mixture(mixed if snr_db is None else add_noise(noise, mixed, snr_db), sources, matrix)


def _as_period(period: float, fs: float) -> Any:
    if is_traced(period):
        return jnp.asarray(period).astype(float)
    try:
        return as_scalar(period, "fetal_period", least=signals._SHORTEST_BEAT * fs)
    except ValueError as error:
        raise ValueError(f"{error}; it is in samples, so multiply seconds by fs") from None


def random_mixing(key: Array, channels: int, sources: int | None = None) -> Array:
    """Draw a mixing matrix with standard normal entries.

    Args:
        key: a random key or a seed.
        channels: the number of rows.
        sources: the number of columns; by default, the same.

    Returns:
        `(channels, sources)`.
    """
    shape = as_count(channels, "channels"), as_count(channels if sources is None else sources, "sources")
    return jax.random.normal(as_key(key), shape)


def add_noise(key: Array, x: Array, snr_db: float) -> Array:
    """Add white Gaussian noise to each channel.

    Args:
        key: a random key or a seed.
        x: `(..., samples)`.
        snr_db: how far the noise is below the power of each channel, in decibels.

    Returns:
        The noisy signals, with the shape of `x`.
    """
    x = jnp.asarray(x).astype(float)
    level = x.std(axis=-1, keepdims=True) / from_decibels(as_scalar(snr_db, "snr_db"))
    return x + level * jax.random.normal(as_key(key), x.shape)


def add_outliers(key: Array, sources: Array, count: int = 25, value: float = 10.0) -> Array:
    """Replace random samples with outliers, as Zhang & Yi 2006 do.

    Args:
        key: a random key or a seed.
        sources: `(samples,)` or `(sources, samples)`.
        count: how many samples of each row are replaced.
        value: what they are set to.

    Returns:
        An array with the shape of `sources`.
    """
    rows = jnp.atleast_2d(sources).astype(float)

    def spoil(key: Array, row: Array) -> Array:
        return row.at[jax.random.choice(key, len(row), (as_count(count, "count", least=0),), replace=False)].set(value)

    return jax.vmap(spoil)(jax.random.split(as_key(key), len(rows)), rows).reshape(jnp.shape(sources))
