"""Contrast functions G, as callable pytrees."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

Contrast = Callable[[Array], Array]
ContrastLike = str | Contrast


@jax.tree_util.register_static
@dataclass(frozen=True)
class Power:
    """G(u) = u to a whole power. Objectives built on one can be computed from moments."""

    degree: int

    def __call__(self, u: Array) -> Array:
        return u**self.degree


@jax.custom_jvp
def logcosh(u: Array) -> Array:
    """log cosh u, with its relative accuracy kept near zero."""
    size = jnp.abs(u)
    if u.dtype == jnp.float64:
        return _precise_logcosh(size)
    # In float32 one rational function is as exact, and several times faster. Beyond its range the slope is one.
    within = jnp.minimum(size, _RANGE)
    square = within * within
    below = _horner(_DENOMINATOR, square)
    return (square * _horner(_NUMERATOR, square) + (size - within) * below) / below


@logcosh.defjvp
def _logcosh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (u,), (change,) = primals, tangents
    return logcosh(u), (_precise_tanh(u) if u.dtype == jnp.float64 else jnp.tanh(u)) * change


# XLA calls the C library for each float64 logarithm or tanh. These two are plain arithmetic, which it vectorises.
_EXPM1 = tuple(1 / math.factorial(k) for k in range(11, 0, -1))
_ATANH = tuple(1 / k for k in range(31, 0, -2))
_SATURATION = 19.0  # beyond which tanh is one
_DOUBLINGS = 6


def _decay(size: Array) -> Array:
    """expm1(−size), for a size up to `_SATURATION`: a short series near zero, and then doubling."""
    small = size * -(2.0**-_DOUBLINGS)
    value = small * _horner(_EXPM1, small)
    for _ in range(_DOUBLINGS):
        value = value * (value + 2)
    return value


def _precise_logcosh(size: Array) -> Array:
    """2 atanh(tanh²(u/2)) near zero, and u + 2 atanh(m / (4 + m)) with m = expm1(−2u) beyond. Neither cancels."""
    once, near = _decay(jnp.minimum(size, _SATURATION)), size < 1.3
    twice = once * (once + 2)
    ratio = jnp.where(near, once * once, twice) * jax.lax.reciprocal(jnp.where(near, (2 + once) ** 2, 4 + twice))
    return jnp.where(near, 0.0, size) + 2 * ratio * _horner(_ATANH, ratio * ratio)


@jax.custom_jvp
def _precise_tanh(u: Array) -> Array:
    once = _decay(jnp.minimum(jnp.abs(u), _SATURATION))
    twice = once * (once + 2)
    return jnp.where(u < 0, twice, -twice) / (2 + twice)


_precise_tanh.defjvps(lambda change, value, _: (1 - value * value) * change)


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
    """Look up a name, or wrap an elementwise function. A ``jax.tree_util.Partial`` keeps its arguments traced."""
    if isinstance(contrast, str) and contrast in _NAMED:
        return _NAMED[contrast]
    if not callable(contrast):
        raise ValueError(f"unknown contrast {contrast!r}; use one of {', '.join(_NAMED)}, or an elementwise function")
    probe = jax.ShapeDtypeStruct((3,), jnp.result_type(float))
    if getattr(jax.eval_shape(lambda u: contrast(u), probe), "shape", None) != probe.shape:
        raise ValueError("a contrast must be elementwise: it takes an array and returns one of the same shape")
    return as_pytree(contrast)


def as_pytree(function: Callable[..., Array]) -> Callable[..., Array]:
    """Make a plain function a pytree with no leaves; leave a callable pytree as it is."""
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


def derivative(function: Contrast) -> Contrast:
    """The derivative of an elementwise function."""
    return lambda u: jax.jvp(function, (u,), (jnp.ones_like(u),))[1]
