"""The steps with which every solver begins: check the arguments, whiten the data, and choose a starting point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._runtime.compiling import stored_jit
from ..core import checks
from ..core.arrays import centre, covariance, dot, peak, standardise, unit
from ..core.implicit import top_eigenvector
from ..core.lag import BeatDelays, Lag, symmetric_covariance
from ..core.method import DEFAULT_LIMITS, Limits, Method, Problem, require_method
from ..core.status import Status, code, flag
from ..core.types import SignalLike, SignalsLike
from ..core.whitening import Whitened, whiten_array


class Inputs(NamedTuple):
    """The signals, the reference and the user's whitening matrix, with checked shapes. The last two may be None."""

    x: Any
    reference: Any
    whitening: Any

    @property
    def size(self) -> int:
        """The number of whitened coordinates."""
        return len(self.x if self.whitening is None else self.whitening)


def check_inputs(x: SignalsLike, method: Method, reference: SignalLike | None, whitening: Any) -> Inputs:
    """Check everything that can be checked without computing on the data."""
    require_method(method)
    x, _ = checks.as_signals(x)
    if reference is not None:
        reference = checks.as_reference(reference, x)
    elif method.needs_reference:
        raise ValueError(f"{method.name} needs a reference; pass reference=, for example from reference_from_beats")
    if whitening is not None:
        whitening = checks.as_numbers(whitening.matrix if isinstance(whitening, Whitened) else whitening, "whitening")
        if whitening.ndim != 2 or whitening.shape[1] != len(x) or not whitening.size:
            raise ValueError(f"whitening has shape {whitening.shape}, but needs a column for each of {len(x)} channels")
        checks.require_finite(whitening, "whitening")
        whitening = whitening.astype(x.dtype)
    return Inputs(x, reference, whitening)


def check_delays(tau: Any, inputs: Inputs, method: Method, ndim: int) -> Any:
    """Check one delay (`ndim=0`) or several (`ndim=1`). None is allowed only if the method needs no delay."""
    if tau is None and method.needs_tau:
        name = "taus" if ndim else "tau"
        raise ValueError(f"{method.name} needs a delay; pass {name}=, the period in samples (see estimate_tau)")
    return None if tau is None else checks.as_delays(tau, inputs.x, ndim)


class Prepared(NamedTuple):
    """The whitened data. NaN and infinite values are replaced by zero, so they cannot spread, and set `fault`."""

    centred: Array
    z: Array
    matrix: Array
    alive: Array
    reference: Any
    fault: Array

    @property
    def rank(self) -> Array:
        """The number of whitened channels that carry a signal."""
        return self.alive.sum(dtype=jnp.int32)


@stored_jit()
def prepare(inputs: Inputs) -> Prepared:
    """Whiten the data and standardise the reference."""
    x, finite = _cleaned(inputs.x)
    centred = centre(x)
    if inputs.whitening is None:
        z, matrix, _ = whiten_array(x)
    else:
        matrix, matrix_finite = _cleaned(inputs.whitening)
        z, finite = dot(matrix, centred), finite & matrix_finite
    alive = jnp.any(z != 0, axis=1)
    fault = flag(flag(code(0), ~finite, Status.NONFINITE_DATA), ~alive.any(), Status.FLAT_DATA)
    reference = inputs.reference
    if reference is not None:
        reference, finite = _cleaned(reference)
        reference = standardise(reference)
        fault = flag(fault, ~finite | jnp.all(reference == 0), Status.BAD_REFERENCE)
    return Prepared(centred, z, matrix, alive, reference, fault)


def pose(data: Prepared, tau: Any, runs: int = 1, limits: Limits = DEFAULT_LIMITS) -> tuple[Problem, Array]:
    """Make the problem for one delay. Also returns the fault, which is set if the data or the delay is bad."""
    samples, fault = data.z.shape[1], data.fault
    if isinstance(tau, BeatDelays):
        fault = flag(fault, ~(tau.weights.sum() > 0), Status.BAD_DELAY)
    elif tau is not None:
        valid = (tau >= 1) & (tau <= samples - 1)
        tau, fault = jnp.where(valid, tau, 1), flag(fault, ~valid, Status.BAD_DELAY)
    return Problem(data.z, data.alive, Lag(tau, samples), data.reference, runs, limits), fault


def default_start(problem: Problem) -> Array:
    """The direction that is most periodic and most like the reference. With neither, a direction of high kurtosis."""
    z, terms = problem.z, []
    if problem.lag.tau is not None:
        terms.append(symmetric_covariance(z, problem.lag.tau) / 2)
    if problem.reference is not None:
        cross = covariance(z, problem.reference[None])
        terms.append(cross * cross.T)
    if not terms:
        terms.append(covariance(z * jnp.sum(z * z, axis=0, keepdims=True), z))
    return top_eigenvector(jnp.stack(terms).sum(axis=0), problem.alive)


def random_start(key: Array, size: int, dtype: Any) -> Array:
    """Draw a uniformly distributed direction. A key gives the same direction in float32 and in float64."""
    return jax.random.normal(key, (size,), jnp.float32).astype(dtype)


def admit(start: Array, alive: Array, fault: Array) -> tuple[Array, Array]:
    """Restrict a starting vector to the channels that carry a signal, and normalise it. Also updates the fault."""
    start, finite = _cleaned(start)
    start = jnp.where(alive, start, 0.0)
    return unit(start / peak(start)), flag(fault, ~finite | jnp.all(start == 0), Status.BAD_START)


def _cleaned(array: Array) -> tuple[Array, Array]:
    finite = jnp.isfinite(array)
    return jnp.where(finite, array, 0.0), finite.all()
