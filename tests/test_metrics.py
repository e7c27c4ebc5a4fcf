import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from fecg_jax import heart_rate, metrics
from fecg_jax.metrics import rates

pytestmark = pytest.mark.fast


def test_signal_scores_are_blind_to_sign_and_scale(mixed):
    source = mixed.sources[0]
    estimate = -3 * (source + 0.1 * mixed.sources[2]) + 5
    rho = abs(np.corrcoef(source, estimate)[0, 1])
    assert metrics.correlation(estimate, source) == pytest.approx(rho, rel=1e-5)
    assert metrics.snr_db(estimate, source) == pytest.approx(-10 * np.log10(2 - 2 * rho), abs=1e-3)


def test_matrix_scores_are_blind_to_order_and_scale():
    mixing, gains = np.array([[1, 0.5], [0.2, 1]]), np.array([[0.4, -4], [2, 0.4]])
    unmixing = gains @ np.linalg.inv(mixing)
    np.testing.assert_allclose(metrics.performance_index(unmixing, mixing), [0.1, 0.2], atol=1e-6)
    assert metrics.wold_index(unmixing, mixing) == pytest.approx(10 * np.log10(0.1**2 + 0.2**2), abs=1e-3)


def test_the_interference_counts_the_power_and_the_correlation_of_the_sources(mixed):
    sources = np.array([[3, 0, 0], [0, 1, 0], [0, 2, 1]]) @ mixed.sources[:3] + 5
    mixing, filters = mixed.mixing[:, :3], np.random.default_rng(0).normal(size=(5, 4))
    target = filters @ np.outer(mixing[:, 1], sources[1])
    expected = 10 * np.log10(target.var(axis=1) / (filters @ mixing @ sources - target).var(axis=1))
    np.testing.assert_allclose(metrics.sir_db(filters, mixing, sources, wanted=1), expected, atol=1e-3)
    with pytest.raises(ValueError, match="from 0 to 2"):
        metrics.sir_db(filters, mixing, sources, wanted=3)


def test_the_snr_at_the_beats_is_that_of_the_true_waveform():
    rng, levels = np.random.default_rng(0), np.array([-12, 0, 25])
    beats = np.cumsum(rng.integers(95, 125, 45))
    pulses = np.bincount(beats, minlength=beats[-1] + 50)
    clean = np.convolve(pulses, np.sin(np.arange(31) / 2) * np.hanning(31), "same")
    noisy = clean + clean.std() * 10 ** (-levels[:, None, None] / 20) * rng.normal(size=(3, 20, len(clean)))
    slots = rng.permutation([*beats, -1, -1, beats[3]])
    scores = jax.jit(metrics.beat_snr_db, static_argnums=2)(5 - 3 * noisy, slots, 250)
    np.testing.assert_allclose(scores.mean(axis=1), levels, atol=0.3)
    assert metrics.beat_snr_db(rng.normal(size=len(clean)), beats, 250) < -20
    for wrong, cause in (beats / 250, "look like seconds"), ([5, -1, 10**6], "at least two"):
        with pytest.raises(ValueError, match=cause):
            metrics.beat_snr_db(clean, wrong, 250)


def test_every_score_of_a_failed_run_is_nan(mixed):
    source, mixing = np.float32(mixed.sources[0]), np.float32([[1, 0.5], [0.2, 1]])
    for blank in (0, np.nan):
        estimates, filters = np.stack([source, source * 0 + blank]), np.float32([[1, 0], [blank, blank]])
        for scores in (
            metrics.correlation(estimates, source),
            metrics.snr_db(estimates, source),
            metrics.performance_index(filters, mixing),
            metrics.sir_db(filters, mixing, mixed.sources[:2]),
            metrics.beat_snr_db(estimates, np.arange(7, 1000, 50), 125),
            [metrics.wold_index(unmixing, mixing) for unmixing in (mixing, filters)],
        ):
            assert np.isnan(scores).tolist() == [False, True]


def test_a_failed_run_does_not_spoil_the_gradient_of_the_others(mixed):
    source, noise = np.float32(mixed.sources[0]), np.float32(mixed.sources[2])

    def mean_snr(gain, succeeded):
        return jax.numpy.nanmean(metrics.snr_db(succeeded[:, None] * (source + gain * noise)[None], source))

    with_failure, without = (jax.grad(mean_snr)(0.1, np.float32(succeeded)) for succeeded in ([1, 0], [1, 1]))
    assert with_failure == pytest.approx(float(without), rel=1e-4)


def test_matching_is_one_to_one_and_as_large_as_it_can_be():
    rng = np.random.default_rng(0)
    for _ in range(500):
        found, truth = (rng.integers(0, 600, rng.integers(0, 12)) for _ in range(2))
        close = np.abs(found[:, None] - truth[None]) <= 50
        rows, columns = metrics.match_beats(found, truth, 1000).T
        assert len(set(rows)) == len(set(columns)) == len(rows) == close[linear_sum_assignment(~close)].sum()
        assert close[rows, columns].all()


def test_a_worked_score():
    score = metrics.score_beats([10, 510, 1010, 1510, 1800], [0, 500, 1000, 1500], 1000)
    assert score == pytest.approx((4, 1, 0, 1, 0.8, 8 / 9, 10, 0))
    assert metrics.score_beats([], [100], 1000).f1 == 0


def test_slots_score_as_beats_do():
    rng = np.random.default_rng(0)
    slots = np.where(rng.random((2, 200, 12)) < rng.random((2, 200, 1)), rng.integers(0, 600, (2, 200, 12)), -1)
    traced = jax.jit(jax.vmap(lambda a, b: metrics.score_slots(a, b, 1000)))(*slots)
    plain = [metrics.score_beats(a[a >= 0], b[b >= 0], 1000) for a, b in zip(*slots, strict=True)]
    np.testing.assert_allclose(np.transpose(traced), plain, rtol=1e-4, atol=1e-2)


def test_the_figures_of_a_cardiotocogram():
    intervals = np.tile(np.repeat([375.0, 416.6667], [10, 9]), 16)  # each lasts one epoch of 3.75 s
    times = np.append(0, np.cumsum(intervals)) / 1000 - 0.001
    trace = rates.trace(times, 60_000 / intervals, 120)
    np.testing.assert_allclose(trace[13:17], [160, 160, 144, 144], atol=0.01)
    rate = heart_rate(times + 0.001, 1)
    np.testing.assert_allclose([rate.stv_ms, rate.ltv_ms], [41.67, 41.67], atol=0.01)
    levels = np.repeat([140, 142, 141, 90, 175, np.nan], 80)
    assert heart_rate(trace=levels).baseline_bpm == pytest.approx(141, abs=0.5)
    brief = heart_rate(trace=trace[:100])
    assert np.isnan([brief.stv_ms, brief.ltv_ms]).all()


@pytest.mark.parametrize("score", [metrics.score_beats, metrics.score_slots])
def test_the_wrong_unit_is_refused(score):
    seconds = np.arange(1, 30) * 0.43
    for given, cause in (
        ((seconds + 0.2, seconds, 1000), "look like seconds"),
        ((1000 * seconds, seconds, 1000), "reference beats.*look like seconds"),
        ((1000 * seconds, 1000 * seconds, 1), "look like samples"),
        ((1000 * seconds, 1000 * seconds, 1000, 50), "tolerance.*seconds"),
    ):
        with pytest.raises(ValueError, match=cause):
            score(*given)
    assert (score(seconds + 0.2, seconds, 1).f1, score(seconds + 0.02, seconds, 1).f1) == (0, 1)
