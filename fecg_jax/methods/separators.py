"""Methods that find all the sources at once, by joint diagonalisation.

`separate` returns all that they find. `extract` returns the one that is most periodic at the delay.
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

_SWEEPS = 100  # Jacobi sweeps converge quadratically, so this is seldom reached


def sobi(lags: int | Sequence[int] = 128) -> Method:
    """Second-order blind identification: jointly diagonalise S at the given ``lags``, or at 1 to ``lags``."""
    return Method("sobi", _pick_sobi, {"lags": _as_lags(lags)}, unmix=_sobi)


def _sobi(problem: Problem, limits: Limits, unroll: int | None, lags: Array) -> Run:
    matrices = jax.lax.map(lambda lag: symmetric_covariance(problem.z, lag), lags)
    return joint_diagonalise(matrices, problem.alive, limits, unroll)


def wold(lags: int | Sequence[int] = 128, sources: int | None = None, max_lines: int = 160) -> Method:
    """Separate sources that share spectral lines, and so are correlated (Aghabozorgi & Almodarresi 2006).

    It finds up to ``max_lines`` lines, drops those that two sources share, and runs `sobi` on the covariances of the
    rest. ``sources`` is how many periodic sources there are; by default, one for each independent channel.
    """
    count = None if sources is None else as_count(sources, "sources")
    options = (("sources", count), ("max_lines", as_count(max_lines, "max_lines", least=2)))
    return Method("wold", _pick_wold, {"lags": _as_lags(lags)}, options, unmix=separate_predictable)


def lajd(matrices: int = 2, spread: int = 3) -> Method:
    """Jointly diagonalise ``matrices`` lag averages, the k-th the mean of S(kτ + l) for \\|l\\| ≤ ``spread``.

    A reconstruction, with low confidence, from the description in Li et al. 2016. It needs a delay in `separate` too.
    """
    options = (("matrices", as_count(matrices, "matrices")), ("spread", as_count(spread, "spread", least=0)))
    return Method("lajd", _pick_lajd, options=options, unmix=_lajd)


def _lajd(problem: Problem, limits: Limits, unroll: int | None, matrices: int, spread: int) -> Run:
    tau, offsets = _delay_of(problem, "lajd"), np.arange(-spread, spread + 1, dtype=np.int32)

    def around(times: int) -> Array:
        return jax.lax.map(lambda by: symmetric_covariance(problem.z, multiple(tau, times, by)), offsets).mean(axis=0)

    return joint_diagonalise(jnp.stack([around(k + 1) for k in range(matrices)]), problem.alive, limits, unroll)


def periodic_components() -> Method:
    """Periodic component analysis (Sameni et al. 2008): the eigenvectors of S, best with `delays_from_beats`.

    It needs a delay in `separate` too.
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
