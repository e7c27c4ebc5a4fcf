"""What the chain must do one after another on an accelerator, whose cores cannot share that out.

An operation is a primitive that runs, before XLA fuses it. A wait is a loop's pass, or a branch, that depends on the
data, for which the device reports to the host. They are counted by running the program on the CPU, by the accelerator's
route.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

import fecg_jax as fj
from fecg_jax.runtime.compiling import compiler_options
from fecg_jax.runtime.layout import route

from .cases import annotated
from .common import describe_machine, table

FS = 1000
WAIT = np.array([0, 1], np.int32)  # a cost is (operations, waits)
Counted = tuple[list[Any], Array]


def evaluate(program: ClosedJaxpr | Jaxpr, *arguments: Any) -> Counted:
    """A program's results, and its cost."""
    closed = program if isinstance(program, ClosedJaxpr) else ClosedJaxpr(program, ())
    values = dict(zip((*closed.jaxpr.constvars, *closed.jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def value(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    nested, operations = [], 0
    for equation in closed.jaxpr.eqns:
        given = list(map(value, equation.invars))
        if (counted := control_flow(equation, given)) is None:
            result, operations = equation.primitive.bind(*given, **equation.params), operations + 1
            values.update(
                zip(equation.outvars, result if equation.primitive.multiple_results else [result], strict=True)
            )
        else:
            values.update(zip(equation.outvars, counted[0], strict=True))
            nested.append(counted[1])
    return list(map(value, closed.jaxpr.outvars)), sum(nested, jnp.array([operations, 0], jnp.int32))


def control_flow(equation: JaxprEqn, given: list[Any]) -> Counted | None:
    """`evaluate` for a loop, a branch or a call; None for a plain operation."""
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        return _scan(params, given)
    if name == "while":
        return _while(params, given)
    if name == "cond":
        results, cost = jax.lax.switch(given[0], [partial(evaluate, one) for one in params["branches"]], *given[1:])
        return results, cost + WAIT
    inner = params.get("call_jaxpr") or params.get("jaxpr")
    return None if inner is None else evaluate(inner, *given)


def _scan(params: dict[str, Any], given: list[Any]) -> Counted:
    carried = slice(params["num_consts"], params["num_consts"] + params["num_carry"])

    def body(carry: list[Any], items: list[Any]) -> tuple[list[Any], Counted]:
        results, cost = evaluate(params["jaxpr"], *given[: carried.start], *carry, *items)
        return results[: len(carry)], (results[len(carry) :], cost)

    stacked: list[Any]
    costs: Array
    last, (stacked, costs) = jax.lax.scan(
        body, given[carried], given[carried.stop :], params["length"], params["reverse"]
    )
    return [*last, *stacked], costs.sum(axis=0)


def _while(params: dict[str, Any], given: list[Any]) -> Counted:
    """Under vmap the test gives a flag for each member, and those that have ended keep their values."""
    carried = slice(params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"])

    def flags(carry: list[Any]) -> Array:
        return jnp.asarray(evaluate(params["cond_jaxpr"], *given[: carried.start], *carry)[0][0])

    def body(state: Counted) -> Counted:
        (results, cost), going = evaluate(params["body_jaxpr"], *given[carried], *state[0]), flags(state[0])
        kept = [
            jnp.where(going.T, new.T, old.T).T for new, old in zip(map(jnp.asarray, results), state[0], strict=True)
        ]
        return kept, state[1] + cost + WAIT

    return jax.lax.while_loop(
        lambda state: flags(state[0]).any(), body, (given[carried.stop :], jnp.zeros(2, jnp.int32))
    )


def count(function: Callable[[Array], Any], x: np.ndarray) -> list[int]:
    """The operations and the waits of a call."""
    with route("cuda"):
        program = jax.make_jaxpr(function)(x)
    counter = jax.jit(lambda x: evaluate(program, x)[1], compiler_options=compiler_options(many_kernels=True))
    return counter(x).tolist()


def bytes_per_sample(function: Callable[[Array], Any], x: np.ndarray) -> int:
    """The memory that XLA plans on the CPU for the accelerator's route, for each sample of a lead at `steps.RATE`."""
    with route("cuda"):
        plan = jax.jit(function).lower(x).compile().memory_analysis()
    assert plan is not None
    total = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
    return round(total / (x.size * fj.steps.RATE / FS))


def main() -> None:
    describe_machine()
    minutes = np.stack([case.signals for case in annotated("cinc2013")[:7]])
    batch = np.concatenate([minutes, np.random.default_rng(0).normal(size=minutes[:1].shape).astype(np.float32)])

    def detect(x: Array) -> fj.Detection:
        return fj.detect(x, FS)

    rows = [["seven CinC minutes and one of noise, under `vmap`", *count(jax.vmap(detect), batch)]]
    rows.append(["one pass of the tracker over a minute", *count(fj.steps.track, np.zeros(15_000, np.float32))])
    table("One after another", ("", "Operations", "Waits"), rows)
    table("Memory of that batch", ("Bytes for each sample",), [[bytes_per_sample(jax.vmap(detect), batch)]])


if __name__ == "__main__":
    main()
