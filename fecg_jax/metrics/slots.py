"""`score_beats` for padded arrays, in JAX."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from .._runtime.compiling import stored_jit
from .._runtime.tracing import is_traced
from ..bse.core.checks import as_numbers, as_scalar
from .beats import BeatScore, require_samples


def score_slots(detected: ArrayLike, reference: Any, fs: float, tolerance: float = 0.05) -> BeatScore:
    """Score beats that are held in arrays of a fixed size. It is `score_beats` for use under `jit` and `vmap`.

    Args:
        detected, reference: sample indices padded with −1, each `(slots,)`.
        fs: the sampling rate in hertz.
        tolerance: the largest distance between matching beats, in seconds.

    Returns:
        A `BeatScore` of JAX scalars. A run that found no beats has an F1 of zero.

    Raises:
        ValueError: if an array is not a vector, or concrete beats appear to be in the wrong unit.

    >>> int(score_slots([100, 510, 700, -1], [100, 500, 900], fs=1000).true_positives)
    2
    """
    slots = as_numbers(detected, "detected"), as_numbers(reference, "reference")
    if any(array.ndim != 1 for array in slots):
        raise ValueError(f"the slots have shapes {[array.shape for array in slots]}; use jax.vmap for a batch")
    if not is_traced((fs, tolerance)):
        named = zip(("detected", "reference"), slots, strict=True)
        require_samples({name: array[array >= 0] for name, array in named if not is_traced(array)}, fs, tolerance)
    return _score(*slots, as_scalar(fs, "fs", least=1e-9), as_scalar(tolerance, "tolerance", least=0))


@stored_jit()
def _score(detected: Array, reference: Array, fs: Any, tolerance: Any) -> BeatScore:
    (a, found), (b, true) = _in_order(detected), _in_order(reference)
    fs = jnp.asarray(fs, float)
    reach = jnp.asarray(tolerance, float) * fs * (1 + 1e-6)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """One step of the loop in `match_beats`."""
        i, j, hits, offsets = state
        gap, next_pair = jnp.abs(a[i] - b[j]), jnp.abs(a[i + 1] - b[j + 1]) <= reach
        skip_a = (a[i] < b[j] - reach) | ((jnp.abs(a[i + 1] - b[j]) < gap) & (gap <= reach) & ~next_pair)
        skip_b = ~skip_a & ((gap > reach) | ((jnp.abs(a[i] - b[j + 1]) < gap) & ~next_pair))
        pair = ~skip_a & ~skip_b
        moved = jnp.where(skip_b, i, i + 1), jnp.where(skip_a, j, j + 1)
        return *moved, jnp.where(pair, hits + 1, hits), offsets + jnp.where(pair, gap, 0.0)

    zero = jnp.int32(0)
    first: tuple[Array, ...] = zero, zero, zero, jnp.zeros(())
    _, _, hits, offsets = jax.lax.while_loop(lambda state: (state[0] < found) & (state[1] < true), step, first)

    def ratio(part: Array, whole: Array) -> Array:
        return jnp.where(whole > 0, part.astype(float) / whole.astype(float), jnp.nan)

    distinct = [_in_order(jnp.where(jnp.diff(x, prepend=-1.0) > 0, x, -1.0)) for x in (a, b)]
    figures: list[Any] = [hits, found - hits, true - hits, ratio(hits, true), ratio(hits, found)]
    figures += [ratio(2 * hits, found + true), ratio(1000 * offsets / fs, hits)]
    figures += [60 * fs * _rate_error(*distinct[0], *distinct[1])]
    return BeatScore(*figures)


def _in_order(slots: Array) -> tuple[Array, Array]:
    """The sorted beats, followed by at least two infinities, and the number of beats."""
    slots = jnp.pad(slots.astype(float), (0, 2), constant_values=-1)
    real = (slots >= 0) & jnp.isfinite(slots)
    return jnp.sort(jnp.where(real, slots, jnp.inf)), real.sum(dtype=jnp.int32)


def _rate_error(a: Array, found: Array, b: Array, true: Array) -> Array:
    interval = jnp.clip(jnp.searchsorted(a, (b[1:] + b[:-1]) / 2).astype(jnp.int32) - 1, 0, found - 2)
    errors = jnp.abs(1 / jnp.diff(a)[interval] - 1 / jnp.diff(b))
    return jnp.where(jnp.minimum(found, true) > 1, jnp.mean(errors, where=jnp.isfinite(b[1:])), jnp.nan)
