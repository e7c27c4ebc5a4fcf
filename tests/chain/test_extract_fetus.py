"""`preprocess` and `extract_fetus`, against simulated beats and the reference beats of real recordings."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wfdb

import fecg_jax as fj
from fecg_jax import methods
from tests import oracles
from tests.catalogue import METHODS

SAMPLES = 12_000
FIVE = "autocorrelation", "gabse", "reference_correlation", "temporal_fastica", "kurtosis_autocorrelation"


@pytest.fixture(scope="module")
def strip():
    """Twelve simulated seconds at 1 kHz, with the true fetal and maternal beats."""
    simulated = fj.simulate.abdominal(1)
    fetal, maternal = (beats[beats < SAMPLES] for beats in (simulated.fetal_beats, simulated.maternal_beats))
    return np.asarray(simulated.signals)[:, :SAMPLES], np.asarray(fetal), np.asarray(maternal)


@pytest.fixture(scope="module")
def clean(strip):
    return fj.preprocess(strip[0], 1000)


def f1(fetus, beats, fs=1000):
    return fj.metrics.score_beats(fetus.fetal_beats * fs / fetus.fs, beats, fs).f1


def test_preprocess_removes_the_maternal_ecg_unless_asked_not_to(strip, clean):
    x, _, maternal = strip
    kept = fj.preprocess(x, 1000, cancel=False)
    assert (clean.signals.shape, kept.signals.shape, clean.fs) == ((4, 3000), (4, 3000), fj.steps.RATE)
    assert fj.metrics.score_slots(clean.maternal_slots, maternal / 4, 250).f1 > 0.95
    near = np.abs(np.arange(3000)[:, None] - maternal / 4).min(axis=1) < 8
    excess = [np.mean(np.asarray(one)[:, near] ** 2) / np.mean(np.asarray(one)[:, ~near] ** 2) for one in (clean, kept)]
    assert excess[0] < 2 < 10 < excess[1]


def test_the_result_goes_straight_into_the_solvers(strip, clean):
    tau = fj.delays_from_beats(strip[1] / 4, 3000)
    expected = fj.extract(clean.signals, methods.gabse(), tau).source
    np.testing.assert_array_equal(fj.extract(clean, methods.gabse(), tau).source, expected)
    traced = jax.jit(fj.extract)(clean, methods.gabse(), tau).source
    assert oracles.correlation(traced, expected) > 0.9999


@pytest.mark.parametrize("name", ["gabse", "reference_correlation", "from_objective"])
def test_a_method_needs_nothing_but_the_recording(strip, name):
    x, beats, _ = strip
    fetus = fj.extract_fetus(x, METHODS[name], fs=1000)
    assert f1(fetus, beats) > 0.95
    assert (fetus.source.shape, fetus.fs, fetus.status.tolist()) == ((SAMPLES,), 1000, [0, 0])
    assert np.std(fetus.source) == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(fetus.tau, np.diff(beats).mean(), rtol=0.03)
    assert np.median(np.asarray(fetus.source)[fetus.fetal_beats]) > 3


def test_every_kind_of_input_gives_the_same_beats(strip, clean):
    x, gabse = strip[0], methods.gabse()
    expected = fj.extract_fetus(x, gabse, 1000).fetal_beats
    recording = fj.io.Recording(x, 1000.0, ("A", "B", "C", "D"), ("uV",) * 4)
    np.testing.assert_array_equal(fj.extract_fetus(recording, gabse).fetal_beats, expected)
    slower = fj.extract_fetus(clean, gabse)
    assert (slower.fs, slower.source.shape) == (250, (3000,))
    np.testing.assert_allclose(4 * slower.fetal_beats, expected, atol=2)


def test_the_beats_are_those_of_the_methods_own_source(clean):
    """Of a clear pulse train and noise, a method that prefers the flattest source must not get the pulses' beats."""
    rng, beats = np.random.default_rng(0), np.arange(40, 3000, 110)
    sources = np.vstack([oracles.standardised(oracles.pulses(110, 3000, 40, 1.5)), rng.uniform(-1, 1, (3, 3000))])
    mixed = replace(clean, signals=(rng.normal(size=(4, 4)) @ sources).astype(np.float32))
    flattest = methods.from_objective(lambda y, lag: -jnp.mean(y**4))
    assert f1(fj.extract_fetus(mixed, methods.gabse()), beats, 250) == 1
    assert f1(fj.extract_fetus(mixed, flattest), beats, 250) < 0.6


@pytest.mark.slow
def test_it_follows_a_changing_rate_and_a_moving_fetus(clean):
    rng, time = np.random.default_rng(0), np.arange(15_000)
    beats = np.cumsum(np.linspace(150, 85, 140))
    beats = beats[beats < 14_950]
    offsets = (time[:, None] - beats) / 2
    truth = np.sum((1 - offsets**2) * np.exp(-(offsets**2) / 2), axis=1)
    angle = np.linspace(0, np.pi, len(time))  # the fetus turns over, so no single filter will do
    x = 0.1 * rng.normal(size=(4, len(time))) + np.stack([np.cos(angle), np.sin(angle), 0 * angle, 0 * angle]) * truth
    minute = fj.Preprocessed(x.astype(np.float32), np.full(8, -1), np.ones(len(time), bool), cancelled=True)
    fetus = fj.extract_fetus(minute, methods.gabse())
    assert f1(fetus, beats, 250) == 1
    assert np.corrcoef(fetus.source, truth)[0, 1] > 0.8  # the noise allows 0.83, and one change of sign far less
    middles = 1250 * (1 + np.arange(11))
    np.testing.assert_allclose(fetus.tau, np.interp(middles, beats[1:], np.diff(beats)), rtol=0.02)


def test_a_gap_has_no_source_and_no_beats(strip):
    x, beats = strip[0].copy(), strip[1]
    x[:, 4000:7000] = np.nan
    fetus = fj.extract_fetus(x, methods.gabse(), 1000)
    assert not np.asarray(fetus.source)[4010:6990].any()
    assert f1(fetus, beats[(beats < 4000) | (beats > 7000)]) > 0.95


def test_bad_input_names_its_cause(strip, clean):
    x, gabse = strip[0], methods.gabse()
    holed = np.where(np.arange(SAMPLES) == 7, np.nan, x)
    recording = fj.io.Recording(x, 1000.0, ("A", "B", "C", "D"), ("uV",) * 4)
    for call, cause in [
        (lambda: fj.extract_fetus(x, gabse), "sampling rate"),
        (lambda: fj.extract_fetus(x, methods.gabse, 1000), "calling a factory"),
        (lambda: fj.extract_fetus(x[:, :3000], gabse, 1000), "too short"),
        (lambda: fj.extract_fetus(clean, gabse, 1000), "already preprocessed"),
        (lambda: fj.extract_fetus(replace(clean, signals=x), gabse), "valid has shape"),
        (lambda: fj.preprocess(0 * x, 1000), "flat"),
        (lambda: fj.preprocess(clean), "already preprocessed"),
        (lambda: fj.extract(recording, gabse, 430), r"extract_fetus\(recording.*preprocess\(recording"),
        (lambda: fj.sweep(recording, gabse, [430]), "extract_fetus"),
        (lambda: fj.extract(holed, gabse, 430), "NaN.*preprocess.*extract_fetus"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.slow
def test_under_jit_vmap_and_grad_a_dead_recording_spoils_no_other(strip):
    x, beats, _ = strip

    def loss(x):
        fetus = fj.extract_fetus(x, methods.gabse(), 1000)
        return jnp.mean(fetus.source**4), fetus

    gradient, found = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(np.stack([x, np.nan * x]))
    assert fj.metrics.score_slots(found.fetal_slots[0], beats, 1000).f1 > 0.95
    assert oracles.correlation(found.source[0], loss(x)[1].source) > 0.999
    assert found.status.tolist() == [[0, 0], [fj.Status.NO_SIGNAL] * 2]
    assert (found.fetal_slots[1] == -1).all()
    assert np.isfinite(gradient).all()
    assert np.any(gradient[0])


@pytest.mark.slow
def test_the_derivative_agrees_with_finite_differences(clean, float64):
    rng = np.random.default_rng(0)
    x, step, probe = np.asarray(clean, float), 1e-7 * rng.normal(size=(4, 3000)), rng.normal(size=3000)

    @jax.jit
    @jax.value_and_grad
    def loss(point):
        method = methods.reference_correlation(mu=point[1])
        return fj.extract_fetus(replace(clean, signals=point[0]), method, tol=1e-26).source @ probe

    by_signals, by_mu = loss((x, 0.5))[1]
    np.testing.assert_allclose(
        np.sum(by_signals * step), (loss((x + step, 0.5))[0] - loss((x - step, 0.5))[0]) / 2, rtol=1e-4
    )
    np.testing.assert_allclose(by_mu, (loss((x, 0.5001))[0] - loss((x, 0.4999))[0]) / 2e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", FIVE)
def test_whole_cinc_minutes(data, name):
    paths = [path for path in sorted(data.glob("cinc2013/*.hea")) if path.stem not in ("a33", "a38")]
    scores = [
        f1(fj.extract_fetus(fj.io.read(path), METHODS[name]), wfdb.rdann(str(path.with_suffix("")), "fqrs").sample)
        for path in paths
    ]
    assert np.mean(scores) > 0.97
