"""What the solvers return. Each is a pytree, and gains leading axes under vmap."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .status import Status


@dataclass(frozen=True)
class _Outcome:
    iterations: Array
    status: Array
    rank: Any = field(default=None, kw_only=True)

    @property
    def converged(self) -> Array:
        """Whether the run converged."""
        return self.status == int(Status.CONVERGED)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Extraction(_Outcome):
    """One extracted source. After bad input under a transformation, the arrays are zero and the objective is NaN.

    Attributes:
        source: ``(samples,)``, with zero mean and unit variance.
        filter: ``(channels,)``; ``source == filter @ (x - mean)``.
        pattern: ``(channels,)``, the source's amplitude on each lead in the units of ``x``.
        weights: the unit vector w in whitened coordinates, which can be another run's ``init``.
        objective: the method's objective at the answer, before its sign was fixed.
        iterations, converged, status: how the run ended; see `Status`.
        rank: how many independent channels were used. A direction that is lost in the others' rounding, some 110 dB
            below them in float32, does not count; ``jax_enable_x64`` reaches farther.
    """

    source: Array
    filter: Array
    pattern: Array
    weights: Array
    objective: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid(_Outcome):
    """The runs of a sweep. Every field begins with the axes ``(taus, starts)``.

    Attributes:
        filter: each run's filter, as in `Extraction`.
        tau: each run's delay; zero if the sweep had none.
        init: each run's start; ``extract`` gives the same answer from it.
        objective, iterations, converged, status, rank: as in `Extraction`.
    """

    filter: Array
    tau: Array
    init: Array
    objective: Array

    def best(self) -> "Grid":
        """The converged run with the highest objective, without the two axes; if none converged, the highest of all."""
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
    """All the sources of a mixture, strongest first. Those past the data's rank are zero.

    Attributes:
        sources: ``(sources, samples)``, each with zero mean, unit variance and positive skew.
        unmixing: ``(sources, channels)``; ``sources == unmixing @ (x - mean)``.
        mixing: ``(channels, sources)``, the least-squares map back to the leads.
        iterations, converged, status: how the joint diagonalisation ended; see `Status`.
        rank: as in `Extraction`.
    """

    sources: Array
    unmixing: Array
    mixing: Array
