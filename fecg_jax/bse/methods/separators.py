"""Methods that find all the sources at once, by joint diagonalisation of a set of matrices.

`separate` returns all these sources. `extract` returns the one with the highest autocorrelation at the delay.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.tracing import as_pytree
from ..core.arrays import covariance, peak, unit
from ..core.checks import as_count, as_numbers
from ..core.joint import joint_diagonalise
from ..core.lag import Lag, lagged_covariance, multiple
from ..core.loop import Limits, Run
from ..core.method import Method, Problem, Rule, closed_form
from ..core.objectives import moment
from ..core.status import Status, code
from .compose import call_with_lag
from .wold import separate_wold


def from_matrices(function: Callable[..., Array], *, name: str = "custom", **params: Any) -> Method:
    """Make a method that separates all sources by diagonalising your own matrices jointly.

    It finds the rotation of the whitened data that makes the symmetric parts of the matrices as diagonal as possible.
    If the matrices are all zero, or are not finite, the run ends with the status `STALLED`.

    Args:
        function: a JAX function `function(z, **params)` or `function(z, lag, **params)` that returns the matrices,
            `(count, channels, channels)`. `z` is the whitened data, `(channels, samples)`, with a row of zeros for each
            linearly dependent channel, and `lag` is a `Lag`. Each new function object causes a compilation.
        name: the method's name in messages and tables.
        **params: further keywords for the function. They are traced, as in `from_objective`.

    Returns:
        The method. `separate` needs a delay only if the function calls `lag.delayed`. `extract` needs one, to select
        the most periodic source.

    Raises:
        ValueError: if `function` is not callable.

    Examples:
        >>> import fecg_jax as fj
        >>> def covariances_of_blocks(z):  # they separate sources whose power changes over time
        ...     return jnp.stack([block @ block.T for block in jnp.array_split(z, 20, axis=1)])
        >>> fj.separate(fj.simulate.mixture(0).signals, fj.methods.from_matrices(covariances_of_blocks)).sources.shape
        (6, 2500)
    """
    if not callable(function):
        raise ValueError(f"function must take the whitened signals and return matrices, but it is {function!r}")
    return Method(name, _pick_diagonalised, {"function": as_pytree(function), "params": params}, unmix=_diagonalise)


def _diagonalise(
    problem: Problem, limits: Limits, unroll: int | None, function: Callable[..., Array], params: Any, **options: Any
) -> Run:
    matrices = jnp.asarray(call_with_lag(function, problem.z, problem.lag, params | options))
    size, alive = len(problem.z), problem.alive
    if matrices.shape[1:] != (size, size) or not matrices.size or jnp.iscomplexobj(matrices):
        raise ValueError(
            f"the matrices have shape {matrices.shape} and type {matrices.dtype}, but must be real, "
            f"with the shape (count, {size}, {size})"
        )
    matrices = jnp.where((alive[:, None] & alive[None])[None], matrices + matrices.mT, 0).astype(problem.z.dtype)
    usable = jnp.isfinite(matrices).all() & jnp.any(matrices != 0)
    matrices = jnp.where(usable, matrices, 0.0)
    run = joint_diagonalise(matrices / peak(matrices.ravel())[0], alive, limits, unroll)
    return run._replace(status=jnp.where(usable, run.status, code(Status.STALLED)))


def jade() -> Method:
    """Joint approximate diagonalisation of eigenmatrices (JADE; Cardoso & Souloumiac 1993).

    It finds the rotation of the whitened data that makes all the matrices of fourth-order cumulants as diagonal as
    possible. There is a matrix for each pair of channels, so it is slow for more than about twenty channels.

    Returns:
        The method. `separate` needs no delay with it. `extract` needs one, to select the most periodic source.

    Examples:
        >>> import fecg_jax as fj
        >>> x, sources, _ = fj.simulate.mixture(0)
        >>> bool(fj.metrics.correlation(fj.separate(x, fj.methods.jade()).sources, sources[0]).max() > 0.99)
        True
    """
    return from_matrices(_cumulants, name="jade")


def _cumulants(z: Array) -> Array:
    """The matrices cum(z_i, z_j, z, zᵀ) for i ≤ j. One with i < j stands for two, so it has the weight √2."""
    second = covariance(z, z)

    def of_pair(pair: Array) -> Array:
        i, j = pair
        gaussian = second[i, j] * second + jnp.outer(second[i], second[j]) + jnp.outer(second[j], second[i])
        return jnp.where(i == j, 1.0, 2**0.5) * (covariance(z * (z[i] * z[j])[None], z) - gaussian)

    return jax.lax.map(of_pair, np.transpose(np.triu_indices(len(z))).astype(np.int32))


def sobi(lags: int | Sequence[int] = 128) -> Method:
    """Second-order blind identification (SOBI; Belouchrani et al. 1997).

    It finds the rotation of the whitened data that makes S as diagonal as possible at all the lags together.

    Args:
        lags: the lags in samples, as a sequence of positive integers. One integer n means the lags 1 to n.

    Returns:
        The method. `separate` needs no delay with it. `extract` needs one, to select the most periodic source.

    Raises:
        ValueError: if `lags` is empty, or a lag is not a positive integer.
    """
    return from_matrices(_lagged_covariances, name="sobi", lags=_as_lags(lags))


def _lagged_covariances(z: Array, lags: Array) -> Array:
    return jax.lax.map(partial(lagged_covariance, z), lags)


def wold(lags: int | Sequence[int] = 128, sources: int | None = None, max_lines: int = 160) -> Method:
    """Separate sources that are correlated because they share frequencies (Aghabozorgi & Almodarresi 2006).

    Other methods assume uncorrelated sources. This one relies on the parts of the spectrum that belong to only one
    source. It computes two separations, and keeps the one with less crosstalk at the peaks of the spectrum:

    - The paper's algorithm, for exactly periodic sources. It finds the spectral lines, drops those that two sources
      share, and whitens and jointly diagonalises the lagged covariances of the others.
    - A variant for real ECGs, whose varying rate broadens the lines. It attenuates the strongest frequencies in all
      channels alike, and then runs `sobi`. This one is also used if a source has too few sharp lines.

    The run fails with the status `TOO_FEW_LINES` if the data looks like white noise, or if one source shares all its
    harmonics with another, as at rates of exactly 1 to 2.

    Args:
        lags: the lags in samples, as a sequence of positive integers. One integer n means the lags 1 to n.
        sources: the number of periodic sources, at most the number of channels. By default, one for each linearly
            independent channel.
        max_lines: the largest number of spectral peaks to consider; at least 2.

    Returns:
        The method. `separate` needs no delay with it. `extract` needs one, to select the most periodic source.

    Raises:
        ValueError: if a lag, `sources` or `max_lines` is not an integer, or is too small.
    """
    count = None if sources is None else as_count(sources, "sources")
    options = (("sources", count), ("max_lines", as_count(max_lines, "max_lines", least=2)))
    return Method("wold", _pick_wold, {"lags": _as_lags(lags)}, options, unmix=separate_wold)


def lajd(matrices: int = 2, spread: int = 3) -> Method:
    """Joint diagonalisation of lagged covariances that are averaged around multiples of the delay (LAJD).

    Matrix k is the mean of S(kτ + l) for l from −spread to spread. This is a reconstruction from the description in Li
    et al. 2016, and may well differ from the original.

    Args:
        matrices: the number of matrices, which is the largest k.
        spread: the half-width of each average, in samples.

    Returns:
        The method. It needs a delay, in `separate` as well as in `extract`.

    Raises:
        ValueError: if `matrices` is not a positive integer, or `spread` is not a non-negative integer.
    """
    options = (("matrices", as_count(matrices, "matrices")), ("spread", as_count(spread, "spread", least=0)))
    return replace(from_matrices(_averaged_covariances, name="lajd"), options=options)


def _averaged_covariances(z: Array, lag: Lag, matrices: int, spread: int) -> Array:
    tau, offsets = _delay_of(lag, "lajd"), np.arange(-spread, spread + 1, dtype=np.int32)

    def around(times: int) -> Array:
        return jax.lax.map(lambda by: lagged_covariance(z, multiple(tau, times, by)), offsets).mean(axis=0)

    return jnp.stack([around(k + 1) for k in range(matrices)])


def periodic_components() -> Method:
    """Periodic component analysis (Sameni et al. 2008), whose weights are the eigenvectors of S.

    It works best with a delay from `delays_from_beats`, which follows the heart rate.

    Returns:
        The method. It needs a delay, in `separate` as well as in `extract`.
    """
    return from_matrices(_periodic_covariance, name="periodic_components")


def _periodic_covariance(z: Array, lag: Lag) -> Array:
    return lagged_covariance(z, _delay_of(lag, "periodic_components"))[None]


def _delay_of(lag: Lag, name: str) -> Any:
    if lag.tau is None:
        raise ValueError(f"{name} needs a delay; pass tau=, the source's period in samples")
    return lag.tau


def _most_periodic(unmix: Callable[..., Run], problem: Problem, **arguments: Any) -> Rule:
    """The rule for `extract`: separate all sources, and step straight to the one with the highest E[y y_τ]."""
    run, periodic = unmix(problem, problem.limits, None, **arguments), moment(problem, 1, 1)
    rows = unit(run.w)
    found = jnp.any((rows != 0) & problem.alive[None], axis=1)
    chosen = rows[jnp.argmax(jnp.where(found, jax.vmap(periodic.value)(rows), -jnp.inf))]
    rule = closed_form(periodic, lambda _: chosen, run.iterations, run.status == int(Status.CONVERGED))
    return rule._replace(fault=jnp.where(run.status > int(Status.MAX_ITER), run.status, 0))


_pick_diagonalised, _pick_wold = partial(_most_periodic, _diagonalise), partial(_most_periodic, separate_wold)


def _as_lags(lags: Any) -> Any:
    array = as_numbers(lags, "lags")
    if array.ndim == 0:
        return np.arange(1, as_count(lags, "lags") + 1, dtype=np.int32)
    concrete = isinstance(array, np.ndarray)
    if (
        array.ndim > 1
        or not array.size
        or not jnp.issubdtype(array.dtype, jnp.integer)
        or (concrete and array.min() < 1)
    ):
        raise ValueError(f"lags must be a count, or a sequence of whole delays of at least 1, not {lags!r}")
    return array.astype(np.int32)
