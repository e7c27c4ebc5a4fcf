"""Cut a recording into windows that overlap by half, and join the windows' sources into one."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from ...bse.core.arrays import covariance, dot
from ..settings import RATE
from ..shapes import Signals, Trace
from ..signal.statistics import TINY, whitener
from ..signal.windows import in_blocks, padded

# Samples between the starts of two windows. A window of 10 s holds enough beats to fit a spatial filter, and is short
# enough to follow a fetus that moves.
HOP = round(5.0 * RATE)
_LONGEST_SAMPLE = 3.0  # standard deviations beyond the usual length of a whitened sample

Windows = Float[Array, "windows span"]


def window_count(samples: int) -> int:
    """How many windows cover that many samples at `RATE`."""
    return max(math.ceil(samples / HOP) - 1, 1)


def in_windows(x: Shaped[Array, "*rows samples"]) -> Shaped[Array, "windows *rows span"]:
    """Cut the last axis into windows, which go on a new first axis. The last window is filled with zeros."""
    halves = in_blocks(padded(x, 0, max(2 * HOP - x.shape[-1], 0)), HOP)
    return jnp.moveaxis(jnp.concatenate([halves[..., :-1, :], halves[..., 1:, :]], axis=-1), -2, 0)


def limit_outliers(x: Signals) -> Signals:
    """Scale down the largest samples, on all leads alike, so that one artefact cannot decide a filter."""
    limit, white = math.sqrt(len(x)) + _LONGEST_SAMPLE, dot(whitener(covariance(x, x)), x)
    return x * (limit / jnp.sqrt(jnp.maximum(jnp.sum(white**2, axis=0), limit**2)))


def join(sources: Windows, valid: Bool[Array, "windows span"]) -> Trace:
    """Cross-fade the windows' sources. Each takes the sign that agrees with the previous window where they overlap.

    A source is expected to have unit variance over its whole window. A window counts by how much of it was measured.
    """
    agreement = jnp.sum(sources[1:, :HOP] * sources[:-1, HOP:], axis=1)
    flips = padded(jnp.cumsum(agreement < 0), 1, 0)
    measured = jnp.mean(valid, axis=1, dtype=sources.dtype)
    gains = jnp.where(flips % 2 == 0, 1, -1) * jnp.sqrt(measured)
    taper = np.sin(np.pi * (np.arange(2 * HOP, dtype=sources.dtype) + 0.5) / (2 * HOP)) ** 2
    weights = taper * valid * measured[:, None] ** 2
    total = _overlap_add(weights)
    return _overlap_add(sources * gains[:, None] * weights) / jnp.maximum(total, TINY)


def _overlap_add(windows: Windows) -> Trace:
    return padded(windows[:, :HOP].ravel(), 0, HOP) + padded(windows[:, HOP:].ravel(), HOP, 0)
