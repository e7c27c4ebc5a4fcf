"""Candidate signals that may contain the fetal ECG, computed from one window of the leads."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._runtime.layout import for_each
from ...bse.core.arrays import covariance, dot, standardise
from ...bse.core.lag import Lag
from ...bse.core.loop import Limits, advance, begin, converge
from ...bse.core.method import Method, Problem, bind
from ...bse.core.status import code
from ...bse.methods.independence import fastica
from ...bse.solve.setup import admit
from ..rhythm.evidence import local_power
from ..settings import CELL, RATE, Settings
from ..shapes import Signals, Trace
from ..signal.statistics import in_canonical_order, positive_median, whitener
from ..signal.windows import smooth, stretched

# The number of candidates from each extractor, and the number of leads that are candidates themselves.
_FROM_EACH, _FROM_LEADS = 2, 4
_STARTS = 2  # The number of random starts for each delay.
_QRS_SAMPLES = 11  # A moving mean of this many samples is subtracted, to remove what is slower than a fetal QRS.
_ALIKE = 0.95  # Two candidates whose correlation is above this count as the same.
_MOST_ENERGY = 25.0  # A whitened sample's energy is capped here, so that an artefact cannot dominate.
_LIMITS = Limits(1e-3, 12)  # The tolerance is loose, because the `refine` step improves the result.

Candidates = Float[Array, "candidates samples"]


def sharpness(window: Signals) -> Trace:
    """The magnitude of the high-passed leads. If the fetal ECG is clear, its beats are the peaks of this signal."""
    return jnp.sqrt(jnp.sum(_high_passed(window) ** 2, axis=0))


def find_candidates(window: Signals, method: Method, settings: Settings) -> Candidates:
    """The best distinct sources of a delay sweep and of FastICA, alternately, and then the most peaked leads.

    A method that needs a reference is given the leads' energy, which peaks at the fetal beats in a residual.
    """
    leads = _without_bursts(_high_passed(window))
    if len(window) == 1:
        return jnp.concatenate([leads, smooth(leads, 3)])
    leads = in_canonical_order(leads)
    z = _decorrelated(leads)
    energy = jnp.sum(z * z, axis=0)
    z = _decorrelated(z * jnp.sqrt(_MOST_ENERGY / jnp.maximum(energy, _MOST_ENERGY)))
    reference = standardise(jnp.minimum(energy, _MOST_ENERGY)) if method.needs_reference else None
    first, last, step = settings.delays
    taus = jnp.asarray(np.round(np.arange(first, last + step / 2, step) * RATE), jnp.int32)
    starts = jnp.asarray(np.random.default_rng(0).normal(size=(len(taus), _STARTS, len(z))), float)
    swept = for_each(lambda tau, start: _runs(method, z, tau, start, reference), taus, starts)
    independent = _runs(fastica(), z, None, jnp.eye(len(z)), None)
    filters = jnp.stack([_distinct(*runs) for runs in (swept, independent)], axis=1).reshape(-1, len(z))
    return jnp.concatenate([dot(filters, z), leads[:_FROM_LEADS]])


def _high_passed(window: Signals) -> Signals:
    """Remove what is slower than a fetal QRS."""
    return window - smooth(window, _QRS_SAMPLES)


def _without_bursts(leads: Signals) -> Signals:
    """Scale each lead to its usual power, and further down where a burst of noise exceeds that."""
    power = local_power(leads**2, jnp.ones(leads.shape[1]))
    gain = jax.lax.rsqrt(jnp.maximum(power, positive_median(power)[:, None]))
    return leads * stretched(gain, CELL, leads.shape[1])


def _decorrelated(x: Signals) -> Signals:
    """Whiten leads that have zero mean."""
    return dot(whitener(covariance(x, x)), x)


def _runs(
    method: Method, z: Signals, tau: Array | None, starts: Float[Array, "starts leads"], reference: Trace | None
) -> tuple[Float[Array, "starts leads"], Float[Array, " starts"]]:
    """The filter and the objective that the method reaches from each start."""
    alive = jnp.any(z != 0, axis=1)
    rule = bind(method, Problem(z, alive, Lag(tau, z.shape[1]), reference, len(starts)))

    def run(start: Array) -> tuple[Array, Array]:
        w, fault = admit(start, alive, code(0))
        w = converge(lambda run: advance(rule, alive, _LIMITS.tol, run), begin(w, rule.state, fault), _LIMITS).w
        return w, rule.objective.value(w)

    return jax.vmap(run)(starts)


def _distinct(filters: Float[Array, "*runs leads"], objectives: Float[Array, "*runs"]) -> Float[Array, "best leads"]:
    filters, scores = filters.reshape(-1, filters.shape[-1]), jnp.nan_to_num(objectives.ravel(), nan=-jnp.inf)
    chosen = []
    for _ in range(_FROM_EACH):
        chosen.append(filters[jnp.argmax(scores)])
        scores = jnp.where(jnp.abs(dot(filters, chosen[-1])) > _ALIKE, -jnp.inf, scores)
    return jnp.stack(chosen)
