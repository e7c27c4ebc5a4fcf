"""A batch of runs that each have their own data, laid out for an accelerator.

A vmapped loop steps every lane until the slowest one ends. Here the whole batch runs only until most of its runs have
ended. The stragglers are then gathered with their data, and finish in a narrow batch. That takes the same number of
passes, so it costs no more launches, and the late passes move far fewer bytes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.tree_util import Partial

from ..core.arrays import select
from ..core.loop import Limits, Run, converge, running
from .tiles import as_data

NARROWER = 8  # The stragglers' batch is this many times narrower than the whole one.
_LEAST_BATCH = 64  # A smaller batch is not worth the compilation of a second loop.


def converge_apart(step: Callable[[Run], Run], run: Run, limits: Limits) -> Run:
    """The same as `converge`, except that under `vmap` the slowest runs finish apart from the others."""
    finished: Run = _converge(*jax.lax.stop_gradient((as_data(step, run), run, limits)))
    return finished


_converge = custom_vmap(converge)


@_converge.def_vmap
def _converge_batch(size: int, is_batched: list[Any], step: Partial, runs: Run, limits: Limits) -> tuple[Run, Run]:
    def widened(batched: bool, field: jax.Array) -> jax.Array:
        return field if batched else jnp.broadcast_to(field, (size, *field.shape))

    def step_if_running(step: Partial, run: Run, limits: Limits) -> Run:
        return select(running(run, limits), step(run), run)

    runs, all_batched = jax.tree.map(widened, is_batched[1], runs), jax.tree.map(lambda _: True, runs)
    are_batched, few = (is_batched[0], all_batched, is_batched[2]), size // NARROWER
    axes = jax.tree.map(lambda batched: 0 if batched else None, are_batched)
    if size < _LEAST_BATCH:
        return jax.vmap(converge, axes)(step, runs, limits), all_batched

    runs = jax.lax.while_loop(
        lambda runs: running(runs, limits).sum() > few,
        lambda runs: jax.vmap(step_if_running, axes)(step, runs, limits),
        runs,
    )
    late = jax.lax.top_k(running(runs, limits).astype(jnp.float32), few)[1]
    stragglers = jax.tree.map(lambda batched, x: x[late] if batched else x, are_batched, (step, runs, limits))
    finished = jax.vmap(converge, axes)(*stragglers)
    return jax.tree.map(lambda field, new: field.at[late].set(new), runs, finished), all_batched
