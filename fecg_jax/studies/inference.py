"""The intervals and the tests of `summarize` and `compare`.

SciPy is imported inside the functions. The intervals need only `scipy.special`, which loads much faster than
`scipy.stats`.
"""

import numpy as np

_MOST_COUNTED = 300  # With more nonzero differences, the normal approximation to the signed-rank test is accurate.


def student_interval(values: np.ndarray, confidence: float) -> tuple[float, float]:
    """Student's interval for the mean. It is NaN for fewer than two values."""
    from scipy import special

    if len(values) < 2:
        return np.nan, np.nan
    reach = special.stdtrit(len(values) - 1, (1 + confidence) / 2) * values.std(ddof=1) / np.sqrt(len(values))
    return values.mean() - reach, values.mean() + reach


def bounded_interval(values: np.ndarray, confidence: float, least: float = 0.0) -> tuple[float, float]:
    """An interval for the mean of values between `least` and one, which holds even if all of them are equal.

    Each end is a quantile of the Bayesian bootstrap of the values and one more, at that end of their range. The
    bootstrap is replaced by the beta distribution with its mean and variance. For zeros and ones that is exact, and
    gives Clopper and Pearson's interval.
    """
    from scipy import special

    def lower_end(shares: np.ndarray) -> float:
        if not shares.any():
            return 0.0
        sample = np.append(shares, 0.0)
        mean = sample.mean()
        size = mean * (1 - mean) * (len(sample) + 1) / sample.var() - 1
        return float(special.betaincinv(size * mean, size * (1 - mean), (1 - confidence) / 2))

    shares = (values - least) / (1 - least)
    return least + (1 - least) * lower_end(shares), 1 - (1 - least) * lower_end(1 - shares)


def median_interval(values: np.ndarray, confidence: float) -> tuple[float, float]:
    """The order statistics that enclose the median. They are NaN if even the extremes do so too seldom."""
    from scipy import special

    rank = np.sum(special.bdtr(np.arange(len(values)), len(values), 0.5) <= (1 - confidence) / 2)
    ordered = np.sort(values)
    return (ordered[rank - 1], ordered[-rank]) if rank else (np.nan, np.nan)


def signed_rank_p(differences: np.ndarray, rounding: np.ndarray) -> float:
    """The two-sided p-value of Wilcoxon's signed-rank test. `rounding` is the rounding error of each difference.

    Zeros are left out, and sizes that differ only by rounding share a rank. SciPy's exact test allows no ties, so the
    sign patterns are counted here. If all sizes tie, as for booleans, it is the sign test: McNemar's exact test.
    """
    from scipy import stats

    order = np.argsort(np.abs(differences))
    order = order[differences[order] != 0]
    if not len(order):
        return 1.0
    sizes, errors, positive = np.abs(differences[order]), rounding[order], differences[order] > 0
    levels = np.cumsum(np.append(True, np.diff(sizes) > errors[1:] + errors[:-1]))
    if levels[-1] == 1:
        return min(2 * float(stats.binom.cdf(min(positive.sum(), np.sum(~positive)), len(positive), 0.5)), 1.0)
    if len(levels) > _MOST_COUNTED:
        return float(stats.wilcoxon(np.where(positive, levels, -levels), method="asymptotic").pvalue)

    ranks = (2 * stats.rankdata(levels)).astype(int)  # doubled, because shared ranks may end in a half
    patterns = np.zeros(min(ranks[positive].sum(), ranks[~positive].sum()) + 1)  # with each sum up to the observed one
    patterns[0] = 1
    for rank in ranks:
        patterns[rank:] += patterns[:-rank]
    return min(2 * float(patterns.sum()) / 2.0 ** len(ranks), 1.0)


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's step-down correction. A NaN is no test, and stays NaN."""
    tests = np.count_nonzero(~np.isnan(p))
    order, corrected = np.argsort(p)[:tests], p.copy()
    corrected[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(tests, 0, -1)), 1)
    return corrected
