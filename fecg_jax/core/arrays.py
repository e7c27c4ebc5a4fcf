"""Small array operations that every kernel shares."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def materialised(tree: Tree) -> Tree:
    """Computed once and stored. XLA would otherwise work it out anew, element by element, wherever it is used."""
    return jax.lax.optimization_barrier(tree)


def dot(a: Array, b: Array) -> Array:
    """``a @ b`` at full precision; by default GPUs would multiply in TF32 and TPUs in bfloat16."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def inverse_root(power: Array) -> Array:
    """1/√power, and zero with a finite derivative where the power is zero."""
    positive = power > 0
    return jnp.where(positive, jax.lax.rsqrt(jnp.where(positive, power, 1.0)), 0.0)


def unit(v: Array) -> Array:
    """Scale the last axis to length one. A zero vector stays zero."""
    return v * inverse_root(jnp.sum(v * v, axis=-1, keepdims=True))


def tangent(w: Array, v: Array) -> Array:
    """The part of ``v`` that is tangent to the unit sphere at ``w``."""
    return v - w * jnp.sum(w * v)


def centre(x: Array) -> Array:
    """Remove the mean of the last axis; the second pass removes what rounding left of a large offset."""
    x = x - x.mean(axis=-1, keepdims=True)
    return x - x.mean(axis=-1, keepdims=True)


def peak(x: Array) -> Array:
    """The largest magnitude on the last axis, or one for zeros: a constant to divide by before squaring."""
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(x), axis=-1, keepdims=True))
    return jnp.where(largest > 0, largest, 1.0)


def standardise(x: Array) -> Array:
    """Give the last axis zero mean and unit variance. A constant becomes zero."""
    x = centre(x - x[..., :1])
    x = x / peak(x)
    return x * inverse_root(jnp.mean(x * x, axis=-1, keepdims=True))


def covariance(a: Array, b: Array) -> Array:
    """E[a bᵀ] of centred signals."""
    return dot(a, b.T) / a.shape[-1]


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """``where`` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
