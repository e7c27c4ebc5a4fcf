"""Contrast functions G, as callable pytrees."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ..._runtime.tracing import as_pytree

Contrast = Callable[[Array], Array]
ContrastLike = str | Contrast


@jax.tree_util.register_static
@dataclass(frozen=True)
class Power:
    """The contrast G(u) = u**degree. An objective that uses it can be computed from the moments of the data."""

    degree: int

    def __call__(self, u: Array) -> Array:
        return u**self.degree


def logcosh(u: Array) -> Array:
    """Compute log cosh u, with full relative accuracy near zero. This wrapper exists so that it can be pickled."""
    return _logcosh(u)


@jax.custom_jvp
def _logcosh(u: Array) -> Array:
    size = jnp.abs(u)
    if u.dtype == jnp.float64:
        return _precise_logcosh(size)
    # In float32 a rational approximation is just as accurate, and several times faster. Beyond _RANGE the slope is 1.
    within = jnp.minimum(size, _RANGE)
    square = within * within
    denominator = _horner(_DENOMINATOR, square)
    return (square * _horner(_NUMERATOR, square) + (size - within) * denominator) / denominator


@_logcosh.defjvp
def _logcosh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return logcosh(primals[0]), jnp.tanh(primals[0]) * tangents[0]


# The Taylor coefficients of atanh(s) / s as a polynomial in s², highest power first. They suffice up to s = 1/3.
_ATANH = tuple(1 / k for k in range(31, 0, -2))


def _precise_logcosh(size: Array) -> Array:
    """Compute log cosh u in float64 for u ≥ 0, without a logarithm.

    With t = tanh(u/2), log cosh u equals both 2 atanh(t²) and u − 2 atanh(t / (1 + t + t²)). Each form is used where it
    loses no digits. This is faster because XLA vectorises a float64 tanh, but calls the C library for each logarithm.
    """
    half, near = jnp.tanh(size / 2), size < 1.3
    ratio = jnp.where(near, half * half, -half / (1 + half * (1 + half)))
    square = ratio * ratio
    eighth = (square * square) ** 2
    # The CPU evaluates four short polynomials in parallel. In one long polynomial, each step would wait for the last.
    a, b, c, d = (_horner(_ATANH[start::4], eighth) for start in range(4))
    return jnp.where(near, 0.0, size) + 2 * ratio * ((a * square + b) * (square * square) + (c * square + d))


# A minimax fit of log(cosh u) / u² in u², highest power first, with a relative error of 1.5e-7.
_RANGE = 7.0
_NUMERATOR = (5.531944405e-06, 0.0009350982769, 0.0283445116, 0.2328926712, 0.5)
_DENOMINATOR = (1.449697663e-07, 9.763087877e-05, 0.006846758289, 0.1176634279, 0.6324496678, 1.0)


def _horner(coefficients: tuple[float, ...], u: Array) -> Array:
    total = jnp.full_like(u, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * u + coefficient
    return total


_NAMED: dict[str, Contrast] = {"linear": Power(1), "square": Power(2), "cube": Power(3), "logcosh": Partial(logcosh)}


def as_contrast(contrast: ContrastLike) -> Contrast:
    """Look up a contrast by name, or wrap an elementwise function as a pytree.

    The arguments of a `jax.tree_util.Partial` stay traced.
    """
    if isinstance(contrast, str) and contrast in _NAMED:
        return _NAMED[contrast]
    if not callable(contrast):
        raise ValueError(f"unknown contrast {contrast!r}; use one of {', '.join(_NAMED)}, or an elementwise function")
    probe = jax.ShapeDtypeStruct((3,), jnp.result_type(float))
    if getattr(jax.eval_shape(lambda u: contrast(u), probe), "shape", None) != probe.shape:
        raise ValueError("a contrast must be elementwise: it takes an array and returns one of the same shape")
    return as_pytree(contrast)


def is_named(contrast: Contrast) -> bool:
    """Whether the contrast is one of the library's own."""
    return isinstance(contrast, Power) or getattr(contrast, "func", None) is logcosh


def is_even(contrast: Contrast) -> bool:
    """Whether G(−u) is known to equal G(u)."""
    return contrast.degree % 2 == 0 if isinstance(contrast, Power) else is_named(contrast)


def derivative(function: Contrast) -> Contrast:
    """The derivative of an elementwise function."""
    return lambda u: jax.jvp(function, (u,), (jnp.ones_like(u),))[1]
