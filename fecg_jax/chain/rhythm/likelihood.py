"""The probability that the hidden semi-Markov model gives to a series of labelled beats."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp
from jaxtyping import Bool, Float, Int

from ..settings import RATE, Heart
from ..shapes import Beats, Scalar, Trace
from .beats import to_samples, used
from .hsmm import (
    BEAT_BONUS,
    LEAST_BINS,
    MOST_BINS,
    NEVER,
    RESTART,
    bin_size,
    binned,
    forward,
    interval_cost,
    lattice_of,
)


def log_likelihood(evidence: Trace, beats: Beats, heart: Heart, tolerance: float | None) -> Scalar:
    """The log-probability of the paths that have one beat within `tolerance` seconds of each label, and no other.

    With no tolerance, only the path through the labels' own samples counts. It restarts only where it has to.
    """
    bins, samples = binned(evidence, heart)
    everything = forward(lattice_of(logsumexp(bins, axis=1), samples, heart), logsumexp)[1]

    # The beat for each label may lie in one of a few bins, at any sample that is within the tolerance.
    size, reach = bin_size(heart), (tolerance or 0) * RATE
    own = to_samples(beats, len(evidence))
    first = jnp.maximum(own - math.ceil(reach), 0) // size
    choices = first[:, None] + jnp.arange(math.ceil(2 * math.ceil(reach) / size) + 1)
    places = choices[..., None] * size + jnp.arange(size)
    near = (jnp.abs(places - (beats * RATE)[:, None, None]) <= reach) | (places == own[:, None, None])
    gains = logsumexp(jnp.where(near & (places < len(evidence)), bins[choices], NEVER), axis=-1)
    return _through(gains, choices, samples[choices], used(beats), heart, tolerance is not None) - everything


def _through(
    gains: Float[Array, "slots choices"],
    bins: Int[Array, "slots choices"],
    samples: Int[Array, "slots choices"],
    real: Bool[Array, " slots"],
    heart: Heart,
    may_break: bool,
) -> Scalar:
    """Run the forward pass over the labels. A state is the bins of two successive labels, or the start of a stretch."""
    apart = bins[:, :, None] - jnp.roll(bins, 1, axis=0)[:, None, :]
    seconds = jnp.maximum(samples[:, :, None] - jnp.roll(samples, 1, axis=0)[:, None, :], 1) / RATE
    joined = (apart >= LEAST_BINS) & (apart <= MOST_BINS) & (seconds >= heart.shortest)
    joined &= (jnp.arange(len(real)) > 0)[:, None, None]
    costs = jnp.where(joined, interval_cost(seconds, heart), -NEVER)
    restarts = jnp.where(may_break | ~joined.any(axis=-1), RESTART, -NEVER)
    paces = jnp.log(seconds) / heart.steadiness
    changes = jnp.minimum(jnp.abs(paces[..., None] - jnp.roll(paces, 1, axis=0)[:, None]), heart.surprise)

    def step(state: tuple[Array, Array, Array], label: tuple[Array, ...]) -> tuple[tuple[Array, Array, Array], None]:
        (going, opened, total), (gain, cost, restart, change, is_real) = state, label
        arrivals = jnp.logaddexp(logsumexp(going - change, axis=-1), opened)
        going = jnp.maximum(arrivals - cost + gain[:, None] + BEAT_BONUS, NEVER)
        opened = jnp.maximum(total - restart + gain + BEAT_BONUS, NEVER)
        return (going, opened, jnp.where(is_real, jnp.logaddexp(logsumexp(going), logsumexp(opened)), total)), None

    nothing = jnp.full_like(costs[0], NEVER), jnp.full_like(gains[0], NEVER), jnp.zeros((), gains.dtype)
    return jax.lax.scan(step, nothing, (gains, costs, restarts, changes, real))[0][2]
