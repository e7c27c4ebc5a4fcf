"""`separate`, which finds all the sources of a mixture at once."""

from typing import Any

import jax.numpy as jnp

from ..._runtime.compiling import stored_jit
from ..core import checks
from ..core.arrays import dot, inverse_root, peak
from ..core.loop import Limits, as_limits
from ..core.method import Method, arguments
from ..core.results import Separation
from ..core.status import is_fault
from ..core.types import DelayLike, MatrixLike, SignalsLike
from ..core.whitening import Whitened
from .deflation import regress
from .setup import Inputs, check_inputs, pose, prepare


def separate(
    x: SignalsLike,
    method: Method,
    tau: DelayLike | None = None,
    *,
    tol: float = 1e-10,
    max_iter: int = 200,
    whitening: Whitened | MatrixLike | None = None,
    unroll: int | None = None,
) -> Separation:
    """Separate mixed signals into all their sources at once.

    The function is pure, so it works under `jit`, `vmap` and `grad`.

    Args:
        x: the signals, `(channels, samples)`, in any unit. Or the result of `preprocess`.
        method: `fastica`, `jade`, `sobi`, `wold`, `lajd`, `periodic_components` or the result of `from_matrices`.
        tau: the period in samples, or the result of `delays_from_beats`. `lajd` and `periodic_components` need it.
        tol: the tolerance. The run has converged when every angle θ by which an iteration turns the filters
            satisfies 1 − cos θ < tol.
        max_iter: the largest number of iterations. An iteration is one FastICA step of all the filters or, for the
            other methods, one sweep of Jacobi rotations over all pairs of filters.
        whitening, unroll: as in `extract`.

    Returns:
        The sources, strongest first, with the unmixing and mixing matrices.

    Raises:
        ValueError: if the method finds only one source, if `wold` finds too few spectral lines, or for bad input as in
            `extract`. Under a JAX transformation, a problem with the values sets the result's `status` instead.

    Examples:
        >>> import fecg_jax as fj
        >>> sources = fj.simulate.correlated_sources(0, periods=(110.0, 165.0))
        >>> mixing = jnp.array([[1.0, 0.6], [0.5, 1.0]])
        >>> separation = fj.separate(mixing @ sources, fj.methods.wold())
        >>> bool(fj.metrics.wold_index(separation.unmixing, mixing) < -40)
        True
    """
    inputs = check_inputs(x, method, None, whitening)
    if method.unmix is None:
        raise ValueError(
            f"{method.name} finds one source; use it with extract or deflate, or separate with fastica, jade or sobi"
        )
    tau = None if tau is None else checks.as_delays(tau, inputs.x, 0)
    count = None if unroll is None else checks.as_count(unroll, "unroll", least=0)
    result = _separate(inputs, method, tau, as_limits(tol, max_iter, inputs.x.dtype), count)
    checks.raise_on_fault(result.status)
    return result


@stored_jit(static_argnums=(4,))
def _separate(inputs: Inputs, method: Method, tau: Any, limits: Limits, unroll: int | None) -> Separation:
    assert method.unmix is not None
    data = prepare(inputs)
    problem, fault = pose(data, tau)
    run = method.unmix(problem, limits, unroll, **arguments(method, data.z.dtype))
    status = jnp.where(fault == 0, run.status, fault)
    rows = jnp.where(is_fault(status), 0.0, run.w)
    sources = dot(rows, data.z)
    gain = inverse_root(jnp.mean(sources**2, axis=1, keepdims=True))
    gain = jnp.where(jnp.mean(sources**3, axis=1, keepdims=True) < 0, -gain, gain)
    mixing = regress(data.centred, gain * sources)
    order = jnp.argsort(-jnp.sum((mixing / peak(mixing.ravel())[None]) ** 2, axis=0))
    return Separation(
        sources=(gain * sources)[order],
        unmixing=dot(gain * rows, data.matrix)[order],
        mixing=mixing[:, order],
        iterations=run.iterations,
        status=status,
        rank=data.rank,
    )
