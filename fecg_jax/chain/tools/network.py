"""The judge: a small network that runs along a series of beats and gives the log-odds that each is a fetal heart's.

``bench/train.py`` makes its weights. Each layer sees a beat, two others ever farther away, and the mean of a minute.
"""

from functools import cache
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.arrays import dot
from .signals import pooled

STEPS = (1, 1, 2, 4, 8, 1)  # how many beats away each layer looks
_POOLED_BEATS = 141
WEIGHTS, VERSION = "judge.npz", 1


@cache
def trained() -> dict[str, np.ndarray]:
    """The weights that come with the package."""
    with (files(__package__) / WEIGHTS).open("rb") as file, np.load(file) as stored:
        return {name: stored[name] for name in stored.files if name != "version"}


def log_odds(weights: dict[str, Array], features: Array, real: Array) -> Array:
    """For ``(slots, features)``, of which the ``real`` slots hold beats."""
    mask, far = real[:, None].astype(features.dtype), max(STEPS)
    counts = jnp.maximum(pooled(mask, _POOLED_BEATS), 1)

    def layer(state: Array, given: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
        step, inner, bias, outer = given
        wide = jnp.pad(state, ((far, far), (0, 0)))
        earlier, later = (jax.lax.dynamic_slice_in_dim(wide, far + by, len(state)) for by in (-step, step))
        seen = jnp.hstack([state, earlier, later, pooled(state, _POOLED_BEATS) / counts])
        return (state + dot(jax.nn.relu(dot(seen, inner) + bias), outer)) * mask, None

    first = (dot(features, weights["first"]) + weights["first_bias"]) * mask
    last = jax.lax.scan(layer, first, (jnp.array(STEPS), weights["inner"], weights["bias"], weights["outer"]))[0]
    return dot(last, weights["last"])
