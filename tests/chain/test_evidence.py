"""`steps.evidence`, the differentiable path at known beats."""

import jax
import numpy as np
import pytest

import fecg_jax as fj

BEATS = np.arange(60, 1500, 108)


def leads(height, seed=0):
    pulses = np.exp(-(((np.arange(1500)[:, None] - BEATS) / 1.5) ** 2)).sum(axis=1)
    return height * np.array([[1], [-0.6]]) * pulses + np.random.default_rng(seed).normal(size=(2, 1500))


def test_it_marks_true_beats_and_labels_create_no_evidence_in_noise():
    clear, absent = (np.asarray(fj.steps.evidence(leads(height), BEATS / 250)) for height in (6, 0))
    times = np.asarray(fj.steps.track(clear))
    np.testing.assert_allclose(times[times >= 0] * 250, BEATS, atol=1)
    assert clear[BEATS].min() > 3
    assert absent[BEATS].mean() < 0


def test_its_derivative_agrees_with_finite_differences(float64):
    x, step = leads(3), 1e-6 * np.random.default_rng(1).normal(size=(2, 1500))
    padded = np.append(BEATS / 250, [-1, -1])
    # The scale of each lead is held fixed, so the step must not change it.
    step -= x * np.sum(step * x, axis=1, keepdims=True) / np.sum(x * x, axis=1, keepdims=True)
    loss = jax.jit(jax.value_and_grad(lambda x: fj.steps.evidence(x, padded)[BEATS].sum()))
    assert np.sum(np.asarray(loss(x)[1]) * step) == pytest.approx(
        float(loss(x + step)[0] - loss(x - step)[0]) / 2, 1e-3
    )


def test_beats_in_samples_are_refused():
    with pytest.raises(ValueError, match="seconds"):
        fj.steps.evidence(leads(6), BEATS)
