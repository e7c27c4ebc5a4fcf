import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from fecg_jax import metrics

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
