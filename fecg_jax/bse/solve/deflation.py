"""Extract several sources one after another, and project a source back onto the channels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._runtime.compiling import stored_jit
from ..core import checks
from ..core.arrays import centre, covariance, dot, standardise, unit
from ..core.method import Method
from ..core.results import Extraction
from ..core.types import DelayLike, KeyLike, MatrixLike, SignalLike, SignalsLike, WeightsLike
from ..core.whitening import Whitened, whiten_array
from .extraction import extract
from .setup import check_inputs, prepare


class Stage(NamedTuple):
    """One stage of `deflate`. Its fields are arguments of `extract`. A plain tuple `(method, tau)` works too.

    Attributes:
        method: the method that extracts this stage's source.
        tau: the period of that source in samples, or the result of `delays_from_beats`.
        reference: a rough estimate of that source, `(samples,)`.
        init: the starting point, `(channels,)`, in the whitened coordinates that remain after the earlier stages.
        key: a JAX random key or an integer seed, for a random starting point.
    """

    method: Method
    tau: DelayLike | None = None
    reference: SignalLike | None = None
    init: WeightsLike | None = None
    key: KeyLike | None = None


def deflate(
    x: SignalsLike,
    stages: Sequence[Stage | tuple[Any, ...] | Method],
    *,
    tol: float = 1e-6,
    max_iter: int = 200,
    whitening: Whitened | MatrixLike | None = None,
    unroll: int | None = None,
) -> Extraction:
    """Extract several sources in turn, removing each from the data before the next (Zhao et al. 2017).

    Each stage can have its own method and delay. The sources are uncorrelated with each other.

    Args:
        x: the signals, `(channels, samples)`, in any unit. Or the result of `preprocess`.
        stages: a list with one entry for each source: a `Stage`, a tuple such as `(method, tau)`, or just a method if
            it needs no delay.
        tol, max_iter, whitening, unroll: as in `extract`. They apply to every stage.

    Returns:
        An `Extraction` whose fields have a leading axis over the stages, so `source` is `(stages, samples)`. Every
        `filter` applies to the original `x`. The `weights` of a later stage are in the whitened coordinates that remain
        after the earlier stages.

    Raises:
        ValueError: if there is no stage, if there are more stages than channels, or for bad input as in `extract`.

    Examples:
        >>> import fecg_jax as fj
        >>> x = fj.simulate.mixture(0).signals
        >>> stages = [(fj.methods.gabse(), 112), fj.methods.fastica()]
        >>> fj.deflate(x, stages).source.shape
        (2, 2500)
    """
    if isinstance(stages, Method | Stage) or not len(stages):
        raise ValueError("stages must be a list with at least one stage, such as [(methods.gabse(), 112)]")
    plan = [Stage(*stage) if isinstance(stage, tuple | list) else Stage(stage) for stage in stages]
    inputs = check_inputs(x, plan[0].method, plan[0].reference, whitening)
    if len(plan) > inputs.size:
        raise ValueError(f"{len(plan)} stages need at least as many channels, but there are {inputs.size}")
    matrix, results = prepare(inputs).matrix, []
    for stage in plan:
        options: dict[str, Any] = {"tol": tol, "max_iter": max_iter, "whitening": matrix, "unroll": unroll}
        results.append(extract(inputs.x, **stage._asdict(), **options))
        matrix = _without(matrix, results[-1].weights)
    return jax.tree.map(lambda *fields: jnp.stack(fields), *results)


@stored_jit()
def _without(matrix: Array, w: Array) -> Array:
    """Remove the direction `w` from a whitening matrix, so that it whitens the data without the extracted source.

    A Householder reflection maps `w` onto the nearest coordinate axis, and that row is then set to zero.
    """
    pivot = jnp.arange(len(w)) == jnp.argmax(jnp.abs(w))
    mirror = unit(w + jnp.where(pivot, jnp.sign(w), 0.0))
    reflected = matrix - 2 * mirror[:, None] * dot(mirror, matrix)[None]
    return jnp.where((pivot & (w != 0))[:, None], 0.0, reflected)


def back_project(x: SignalsLike, source: SignalLike | SignalsLike) -> Float[Array, "channels samples"]:
    """Compute a source's contribution to each channel, by least squares.

    Use it to see an extracted ECG in the units of the recording, or subtract it from `x` to remove the source.

    Args:
        x: the signals, `(channels, samples)`, in any unit. Or the result of `preprocess`.
        source: one source, `(samples,)`, or several for their joint contribution, `(sources, samples)`. Their scale
            and sign do not matter.

    Returns:
        The contribution, `(channels, samples)`, with zero mean and in the units of `x`.

    Raises:
        ValueError: if the lengths differ, or a concrete array has NaN or infinite values.
    """
    x, _ = checks.as_signals(x)
    source = checks.as_numbers(source, "source")
    if source.ndim not in (1, 2) or source.shape[-1] != x.shape[1]:
        raise ValueError(f"source has shape {source.shape}, but must have the length of x, {x.shape[1]} samples")
    checks.require_finite(source, "source")
    sources = standardise(jnp.atleast_2d(source).astype(x.dtype))
    return dot(regress(centre(jnp.asarray(x)), sources), sources)


def regress(centred: Array, sources: Array) -> Array:
    """Regress centred channels on standardised sources, some of which may be zero or duplicates of others."""
    z, matrix, _ = whiten_array(sources)
    return dot(covariance(centred, z), matrix)
