"""The judge's two classifiers. Each is a neural network with one hidden layer.

The beat classifier gives the probability that a beat is true, assuming that the rhythm is fetal. It sees the beat and
its neighbours. The rhythm classifier gives the probability that the rhythm is fetal. It sees a summary of the confident
beats, however many there are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...bse.core.arrays import dot
from ..rhythm.timing import of_next, of_previous
from ..shapes import BeatMask, PerBeat, Scalar
from ..signal.statistics import weighted_mean
from .features import Features

MAX_LOG_ODDS = 5.0  # One beat contributes at most these log-odds, so that a few beats cannot prove a rhythm.
# The count of confident beats is capped here, at about one minute. More beats do not make a rhythm more likely to be
# fetal.
_MOST_BEATS = 150.0


class Network(NamedTuple):
    """Maps features to log-odds through one hidden layer."""

    inner: Float[Array, "features hidden"]
    bias: Float[Array, " hidden"]
    outer: Float[Array, " hidden"]
    offset: Scalar

    def __call__(self, features: Float[Array, "*rows features"]) -> Float[Array, "*rows"]:
        inner, bias, outer, offset = (jnp.asarray(leaf, features.dtype) for leaf in self)
        return dot(jax.nn.relu(dot(features, inner) + bias), outer) + offset


class Weights(NamedTuple):
    """Everything that the judge learns.

    Attributes:
        beat: the beat classifier.
        fetus: the rhythm classifier.
        flanked: the log-odds that an accepted beat gains when both its neighbours are accepted too. It calibrates the
            reported confidence, and has no effect on which beats are accepted.
    """

    beat: Network
    fetus: Network
    flanked: Scalar


def in_columns(named: dict[str, Array]) -> Array:
    """Stack features on the last axis, sorted by name."""
    return jnp.stack([named[name] for name in sorted(named)], axis=-1)


def beat_odds(network: Network, features: Features) -> PerBeat:
    """The log-odds that each beat is true, given that the rhythm is fetal."""
    return network(jnp.where(features.real[:, None], in_columns(features.local), 0))


def summary(features: Features, odds: PerBeat) -> dict[str, Scalar]:
    """The rhythm classifier's inputs: the mean traits of the confident beats, their count, and the overall features."""
    sure = jax.nn.sigmoid(odds) ** 2 * features.real
    traits = weighted_mean(jnp.where(features.real, in_columns(features.traits).T, 0), sure)
    return {
        **dict(zip(sorted(features.traits), traits, strict=True)),
        **features.overall,
        "confident beats": jnp.log(jnp.clip(sure.sum(), 1, _MOST_BEATS)),
        "confident share": weighted_mean(sure, features.real),
        "mean log-odds": weighted_mean(jnp.clip(odds, -MAX_LOG_ODDS, MAX_LOG_ODDS), sure) / MAX_LOG_ODDS,
    }


def fetus_odds(network: Network, features: Features, odds: PerBeat) -> Scalar:
    """The log-odds that the confident beats are fetal."""
    return network(in_columns(summary(features, odds)))


def is_flanked(accepted: BeatMask) -> BeatMask:
    """The accepted beats whose two neighbours are accepted too."""
    return of_previous(accepted) & accepted & of_next(accepted)
