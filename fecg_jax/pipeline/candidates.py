"""Signals that may hold the fetus, from one window of the cancelled leads."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import dot
from ..core.method import Method
from ..core.whitening import whiten_array
from ..methods import fastica, gabse
from ..solve.grid import sweep
from .settings import DEFAULTS, RATE, Settings

_FROM_SWEEP, _FROM_ICA = 2, 3
_ALIKE = 0.95  # correlation above which two candidates are one
_LIMIT = 5.0  # standard deviations, beyond which a sample is scaled down so that an artefact cannot win the contrast
_TOL, _MAX_ITER = 1e-3, 12  # refinement does the fine work


def find_candidates(window: np.ndarray, method: Method | None = None, settings: Settings = DEFAULTS) -> np.ndarray:
    """``(candidates, samples)``: the best distinct sources of a delay sweep of ``method``, and of FastICA.

    ``window`` is ``(leads, samples)`` at `RATE`. The default method is ``gabse("square")``. A method that needs a
    reference gets the leads' energy, which peaks at the fetal beats once the mother is gone.
    """
    if len(window) == 1:
        return window
    first, last, step = settings.delays
    taus = np.round(np.arange(first, last + step / 2, step) * RATE).astype(np.int32)
    return np.asarray(_candidates(np.asarray(window, np.float32), _DEFAULT if method is None else method, taus))


_DEFAULT = gabse("square")


@jax.jit
def _candidates(window: Array, method: Method, taus: Array) -> Array:
    z = whiten_array(window).signals
    energy = jnp.sum(z * z, axis=0)
    white = whiten_array(z * jnp.minimum(_LIMIT * jax.lax.rsqrt(energy + 1e-12), 1.0)[None])
    search = partial(sweep, white.signals, tol=_TOL, max_iter=_MAX_ITER, whitening=jnp.eye(len(z), dtype=z.dtype))
    reference = jnp.minimum(energy, _LIMIT**2) if method.needs_reference else None
    periodic = search(method, taus, starts=2, reference=reference)
    spiky = search(fastica(), starts=2 * len(z))
    filters = [
        _distinct(grid.filter, grid.objective, count) for grid, count in ((periodic, _FROM_SWEEP), (spiky, _FROM_ICA))
    ]
    return dot(dot(jnp.concatenate(filters), white.matrix), z)


def _distinct(filters: Array, objectives: Array, count: int) -> Array:
    filters, scores = filters.reshape(-1, filters.shape[-1]), jnp.nan_to_num(objectives.ravel(), nan=-jnp.inf)
    chosen = []
    for _ in range(count):
        chosen.append(filters[jnp.argmax(scores)])
        scores = jnp.where(jnp.abs(dot(filters, chosen[-1])) > _ALIKE, -jnp.inf, scores)
    return jnp.stack(chosen)
