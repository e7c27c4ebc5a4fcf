"""Check what users pass to the chain."""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._runtime.tracing import is_traced
from ..bse.core.checks import as_numbers, require_channels_first, require_finite
from ..bse.core.method import Method, require_method
from ..bse.methods.generalised import gabse
from .chain import Chain
from .running import Job, KnownBeats
from .settings import WIDE_RATE, Heart, Settings
from .types import Frame

DEFAULT_METHOD = gabse("square")
MIN_RATE, MAX_RATE = 100.0, 20_000.0
MAX_LEADS = 256
Tree = TypeVar("Tree")


def job_of(chain: Chain | None, method: Method | None, settings: Settings, fetuses: int = 1) -> Job:
    """Check the options, fill in their defaults, and return them as a `Job`."""
    require_method(method := DEFAULT_METHOD if method is None else method)
    if not isinstance(chain := Chain() if chain is None else chain, Chain):
        raise ValueError(f"chain must be a Chain, as in Chain(cancel=my_step), not {chain!r}")
    if not isinstance(settings, Settings):
        raise ValueError(f"settings must be a steps.Settings, not {settings!r}")
    if is_traced(fetuses) or fetuses not in (1, 2):
        raise ValueError(f"fetuses must be 1 or 2, not {fetuses!r}")
    return Job(chain, method, settings)


def for_frame(job: Job, frame: Frame) -> Job:
    """Prepare a job for compilation. `segment` is set to the frame's length, so it causes no extra compilation."""
    return in_precision(job._replace(settings=replace(job.settings, segment=frame.wide / WIDE_RATE)))


def in_precision(tree: Tree) -> Tree:
    """Cast every float of a pytree to an array of the working dtype, so that its type causes no new compilation."""
    dtype = jnp.result_type(float)

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, float):
            return np.asarray(leaf, dtype)
        floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(dtype) if floating and (leaf.dtype != dtype or getattr(leaf, "weak_type", False)) else leaf

    return jax.tree.map(cast, tree)


def check_layout(leads: int, samples: int | None, fs: object, settings: Settings) -> float:
    """Check the sampling rate, the length and the number of leads of a recording, and return the rate."""
    if is_traced(fs):
        raise ValueError("fs fixes shapes, so it cannot be traced; close over it, or name it in static_argnums")
    rate = None if fs is None or isinstance(fs, str) else as_numbers(fs, "fs")
    if rate is None or rate.ndim or not MIN_RATE <= rate <= MAX_RATE:
        raise ValueError(f"fs = {fs!r} makes no sense: the sampling rate must be from {MIN_RATE:g} to {MAX_RATE:g} Hz")
    if samples is not None and not is_traced(settings.min_duration) and samples < settings.min_duration * rate:
        raise ValueError(
            f"the recording is too short: {samples} samples at {rate:g} Hz last {samples / rate:.3g} s, "
            f"and at least {settings.min_duration:g} s are needed"
        )
    if leads > MAX_LEADS:
        raise ValueError(f"there are {leads} leads, and the limit is {MAX_LEADS}; signals are (channels, samples)")
    return float(rate)


def check_recording(signals: ArrayLike, fs: object, settings: Settings) -> tuple[Any, float]:
    """Check a recording, and return it as `(leads, samples)` with its rate. It is a NumPy array unless traced."""
    x = as_numbers(signals, "signals")
    x = x[None] if x.ndim == 1 else x
    require_channels_first(x.shape, "signals")
    return x, check_layout(len(x), None if is_traced(x) else x.shape[1], fs, settings)


def check_known_beats(
    maternal: ArrayLike | None, fetal: ArrayLike | None, samples: int, fs: float, settings: Settings, fetuses: int = 1
) -> KnownBeats:
    """Check the beats that the user gave for either heart."""
    if fetal is not None and fetuses > 1:
        raise ValueError("fetal_beats are those of one fetus; leave fetuses out, and analyse each twin's beats in turn")
    return KnownBeats(
        None if maternal is None else _check_beats(maternal, "maternal", samples, fs, settings.maternal),
        None if fetal is None else _check_beats(fetal, "fetal", samples, fs, settings.fetal),
    )


def _check_beats(beats: ArrayLike, whose: str, samples: int, fs: float, heart: Heart) -> Any:
    """Check that the beats are plausible sample indices of a heart's beats within the recording."""
    name = f"{whose}_beats"
    at = as_numbers(beats, name)
    if at.ndim != 1:
        raise ValueError(f"{name} has shape {at.shape}, but must be a sequence of sample indices")
    if is_traced(at):
        return jnp.where(at < samples, at, -1)
    require_finite(at, name)
    at = np.unique(at[at >= 0]).astype(float)
    if len(at) and at[-1] > samples:
        raise ValueError(f"{name} reach {at[-1]:g}, but there are {samples} samples; give sample indices at {fs:g} Hz")
    if len(at) > 1 and not is_traced(heart) and (usual := np.median(np.diff(at))) < heart.shortest * fs:
        raise ValueError(
            f"{name} are {usual:.3g} samples apart, which at {fs:g} Hz is too fast for a {whose} heart rate; "
            "they must be sample indices, not seconds, so multiply times by fs"
        )
    return at


def nothing_measured(any_number: bool) -> ValueError:
    """Return the error for a recording that has no usable lead."""
    cause = "flat (constant) or missing" if any_number else "missing (NaN)"
    return ValueError(f"every lead is {cause} throughout, so there is nothing to analyse; check the recording")
