"""The tracker against the enumeration of every path."""

import itertools

import jax
import numpy as np
import pytest

import fecg_jax as fj

HEART = fj.pipeline.Settings().fetal


def score(evidence, beats):
    """Of one unbroken path, with the documented prior."""
    logs = np.log(np.diff(beats) / 250)
    unusual = np.maximum(np.maximum(np.log(HEART.usual[0]) - logs, logs - np.log(HEART.usual[1])), 0)
    changes = np.minimum(np.abs(np.diff(logs)) / HEART.steadiness, HEART.surprise)
    return np.sum(evidence[list(beats)] + 1) - 3 * np.sum(unusual**2) - changes.sum() - 12


def with_any_breaks(evidence, beats):
    """The scores of all the ways to cut the beats into stretches."""
    for count in range(len(beats)):
        for cuts in itertools.combinations(range(1, len(beats)), count):
            yield sum(score(evidence, stretch) for stretch in np.split(np.array(beats), cuts))


@pytest.mark.parametrize("seed", range(4))
def test_the_best_path_and_the_likelihood(seed):
    rng, evidence = np.random.default_rng(seed), np.full(330, -60.0)
    peaks = np.arange(7) * 50 + rng.integers(2, 8, 7)
    evidence[peaks] = rng.uniform(2, 6, 7)
    paths = [path for count in range(1, 8) for path in itertools.combinations(peaks, count)]
    scores = np.array([score(evidence, path) for path in paths])
    best = paths[scores.argmax()]
    np.testing.assert_allclose(fj.pipeline.track(evidence) * 250, best, atol=0.01)
    likelihood = fj.pipeline.log_likelihood(evidence, np.append(best, -1) / 250)
    everything = 1 + sum(np.exp(one) for path in paths for one in with_any_breaks(evidence, path))
    assert likelihood == pytest.approx(scores.max() - np.log(everything), abs=0.002)


def test_a_rhythm_breaks_off_and_starts_again():
    evidence, beats = np.full(5000, -30.0), np.concatenate([np.arange(50, 1500, 107), np.arange(3003, 4900, 90)])
    evidence[beats] = 6
    np.testing.assert_allclose(fj.pipeline.track(evidence) * 250, beats, atol=0.01)
    assert fj.pipeline.log_likelihood(evidence, beats / 250) > -0.5
    slopes = np.asarray(jax.grad(fj.pipeline.log_likelihood)(evidence, np.delete(beats, 5) / 250))
    assert slopes[beats[5]] == pytest.approx(-1, abs=0.01)
