"""What a study needs to know of a traced trial."""

from collections.abc import Callable

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxprs_in_params

_DATA_SIZE = 2**14  # values, from which a constant is data


def without_data(program: ClosedJaxpr) -> tuple[Callable[[list[Array], Array], list[Array]], list[Array]]:
    """The trial as a function of its data and a key, and that data: the large arrays that it closes over.

    They are then no part of what is compiled, which stays small and does not keep them alive.
    """

    def is_data(constant: Array) -> bool:
        return constant.size >= _DATA_SIZE and not jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)

    def one_trial(data: list[Array], key: Array) -> list[Array]:
        given = iter(data)
        return jax.core.eval_jaxpr(program.jaxpr, [next(given) if is_data(one) else one for one in program.consts], key)

    return one_trial, list(filter(is_data, program.consts))


def peak_bytes(program: Jaxpr) -> int:
    """The most that a program's values take at once, if none is fused away. It costs no compilation."""

    def size(variable: Var) -> int:
        return int(getattr(variable.aval, "size", 0) * getattr(getattr(variable.aval, "dtype", None), "itemsize", 0))

    alive, peak = {one for one in program.outvars if isinstance(one, Var)}, 1
    total = sum(map(size, alive))
    for equation in reversed(program.eqns):
        read = {one for one in equation.invars if isinstance(one, Var)} - alive - set(program.constvars)
        total += sum(map(size, read))
        peak = max(peak, total + max(map(peak_bytes, jaxprs_in_params(equation.params)), default=0))
        total -= sum(map(size, alive.intersection(equation.outvars)))
        alive |= read
        alive.difference_update(equation.outvars)
    return peak
