"""Many runs of one method at many delays, laid out for an accelerator.

A vmapped loop runs until its slowest lane ends. Here each pass of the loop instead packs some of the unfinished runs
into tiles, advances them by a few steps, and stores them again. So the work is close to the sum of the runs'
iterations. The runs of a tile share a delay, so they share the delayed data, and a step is still a matrix product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Int

from ..core.loop import Limits, Run, running
from .pool import take_steps


class Tiling(NamedTuple):
    """The work of one pass: so many tiles, of so many lanes each, for so many steps."""

    tiles: int
    lanes: int
    steps: int


def as_data(step: Callable[[Run], Run], example: Run) -> Partial:
    """Turn a step into a pytree whose leaves are the arrays that it closes over, so that `vmap` can stack them."""
    traced, result = jax.make_jaxpr(step, return_shape=True)(example)
    program, structure = traced.jaxpr, jax.tree.structure(result)

    def evaluate(constants: list[Array], run: Run) -> Run:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(program, constants, *jax.tree.leaves(run)))

    return Partial(evaluate, traced.consts)


def run_tiles(steps: Partial, firsts: Run, limits: Limits, tiling: Tiling) -> Run:
    """Finish all the runs, and return them without their state.

    Args:
        steps: the step for each delay, from `as_data`, with a leading axis for the delays.
        firsts: the runs before their first step, with leading axes for the delays and the starts.
        limits: when a run ends.
        tiling: the work of one pass.
    """
    steps, firsts = jax.lax.stop_gradient((steps, firsts))
    shape = firsts.status.shape

    def one_pass(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        runs, turn = carry
        owners, turn = next_tiles(running(runs, limits).reshape(shape), turn, tiling)
        lanes = jax.tree.map(lambda field: field.at[owners].get(mode="clip"), runs)
        own_steps = jax.tree.map(lambda field: field.at[owners[:, 0] // shape[1]].get(mode="clip"), steps)
        lanes = jax.vmap(lambda step, tile: take_steps(step, tile, limits, tiling.steps))(own_steps, lanes)
        return jax.tree.map(lambda field, new: field.at[owners].set(new, mode="drop"), runs, lanes), turn

    start = jax.tree.map(lambda field: jax.lax.collapse(field, 0, 2), firsts), jnp.int32(0)
    runs = jax.lax.while_loop(lambda carry: running(carry[0], limits).any(), one_pass, start)[0]._replace(state=())
    return jax.lax.stop_gradient(jax.tree.map(lambda field: field.reshape(*shape, *field.shape[1:]), runs))


def next_tiles(
    waiting: Bool[Array, "delays starts"], turn: Int[Array, ""], tiling: Tiling
) -> tuple[Int[Array, "tiles lanes"], Int[Array, ""]]:
    """Choose the runs of the next pass.

    The waiting runs of each delay are packed into tiles, and the tiles take turns. All runs therefore advance at the
    same pace, and the slowest ones end together instead of one after another.

    Returns:
        The flat index of the run in each lane, which is past the end for an empty lane, and the next pass's first tile.
    """
    place = jnp.cumsum(waiting, axis=1, dtype=jnp.int32) - 1
    needed = place[:, -1] // tiling.lanes + 1
    total = jnp.maximum(needed.sum(dtype=jnp.int32), 1)
    tile = ((jnp.cumsum(needed) - needed)[:, None] + place // tiling.lanes - turn) % total
    runs = jnp.arange(waiting.size, dtype=jnp.int32).reshape(waiting.shape)
    empty = jnp.full((tiling.tiles, tiling.lanes), waiting.size, jnp.int32)
    owners = empty.at[jnp.where(waiting, tile, tiling.tiles), place % tiling.lanes].set(runs, mode="drop")
    return owners, (turn + tiling.tiles) % total
