"""All the sources at once."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..core import checks
from ..core.arrays import dot, inverse_root, peak
from ..core.loop import Limits, as_limits
from ..core.method import Method, arguments
from ..core.results import Separation
from ..core.status import is_fault
from .deflation import regress
from .setup import Inputs, check_inputs, pose, prepare


def separate(
    x: Any,
    method: Method,
    tau: Any = None,
    *,
    tol: float = 1e-10,
    max_iter: int = 200,
    whitening: Any = None,
    unroll: int | None = None,
) -> Separation:
    """Separate ``x`` into its sources with `fastica`, `wold` or `sobi`.

    With a ``tau``, `lajd` and `periodic_components` do too.

    An iteration is one step of all of FastICA's rows, or one sweep of Jacobi rotations.
    The arguments are as in `extract`.

    >>> import fecg_jax as fj
    >>> sources = fj.simulate.correlated_sources(jax.random.key(0), periods=(110.0, 165.0))
    >>> mixing = jnp.array([[1.0, 0.6], [0.5, 1.0]])
    >>> parts = fj.separate(mixing @ sources, fj.methods.wold())
    >>> bool(fj.metrics.wold_index(parts.unmixing, mixing) < -40)
    True
    """
    inputs = check_inputs(x, method, None, whitening)
    if method.unmix is None:
        raise ValueError(
            f"{method.name} finds one source; use it with extract or deflate, or separate with fastica, wold or sobi"
        )
    tau = None if tau is None else checks.as_delays(tau, inputs.x, 0)
    count = None if unroll is None else checks.as_count(unroll, "unroll", least=0)
    result = _separate(inputs, method, tau, as_limits(tol, max_iter, inputs.x.dtype), count)
    checks.raise_on_fault(result.status)
    return result


@partial(jax.jit, static_argnums=4)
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
