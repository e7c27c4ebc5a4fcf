"""Template subtraction. A beat's stretch runs from 0.25 s before her R wave to 0.45 s after, or to the next one's."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..chain.signal.windows import around, laid_out
from ..core.arrays import dot
from ..core.checks import as_count
from ..core.linalg import principal_rows
from .canceller import Canceller

_BEFORE, _AFTER = 0.25, 0.45
_POWER_STEPS = 30


def template() -> Canceller:
    """Subtract her mean beat from each of her beats (TS; Cerutti et al. 1986)."""
    return Canceller(_subtract, {}, (("components", 0),))


def template_pca(components: int = 2) -> Canceller:
    """Subtract from each beat its projection on the beats' leading principal components (Kanjilal et al. 1997)."""
    return Canceller(_subtract, {}, (("components", as_count(components, "components")),))


def _subtract(x: Array, slots: Array, fs: float, components: int) -> Array:
    before, after, real = round(_BEFORE * fs), round(_AFTER * fs), slots >= 0
    at, offsets = jnp.round(slots).astype(int), jnp.arange(-before, after + 1)
    ends = jnp.where(jnp.roll(real, -1), jnp.roll(at, -1) - before, x.shape[1])
    own = real[:, None] & (at[:, None] + offsets >= 0) & (at[:, None] + offsets < ends[:, None])
    beats = around(x, at * real, before, after) * own
    if components:
        fits = jax.vmap(partial(_projected, components))(beats)
    else:
        fits = beats.sum(axis=1, keepdims=True) / jnp.maximum(own.sum(axis=0), 1)
    return x - laid_out(fits * own, at * real, before, x.shape[1])


def _projected(components: int, beats: Array) -> Array:
    start = jnp.asarray(np.random.default_rng(0).normal(size=(components, len(beats))), beats.dtype)
    rows = principal_rows(dot(beats, beats.T), start, _POWER_STEPS)
    return dot(rows.T, dot(rows, beats))
