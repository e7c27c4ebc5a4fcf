"""Read and write a judge's weights. The file is a versioned `.npz` of plain arrays, with no pickle.

It names the feature of each row of weights, so that it still loads after features have been added or dropped.
"""

from functools import cache
from importlib.resources import as_file, files
from io import BytesIO
from os import PathLike
from pathlib import Path

import jax
import numpy as np

from ..._runtime.files import atomic_write
from .model import Network, Weights

FORMAT, VERSION = "fecg-jax judge", 3
SHIPPED = "judge.npz"
Names = dict[str, list[str]]  # the features of each classifier, in the order of its rows
_CLASSIFIERS = "beat", "fetus"
# The features that a stored judge may have but the package does not compute, each with the typical value to hold it at.
_DROPPED = {"measured": 1.0, "phase agreement 3": 0.063}

# Versions 1 and 2 stored no names, and version 1 had fewer features and no `Weights.flanked`.
_NAMES_IN_2 = {
    "beat": """change, correlation, correlation after, correlation before, correlation just after,
        correlation just before, height, interval, last unexplained change, locking, measured, next off the rate,
        next unexplained change, off the rate, on maternal QRS, rival, size, snr, snr after, snr before, snr just after,
        snr just before, unexplained change, unexplained change after, unexplained change before,
        unexplained change just after, unexplained change just before, usual height, usual snr""",
    "fetus": """change, correlation, duration, frequency, height in the leads, height over maternal,
        maternal irregularity, maternal odd beats, maternal snr, maternal width, interval, leads, likeness to maternal,
        locking, loop, midway, on maternal QRS, phase agreement 1, phase agreement 2, phase agreement 3,
        rate over maternal, rival, second lead, sharpness, slopes outside, slow waves, snr, spread of heights,
        confident beats, confident share, mean log-odds, unexplained change, wander, width""",
}
_ADDED_IN_2, _FLANKED_IN_1 = ("frequency", "likeness to maternal", "midway"), 1.5


def save(weights: Weights, path: str | PathLike[str], names: Names | None = None) -> None:
    """Write the weights in the current version. By default their features are those of the package's judge."""
    arrays = {"flanked": np.asarray(weights.flanked, np.float32)}
    for classifier, features in (names or _shipped()[1]).items():
        fields = getattr(weights, classifier)._asdict()
        arrays |= {f"{classifier}_{field}": np.asarray(leaf, np.float32) for field, leaf in fields.items()}
        arrays[f"{classifier}_features"] = np.array(features)
    with atomic_write(Path(path)) as file:
        np.savez(file, allow_pickle=False, format=FORMAT, version=VERSION, **arrays)


def load(path: str | PathLike[str]) -> Weights:
    """Read the weights that `save` wrote, in this or an earlier version, for the features that the package computes."""
    (weights, stored), wanted = _read(path), _shipped()[1]
    if unknown := {name for one in _CLASSIFIERS for name in stored[one] if name not in (*wanted[one], *_DROPPED)}:
        raise ValueError(
            f"{path} is a judge with features that this release lacks, {sorted(unknown)}; upgrade fecg-jax"
        )
    beat, fetus = (_with_rows(getattr(weights, one), stored[one], wanted[one]) for one in _CLASSIFIERS)
    return weights._replace(beat=beat, fetus=fetus)


def _with_rows(network: Network, stored: list[str], wanted: list[str]) -> Network:
    """A new feature gets zero weights, and a dropped one joins the bias."""
    rows = dict(zip(stored, np.asarray(network.inner), strict=True))
    inner = np.stack([rows.get(name, np.zeros_like(network.bias)) for name in wanted])
    bias = sum((_DROPPED[name] * rows[name] for name in stored if name not in wanted), np.asarray(network.bias))
    return Network._make((inner, bias, network.outer, network.offset))


def _read(path: str | PathLike[str]) -> tuple[Weights, Names]:
    stored = _arrays_in(path)
    version = stored["version"].item() if "version" in stored and stored["version"].shape == () else None
    if str(stored.get("format")) != FORMAT or type(version) is not int or version < 1:
        raise ValueError(f"{path} is not a judge that save_judge wrote")
    if version > VERSION:
        raise ValueError(f"{path} is a judge of version {version}, and this reads up to {VERSION}; upgrade fecg-jax")
    if version == 1:
        stored["flanked"] = np.array(_FLANKED_IN_1, np.float32)
    for classifier, text in _NAMES_IN_2.items() if version < 3 else ():
        features = [name for name in map(str.strip, text.split(",")) if version == 2 or name not in _ADDED_IN_2]
        stored[f"{classifier}_features"] = np.array(features)
    names = {one: list(map(str, np.ravel(stored.get(f"{one}_features", ())))) for one in _CLASSIFIERS}
    for name, shape in _expected_shapes(stored, names).items():
        if name not in stored:
            raise ValueError(f"{path} is a damaged judge: it lacks {name}")
        if stored[name].shape != shape or stored[name].dtype.kind != "f" or not np.isfinite(stored[name]).all():
            raise ValueError(f"{path} is a damaged judge: its weights do not fit together, or are not finite numbers")
    beat, fetus = (Network._make(stored[f"{name}_{field}"] for field in Network._fields) for name in _CLASSIFIERS)
    return Weights._make((beat, fetus, stored["flanked"])), names


def _arrays_in(path: str | PathLike[str]) -> dict[str, np.ndarray]:
    content = BytesIO(Path(path).read_bytes())  # a file that cannot be read raises its own OSError
    try:
        with np.lib.npyio.NpzFile(content, allow_pickle=False) as archive:
            return {name: np.asarray(array) for name, array in archive.items()}
    except Exception as error:  # zipfile, zlib and NumPy's header parser raise many kinds of error for damage
        raise ValueError(f"{path} is not a judge that save_judge wrote, or it is damaged: {error}") from error


def _expected_shapes(stored: dict[str, np.ndarray], names: Names) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {"flanked": ()}
    for name, features in names.items():
        hidden = np.size(stored.get(f"{name}_bias", ()))
        shapes |= {f"{name}_bias": (hidden,), f"{name}_inner": (len(features), hidden)}
        shapes |= {f"{name}_outer": (hidden,), f"{name}_offset": ()}
    return shapes


def shipped() -> Weights:
    """The weights that come with the package. `python -m training` makes them."""
    return _shipped()[0]


@cache
def _shipped() -> tuple[Weights, Names]:
    with as_file(files(__package__) / SHIPPED) as path:
        weights, names = _read(path)
    for leaf in jax.tree.leaves(weights):
        leaf.flags.writeable = False  # every chain shares them
    return weights, names
