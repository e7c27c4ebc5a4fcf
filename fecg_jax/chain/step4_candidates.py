"""Signals that may hold the fetus, from one window of the cancelled leads."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import dot, standardise
from ..core.lag import Lag
from ..core.loop import Limits, advance, begin, converge
from ..core.method import Method, Problem, bind
from ..core.status import code
from ..core.whitening import whiten_array
from ..methods import fastica
from ..solve.setup import admit
from .settings import RATE, Settings
from .tools.evidence import CELL, local_power
from .tools.signals import smooth, stretched, typical

_FROM_EACH, _FROM_LEADS = 2, 4
_ALIKE = 0.95  # correlation above which two candidates are one
_LIMIT = 5.0  # standard deviations, beyond which a sample is scaled down so that an artefact cannot win the contrast
_LIMITS = Limits(1e-3, 12)  # refinement does the fine work


def candidate_count(leads: int) -> int:
    """How many candidates so many leads give."""
    return 2 if leads == 1 else 2 * _FROM_EACH + min(leads, _FROM_LEADS)


def find_candidates(window: Array, method: Method, settings: Settings) -> Array:
    """``(candidates, samples)``: the best distinct sources of a delay sweep and of FastICA in turn, then the leads.

    A method that needs a reference gets the leads' energy, which peaks at the fetal beats once the mother is gone.
    """
    leads = window - smooth(window, 11)  # without what is slower than a QRS
    power = local_power(leads**2, jnp.ones(window.shape[1]))
    level = typical(power)[:, None]
    evened = leads * stretched(jax.lax.rsqrt(jnp.maximum(power, level)), CELL, window.shape[1])  # a burst cannot win
    if len(leads) == 1:
        return jnp.concatenate([evened, smooth(evened, 3)])
    z = whiten_array(evened).signals
    energy = jnp.sum(z * z, axis=0)
    z = whiten_array(z * jnp.minimum(_LIMIT * jax.lax.rsqrt(energy + 1e-12), 1.0)).signals
    reference = standardise(jnp.minimum(energy, _LIMIT**2)) if method.needs_reference else None
    first, last, step = settings.delays
    taus = np.round(np.arange(first, last + step / 2, step) * RATE).astype(np.int32)
    starts = jnp.asarray(np.random.default_rng(0).normal(size=(len(taus), 2, len(z))), float)
    swept = jax.lax.map(lambda item: _runs(method, z, item[0], item[1], reference), (taus, starts))
    plain = _runs(fastica(), z, None, jnp.eye(len(z)), None)
    filters = jnp.stack([_distinct(*runs) for runs in (swept, plain)], axis=1).reshape(-1, len(z))
    return jnp.concatenate([dot(filters, z), evened[:_FROM_LEADS]])


def _runs(method: Method, z: Array, tau: Array | None, starts: Array, reference: Array | None) -> tuple[Array, Array]:
    """The filter and the objective that the method reaches from each start."""
    alive = jnp.any(z != 0, axis=1)
    rule = bind(method, Problem(z, alive, Lag(tau, z.shape[1]), reference, len(starts)))

    def run(start: Array) -> tuple[Array, Array]:
        w, fault = admit(start, alive, code(0))
        w = converge(lambda run: advance(rule, alive, _LIMITS.tol, run), begin(w, rule.state, fault), _LIMITS).w
        return w, rule.objective.value(w)

    return jax.vmap(run)(starts)


def _distinct(filters: Array, objectives: Array) -> Array:
    filters, scores = filters.reshape(-1, filters.shape[-1]), jnp.nan_to_num(objectives.ravel(), nan=-jnp.inf)
    chosen = []
    for _ in range(_FROM_EACH):
        chosen.append(filters[jnp.argmax(scores)])
        scores = jnp.where(jnp.abs(dot(filters, chosen[-1])) > _ALIKE, -jnp.inf, scores)
    return jnp.stack(chosen)
