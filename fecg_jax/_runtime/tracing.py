"""Helpers for code that runs while JAX traces it."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import Partial

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")


def lenient(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Trace under NumPy's rules for broadcasting and masks, whatever stricter ones the caller has set."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Tree:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **options)

    return wrapped


def is_traced(tree: object) -> bool:
    """Whether any leaf is under a JAX transformation, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def transformed() -> bool:
    """Whether any JAX transformation is under way, so that a function may close over traced values."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(now != get_opaque_trace_state())


def is_debugging() -> bool:
    """Whether the caller is inside `jax.disable_jit`."""
    return bool(jax.config.values["jax_disable_jit"])


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a plain function a pytree with no leaves; leave a callable pytree as it is."""
    return Partial(function) if jax.tree_util.all_leaves([function]) else function
