"""The judge's two questions, each put to a network with one hidden layer, and the file that holds their weights.

How sure is this beat, if the rhythm is a fetus's? That is read from the beat and its neighbours. And is the rhythm a
fetus's? That is read from the sure beats together, however many or few they are.
"""

import zipfile
from functools import cache
from importlib.resources import as_file, files
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...core.arrays import dot
from ...runtime.files import atomic_write
from ..shapes import PerBeat, Scalar
from ..signal.statistics import weighted_mean
from .features import Features

FORMAT, VERSION = "fecg-jax judge", 1
SHIPPED = "judge.npz"
SUREST = 5.0  # log-odds; no beat counts for more, so that a few cannot prove a rhythm
_MOST_BEATS = 150.0  # sure ones, about a minute's; more do not make a rhythm more surely a fetus's


class Network(NamedTuple):
    """Features to log-odds, through one hidden layer."""

    inner: Float[Array, "features hidden"]
    bias: Float[Array, " hidden"]
    outer: Float[Array, " hidden"]
    offset: Scalar

    def __call__(self, features: Float[Array, "*rows features"]) -> Float[Array, "*rows"]:
        inner, bias, outer, offset = (jnp.asarray(leaf, features.dtype) for leaf in self)
        return dot(jax.nn.relu(dot(features, inner) + bias), outer) + offset


class Weights(NamedTuple):
    """The network for each question."""

    beat: Network
    fetus: Network


def in_columns(named: dict[str, Array]) -> Array:
    """Features on the last axis, in the order of their names."""
    return jnp.stack([named[name] for name in sorted(named)], axis=-1)


def beat_odds(network: Network, features: Features) -> PerBeat:
    """The log-odds that each beat is true, given that the rhythm is a fetus's."""
    return network(jnp.where(features.real[:, None], in_columns(features.local), 0))


def summary(features: Features, odds: PerBeat) -> dict[str, Scalar]:
    """What is asked of the whole rhythm: the traits of its sure beats, how many they are, and its overall features."""
    sure = jax.nn.sigmoid(odds) ** 2 * features.real
    traits = weighted_mean(jnp.where(features.real, in_columns(features.traits).T, 0), sure)
    return {
        **dict(zip(sorted(features.traits), traits, strict=True)),
        **features.overall,
        "sure beats": jnp.log(jnp.clip(sure.sum(), 1, _MOST_BEATS)),
        "sure share": weighted_mean(sure, features.real),
        "sureness": weighted_mean(jnp.clip(odds, -SUREST, SUREST), sure) / SUREST,
    }


def fetus_odds(network: Network, features: Features, odds: PerBeat) -> Scalar:
    """The log-odds that the sure beats are a fetus's."""
    return network(in_columns(summary(features, odds)))


def save(weights: Weights, path: str | PathLike[str]) -> None:
    """Write the weights as plain arrays."""
    arrays = {
        f"{question}_{name}": np.asarray(leaf, np.float32)
        for question, network in weights._asdict().items()
        for name, leaf in network._asdict().items()
    }
    with atomic_write(Path(path)) as file:
        np.savez(file, allow_pickle=False, format=FORMAT, version=VERSION, **arrays)


def load(path: str | PathLike[str]) -> Weights:
    """Read what `save` wrote."""
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            stored: dict[str, Any] = dict(archive)
    except (zipfile.BadZipFile, ValueError, EOFError) as error:
        raise ValueError(f"{path} is not a judge that save_judge wrote, or it is damaged: {error}") from error
    if str(stored.get("format")) != FORMAT or "version" not in stored:
        raise ValueError(f"{path} is not a judge that save_judge wrote")
    if not np.array_equal(stored["version"], VERSION):
        raise ValueError(
            f"{path} is a judge of version {stored['version']}, and this reads {VERSION}; upgrade fecg-jax"
        )
    try:
        weights = Weights(*(Network(*(stored[f"{one}_{name}"] for name in Network._fields)) for one in Weights._fields))
    except KeyError as error:
        raise ValueError(f"{path} is a damaged judge: it lacks {error}") from error
    for inner, bias, outer, offset in weights:
        fitting = inner.ndim == 2 and bias.shape == outer.shape == inner.shape[1:] and offset.shape == ()
        if not fitting or not all(
            leaf.dtype.kind == "f" and np.isfinite(leaf).all() for leaf in (inner, bias, outer, offset)
        ):
            raise ValueError(f"{path} is a damaged judge: its weights do not fit together, or are not finite numbers")
    return weights


@cache
def shipped() -> Weights:
    """The weights that come with the package. ``bench/train.py`` makes them."""
    with as_file(files(__package__) / SHIPPED) as path:
        weights = load(path)
    for leaf in jax.tree.leaves(weights):
        leaf.flags.writeable = False  # every chain shares them
    return weights
