"""Template subtraction.

A maternal beat extends from 0.25 s before its R wave to 0.45 s after it, or to the start of the next beat if that is
earlier.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...bse.core.arrays import dot
from ...bse.core.checks import as_count
from ...bse.core.linalg import principal_rows
from ..signal.windows import around, laid_out
from .canceller import Canceller

_BEFORE, _AFTER = 0.25, 0.45  # seconds
_PCA_STEPS = 30


def template() -> Canceller:
    """Cancel the maternal ECG by subtracting the mean maternal beat from each beat (TS; Cerutti et al. 1986).

    Returns:
        A canceller.
    """
    return Canceller(_subtract, {}, (("components", 0),))


def template_pca(components: int = 2) -> Canceller:
    """Cancel the maternal ECG by principal component analysis of its beats (TS-PCA; Kanjilal et al. 1997).

    In each lead, every maternal beat is projected on the leading principal components of all the beats, and the
    projection is subtracted.

    Args:
        components: the number of principal components.

    Returns:
        A canceller.
    """
    return Canceller(_subtract, {}, (("components", as_count(components, "components")),))


def _subtract(x: Array, slots: Array, fs: float, components: int) -> Array:
    before, after, used = round(_BEFORE * fs), round(_AFTER * fs), slots >= 0
    at, offsets = jnp.round(slots).astype(int), jnp.arange(-before, after + 1)
    ends = jnp.where(jnp.roll(used, -1), jnp.roll(at, -1) - before, x.shape[1])
    in_beat = used[:, None] & (at[:, None] + offsets >= 0) & (at[:, None] + offsets < ends[:, None])
    beats = around(x, at * used, before, after) * in_beat
    if components:
        fits = jax.vmap(partial(_projected, components))(beats)
    else:
        fits = beats.sum(axis=1, keepdims=True) / jnp.maximum(in_beat.sum(axis=0), 1)
    return x - laid_out(fits * in_beat, at * used, before, x.shape[1])


def _projected(components: int, beats: Array) -> Array:
    start = jnp.asarray(np.random.default_rng(0).normal(size=(components, len(beats))), beats.dtype)
    rows = principal_rows(dot(beats, beats.T), start, _PCA_STEPS)
    return dot(rows.T, dot(rows, beats))
