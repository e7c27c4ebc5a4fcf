"""Contrast functions G, as callable pytrees."""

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
    """log cosh u, which shares one tanh with its derivative."""
    t = jnp.tanh(u)
    if u.dtype == jnp.float64:
        near_zero = -0.5 * jnp.log1p(-jnp.minimum(t * t, 0.5))
        return jnp.where(jnp.abs(u) < 0.5, near_zero, jnp.abs(u) - jnp.log1p(jnp.abs(t)))
    # In float32 two short polynomials are as exact as the logarithm, and faster. The series keeps the relative
    # accuracy near zero, where the difference cancels.
    series = u * u * _horner(_LOGCOSH_SERIES, u * u)
    return jnp.where(jnp.abs(u) < 0.4, series, jnp.abs(u) - _horner(_LOG1P_FIT, jnp.abs(t)))


@logcosh.defjvp
def _logcosh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return logcosh(primals[0]), jnp.tanh(primals[0]) * tangents[0]


_LOGCOSH_SERIES = (31 / 14175, -17 / 2520, 1 / 45, -1 / 12, 1 / 2)
# Chebyshev fit of log(1 + t) for t from tanh(0.4) to 1, highest power first.
_LOG1P_FIT = (-0.007558890101, 0.04643780972, -0.1368495424, 0.2753051646, -0.4808733758, 0.9963913053, 0.0002946938773)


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
