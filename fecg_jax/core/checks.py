"""Turn what users pass into arrays, or raise a ValueError that names the cause.

Shapes are always checked. Values are checked here when they are concrete; traced ones become a run's status.
"""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from ..runtime.forks import refuse_fork
from ..runtime.tracing import is_traced
from .lag import BeatDelays
from .status import Status, is_fault

_FILL_GAPS = (
    "fill or cut them. For a real recording, preprocess(x, fs) fills the gaps, and extract_fetus(x, method, fs) "
    "does every step"
)


def as_numbers(value: Any, name: str) -> Any:
    """A real array: NumPy if the values are concrete, JAX if they are traced."""
    refuse_fork()
    if is_traced(value):
        array: Any = jnp.asarray(value)
    elif isinstance(value, np.ma.MaskedArray):
        array = np.ma.filled(value.astype(float), np.nan)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is ragged; every row needs the same length") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise ValueError(f"{name} must hold real numbers, but its type is {array.dtype}")
    return array


def require_finite(array: Any, name: str, cure: str = "fill or cut them") -> None:
    """Refuse concrete NaN or infinite values, and say where the first one is."""
    if not is_traced(array) and not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(array))
        raise ValueError(f"{name} has {len(bad)} NaN or infinite values, the first at index {bad[0].tolist()}; {cure}")


def require_channels_first(shape: tuple[int, ...], name: str) -> None:
    """Refuse a shape that cannot be ``(channels, samples)``."""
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


def as_signals(x: ArrayLike) -> tuple[Any, Any]:
    """Return ``x`` in its working precision, and the offset that was taken off to keep its digits in it."""
    _refuse_recording(x)
    x = as_numbers(x, "x")
    require_channels_first(x.shape, "x")
    if x.shape[1] < x.shape[0] + 2:
        raise ValueError(f"x has too few samples ({x.shape[1]}) to whiten {x.shape[0]} channels; pass a longer stretch")
    require_finite(x, "x", _FILL_GAPS)
    narrow = jnp.issubdtype(x.dtype, jnp.floating) and x.dtype.itemsize <= 4
    dtype = np.dtype(np.float32) if narrow else jnp.result_type(float)
    if narrow or is_traced(x) or dtype == np.float64:
        return x.astype(dtype), np.zeros(len(x), dtype)
    offset = np.mean(x - x[:, :1].astype(float), axis=1) + x[:, 0]
    return (x - offset[:, None]).astype(dtype), offset.astype(dtype)


def _refuse_recording(x: object) -> None:
    """Say what to call for an object that holds raw leads, such as a `Recording`, an MNE `Raw` or a `wfdb.Record`."""
    if not hasattr(x, "__array__") and any(hasattr(x, name) for name in ("signals", "p_signal", "get_data")):
        raise ValueError(
            f"x is a {type(x).__name__}, but must be an array of (channels, samples). For a real recording, call "
            "extract_fetus(recording, method), or pass preprocess(recording) as x. For the leads as they are, pass "
            "their array, such as recording.signals"
        )


def as_delays(tau: Any, x: Any, ndim: int) -> Any:
    """Whole delays as int32 and fractional ones as floats."""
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
    """One finite, varying value per sample of ``x``."""
    reference = as_numbers(reference, "reference")
    if reference.shape != x.shape[1:]:
        raise ValueError(f"reference has shape {reference.shape}, but its length must be x's {x.shape[1]} samples")
    require_finite(reference, "reference")
    if not is_traced(reference) and (reference == reference[0]).all():
        raise ValueError(Status.BAD_REFERENCE.advice)
    return reference.astype(x.dtype)


def as_starts(init: ArrayLike, name: str, ndim: int, size: int, dtype: DTypeLike) -> Any:
    """Starting vectors in whitened coordinates, on the last axis."""
    init = as_numbers(init, name)
    if init.ndim != ndim or init.shape[-1] != size or init.size == 0:
        raise ValueError(f"{name} has shape {init.shape}, but a start has one weight for each of {size} channels")
    require_finite(init, name)
    if not is_traced(init) and not init.any(axis=-1).all():
        raise ValueError(f"{name} holds a zero start, which has no direction; pass another vector, or a key")
    return init.astype(dtype)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A concrete whole number."""
    whole = isinstance(value, numbers.Integral) or (
        not is_traced(value) and np.ndim(value) == 0 and np.issubdtype(np.asarray(value).dtype, np.integer)
    )
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def as_scalar(value: Any, name: str, least: float = -np.inf) -> Any:
    """A finite number, as a Python float unless it is traced, so that its type never causes a compilation."""
    if is_traced(value):
        return value
    array = as_numbers(value, name)
    if array.ndim or not np.isfinite(array) or array < least:
        bound = f" of at least {least:g}" if np.isfinite(least) else ""
        raise ValueError(f"{name} must be one finite number{bound}, not {value!r}")
    return float(array)


def as_key(key: Any) -> Array:
    """A typed random key, from a key of either style or from a seed."""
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
    """Raise for bad input that only the computation could reveal, where the outcome is concrete."""
    if not is_traced(status):
        worst: Any = np.max(np.asarray(status))
        if is_fault(worst):
            raise ValueError(Status(int(worst)).advice)
