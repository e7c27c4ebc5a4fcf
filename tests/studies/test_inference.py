"""The exact values of the tests, and the level and coverage of every test and interval by simulation."""

import itertools
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import fecg_jax as fj

pytestmark = pytest.mark.fast
PAIR = {"method": ["old", "new"]}
STUDIES = 600
SLACK = 3 * np.sqrt(0.05 * 0.95 / STUDIES)  # three standard errors of a simulated rate of 5%


def p_of(old, new, **options):
    return fj.compare(np.stack([old, new]), PAIR, **options)["p"][0]


def coverage(table, truth, low="low", high="high"):
    return np.mean((table[low] <= truth) & (truth <= table[high]))


def summaries(values, **options):
    return fj.summarize(values, {"study": range(STUDIES)}, **options)


def comparisons(old, new, **options):
    """A row for each study. The studies are separate, so Holm's correction must not join them."""
    with mock.patch("fecg_jax.studies.comparison.holm", lambda p: p):
        return fj.compare(np.stack([old, new]), PAIR | {"study": range(STUDIES)}, **options)


def test_five_pairs_that_differ_among_forty():
    assert p_of(np.zeros(40), np.r_[1:6, np.zeros(35)]) == 0.0625


@pytest.mark.parametrize("seed", range(5))
def test_the_p_value_with_ties_is_the_share_of_sign_patterns_that_are_as_extreme(seed):
    rng = np.random.default_rng(seed)
    differences = rng.choice([-2, -1, 1, 2, 3, 5], 15)
    ranks = stats.rankdata(np.abs(differences))
    sums = np.array(list(itertools.product((-1, 1), repeat=15))) @ ranks
    old = rng.uniform(1, 9, 25)  # so that equal differences are equal only up to rounding
    p = p_of(old, old + np.r_[differences / 10, np.zeros(10)])
    assert p == pytest.approx(np.mean(np.abs(sums) >= abs(np.sign(differences) @ ranks)))


@pytest.mark.parametrize(("gained", "lost"), [(5, 0), (12, 4), (400, 340)])
def test_booleans_get_mcnemars_exact_test(gained, lost):
    old, new = np.repeat([[False, True, True], [True, False, True]], [gained, lost, 30], axis=1)
    assert p_of(old, new) == pytest.approx(stats.binomtest(lost, gained + lost).pvalue)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("groups", [None, np.arange(40) // 2])
def test_a_rounding_error_is_no_difference(dtype, groups):
    old = np.random.default_rng(0).uniform(1, 100, 40).astype(dtype)
    assert p_of(old, np.nextafter(old, dtype(np.inf)), groups=groups) == 1
    assert p_of(old, old * dtype(1.00001), groups=groups) < 1e-4


@pytest.mark.parametrize("subjects", [2, 3, 4, 30])
def test_the_interval_of_a_mean_covers_95_percent(subjects):
    rng = np.random.default_rng(subjects)
    values = np.repeat(rng.normal(size=(STUDIES, subjects)), 3, axis=1) + rng.normal(size=(STUDIES, 3 * subjects))
    table = summaries(values, groups=np.arange(3 * subjects) // 3)
    assert coverage(table, 0) == pytest.approx(0.95, abs=SLACK)


@pytest.mark.parametrize("trials", [6, 9, 40])
def test_the_interval_of_a_median_covers_95_percent(trials):
    table = summaries(np.random.default_rng(trials).exponential(size=(STUDIES, trials)))
    assert 0.95 - SLACK < coverage(table, np.log(2), "median_low", "median_high") < 0.99


def test_a_boolean_gets_the_interval_of_clopper_and_pearson():
    table = fj.summarize(np.tri(13, 12, -1, dtype=bool), {"hits": range(13)})
    np.testing.assert_allclose(table[["low", "high"]], [stats.binomtest(k, 12).proportion_ci() for k in range(13)])


@pytest.mark.parametrize(
    ("subjects", "share", "likeness"), [(3, 0.9, 1), (8, 0.97, 0.3), (30, 0.5, 0.3), (30, 0.9, 30)]
)
def test_the_interval_of_the_subjects_shares_covers_95_percent(subjects, share, likeness):
    rng = np.random.default_rng(subjects)
    chances = np.repeat(rng.beta(likeness * share, likeness * (1 - share), (STUDIES, subjects)), 5, axis=1)
    table = summaries(rng.uniform(size=chances.shape) < chances, groups=np.arange(5 * subjects) // 5)
    assert coverage(table, share) > 0.95 - SLACK
    assert np.mean(table["high"] - table["low"]) < 2.2 / np.sqrt(
        subjects
    )  # the normal interval of a fair coin has 1.96


@pytest.mark.parametrize(
    ("pairs", "decimals"), [(4, 9), (12, 9), (40, 0), pytest.param(350, 1, marks=pytest.mark.slow)]
)
def test_a_comparison_of_equals_keeps_its_level_and_its_coverage(pairs, decimals):
    table = comparisons(*np.random.default_rng(pairs).normal(size=(2, STUDIES, pairs)).round(decimals))
    assert (0.05 - SLACK if pairs > 4 else -1) < np.mean(table["p"] <= 0.05) < 0.05 + SLACK
    assert coverage(table, 0) == pytest.approx(0.95, abs=SLACK)


@pytest.mark.parametrize(("gained", "lost"), [(0.06, 0), (0.3, 0.1), (0.2, 0.2)])
@pytest.mark.parametrize("strips", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_a_comparison_of_booleans_keeps_its_level_and_its_coverage(gained, lost, strips):
    draws = np.repeat(np.random.default_rng(0).uniform(size=(STUDIES, 30)), strips, axis=1)
    groups = np.arange(30 * strips) // strips if strips > 1 else None
    table = comparisons(draws > gained, draws < 1 - lost, groups=groups)
    assert coverage(table, gained - lost) > 0.95 - SLACK
    assert gained != lost or np.mean(table["p"] <= 0.05) < 0.05 + SLACK


@pytest.mark.slow
def test_holms_correction_keeps_the_level_of_a_whole_table():
    studies = np.random.default_rng(0).normal(size=(STUDIES // 2, 5, 10))
    p = fj.compare(list(studies), {"method": range(5)}).filter(regex=r"\.p$")
    assert 0 < np.mean(p.min() <= 0.05) < 0.05 + SLACK
