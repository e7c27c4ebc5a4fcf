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
from .signal import smooth, typical

_DEFAULT = gabse("square")
_FROM_EACH, _FROM_LEADS = 3, 4
_ALIKE = 0.95  # correlation above which two candidates are one
_LIMIT = 5.0  # standard deviations, beyond which a sample is scaled down so that an artefact cannot win the contrast
_TOL, _MAX_ITER = 1e-3, 12  # refinement does the fine work


def find_candidates(window: np.ndarray, method: Method | None = None, settings: Settings = DEFAULTS) -> np.ndarray:
    """``(candidates, samples)``: the best distinct sources of a delay sweep and of FastICA in turn, then the leads.

    ``window`` is ``(leads, samples)`` at `RATE`. The default method is ``gabse("square")``. A method that needs a
    reference gets the leads' energy, which peaks at the fetal beats once the mother is gone.
    """
    first, last, step = settings.delays
    taus = np.round(np.arange(first, last + step / 2, step) * RATE).astype(np.int32)
    leads = np.asarray(window, np.float32)
    leads = leads - smooth(leads, settings.fetal.qrs * RATE)  # what is slower than a QRS
    power = np.maximum(smooth(leads**2, settings.fetal.usual[1] * RATE), 0)
    level = np.array([[typical(row[::10])] for row in power], np.float32)
    evened = leads / np.sqrt(np.maximum(power, level))  # so that a burst of noise cannot win
    if len(leads) == 1:
        return np.concatenate([evened, smooth(evened, 3)])
    leads = leads / np.sqrt(np.maximum(np.mean(power / level, axis=0), 1))
    return np.concatenate([_candidates(leads, _DEFAULT if method is None else method, taus), evened[:_FROM_LEADS]])


@jax.jit
def _candidates(window: Array, method: Method, taus: Array) -> Array:
    z = whiten_array(window).signals
    energy = jnp.sum(z * z, axis=0)
    white = whiten_array(z * jnp.minimum(_LIMIT * jax.lax.rsqrt(energy + 1e-12), 1.0)[None])
    search = partial(sweep, white.signals, tol=_TOL, max_iter=_MAX_ITER, whitening=jnp.eye(len(z), dtype=z.dtype))
    reference = jnp.minimum(energy, _LIMIT**2) if method.needs_reference else None
    grids = search(method, taus, starts=2, reference=reference), search(fastica(), starts=2 * len(z))
    filters = jnp.stack([_distinct(grid.filter, grid.objective, _FROM_EACH) for grid in grids], axis=1)
    return dot(dot(filters.reshape(-1, len(z)), white.matrix), z)


def _distinct(filters: Array, objectives: Array, count: int) -> Array:
    filters, scores = filters.reshape(-1, filters.shape[-1]), jnp.nan_to_num(objectives.ravel(), nan=-jnp.inf)
    chosen = []
    for _ in range(count):
        chosen.append(filters[jnp.argmax(scores)])
        scores = jnp.where(jnp.abs(dot(filters, chosen[-1])) > _ALIKE, -jnp.inf, scores)
    return jnp.stack(chosen)
