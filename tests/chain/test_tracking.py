"""The tracker against the enumeration of every path."""

import itertools

import jax
import numpy as np
import pytest

import fecg_jax as fj

HEART = fj.steps.Settings().fetal


def score(evidence, beats):
    """Of one unbroken path, with the documented prior."""
    logs = np.log(np.diff(beats) / 250)
    unusual = np.maximum(np.maximum(np.log(HEART.usual[0]) - logs, logs - np.log(HEART.usual[1])), 0)
    changes = np.minimum(np.abs(np.diff(logs)) / HEART.steadiness, HEART.surprise)
    return np.sum(evidence[list(beats)] + 1) - np.minimum(3 * unusual**2, 2).sum() - changes.sum() - 12


def with_any_breaks(evidence, beats):
    """The scores of all the ways to cut the beats into stretches."""
    for count in range(len(beats)):
        for cuts in itertools.combinations(range(1, len(beats)), count):
            yield sum(score(evidence, stretch) for stretch in np.split(np.array(beats), cuts))


def tracked(evidence):
    times = np.asarray(fj.steps.track(evidence))
    return times[times >= 0]


@pytest.mark.parametrize("seed", range(4))
def test_the_best_path_and_the_likelihood(seed):
    rng, evidence = np.random.default_rng(seed), np.full(390, -60.0)
    peaks = np.arange(7) * 58 + rng.integers(2, 8, 7)  # at least four bins apart, so a path can break between any two
    evidence[peaks] = rng.uniform(2, 6, 7)
    paths = [path for count in range(1, 8) for path in itertools.combinations(peaks, count)]
    scores = np.array([score(evidence, path) for path in paths])
    best = paths[scores.argmax()]
    np.testing.assert_allclose(tracked(evidence) * 250, best, atol=0.01)
    likelihood = fj.steps.log_likelihood(evidence, np.append(best, -1) / 250)
    everything = 1 + sum(np.exp(one) for path in paths for one in with_any_breaks(evidence, path))
    assert likelihood == pytest.approx(scores.max() - np.log(everything), abs=0.002)


def test_a_rhythm_breaks_off_and_starts_again():
    evidence, beats = np.full(5000, -30.0), np.concatenate([np.arange(50, 1500, 107), np.arange(3003, 4900, 90)])
    evidence[beats] = 6
    np.testing.assert_allclose(tracked(evidence) * 250, beats, atol=0.01)
    assert fj.steps.log_likelihood(evidence, beats / 250) > -0.5
    slopes = np.asarray(jax.grad(fj.steps.log_likelihood)(evidence, np.delete(beats, 5) / 250))
    assert slopes[beats[5]] == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_tolerance_sums_over_the_paths_near_the_labels(seed):
    rng, evidence = np.random.default_rng(seed), np.full(330, -60.0)
    choices = [(50, 54), (154, 158), (258, 261)]  # each pair lies in two bins
    evidence[np.ravel(choices)] = rng.uniform(4, 8, 6)
    subsets = (
        path
        for count in (1, 2, 3)
        for some in itertools.combinations(choices, count)
        for path in itertools.product(*some)
    )
    everything = 1 + sum(np.exp(one) for path in subsets for one in with_any_breaks(evidence, path))
    near = sum(np.exp(one) for path in itertools.product(*choices) for one in with_any_breaks(evidence, path))
    labels = np.array([52.5, 156.2, 257.1, -1]) / 250
    assert fj.steps.log_likelihood(evidence, labels, tolerance=0.02) == pytest.approx(
        np.log(near / everything), abs=0.002
    )
    assert fj.steps.log_likelihood(evidence, labels) < -100


def test_labels_and_tolerances_in_the_wrong_unit_are_refused():
    evidence, samples = np.zeros(330), np.array([100.0, 520, 950])
    with pytest.raises(ValueError, match=r"samples.*seconds"):
        fj.steps.log_likelihood(evidence, samples)
    with pytest.raises(ValueError, match="seconds"):
        fj.steps.log_likelihood(evidence, samples / 1000, tolerance=20)
    assert np.isnan(jax.jit(fj.steps.log_likelihood)(evidence, samples))


def test_track_is_pure():
    evidence = np.random.default_rng(0).normal(size=(3, 2000)).astype(np.float32) * 3 - 4
    for times, one in zip(np.asarray(jax.jit(jax.vmap(fj.steps.track))(evidence)), evidence, strict=True):
        assert times[0] >= 0 > times[-1]
        np.testing.assert_allclose(times[times >= 0], tracked(one), atol=1e-6)
