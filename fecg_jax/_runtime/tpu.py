"""Make `vmap` take the items of a long program in turn on a TPU.

A TPU's compiler unrolls each kernel over as much of its arrays as fits in the chip's own memory, so hundreds of kernels
on a whole batch take many minutes to compile. A TPU also runs loops by itself, and need not wait for the host.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

Result = TypeVar("Result")
Arrays = list[Array]


def in_turn_on_tpu(compute: Callable[[], Result]) -> Result:
    """Return `compute()`. Under `vmap` it becomes a loop on a TPU; other devices and derivatives are not affected."""
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()

    # A custom rule sees only arguments, so the values that `compute` closes over become arguments.
    @jax.jit
    def plain(inputs: Arrays) -> Arrays:
        return list(jaxpr_as_fun(ClosedJaxpr(program.jaxpr, inputs))())

    looped = custom_vmap(plain)

    @looped.def_vmap
    def _batched(_size: int, are_batched: list[list[bool]], inputs: Arrays) -> tuple[Arrays, list[bool]]:
        def with_shared(item: dict[int, Array]) -> Arrays:
            return [item.get(index, shared) for index, shared in enumerate(inputs)]

        results = jax.lax.platform_dependent(
            {index: value for index, value in enumerate(inputs) if are_batched[0][index]},
            tpu=lambda items: jax.lax.map(lambda item: looped(with_shared(item)), items),
            default=jax.vmap(lambda item: plain(with_shared(item))),
        )
        return results, [True] * len(results)

    # `custom_vmap` has no reverse derivative, so derivatives use the plain program.
    differentiable = jax.custom_jvp(lambda inputs: looped(inputs))
    differentiable.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return jax.tree.unflatten(jax.tree.structure(shapes), differentiable(list(program.consts)))
