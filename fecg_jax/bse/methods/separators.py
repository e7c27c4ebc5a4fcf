"""Methods that find all the sources at once, by joint diagonalisation of lagged covariance matrices.

`separate` returns all these sources. `extract` returns the one with the highest autocorrelation at the delay.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import unit
from ..core.checks import as_count, as_numbers
from ..core.joint import joint_diagonalise
from ..core.lag import multiple, symmetric_covariance
from ..core.loop import Limits, Run
from ..core.method import Method, Problem, Rule, stateless
from ..core.objectives import moment
from ..core.status import is_fault
from .predictable import separate_predictable

_SWEEPS = 100  # the limit in `extract`; Jacobi sweeps converge quadratically, so it is seldom reached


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
    return Method("sobi", _pick_sobi, {"lags": _as_lags(lags)}, unmix=_sobi)


def _sobi(problem: Problem, limits: Limits, unroll: int | None, lags: Array) -> Run:
    matrices = jax.lax.map(lambda lag: symmetric_covariance(problem.z, lag), lags)
    return joint_diagonalise(matrices, problem.alive, limits, unroll)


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
    return Method("wold", _pick_wold, {"lags": _as_lags(lags)}, options, unmix=separate_predictable)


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
    return Method("lajd", _pick_lajd, options=options, unmix=_lajd)


def _lajd(problem: Problem, limits: Limits, unroll: int | None, matrices: int, spread: int) -> Run:
    tau, offsets = _delay_of(problem, "lajd"), np.arange(-spread, spread + 1, dtype=np.int32)

    def around(times: int) -> Array:
        return jax.lax.map(lambda by: symmetric_covariance(problem.z, multiple(tau, times, by)), offsets).mean(axis=0)

    return joint_diagonalise(jnp.stack([around(k + 1) for k in range(matrices)]), problem.alive, limits, unroll)


def periodic_components() -> Method:
    """Periodic component analysis (Sameni et al. 2008), whose weights are the eigenvectors of S.

    It works best with a delay from `delays_from_beats`, which follows the heart rate.

    Returns:
        The method. It needs a delay, in `separate` as well as in `extract`.
    """
    return Method("periodic_components", _pick_periodic, unmix=_periodic)


def _periodic(problem: Problem, limits: Limits, unroll: int | None) -> Run:
    matrix = symmetric_covariance(problem.z, _delay_of(problem, "periodic_components"))
    return joint_diagonalise(matrix[None], problem.alive, limits, unroll)


def _delay_of(problem: Problem, name: str) -> Any:
    if problem.lag.tau is None:
        raise ValueError(f"{name} needs a delay; pass tau=, the source's period in samples")
    return problem.lag.tau


def _most_periodic(unmix: Callable[..., Run], problem: Problem, **arguments: Any) -> Rule:
    """The rule for `extract`: separate all sources, and step straight to the one with the highest E[y y_τ]."""
    tight = float(jnp.finfo(problem.z.dtype).eps) ** 1.5
    run, periodic = unmix(problem, Limits(tight, _SWEEPS), None, **arguments), moment(problem, 1, 1)
    rows = unit(run.w)
    found = jnp.any((rows != 0) & problem.alive[None], axis=1)
    chosen = rows[jnp.argmax(jnp.where(found, jax.vmap(periodic.value)(rows), -jnp.inf))]
    return stateless(periodic, lambda _: chosen)._replace(fault=jnp.where(is_fault(run.status), run.status, 0))


_pick_sobi, _pick_wold, _pick_lajd, _pick_periodic = (
    partial(_most_periodic, unmix) for unmix in (_sobi, separate_predictable, _lajd, _periodic)
)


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
