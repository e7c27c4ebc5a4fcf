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
    A program is ``opaque`` if it calls Python, as a callback does: then equal hashes prove nothing.
    """
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(program)).encode())
    opaque = _hash_constants(program, digest)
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
        "opaque": opaque,
        "tracer": f"jax {jax.__version__} {jax.default_backend()} {_source_hash()}",
    }


@cache
def _source_hash() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def _hash_constants(part: Any, digest: Any) -> bool:
    """Add the arrays that a program's text leaves out, at every level. Return whether it hides a function too."""
    opaque = False
    for constant in getattr(part, "consts", ()):
        _hash_array(constant, digest)
    for equation in getattr(part, "jaxpr", part).eqns:
        for variable in equation.invars:
            if isinstance(variable, jax.extend.core.Literal):
                _hash_array(variable.val, digest)
        values = [
            one for value in equation.params.values() for one in (value if type(value) in (tuple, list) else [value])
        ]
        programs = [value for value in values if hasattr(value, "eqns")]
        for value in values:
            if isinstance(value, np.ndarray | jax.Array):
                _hash_array(value, digest)
        # A function beside a program, such as a derivative rule, has that program for its text.
        opaque |= not programs and any(callable(value) and not isinstance(value, type) for value in values)
        opaque |= any([_hash_constants(program, digest) for program in programs])  # noqa: C419  # hash them all
    return opaque


def _hash_array(value: Any, digest: Any) -> None:
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", np.float32), jax.dtypes.prng_key)
    digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
