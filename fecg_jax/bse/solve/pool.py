"""Many runs of one method at one delay, laid out for a CPU.

A vmapped loop runs until its slowest lane ends, and a wide one does not fit in the cache. Here there are only a few
lanes. A lane that finishes stores its run and takes the next start, so the work is the sum of the runs' iterations.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import select
from ..core.loop import Limits, Run, begin, running


def take_steps(step: Callable[[Run], Run], lanes: Run, limits: Limits, count: int, unroll: int = 1) -> Run:
    """Advance each lane by `count` steps, or until its run ends."""

    def step_lane(lane: Run) -> Run:
        return select(running(lane, limits), step(lane), lane)

    return jax.lax.fori_loop(0, count, lambda _, lanes: jax.vmap(step_lane)(lanes), lanes, unroll=unroll)


def run_pool(step: Callable[[Run], Run], firsts: Run, limits: Limits, width: int, burst: int) -> Run:
    """Finish each run of ``firsts``, whose one ``state`` is common to all, and return them without a state.

    Lanes are refilled after every ``burst`` steps, which spreads that cost when the steps are cheap.
    """
    state, firsts = jax.lax.stop_gradient((firsts.state, firsts._replace(state=())))
    total = len(firsts.w)
    width, unroll = min(width, total), min(burst, 3) if total > 4 * width else 1  # it costs compile time

    def load(owner: Array) -> Run:
        first = jax.tree.map(lambda field: field[jnp.minimum(owner, total - 1)], firsts)
        return begin(first.w, state, first.status)

    def work(carry: tuple[Run, Array, Array, Run]) -> tuple[Run, Array, Array, Run]:
        lanes, owners, waiting, results = carry
        lanes = take_steps(step, lanes, limits, burst, unroll)
        done = ~running(lanes, limits) & (owners < total)
        results = jax.tree.map(
            lambda all_, new: all_.at[owners].set(new, mode="drop"), results, lanes._replace(state=())
        )
        taken = jnp.cumsum(done, dtype=jnp.int32)
        owners = jnp.where(done, waiting + taken - 1, owners)
        return jax.vmap(select)(~done, lanes, jax.vmap(load)(owners)), owners, waiting + taken[-1], results

    owners = jnp.arange(width, dtype=jnp.int32)
    start = jax.vmap(load)(owners), owners, jnp.int32(width), firsts
    return jax.lax.stop_gradient(jax.lax.while_loop(lambda carry: jnp.any(carry[1] < total), work, start)[3])
