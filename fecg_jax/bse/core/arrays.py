"""Small array operations that are used throughout the library."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._runtime.layout import on_cpu

Tree = TypeVar("Tree")
_THIN = 256  # the largest product of the two smaller dimensions of a thin matrix product


def materialised(tree: Tree) -> Tree:
    """Make XLA compute a value once and store it on a CPU, where it would otherwise recompute it at each use.

    On an accelerator, storing a value costs a kernel and memory traffic, so the choice is left to the compiler.
    """
    return jax.lax.optimization_barrier(tree) if on_cpu() else tree


def as_constant(function: Callable[[], Tree]) -> Tree:
    """Compute `stop_gradient(function())`, and spare JAX from tracing a derivative that it would then discard."""
    program, result = jax.make_jaxpr(function, return_shape=True)()
    leaves = jax.core.eval_jaxpr(program.jaxpr, jax.lax.stop_gradient(program.consts))
    return jax.tree.unflatten(jax.tree.structure(result), leaves)


def dot(a: Array, b: Array) -> Array:
    """Compute `a @ b` at full precision. By default, GPUs multiply in TF32 and TPUs in bfloat16.

    On a TPU, a thin product is written as a sum. It would leave most of the matrix unit empty, and takes ten times as
    long to compile.
    """
    product = partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
    sizes = sorted((*(1, *a.shape)[-2:], b.shape[-1] if b.ndim > 1 else 1))
    if on_cpu() or min(a.ndim, b.ndim) < 2 or sizes[0] * sizes[1] > _THIN:
        return product(a, b)
    return jax.lax.platform_dependent(a, b, tpu=_summed_product, default=product)


def _summed_product(a: Array, b: Array) -> Array:
    left, right = (jnp.expand_dims(x, range(max(a.ndim, b.ndim) - x.ndim)) for x in (a, b))
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


def inverse_root(power: Array) -> Array:
    """Compute 1/√power. Where the power is zero, the result is zero and its derivative is finite."""
    positive = power > 0
    return jnp.where(positive, jax.lax.rsqrt(jnp.where(positive, power, 1.0)), 0.0)


def unit(v: Array) -> Array:
    """Scale the last axis to length one. A zero vector stays zero."""
    return v * inverse_root(jnp.sum(v * v, axis=-1, keepdims=True))


def tangent(w: Array, v: Array) -> Array:
    """The part of `v` that is tangent to the unit sphere at `w`."""
    return v - w * jnp.sum(w * v)


def centre(x: Array) -> Array:
    """Subtract the mean along the last axis. A second pass removes the rounding error that a large offset leaves."""
    x = x - x.mean(axis=-1, keepdims=True)
    return x - x.mean(axis=-1, keepdims=True)


def peak(x: Array) -> Array:
    """The largest magnitude along the last axis, or 1 if all values are zero. It has no derivative.

    Divide by it before squaring, to avoid overflow and underflow.
    """
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(x), axis=-1, keepdims=True))
    return jnp.where(largest > 0, largest, 1.0)


def standardise(x: Array) -> Array:
    """Give the last axis zero mean and unit variance. A constant becomes zero."""
    x = centre(x - x[..., :1])
    x = x / peak(x)
    return x * inverse_root(jnp.mean(x * x, axis=-1, keepdims=True))


def covariance(a: Array, b: Array) -> Array:
    """Compute E[a bᵀ] for signals that are already centred."""
    return dot(a, b.T) / a.shape[-1]


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Apply `jnp.where` to each pair of leaves of two pytrees with the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
