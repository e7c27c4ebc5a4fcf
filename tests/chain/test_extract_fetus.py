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


@pytest.mark.parametrize(
    "name", ["gabse", "reference_correlation", pytest.param("from_objective", marks=pytest.mark.slow)]
)
def test_a_method_needs_nothing_but_the_recording(strip, name):
    x, beats, _ = strip
    fetus = fj.extract_fetus(x, METHODS[name], fs=1000)
    assert f1(fetus, beats) > 0.95
    assert (bool(fetus.found), fetus.reason) == (True, "")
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


def test_the_beats_are_those_of_the_methods_own_source(strip, clean):
    """The chain finds the fetus in this recording, but a source that is noise or flat must not get its beats."""
    noise = np.random.default_rng(0).normal(size=(4, 3000)).astype(np.float32)
    fetus = fj.extract_fetus(replace(clean, signals=noise), methods.gabse())
    assert (bool(fetus.found), len(fetus.fetal_beats), fetus.reason) == (False, 0, fj.Status(int(fetus.verdict)).advice)
    assert np.sum(np.asarray(fetus.tracked_slots) >= 0) > 10
    assert fj.metrics.score_slots(fetus.tracked_slots, strip[1] / 4, 250).f1 < 0.6
    assert fj.extract_fetus(replace(clean, signals=0 * noise), methods.gabse()).verdict == fj.Status.FLAT_DATA


@pytest.mark.parametrize("cancel", [True, False])
def test_noise_and_a_mother_alone_give_no_beats(cancel):
    mothers = [np.asarray(fj.simulate.abdominal(seed, fetus=False).signals)[:, :SAMPLES] for seed in range(3)]
    for x in [*mothers, *np.random.default_rng(0).normal(size=(3, 4, SAMPLES))]:
        for method in (methods.gabse(), methods.reference_correlation()):
            fetus = fj.extract_fetus(x, method, 1000, cancel=cancel)
            assert (bool(fetus.found), len(fetus.fetal_beats), bool(fetus.reason)) == (False, 0, True)


def test_a_maternal_source_is_not_called_fetal(strip):
    """The first whitened coordinate is the first lead, in which the maternal QRS is the tallest wave."""
    x, _, maternal = strip
    fetus = fj.extract_fetus(x, methods.gabse(), 1000, cancel=False, init=[1, 0, 0, 0], max_iter=0)
    assert oracles.correlation(fetus.source[::4], fj.preprocess(x, 1000, cancel=False).signals[0]) > 0.95
    assert fj.metrics.score_slots(fetus.tracked_slots, maternal, 1000).sensitivity > 0.9
    assert (bool(fetus.found), len(fetus.fetal_beats), fetus.verdict) == (False, 0, fj.Status.MATERNAL_RHYTHM)


@pytest.mark.slow
def test_a_key_sets_the_start(clean):
    first, again, other = (fj.extract_fetus(clean, methods.gabse(), key=key, max_iter=0).source for key in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert oracles.correlation(first, other) < 0.9


@pytest.mark.slow
def test_the_oracle_is_a_ceiling_wherever_the_beats_are_marked(strip, clean):
    beats = strip[1] / 4
    reached = fj.metrics.beat_snr_db(fj.extract_fetus(clean, methods.gabse()).source, beats, 250)
    for shift in (-2, -1, 0, 1, 2):
        best = fj.extract_fetus(clean, methods.oracle(), fetal_beats=beats + shift)
        assert fj.metrics.beat_snr_db(best.source, beats, 250) > reached - 0.3


def test_known_beats_set_the_delay(clean):
    fetus = fj.extract_fetus(clean, methods.gabse(), fetal_beats=np.arange(10, 3000, 90))
    np.testing.assert_allclose(fetus.tau, 90, rtol=1e-4)


@pytest.mark.slow
def test_it_follows_a_changing_rate_and_a_moving_fetus():
    rng, time = np.random.default_rng(0), np.arange(15_000)
    beats = np.cumsum(np.linspace(150, 85, 140))
    beats = beats[beats < 14_950]
    offsets = (time[:, None] - beats) / 2
    truth = np.sum((1 - offsets**2) * np.exp(-(offsets**2) / 2), axis=1)
    angle = np.linspace(0, np.pi, len(time))  # the fetus turns over, so no single filter will do
    x = 0.1 * rng.normal(size=(4, len(time))) + np.stack([np.cos(angle), np.sin(angle), 0 * angle, 0 * angle]) * truth
    minute = fj.preprocess(fj.simulate.abdominal(0))
    x = x.astype(np.float32)
    fetus = fj.extract_fetus(replace(minute, signals=x, residual=minute.residual._replace(band=x)), methods.gabse())
    assert fj.metrics.score_slots(fetus.tracked_slots, beats, 250).f1 == 1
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
        (lambda: fj.extract_fetus(clean, gabse, settings=fj.steps.Settings(window_blocks=20)), "same settings"),
        (lambda: fj.extract_fetus(clean, gabse, init=[1, 0]), "each of 4 channels"),
        (lambda: fj.extract_fetus(clean, gabse, init=[1, 0, 0, 0], key=0), "only one"),
        (lambda: fj.extract_fetus(clean, gabse, fetal_beats=strip[1] / 1000), "sample indices"),
        (lambda: fj.preprocess(0 * x, 1000), "flat"),
        (lambda: fj.preprocess(clean), "already preprocessed"),
        (lambda: fj.extract(recording, gabse, 430), r"extract_fetus\(recording.*preprocess\(recording"),
        (lambda: fj.sweep(recording, gabse, [430]), "extract_fetus"),
        (lambda: fj.extract(holed, gabse, 430), "NaN.*preprocess.*extract_fetus"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_it_runs_under_jit_vmap_and_grad(strip, clean, monkeypatch):
    """Known beats, two trivial steps and one layout keep this program small. The next test transforms the whole."""
    monkeypatch.setenv("FECG_LAYOUT", "cpu")
    beats, ones = strip[1] / 4, np.ones(len(clean.residual.valid), np.float32)
    chain = fj.Chain(refine=lambda _, beats, __: fj.steps.Rhythm(beats, ones, ones, ones), judge=fj.steps.believe_all)

    def loss(x):
        fetus = fj.extract_fetus(replace(clean, signals=x), methods.start_only(), chain=chain, fetal_beats=beats)
        return jnp.mean(fetus.source**4), fetus

    x = np.asarray(clean.signals)
    gradient, fetus = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(np.stack([x, 0 * x]))
    assert fetus.found.tolist() == [True, False]
    assert fj.metrics.score_slots(fetus.fetal_slots[0], beats, 250).f1 > 0.95
    assert np.isfinite(gradient).all()
    # The source does not depend on a lead's scale, so each lead's gradient is orthogonal to that lead.
    slope = np.asarray(gradient[0])
    assert np.all(np.abs(np.sum(slope * x, axis=1)) < 0.01 * np.linalg.norm(slope, axis=1) * np.linalg.norm(x, axis=1))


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
    assert found.verdict.tolist() == [0, fj.Status.NO_SIGNAL]
    assert (found.tracked_slots[1] == -1).all()
    assert np.isfinite(gradient).all()
    assert np.any(gradient[0])


@pytest.mark.slow
def test_the_derivative_agrees_with_finite_differences(strip, clean, float64):
    rng = np.random.default_rng(0)
    x, step, probe = np.asarray(clean, float), 1e-7 * rng.normal(size=(4, 3000)), rng.normal(size=3000)

    @jax.jit
    @jax.value_and_grad
    def loss(point):
        method = methods.reference_correlation(mu=point[1])
        signals = replace(clean, signals=point[0])
        return fj.extract_fetus(signals, method, fetal_beats=strip[1] / 4, tol=1e-26).source @ probe

    by_signals, by_mu = loss((x, 0.5))[1]
    np.testing.assert_allclose(
        np.sum(by_signals * step), (loss((x + step, 0.5))[0] - loss((x - step, 0.5))[0]) / 2, rtol=1e-4
    )
    np.testing.assert_allclose(by_mu, (loss((x, 0.5001))[0] - loss((x, 0.4999))[0]) / 2e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", FIVE)
def test_whole_cinc_minutes(data, name):
    paths = [path for path in sorted(data.glob("cinc2013/*.hea")) if path.stem not in ("a33", "a38")]
    scores = []
    for path in paths:
        fetus = fj.extract_fetus(fj.io.read(path), METHODS[name])
        beats = wfdb.rdann(str(path.with_suffix("")), "fqrs").sample
        tracked = np.asarray(fetus.tracked_slots)
        scores.append([f1(fetus, beats), fj.metrics.score_beats(tracked[tracked >= 0], beats, 1000).f1])
    assert np.all(np.mean(scores, axis=0) > [0.985, 0.99])


@pytest.mark.parametrize("record", ["a03", "a14"])
def test_only_the_fetal_stretches_of_a_source_that_changes_hearts_are_reported(data, record):
    path = data / "cinc2013" / record
    fetus = fj.extract_fetus(fj.io.read(path.with_suffix(".hea")), methods.gabse(), cancel=False)
    beats, tracked = wfdb.rdann(str(path), "fqrs").sample, np.asarray(fetus.tracked_slots)
    assert fj.metrics.score_beats(tracked[tracked >= 0], beats, 1000).precision < 0.9
    assert fj.metrics.score_beats(fetus.fetal_beats, beats, 1000).precision > 0.98
