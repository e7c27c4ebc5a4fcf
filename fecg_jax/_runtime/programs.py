"""Find the constants and the data in a traced program."""

from collections.abc import Callable, Iterator

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_DATA_SIZE = 2**14  # a constant with at least this many values is treated as data


def without_data(program: ClosedJaxpr) -> tuple[Callable[..., list[Array]], list[Array]]:
    """Turn the large arrays that a program closes over into an argument.

    The compiled code then stays small, and does not keep the arrays alive.

    Returns:
        A function of those arrays followed by the program's flat arguments, and the arrays.
    """

    def is_data(constant: Array) -> bool:
        return constant.size >= _DATA_SIZE and not jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)

    def evaluate(data: list[Array], *arguments: Array) -> list[Array]:
        given = iter(data)
        constants = [next(given) if is_data(constant) else constant for constant in program.consts]
        return jax.core.eval_jaxpr(program.jaxpr, constants, *arguments)

    return evaluate, list(filter(is_data, program.consts))


def constants_in(program: ClosedJaxpr) -> Iterator[Array]:
    """Every number and array that a program holds, also within its loops, branches and jitted functions."""
    seen = set[int]()

    def within(part: object) -> Iterator[Array]:
        if isinstance(part, tuple):
            for item in part:
                yield from within(item)
        elif isinstance(part, ClosedJaxpr | Jaxpr) and id(part) not in seen:
            seen.add(id(part))
            yield from getattr(part, "consts", ())
            read = [*part.outvars, *(one for equation in part.eqns for one in equation.invars)]
            yield from (one.val for one in read if isinstance(one, Literal))
            for equation in part.eqns:
                yield from within(tuple(equation.params.values()))

    return within(program)
