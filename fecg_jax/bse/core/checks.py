"""Convert the user's arguments to arrays, or raise a ValueError that explains what is wrong with them.

Shapes are always checked. Values can be checked here only if they are concrete. Under a JAX transformation, a bad value
is reported in the `status` of the run instead.
"""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from ..._runtime.forks import refuse_fork
from ..._runtime.tracing import is_traced
from .lag import BeatDelays
from .status import Status, is_fault
from .types import MatrixLike, SignalsLike, WeightsLike

_FILL_GAPS = (
    "replace or remove them. For a real recording, preprocess(x, fs) fills the gaps, and extract_fetus(x, method, fs) "
    "does the whole extraction"
)


def as_numbers(value: Any, name: str) -> Any:
    """Convert a value to an array of real numbers: a NumPy array if it is concrete, and a JAX array if it is traced."""
    refuse_fork()
    if is_traced(value):
        array: Any = jnp.asarray(value)
    elif isinstance(value, np.ma.MaskedArray):
        array = np.ma.filled(value.astype(float), np.nan)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} has rows of different lengths; every row needs the same length") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise ValueError(f"{name} must hold real numbers, but its type is {array.dtype}")
    return array


def require_finite(array: Any, name: str, cure: str = "replace or remove them") -> None:
    """Raise if a concrete array has NaN or infinite values. The message locates the first, and ends with `cure`."""
    if not is_traced(array) and not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(array))
        raise ValueError(f"{name} has {len(bad)} NaN or infinite values, the first at index {bad[0].tolist()}; {cure}")


def require_channels_first(shape: tuple[int, ...], name: str) -> None:
    """Raise if a shape cannot be `(channels, samples)`."""
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"{name} has shape {shape}, but signals are (channels, samples) and not empty; "
            f"pass {name}[None] for one channel, and use jax.vmap for a batch"
        )
    if shape[0] > shape[1]:
        raise ValueError(
            f"{name} has {shape[0]} channels and {shape[1]} samples, which is too few samples or a transposed array; "
            f"signals are (channels, samples), so pass {name}.T"
        )


def as_signals(x: SignalsLike) -> tuple[Any, Any]:
    """Check the signals, and convert them to the precision in which the library computes.

    Returns the signals, and an offset for each channel that was subtracted from them. The offset is zero unless
    concrete float64 or integer data is converted to float32, where a large mean would leave too few digits for the
    signal.
    """
    _refuse_recording(x)
    x = as_numbers(x, "x")
    require_channels_first(x.shape, "x")
    if x.shape[1] < x.shape[0] + 2:
        raise ValueError(f"x has too few samples ({x.shape[1]}) to whiten {x.shape[0]} channels; pass longer signals")
    require_finite(x, "x", _FILL_GAPS)
    narrow = jnp.issubdtype(x.dtype, jnp.floating) and x.dtype.itemsize <= 4
    dtype = np.dtype(np.float32) if narrow else jnp.result_type(float)
    if narrow or is_traced(x) or dtype == np.float64:
        return x.astype(dtype), np.zeros(len(x), dtype)
    offset = np.mean(x - x[:, :1].astype(float), axis=1) + x[:, 0]
    return (x - offset[:, None]).astype(dtype), offset.astype(dtype)


def _refuse_recording(x: object) -> None:
    """Raise, with advice on what to call, for an object such as a `Recording`, an MNE `Raw` or a `wfdb.Record`."""
    if not hasattr(x, "__array__") and any(hasattr(x, name) for name in ("signals", "p_signal", "get_data")):
        raise ValueError(
            f"x is a {type(x).__name__}, but must be an array of (channels, samples). For a real recording, call "
            "extract_fetus(recording, method), or pass preprocess(recording) as x. For the leads as they are, pass "
            "their array, such as recording.signals"
        )


def as_delays(tau: Any, x: Any, ndim: int) -> Any:
    """Check one delay (`ndim=0`) or several (`ndim=1`). Integers become int32, and floats take the type of `x`."""
    if isinstance(tau, BeatDelays):
        if tau.delays.shape != x.shape[1:]:
            raise ValueError(f"tau has delays of shape {tau.delays.shape}, but x has {x.shape[1]} samples")
        return jax.tree.map(lambda leaf: leaf.astype(x.dtype), tau)
    name = "taus" if ndim else "tau"
    tau = as_numbers(tau, name)
    if tau.ndim != ndim or tau.size == 0 or tau.dtype == bool:
        wanted = "a sequence of delays that is not empty" if ndim else "one number; use sweep for several"
        raise ValueError(f"{name} has shape {tau.shape} and type {tau.dtype}, but must be {wanted}")
    if not is_traced(tau):
        outside = tau[~((tau >= 1) & (tau <= x.shape[1] - 1))]
        if outside.size:
            raise ValueError(f"tau = {outside[0]} is outside 1 to {x.shape[1] - 1}; give the period in samples")
    return tau.astype(np.int32 if jnp.issubdtype(tau.dtype, jnp.integer) else x.dtype)


def as_reference(reference: Any, x: Any) -> Any:
    """Check that the reference is finite, is not constant, and has one value for each sample of `x`."""
    reference = as_numbers(reference, "reference")
    if reference.shape != x.shape[1:]:
        raise ValueError(f"reference has shape {reference.shape}, but must have the length of x, {x.shape[1]} samples")
    require_finite(reference, "reference")
    if not is_traced(reference) and (reference == reference[0]).all():
        raise ValueError(Status.BAD_REFERENCE.advice)
    return reference.astype(x.dtype)


def as_starts(init: WeightsLike | MatrixLike, name: str, ndim: int, size: int, dtype: DTypeLike) -> Any:
    """Check one starting vector (`ndim=1`) or several (`ndim=2`). The last axis holds the whitened coordinates."""
    init = as_numbers(init, name)
    if init.ndim != ndim or init.shape[-1] != size or init.size == 0:
        raise ValueError(f"{name} has shape {init.shape}, but a start has one weight for each of {size} channels")
    require_finite(init, name)
    if not is_traced(init) and not init.any(axis=-1).all():
        raise ValueError(f"{name} holds a zero start, which has no direction; pass another vector, or a key")
    return init.astype(dtype)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Check that a value is a concrete integer of at least `least`."""
    whole = isinstance(value, numbers.Integral) or (
        not is_traced(value) and np.ndim(value) == 0 and np.issubdtype(np.asarray(value).dtype, np.integer)
    )
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def as_scalar(value: Any, name: str, least: float = -np.inf) -> Any:
    """Check a finite number. A concrete one becomes a Python float, so that its type never causes a recompilation."""
    if is_traced(value):
        return value
    array = as_numbers(value, name)
    if array.ndim or not np.isfinite(array) or array < least:
        bound = f" of at least {least:g}" if np.isfinite(least) else ""
        raise ValueError(f"{name} must be one finite number{bound}, not {value!r}")
    return float(array)


def as_key(key: Any) -> Array:
    """Convert an integer seed, or a JAX key of the old or the new style, to a typed random key."""
    refuse_fork()
    if isinstance(key, numbers.Integral):
        return jax.random.key(int(key))
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.shape:
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}")
    return key


def raise_on_fault(status: Array) -> None:
    """Raise if a concrete status reports bad input. Some faults, such as flat data, are found only by computing."""
    if not is_traced(status):
        worst: Any = np.max(np.asarray(status))
        if is_fault(worst):
            raise ValueError(Status(int(worst)).advice)
