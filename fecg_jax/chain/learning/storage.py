"""Read and write a judge's weights. The file is a versioned `.npz` of plain arrays, with no pickle."""

from functools import cache
from importlib.resources import as_file, files
from io import BytesIO
from os import PathLike
from pathlib import Path

import jax
import numpy as np
from jax.typing import ArrayLike

from ..._runtime.files import atomic_write
from .model import Network, Weights

FORMAT, VERSION = "fecg-jax judge", 2
SHIPPED = "judge.npz"
# For each version of the file, the number of inputs of each classifier.
_FEATURES = {1: {"beat": 29, "fetus": 31}, 2: {"beat": 29, "fetus": 34}}
# Version 2 inserts the features "frequency", "likeness to hers" and "midway" before these rows of version 1.
_ADDED_IN_2 = [3, 11, 13]
_FLANKED_IN_1 = 1.5  # Version 1 did not store `Weights.flanked`, and used these log-odds.


def save(weights: Weights, path: str | PathLike[str]) -> None:
    """Write the weights in the current version."""
    arrays = {f"{name}_{field}": leaf for name in _FEATURES[VERSION] for field, leaf in _fields(weights, name).items()}
    stored = {name: np.asarray(leaf, np.float32) for name, leaf in (arrays | {"flanked": weights.flanked}).items()}
    with atomic_write(Path(path)) as file:
        np.savez(file, allow_pickle=False, format=FORMAT, version=VERSION, **stored)


def _fields(weights: Weights, classifier: str) -> dict[str, ArrayLike]:
    return dict(getattr(weights, classifier)._asdict())


def load(path: str | PathLike[str]) -> Weights:
    """Read the weights that `save` wrote, in this or an earlier version.

    A judge of version 1 gets zero weights for the features that were added since, so it ignores them.
    """
    stored = _arrays_in(path)
    version = stored["version"].item() if "version" in stored and stored["version"].shape == () else None
    if str(stored.get("format")) != FORMAT or type(version) is not int or version < 1:
        raise ValueError(f"{path} is not a judge that save_judge wrote")
    if version > VERSION:
        raise ValueError(f"{path} is a judge of version {version}, and this reads up to {VERSION}; upgrade fecg-jax")
    if version == 1:
        stored["flanked"] = np.array(_FLANKED_IN_1, np.float32)
    for name, shape in _expected_shapes(stored, _FEATURES[version]).items():
        if name not in stored:
            raise ValueError(f"{path} is a damaged judge: it lacks {name}")
        if stored[name].shape != shape or stored[name].dtype.kind != "f" or not np.isfinite(stored[name]).all():
            raise ValueError(f"{path} is a damaged judge: its weights do not fit together, or are not finite numbers")
    if version == 1:
        stored["fetus_inner"] = np.insert(stored["fetus_inner"], _ADDED_IN_2, 0, axis=0)
    beat, fetus = (Network._make(stored[f"{name}_{field}"] for field in Network._fields) for name in _FEATURES[VERSION])
    return Weights._make((beat, fetus, stored["flanked"]))


def _arrays_in(path: str | PathLike[str]) -> dict[str, np.ndarray]:
    content = BytesIO(Path(path).read_bytes())  # a file that cannot be read raises its own OSError
    try:
        with np.lib.npyio.NpzFile(content, allow_pickle=False) as archive:
            return {name: np.asarray(array) for name, array in archive.items()}
    except Exception as error:  # zipfile, zlib and NumPy's header parser raise many kinds of error for damage
        raise ValueError(f"{path} is not a judge that save_judge wrote, or it is damaged: {error}") from error


def _expected_shapes(stored: dict[str, np.ndarray], features: dict[str, int]) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {"flanked": ()}
    for name, count in features.items():
        hidden = np.size(stored.get(f"{name}_bias", ()))
        shapes |= {f"{name}_bias": (hidden,), f"{name}_inner": (count, hidden)}
        shapes |= {f"{name}_outer": (hidden,), f"{name}_offset": ()}
    return shapes


@cache
def shipped() -> Weights:
    """The weights that come with the package. `python -m training` makes them."""
    with as_file(files(__package__) / SHIPPED) as path:
        weights = load(path)
    for leaf in jax.tree.leaves(weights):
        leaf.flags.writeable = False  # every chain shares them
    return weights
