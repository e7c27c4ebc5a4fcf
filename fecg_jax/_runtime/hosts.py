"""Share what the first host of a cluster has read with the other hosts."""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

_MESSAGE_BYTES = 2**26


def is_first_host() -> bool:
    """Whether this process reads and writes files for the cluster. A single process does."""
    return jax.process_index() == 0


def from_first_host(function: Callable[[], Any]) -> Any:
    """Call a function on the first host, and return its result, which must suit JSON, on every host.

    If it raises a ValueError or an OSError, every host raises a ValueError, so that none is left waiting.
    """
    if jax.process_count() == 1:
        return function()
    try:
        message = {"result": function() if is_first_host() else None}
    except (ValueError, OSError) as error:
        message = {"error": str(error)}
    encoded = np.frombuffer(json.dumps(message).encode(), np.uint8)
    received = np.resize(encoded, int(multihost_utils.broadcast_one_to_all(np.int32(len(encoded)))))
    copy_from_first_host(received)
    message = json.loads(received.tobytes())
    if "error" in message:
        raise ValueError(message["error"])
    return message["result"]


def copy_from_first_host(array: np.ndarray) -> None:
    """Overwrite a contiguous array, of one shape on every host, with the contents that it has on the first."""
    if jax.process_count() > 1:
        content = array.reshape(-1).view(np.uint8)
        for start in range(0, len(content), _MESSAGE_BYTES):
            piece = content[start : start + _MESSAGE_BYTES]
            piece[:] = multihost_utils.broadcast_one_to_all(piece)
