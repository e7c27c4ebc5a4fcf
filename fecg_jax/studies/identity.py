"""What makes a Monte Carlo study this one and no other."""

import hashlib
import re
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.extend
import numpy as np


def identify(program: Any, shapes: Any, key: jax.Array) -> dict[str, Any]:
    """The study's key, the leaves of a trial's result, a hash of the trial's program, and what traced that program.

    The same trial has another program under another JAX or another release, so hashes compare only within a ``tracer``.
    """
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(program)).encode())
    _hash_constants(program, digest)
    return {
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "leaves": [
            {
                "path": jax.tree_util.keystr(path, simple=True, separator="."),
                "dtype": leaf.dtype.name,
                "shape": list(leaf.shape),
            }
            for path, leaf in jax.tree.leaves_with_path(shapes)
        ],
        "trial": digest.hexdigest(),
        "tracer": f"jax {jax.__version__} {jax.default_backend()} {_source_hash()}",
    }


@cache
def _source_hash() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def _hash_constants(part: Any, digest: Any) -> None:
    """A program's text leaves out the values of its arrays, at every level of nesting."""
    for constant in getattr(part, "consts", ()):
        _hash_array(constant, digest)
    for equation in getattr(getattr(part, "jaxpr", part), "eqns", ()):
        for variable in equation.invars:
            if isinstance(variable, jax.extend.core.Literal):
                _hash_array(variable.val, digest)
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple | list) else (value,):
                _hash_constants(inner, digest)


def _hash_array(value: Any, digest: Any) -> None:
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", np.float32), jax.dtypes.prng_key)
    digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
