"""Sequential extraction, and the way back from a source to the leads."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from ..core import checks
from ..core.arrays import centre, covariance, dot, standardise, unit
from ..core.method import Method
from ..core.results import Extraction
from ..core.whitening import whiten_array
from .extraction import extract
from .setup import check_inputs, prepare


class Stage(NamedTuple):
    """One stage of `deflate`, with the arguments of `extract`. A plain ``(method, tau)`` will do as well."""

    method: Method
    tau: Any = None
    reference: Any = None
    init: Any = None
    key: Any = None


def deflate(
    x: ArrayLike,
    stages: Sequence[Stage | tuple[Any, ...] | Method],
    *,
    tol: float = 1e-6,
    max_iter: int = 200,
    whitening: Any = None,
    unroll: int | None = None,
) -> Extraction:
    """Extract a source, remove it, and extract the next (Zhao et al. 2017).

    The result's fields have a leading axis over the stages. The sources are uncorrelated, and every filter applies to
    the original ``x``. A later stage's ``init`` and ``weights`` are in the coordinates that the earlier stages left.
    The keyword arguments are as in `extract`.
    """
    if isinstance(stages, Method | Stage) or not len(stages):
        raise ValueError("stages must be a list with at least one stage, such as [(methods.gabse(), 112)]")
    plan = [Stage(*stage) if isinstance(stage, tuple | list) else Stage(stage) for stage in stages]
    inputs = check_inputs(x, plan[0].method, plan[0].reference, whitening)
    if len(plan) > inputs.size:
        raise ValueError(f"{len(plan)} stages need at least as many channels, but there are {inputs.size}")
    matrix, results = prepare(inputs).matrix, []
    for stage in plan:
        options = {"tol": tol, "max_iter": max_iter, "whitening": matrix, "unroll": unroll}
        results.append(extract(inputs.x, **stage._asdict(), **options))
        matrix = _without(matrix, results[-1].weights)
    return jax.tree.map(lambda *fields: jnp.stack(fields), *results)


@jax.jit
def _without(matrix: Array, w: Array) -> Array:
    """Reflect ``w`` onto its nearest axis and zero that row: what remains whitens all but the source."""
    pivot = jnp.arange(len(w)) == jnp.argmax(jnp.abs(w))
    mirror = unit(w + jnp.where(pivot, jnp.sign(w), 0.0))
    reflected = matrix - 2 * mirror[:, None] * dot(mirror, matrix)[None]
    return jnp.where((pivot & (w != 0))[:, None], 0.0, reflected)


def back_project(x: ArrayLike, source: ArrayLike) -> Array:
    """The part of each lead that ``source`` explains, by least squares, as ``(channels, samples)`` in x's units.

    ``source`` is ``(samples,)``, or ``(sources, samples)`` for their joint contribution.
    """
    x, _ = checks.as_signals(x)
    source = checks.as_numbers(source, "source")
    if source.ndim not in (1, 2) or source.shape[-1] != x.shape[1]:
        raise ValueError(f"source has shape {source.shape}, but its length must be x's {x.shape[1]} samples")
    checks.require_finite(source, "source")
    sources = standardise(jnp.atleast_2d(source).astype(x.dtype))
    return dot(regress(centre(jnp.asarray(x)), sources), sources)


def regress(centred: Array, sources: Array) -> Array:
    """The least-squares map from standardised sources, of which some may be zero or repeated, to the leads."""
    z, matrix, _ = whiten_array(sources)
    return dot(covariance(centred, z), matrix)
