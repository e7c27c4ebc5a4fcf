"""`summarize`: the means and medians of a study's results, as a table."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .grids import Over, shape_of
from .outcomes import as_table, metrics_of, require_confidence, subjects_of, units

if TYPE_CHECKING:
    from pandas import DataFrame

STATISTICS = ("mean", "low", "high", "median", "median_low", "median_high", "trials", "failed")


def summarize(
    results: object, over: Over | None = None, confidence: float = 0.95, *, groups: ArrayLike | None = None
) -> "DataFrame":
    """Summarise each number that a trial returns, at each point of the grid.

    A trial has failed if its number is not finite, or if a `status` beside it or above it in the result says that the
    input was bad. Failed trials are left out of the statistics and counted in `failed`. Report that column too,
    because a method that fails on the hard trials has a better mean.

    Args:
        results: from `monte_carlo` or `load_study`. Only the leaves with one number for each trial are used.
        over: the grid that `monte_carlo` was given. Results from `load_study` do not need it.
        confidence: the level of the intervals.
        groups: the subject of each trial, such as `data.groups`. The statistics are then those of the subjects' means.

    Returns:
        A DataFrame with a row for each point: a column for each axis, and then those below. If the trial returns a
        dictionary or a tuple, each of them begins with the name of a number, as in `"snr.mean"`.

        - `mean`, with the interval `low` to `high`. It is Student's interval, limited to the range of the data, or
          Clopper and Pearson's for a boolean.
        - `median`, with the interval `median_low` to `median_high` from order statistics.
        - `trials` and `failed`: how many trials were used, and how many were left out.

    Raises:
        ValueError: if `over` or `groups` does not match the shape of the results.

    >>> summarize(np.array([[1.0, 2.0, 3.0], [4.0, 6.0, np.nan]]), {"gain": [1, 2]})[["gain", "mean", "failed"]]
       gain  mean  failed
    0     1   2.0       0
    1     2   5.0       1
    """
    import pandas as pd  # imported here, because importing the package must load no file library

    require_confidence(confidence)
    labels, metrics = metrics_of(results, over)
    subjects, tables = subjects_of(groups, metrics), {}
    for name, (values, failed) in metrics.items():
        rows = [
            (*statistics(units(values[at], failed[at], subjects), confidence), np.sum(~failed[at]), np.sum(failed[at]))
            for at in np.ndindex(shape_of(labels))
        ]
        tables[name] = pd.DataFrame(rows, columns=STATISTICS)
    return as_table(labels, tables)


def statistics(values: np.ndarray, confidence: float) -> tuple[float, ...]:
    """The mean of a vector and the ends of its interval, then the median and the ends of its interval."""
    from scipy import stats  # imported here, because it is slow to import

    count, tail, ordered = len(values), (1 - confidence) / 2, np.sort(values.astype(float))
    if not count:
        return (np.nan,) * 6
    interval = np.nan, np.nan
    if values.dtype == bool:
        interval = stats.binomtest(int(values.sum()), count).proportion_ci(confidence)
    elif count > 1:
        low, high = student_interval(ordered, confidence)
        interval = max(low, ordered[0]), min(high, ordered[-1])
    rank = int(stats.binom.ppf(tail, count, 0.5))
    around = (ordered[rank - 1], ordered[-rank]) if rank else (np.nan, np.nan)
    return ordered.mean(), *interval, np.median(ordered), *around


def student_interval(values: np.ndarray, confidence: float) -> tuple[float, float]:
    """Student's interval for the mean of at least two values."""
    from scipy import stats  # imported here, because it is slow to import

    reach = stats.t.isf((1 - confidence) / 2, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values))
    return values.mean() - reach, values.mean() + reach
