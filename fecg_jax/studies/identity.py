"""What makes a Monte Carlo study this one and no other."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from ..runtime.compiling import calls_python
from ..runtime.fingerprints import release
from ..runtime.programs import without_data
from ..runtime.staging import staged_step


def identify(program: ClosedJaxpr, shapes: object, key: jax.Array) -> dict[str, Any]:
    """The study's key, the leaves of a trial's result, a hash of the trial, and what traced it.

    The hash is of the compiler's input and the data. It can show that a stored study is another; that it is the same
    is shown only by running its trials again. Hashes compare only within a ``tracer``, and a program is ``opaque`` if
    it calls Python. One that has the ``chain`` in it gives other results when a release improves the chain.
    """
    one_trial, data = without_data(program)
    text = jax.jit(one_trial).lower(data, key).as_text()
    digest = hashlib.sha256(text.encode())
    for array in data:
        digest.update(np.asarray(array).tobytes())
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
        "opaque": calls_python(text),
        "chain": staged_step.__name__ in text,
        "tracer": f"jax {jax.__version__} {jax.default_backend()} {release()}",
    }
