"""The results of the extraction functions. Each is a pytree, and gains leading axes under `vmap`."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .status import Status


@dataclass(frozen=True)
class _Outcome:
    iterations: Array
    status: Array
    rank: Any = field(default=None, kw_only=True)

    @property
    def converged(self) -> Array:
        """True where `status` is `Status.CONVERGED`."""
        return self.status == int(Status.CONVERGED)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Extraction(_Outcome):
    """One extracted source, the result of `extract`. In the result of `deflate`, each field has a leading stage axis.

    If the input was bad under a JAX transformation, the source and the vectors are zero, and the objective is NaN.

    Attributes:
        source: the extracted signal, `(samples,)`, with zero mean and unit variance. Its sign makes it agree with the
            reference, or else makes its skewness positive, unless the other sign would change the objective.
        filter: the spatial filter, `(channels,)`. The source is `filter @ (x - x.mean(axis=1, keepdims=True))`.
        pattern: the amplitude of the source in each channel, `(channels,)`, in the units of `x`.
        weights: the unit vector w in whitened coordinates, `(channels,)`. You can pass it to another run as `init`.
        objective: the value of the method's objective at the solution.
        iterations: the number of steps that were taken.
        status: how the run ended, as an integer; see `Status`. The property `converged` is True if it is zero.
        rank: the number of linearly independent channels that were used. A component that is lost in the rounding
            errors of the others does not count. In float32 that happens about 110 dB below them; turn on
            `jax_enable_x64` to keep weaker components.
    """

    source: Float[Array, "*batch samples"]
    filter: Float[Array, "*batch channels"]
    pattern: Float[Array, "*batch channels"]
    weights: Float[Array, "*batch whitened"]
    objective: Float[Array, "*batch"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid(_Outcome):
    """The result of `sweep`: one run for each delay and each starting point.

    It stores each run's filter and not its source. The source is `filter @ (x - x.mean(axis=1, keepdims=True))`.

    Attributes:
        filter: each run's spatial filter, `(taus, starts, channels)`.
        tau: each run's delay in samples, `(taus, starts)`. It is zero if the sweep had no delay, and the mean delay if
            it had the result of `delays_from_beats`.
        init: each run's starting point in whitened coordinates, `(taus, starts, channels)`. From this start, `extract`
            gives the same result.
        objective: the value of the method's objective at the end of each run, `(taus, starts)`.
        iterations: the number of steps of each run, `(taus, starts)`.
        status: how each run ended, `(taus, starts)`; see `Status`. The property `converged` is True where it is zero.
        rank: the number of linearly independent channels, as in `Extraction`, `(taus, starts)`.
    """

    filter: Array
    tau: Array
    init: Array
    objective: Array

    def best(self) -> "Grid":
        """Select the converged run with the highest objective. If no run converged, select the highest of all.

        Returns:
            A `Grid` that holds this one run, so its fields lack the axes `(taus, starts)`. Batch axes are kept.
        """
        axes = self.objective.ndim
        if axes < 2:
            return self
        score = jnp.where(jnp.isnan(self.objective), -jnp.inf, self.objective)
        eligible = self.converged | ~self.converged.any(axis=(-2, -1), keepdims=True)
        batch = score.shape[:-2]
        winner = jnp.argmax(jnp.where(eligible, score, -jnp.inf).reshape(*batch, -1), axis=-1)
        index = (*jnp.indices(batch, sparse=True), *jnp.divmod(winner, score.shape[-1]))
        return jax.tree.map(lambda leaf: leaf[index], self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Separation(_Outcome):
    """All the sources of a mixture, the result of `separate`.

    The sources are ordered by their power in the channels, strongest first. Those beyond the rank of the data are zero.

    Attributes:
        sources: `(sources, samples)`, each with zero mean, unit variance and positive skewness.
        unmixing: the spatial filters, `(sources, channels)`. The sources are
            `unmixing @ (x - x.mean(axis=1, keepdims=True))`.
        mixing: the least-squares map from the sources back to the channels, `(channels, sources)`, in the units of `x`.
        iterations: the number of FastICA steps, or of sweeps of the joint diagonalisation.
        status: how the run ended, as an integer; see `Status`. The property `converged` is True if it is zero.
        rank: the number of linearly independent channels, as in `Extraction`.
    """

    sources: Float[Array, "*batch sources samples"]
    unmixing: Float[Array, "*batch sources channels"]
    mixing: Float[Array, "*batch channels sources"]
