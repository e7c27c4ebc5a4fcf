"""Decide whether a checkpoint holds the study that is being run.

The trial's code is never inspected. The evidence is what can be compared exactly: the key, the user's tag, the data,
the shapes of the results, the numbers that the trial uses, and stored trials that are run again.
"""

import platform
from typing import NamedTuple

import jax
import numpy as np

from .._runtime import devices
from .._runtime.fingerprints import fingerprint, release
from .._runtime.programs import constants_in
from .running import Program
from .store import Leaf, Manifest, as_rows, is_gained

_REPLAYED = 32  # stored trials that are run again
_REPLAYED_SHARE = 0.1  # of the stored trials, if their results repeat; agreement between such results says little
_EXACT, _NEAR = 1e-6, 1e-3  # relative errors of a result that is the same, and of one that differs by rounding


class Agreement(NamedTuple):
    """The shares of the replayed trials whose results are the same, and are the same but for rounding."""

    exact: float
    near: float


def identify(program: Program, tag: str | None) -> Manifest:
    """The entries of the manifest that say which study this is, and what ran it."""
    device = devices.workers()[0]
    return {
        "key": np.asarray(jax.random.key_data(program.key)).tolist(),
        "tag": tag,
        "data": _describe_data(program.data, len(program.data[0])) if program.data else None,
        "leaves": leaves_of(program),
        "constants": fingerprint(sorted(set(map(_digest_of_values, constants_in(program.traced))))).digest,
        "tracer": f"jax {jax.__version__} {device.platform} {release()}",
        "machine": fingerprint((platform.node(), device.device_kind, jax.process_count(), devices.on_cpu())).digest,
    }


def leaves_of(program: Program) -> list[Leaf]:
    """The path, dtype and shape of each array that a trial returns."""
    return [
        {"path": path_name(path), "dtype": leaf.dtype.name, "shape": list(leaf.shape)}
        for path, leaf in jax.tree.leaves_with_path(program.shapes)
    ]


def path_name(path: jax.tree_util.KeyPath) -> str:
    """The name of a leaf in checkpoints and tables, such as `"fit.0"`."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _digest_of_values(array: jax.Array) -> str:
    """A hash that ignores the dtype, because an axis may hold integers in one run and floats in the next."""
    is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    values = np.asarray(jax.random.key_data(array) if is_key else array)
    return fingerprint(values.astype(float) if values.dtype.kind in "iuf" else values).digest


def _describe_data(data: list[np.ndarray], items: int) -> dict[str, object]:
    return {"items": items, "digest": fingerprint([leaf[:items] for leaf in data]).digest}


def difference(stored: Manifest, current: Manifest, program: Program) -> str | None:
    """The part in which a stored study certainly differs from this one, or None."""
    if stored.get("key") != current["key"]:
        return "key"
    if stored.get("tag") not in (None, current["tag"]):
        return f"tag ({stored['tag']!r})"
    earlier = stored.get("data")
    if earlier != current["data"] and not (earlier and earlier == _describe_data(program.data, earlier["items"])):
        return "data set"  # items may be appended, but those that were there must be unchanged
    lost = [leaf for leaf in stored["leaves"] if leaf not in current["leaves"]]
    new = [leaf for leaf in current["leaves"] if leaf not in stored["leaves"] and not is_gained(leaf)]
    return "trial, whose results have other names, types or shapes" if lost or new else None


def same_setup(stored: Manifest, current: Manifest) -> bool:
    """Whether the same software on the same machine wrote the checkpoint."""
    return all(stored.get(name) == current[name] for name in ("tracer", "machine"))


def replay_count(results: list[np.ndarray], stored: int) -> int:
    """How many of the stored trials to run again."""
    first = np.hstack([as_rows(values[: min(stored, _REPLAYED)]) for values in results])
    are_distinct = len({row.tobytes() for row in first}) == len(first)
    return _REPLAYED if are_distinct else max(_REPLAYED, int(_REPLAYED_SHARE * stored))


def agreement(fresh: list[np.ndarray], stored: list[np.ndarray], leaves: list[Leaf]) -> Agreement:
    """Compare replayed trials with stored ones. A trial agrees if all of its numbers do."""
    pairs = list(zip(fresh, stored, map(is_gained, leaves), strict=True))
    shares = (np.all([_agree(*pair, error) for pair in pairs], axis=0).mean() for error in (_EXACT, _NEAR))
    return Agreement(*map(float, shares))


def _agree(fresh: np.ndarray, stored: np.ndarray, may_be_absent: bool, error: float) -> np.ndarray:
    """For each trial, whether one leaf agrees. Integers and booleans must be equal."""
    is_absent = may_be_absent & (as_rows(stored) == 0xFF).all(axis=1)
    if stored.dtype.kind in "iub":
        return is_absent | (as_rows(fresh) == as_rows(stored)).all(axis=1)
    a, b = (values.astype(complex).reshape(len(fresh), -1) for values in (fresh, stored))
    scale = np.median(np.abs(b[np.isfinite(b)])) if np.isfinite(b).any() else 0.0
    return is_absent | np.isclose(a, b, error, error * scale, equal_nan=True).all(axis=1)
