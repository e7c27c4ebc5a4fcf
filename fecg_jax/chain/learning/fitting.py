"""Fit the judge's two networks to labelled rhythms: first how sure a beat is, then whose rhythm it is."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from ...core.arrays import dot
from ...runtime.tracing import lenient
from ..shapes import Scalar
from ..signal.statistics import TINY, weighted_mean
from .features import Features
from .model import SUREST, Network, Weights, beat_odds, in_columns, is_flanked, summary

_FOUND_SHARE = 0.15  # of a rhythm's beats that must be true, beyond chance, for it to teach how sure a beat is
_CHANCE = 0.25  # the share of beats at random times that lie within 50 ms of a true one
_TRUE_RHYTHM = 0.4, 0.8  # the precision of its sure beats at which a rhythm is no fetus's, and at which it wholly is
_BATCH = 512
_HIDDEN = 24
_SHIFT_PRIOR, _NEWTON_STEPS = 5.0, 10
_LEAST_SUPPORT, _ONE_IN = 20.0, 8  # of the rhythms whose beats' log-odds add up to less, only so many are learnt from


class Examples(NamedTuple):
    """Tracked rhythms, on a leading axis, with which of their beats are true."""

    features: Features
    true: Bool[Array, "rhythms slots"]


class Schedule(NamedTuple):
    """How to fit.

    Attributes:
        steps, rate: of Adam, whose rate falls to zero.
        jitter: noise on the features, in their own standard deviations, so that no woman is known by her figures.
        decay: the weight of the squared distance from the start if ``anchored``, and otherwise from zero.
    """

    steps: int
    rate: float
    jitter: float
    decay: float
    anchored: bool


def initial(key: PRNGKeyArray, examples: Examples) -> Weights:
    """Random weights."""
    one = jax.tree.map(lambda leaf: leaf[0], examples.features)

    def network(key: PRNGKeyArray, features: int) -> Network:
        inner, outer = jax.random.split(key)
        first = jax.random.normal(inner, (features, _HIDDEN)) / features**0.5
        return Network(first, jnp.zeros(_HIDDEN), jax.random.normal(outer, (_HIDDEN,)) / _HIDDEN, jnp.zeros(()))

    counts = len(one.local), len(jax.eval_shape(lenient(summary), one, jnp.zeros(one.real.shape)))
    beat, fetus = map(network, jax.random.split(key), counts)
    return Weights(beat, fetus, jnp.zeros(()))


@partial(jax.jit, static_argnums=(3, 4))
@lenient
def fit(key: PRNGKeyArray, start: Weights, examples: Examples, beat_plan: Schedule, fetus_plan: Schedule) -> Weights:
    """The weights that best predict the labels."""
    features, true = examples
    beat_key, fetus_key = jax.random.split(key)
    teaches = features.real & (weighted_mean(true, features.real) > _CHANCE + _FOUND_SHARE)[:, None]
    rows = jnp.where(features.real[..., None], in_columns(features.local), 0).reshape(true.size, -1)
    beat = _fit(beat_key, start.beat, rows, true.ravel().astype(float), teaches.ravel(), beat_plan)

    odds = jax.lax.map(partial(beat_odds, beat), features, batch_size=_BATCH)
    precision = weighted_mean(true, jax.nn.sigmoid(odds) ** 2 * features.real)
    is_fetus = jnp.clip((precision - _TRUE_RHYTHM[0]) / (_TRUE_RHYTHM[1] - _TRUE_RHYTHM[0]), 0, 1)
    summaries = in_columns(jax.vmap(summary)(features, odds))
    support = jnp.sum(jnp.clip(odds, 0, SUREST) * features.real, axis=1)
    in_question = (support > _LEAST_SUPPORT) | (features.real.any(axis=1) & (jnp.arange(len(true)) % _ONE_IN == 0))
    fetus = _fit(fetus_key, start.fetus, summaries, is_fetus, in_question, fetus_plan)

    accepted = features.real & (odds > 0) & ((fetus(summaries) > 0) & (support > _LEAST_SUPPORT))[:, None]
    return Weights(beat, fetus, _fit_shift(start.flanked, odds, true, jax.vmap(is_flanked)(accepted)))


def _fit_shift(start: Scalar, odds: Array, true: Array, usable: Array) -> Scalar:
    """The constant that, added to the usable log-odds, best predicts the labels. Few labels leave it near its start."""

    def loss(shift: Scalar) -> Scalar:
        errors = optax.sigmoid_binary_cross_entropy(odds + shift, true.astype(float))
        return jnp.sum(errors * usable) + _SHIFT_PRIOR * (shift - start) ** 2

    def newton_step(_: Array, shift: Scalar) -> Scalar:
        return shift - jnp.clip(jax.grad(loss)(shift) / jax.hessian(loss)(shift), -1, 1)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.asarray(start, float))


def _fit(
    key: PRNGKeyArray,
    start: Network,
    rows: Float[Array, "rows features"],
    labels: Float[Array, " rows"],
    usable: Bool[Array, " rows"],
    plan: Schedule,
) -> Network:
    """Minimise the cross-entropy on random batches of the usable rows, which are centred meanwhile.

    From nothing they are scaled too. A few recordings say too little of the features' spread for that.
    """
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
        seen = rows[batch] - centre + plan.jitter * spread * jax.random.normal(noise, (_BATCH, rows.shape[1]))
        distance = sum(jnp.sum((leaf - fixed) ** 2) for leaf, fixed in zip(network, anchor, strict=True))
        return (
            optax.sigmoid_binary_cross_entropy(network(seen / scale), labels[batch]).mean() * (count > 0)
            + plan.decay * distance
        )

    def step(state: tuple[Network, optax.OptState], key: PRNGKeyArray) -> tuple[tuple[Network, optax.OptState], None]:
        updates, moments = optimiser.update(jax.grad(loss)(state[0], key), state[1])
        return (jax.tree.map(jnp.add, state[0], updates), moments), None

    last = jax.lax.scan(step, (first, optimiser.init(first)), jax.random.split(key, plan.steps))[0][0]
    return last._replace(inner=last.inner / scale[:, None], bias=last.bias - dot(centre / scale, last.inner))
