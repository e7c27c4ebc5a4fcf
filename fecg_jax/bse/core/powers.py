"""Derivatives of a user's function that takes powers of exact zeros.

A delayed signal is zero before it begins, and `jnp.maximum(y, 0)` is zero for half of the samples. Such a sample stays
zero when the inputs move, so it adds nothing to any derivative. But the derivatives of `u**1.5` or `sqrt(u)` are
infinite there, and the chain rule multiplies them by zero, which gives NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

_POWERS = jax.lax.pow_p, jax.lax.sqrt_p, jax.lax.cbrt_p


def with_safe_powers(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same function of a signal, in which a power of a sample that is exactly zero counts as a constant."""

    def safe(signal: Array) -> Array:
        program = _rewritten(jax.make_jaxpr(lambda signal: function(signal))(signal), [True])
        return jax.core.eval_jaxpr(program.jaxpr, program.consts, signal)[0]

    return safe


def _rewritten(program: ClosedJaxpr, from_signal: list[bool]) -> ClosedJaxpr:
    """Replace each power whose base depends on the signal. A power of a parameter keeps its true derivative."""
    dependent = {variable for variable, flag in zip(program.jaxpr.invars, from_signal, strict=True) if flag}
    equations = []
    for equation in program.jaxpr.eqns:
        flags = [isinstance(variable, Var) and variable in dependent for variable in equation.invars]
        if any(flags):
            dependent.update(equation.outvars)
        if equation.primitive.name == "jit":
            equation = equation.replace(params=equation.params | {"jaxpr": _rewritten(equation.params["jaxpr"], flags)})
        elif equation.primitive in _POWERS and flags[0]:
            shapes = (variable.aval for variable in equation.invars)
            (call,) = jax.make_jaxpr(jax.jit(partial(_safe_power, equation)))(*shapes).eqns
            equation = equation.replace(primitive=call.primitive, params=call.params)
        equations.append(equation)
    return ClosedJaxpr(program.jaxpr.replace(eqns=equations), program.consts)


def _safe_power(equation: JaxprEqn, base: Array, *exponent: Any) -> Array:
    power = partial(equation.primitive.bind, **equation.params)
    at_zero = power(jnp.zeros((), base.dtype), *jax.lax.stop_gradient(exponent))
    return jnp.where(base == 0, at_zero, power(jnp.where(base == 0, 1, base), *exponent))
