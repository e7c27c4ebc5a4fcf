"""A delay that follows the beats."""

import jax
import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax import methods
from tests.catalogue import METHODS
from tests.oracles import correlation

SAMPLES = 1500
RNG = np.random.default_rng(0)
BEATS = np.cumsum(60 * (1 + 0.06 * RNG.normal(size=25))) - 50
PULSES = np.exp(-0.5 * ((np.arange(SAMPLES) - BEATS[:, None]) / 1.5) ** 2).sum(axis=0)
X = RNG.normal(size=(3, 3)) @ [
    PULSES,
    np.convolve(RNG.normal(size=SAMPLES), np.ones(5), "same"),
    np.sin(np.arange(SAMPLES) / 10.5) + 0.3 * RNG.normal(size=SAMPLES),
]


def test_each_sample_is_paired_with_the_same_phase_of_the_beat_before():
    time = np.arange(SAMPLES, dtype=np.float32)
    lag = fj.Lag(fj.delays_from_beats(np.append(BEATS[::-1], -1), SAMPLES), SAMPLES)
    inside = (time > BEATS[1] + 1) & (time < BEATS[-1] - 1)
    np.testing.assert_allclose(
        np.asarray(lag.delayed(time))[inside], np.interp(time, BEATS[1:], BEATS[:-1])[inside], atol=1e-3
    )
    assert lag.mean(time) == pytest.approx(time[inside].mean(), abs=1)


@pytest.mark.parametrize("name", [name for name, one in METHODS.items() if one.needs_tau and name != "wold"])
@pytest.mark.slow
def test_every_method_takes_it(name):
    method, start = METHODS[name], np.asarray(fj.whiten(X).signals) @ PULSES
    given = {"reference": PULSES if method.needs_reference else None, "init": start / np.linalg.norm(start) + 0.2}
    assert correlation(fj.extract(X, method, fj.delays_from_beats(BEATS, SAMPLES), **given).source, PULSES) > 0.95


@pytest.mark.slow
def test_it_finds_what_a_fixed_delay_misses():
    tau = fj.delays_from_beats(BEATS, SAMPLES)
    parts, grid = (
        fj.separate(X, methods.periodic_components(), tau),
        fj.sweep(X, methods.autocorrelation(), tau, starts=3),
    )
    assert max(correlation(source, PULSES) for source in parts.sources) > 0.999
    assert correlation(np.asarray(grid.best().filter) @ X, PULSES) > 0.999
    assert correlation(fj.extract(X, methods.autocorrelation(), 60).source, PULSES) < 0.9


def test_under_vmap_and_grad(float64):
    def run(beats):
        return fj.extract(X, methods.autocorrelation(), fj.delays_from_beats(beats, SAMPLES), tol=1e-14)

    direction, too_few = RNG.normal(size=25), np.where(np.arange(25) < 2, BEATS, -1)
    ends = jax.jit(jax.vmap(run))(np.stack([BEATS + 1e-6 * direction, BEATS - 1e-6 * direction, too_few]))
    slope = jax.jit(jax.grad(lambda beats: run(beats).filter[0]))(BEATS) @ direction
    assert slope == pytest.approx(float(ends.filter[0, 0] - ends.filter[1, 0]) / 2e-6, rel=1e-4)
    assert ends.status.tolist() == [0, 0, fj.Status.BAD_DELAY]
    with pytest.raises(ValueError, match="three"):
        fj.delays_from_beats(too_few, SAMPLES)
