"""Fit the judge to labelled rhythms: first the beat classifier, and then the rhythm classifier."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from ..._runtime.tracing import lenient
from ...bse.core.arrays import dot
from ..rhythm.beats import EMPTY
from ..rhythm.timing import SUDDEN
from ..settings import DEFAULTS
from ..shapes import BeatMask, PerBeat, Scalar
from ..signal.statistics import TINY, weighted_mean
from ..steps.judge import sure_stretches
from .features import Features
from .model import MAX_LOG_ODDS, Network, Weights, beat_odds, in_columns, is_flanked, summary

# A rhythm trains the beat classifier only if its fraction of true beats exceeds chance by this much.
_FOUND_SHARE = 0.15
_CHANCE = 0.25  # This fraction of beats at random times lie within 50 ms of a true beat.
# A rhythm's label rises from 0 (not fetal) to 1 (fetal) as the precision of its confident beats rises through this
# range.
_TRUE_RHYTHM = 0.4, 0.8
_BATCH = 512
_HIDDEN = 48
# For fitting `Weights.flanked`: the penalty on its squared change, and the number of Newton steps.
_SHIFT_PRIOR, _NEWTON_STEPS = 5.0, 10
# Among the rhythms whose beats' log-odds add up to less than 20, only one in 8 trains the rhythm classifier.
_LEAST_SUPPORT, _ONE_IN = 20.0, 8


class Examples(NamedTuple):
    """Tracked rhythms, stacked on a leading axis, with a label that says whether each beat is true."""

    features: Features
    true: Bool[Array, "rhythms slots"]


class Rows(NamedTuple):
    """A classifier's training set: its inputs, their labels from 0 to 1, and which of them to use."""

    inputs: Float[Array, "rows features"]
    labels: Float[Array, " rows"]
    usable: Bool[Array, " rows"]


class Schedule(NamedTuple):
    """The hyperparameters for fitting one classifier.

    Attributes:
        steps: the number of Adam steps.
        rate: the initial learning rate, which decays to zero.
        jitter: the noise added to the features, in their standard deviations, so that subjects cannot be memorised.
        decay: the weight of the L2 penalty.
        anchored: whether that penalty is on the distance from the initial weights, instead of from zero.
    """

    steps: int
    rate: float
    jitter: float
    decay: float
    anchored: bool


def feature_names(examples: Examples) -> dict[str, list[str]]:
    """The inputs of each classifier, in the order of its rows."""
    example = jax.tree.map(lambda leaf: leaf[0], examples.features)
    summarised = jax.eval_shape(lenient(summary), example, jnp.zeros(example.real.shape))
    return {"beat": sorted(example.local), "fetus": sorted(summarised)}


def initial(key: PRNGKeyArray, examples: Examples) -> Weights:
    """Draw random initial weights."""

    def network(key: PRNGKeyArray, features: int) -> Network:
        inner, outer = jax.random.split(key)
        first = jax.random.normal(inner, (features, _HIDDEN)) / features**0.5
        return Network(first, jnp.zeros(_HIDDEN), jax.random.normal(outer, (_HIDDEN,)) / _HIDDEN, jnp.zeros(()))

    beat, fetus = map(network, jax.random.split(key), map(len, feature_names(examples).values()))
    return Weights(beat, fetus, jnp.zeros(()))


@partial(jax.jit, static_argnums=(3, 4))
@lenient
def fit(key: PRNGKeyArray, start: Weights, examples: Examples, beat_plan: Schedule, fetus_plan: Schedule) -> Weights:
    """Fit both classifiers to the labels, beginning with the weights `start`."""
    features, true = examples
    beat_key, fetus_key = jax.random.split(key)
    trainable = features.real & (weighted_mean(true, features.real) > _CHANCE + _FOUND_SHARE)[:, None]
    inputs = jnp.where(features.real[..., None], in_columns(features.local), 0).reshape(true.size, -1)
    beat = fit_network(beat_key, start.beat, Rows(inputs, true.ravel().astype(float), trainable.ravel()), beat_plan)
    rhythms, odds = rhythm_rows(beat, examples)
    fetus = fit_network(fetus_key, start.fetus, rhythms, fetus_plan)

    # The confidence assumes a fetal rhythm, and the shift matters only for beats that are not sure already.
    # It is fitted on regular rhythms, because arrhythmias are far more common in training than in real recordings.
    accepted = jax.lax.map(lambda one: _in_sure_stretches(*one), (features.real, odds)) & (rhythms.labels == 1)[:, None]
    is_regular = ~jnp.any(accepted & (features.local["change"] > jnp.log(SUDDEN)), axis=1, keepdims=True)
    doubtful = jax.vmap(is_flanked)(accepted) & (odds < MAX_LOG_ODDS) & is_regular
    return Weights(beat, fetus, _fit_shift(start.flanked, odds, true, doubtful))


def rhythm_rows(beat: Network, examples: Examples) -> tuple[Rows, Float[Array, "rhythms slots"]]:
    """The rhythm classifier's training set, given the beat classifier. Also return the log-odds of the beats."""
    features, true = examples
    odds = jax.lax.map(partial(beat_odds, beat), features, batch_size=_BATCH)
    precision = weighted_mean(true, jax.nn.sigmoid(odds) ** 2 * features.real)
    is_fetus = jnp.clip((precision - _TRUE_RHYTHM[0]) / (_TRUE_RHYTHM[1] - _TRUE_RHYTHM[0]), 0, 1)
    support = jnp.sum(jnp.clip(odds, 0, MAX_LOG_ODDS) * features.real, axis=1)
    selected = (support > _LEAST_SUPPORT) | (features.real.any(axis=1) & (jnp.arange(len(true)) % _ONE_IN == 0))
    return Rows(in_columns(jax.vmap(summary)(features, odds)), is_fetus, selected), odds


def _in_sure_stretches(real: BeatMask, odds: PerBeat) -> BeatMask:
    """The beats that the judge would accept in a rhythm with no breaks. The examples do not keep the times."""
    steady = jnp.where(real, DEFAULTS.fetal.usual[0] * jnp.arange(len(real)), EMPTY)
    return sure_stretches(steady, jax.nn.sigmoid(odds) * real, DEFAULTS)


def _cross_entropy(odds: Array, labels: Array) -> Array:
    return jax.nn.softplus(odds) - labels * odds


def _fit_shift(start: Scalar, odds: Array, true: Array, usable: Array) -> Scalar:
    """The constant that, added to the usable log-odds, best predicts the labels. Few labels leave it near its start."""

    def loss(shift: Scalar) -> Scalar:
        errors = _cross_entropy(odds + shift, true.astype(float))
        return jnp.sum(errors * usable) + _SHIFT_PRIOR * (shift - start) ** 2

    def newton_step(_: Array, shift: Scalar) -> Scalar:
        return shift - jnp.clip(jax.grad(loss)(shift) / jax.hessian(loss)(shift), -1, 1)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.asarray(start, float))


def fit_network(key: PRNGKeyArray, start: Network, training_set: Rows, plan: Schedule) -> Network:
    """Minimise the cross-entropy on random batches of the usable rows. The features are centred during the fit.

    Unless the plan is anchored, they are also scaled. An anchored fit has too few recordings to estimate their spread.
    """
    import optax  # here, because only training needs it

    rows, labels, usable = training_set
    count, places = usable.sum(), jnp.nonzero(usable, size=len(usable))[0]
    centre = weighted_mean(rows.T, usable)
    spread = jnp.sqrt(weighted_mean((rows - centre).T ** 2, usable) + TINY)
    scale = jnp.ones_like(spread) if plan.anchored else spread
    first = start._replace(bias=start.bias + dot(centre, start.inner)) if plan.anchored else start
    anchor = jax.tree.map(lambda leaf: leaf * plan.anchored, first)
    optimiser = optax.adam(optax.cosine_decay_schedule(plan.rate, plan.steps))

    def loss(network: Network, key: PRNGKeyArray) -> Array:
        which, noise = jax.random.split(key)
        batch = places[jax.random.randint(which, (_BATCH,), 0, count)]
        noisy = rows[batch] - centre + plan.jitter * spread * jax.random.normal(noise, (_BATCH, rows.shape[1]))
        distance = sum(jnp.sum((leaf - fixed) ** 2) for leaf, fixed in zip(network, anchor, strict=True))
        return _cross_entropy(network(noisy / scale), labels[batch]).mean() * (count > 0) + plan.decay * distance

    def step(state: tuple[Network, optax.OptState], key: PRNGKeyArray) -> tuple[tuple[Network, optax.OptState], None]:
        updates, moments = optimiser.update(jax.grad(loss)(state[0], key), state[1])
        return (jax.tree.map(jnp.add, state[0], updates), moments), None

    last = jax.lax.scan(step, (first, optimiser.init(first)), jax.random.split(key, plan.steps))[0][0]
    return last._replace(inner=last.inner / scale[:, None], bias=last.bias - dot(centre / scale, last.inner))
