"""`detect` under JAX's transformations, on short segments of few leads, which compile soonest."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import fecg_jax as fj
from fecg_jax._runtime.layout import route
from fecg_jax.steps import Settings

SHORT = Settings(segment=15)


@pytest.mark.slow
def test_vmap_agrees_with_detect_and_analyze_and_spoils_no_neighbour():
    made = fj.simulate.abdominal(1)
    x = np.stack([made.signals[:, :15_000]] * 4)
    x[1], x[2, :, 3000:], x[3, :, 11_000:], x[3, 0] = np.nan, np.nan, np.nan, np.inf
    batch = jax.jit(jax.vmap(lambda x: fj.detect(x, made.fs)))(x)
    assert batch.status.tolist() == [fj.Status.FOUND, fj.Status.NO_SIGNAL, fj.Status.TOO_SHORT, fj.Status.FOUND]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(batch))
    for i, leads in ((0, x[0]), (3, x[3, :, :11_000])):
        one, analysis = fj.detect(leads, made.fs), fj.analyze(leads, made.fs)
        np.testing.assert_array_equal(batch.fetal_slots[i], one.fetal_slots)
        np.testing.assert_array_equal(
            np.asarray(one.fetal_slots)[np.asarray(one.fetal_slots) >= 0], analysis.fetal_beats
        )
    with pytest.raises(ValueError, match="missing"):
        fj.detect(x[1], made.fs)


def test_jit_vmap_and_grad_together(float64):
    """The batch holds a recording, two steps away from it for a finite difference, and a dead recording."""
    truth, rng = fj.simulate.abdominal(2, 12, 250, 1, snr_db=15), np.random.default_rng(0)
    x, direction, probe = np.asarray(truth.signals), rng.normal(size=(1, 3000)), rng.normal(size=3000)

    @route("cpu")
    def loss(x):
        detection = fj.detect(x, 250, maternal_beats=truth.maternal_slots)
        return detection.source @ probe, detection

    batch = np.stack([x, x + 1e-7 * direction, x - 1e-7 * direction, np.nan * x])
    (values, detections), slopes = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(batch)
    assert detections.status.tolist() == [fj.Status.FOUND] * 3 + [fj.Status.NO_SIGNAL]
    slots = np.asarray(detections.fetal_slots[0])
    assert fj.metrics.score_beats(slots[slots >= 0], truth.fetal_beats, 250).f1 > 0.95
    assert np.sum(slopes[0] * direction) == pytest.approx(float(values[1] - values[2]) / 2e-7, rel=1e-4)


def bent(amount, *given):
    residual = fj.steps.cancel(*given)
    return residual._replace(band=residual.band + amount * jnp.tanh(residual.band))


@pytest.mark.slow
def test_derivatives_agree_with_finite_differences(float64):
    made, rng = fj.simulate.abdominal(2, 12, 250, 1, snr_db=15), np.random.default_rng(0)
    x = np.array(made.signals)
    x[0, 500:520] = np.nan
    probe, beats = rng.normal(size=3000), made.fetal_beats / made.fs

    @jax.jit
    @jax.value_and_grad
    @route("cpu")
    def loss(given):
        seen = fj.detect(given[0], made.fs, settings=given[1], chain=fj.Chain(cancel=Partial(bent, given[2])))
        likelihoods = (fj.steps.log_likelihood(seen.evidence, beats, tolerance=one) for one in (None, 0.02))
        return (seen.source + seen.fetal_ecg[0]) @ probe + sum(likelihoods)

    settings = jax.tree.map(jnp.asarray, SHORT)
    slopes = loss((x, settings, 0.1))[1]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert min(abs(slopes[1].memory), abs(slopes[1].fetal_cutoff), abs(slopes[1].wide_band[1]), abs(slopes[2])) > 0
    still = jax.tree.map(lambda leaf: 0 * leaf, settings)
    for direction in ((rng.normal(size=x.shape), still, 0.0), (0 * np.nan_to_num(x), settings, 1.0)):
        ends = [
            loss(jax.tree.map(lambda a, b, h=h: a + h * b, (x, settings, 0.1), direction))[0] for h in (1e-7, -1e-7)
        ]
        slope = sum(np.sum(a * b) for a, b in zip(*map(jax.tree.leaves, (slopes, direction)), strict=True))
        assert slope == pytest.approx(float(ends[0] - ends[1]) / 2e-7, rel=1e-4)


def test_settings_are_a_pytree_of_floats():
    leaves = jax.tree.leaves(dataclasses.replace(SHORT, rounds=2, mains=[50]))
    assert {type(leaf) for leaf in leaves} == {float}
    assert jax.tree.structure(SHORT) != jax.tree.structure(Settings())
