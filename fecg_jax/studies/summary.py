"""`summarize`: the means and medians of a study's results, as a table."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .grids import Over, shape_of
from .inference import bounded_interval, median_interval, student_interval
from .outcomes import as_table, metrics_of, require_confidence, subjects_of, units

if TYPE_CHECKING:
    from pandas import DataFrame

STATISTICS = ("mean", "low", "high", "median", "median_low", "median_high", "trials", "failed", "unconverged")


def summarize(
    results: object, over: Over | None = None, confidence: float = 0.95, *, groups: ArrayLike | None = None
) -> "DataFrame":
    """Summarise each number that a trial returns, at each point of the grid.

    A trial has failed if its number is not finite, or if a `status` beside it or above it in the result says that the
    input was bad. Failed trials are left out of the statistics and counted in `failed`. Report that column too,
    because a method that fails on the hard trials has a better mean. Return each run's `status` from the trial, so that
    `unconverged` can count the runs that stalled or reached `max_iter`. Those runs keep their scores.

    Args:
        results: from `monte_carlo` or `load_study`. Only the leaves with one number for each trial are used.
        over: the grid that `monte_carlo` was given. Results from `load_study` do not need it.
        confidence: the level of the intervals.
        groups: the subject of each trial, such as `data.groups`. The statistics are then those of the subjects' means.

    Returns:
        A DataFrame with a row for each point: a column for each axis, and then those below. If the trial returns a
        dictionary or a tuple, each of them begins with the name of a number, as in `"snr.mean"`.

        - `mean`, with the interval `low` to `high`. It is Student's interval, which may reach beyond the possible
          values. For a boolean it is Clopper and Pearson's, extended to the subjects' shares if there are `groups`.
        - `median`, with the interval `median_low` to `median_high` from order statistics. At 95% that needs six values.
        - `trials` and `failed`: how many trials were used, and how many were left out.
        - `unconverged`: how many of the trials that were used did not converge. It is zero if there is no `status`.

    Raises:
        ValueError: if `over` or `groups` does not match the shape of the results, or a subject's label is missing.

    >>> summarize(np.array([[1.0, 2.0, 3.0], [4.0, 6.0, np.nan]]), {"gain": [1, 2]})[["gain", "mean", "failed"]]
       gain  mean  failed
    0     1   2.0       0
    1     2   5.0       1
    """
    import pandas as pd  # imported here, because importing the package must load no file library

    require_confidence(confidence)
    labels, metrics = metrics_of(results, over)
    subjects, tables = subjects_of(groups, metrics), {}
    for name, (values, failed, unconverged) in metrics.items():
        rows = []
        for at in np.ndindex(shape_of(labels)):
            figures = _figures(units(values[at], failed[at], subjects), confidence, is_boolean=values.dtype == bool)
            rows.append((*figures, np.sum(~failed[at]), np.sum(failed[at]), np.sum(unconverged[at])))
        tables[name] = pd.DataFrame(rows, columns=STATISTICS)
    return as_table(labels, tables)


def statistics(scores: np.ndarray, confidence: float) -> tuple[float, ...]:
    """The first six `STATISTICS` of scores from zero to one, such as F1. No interval reaches beyond that range."""
    return tuple(np.clip(_figures(scores, confidence, is_boolean=False), 0, 1))


def _figures(values: np.ndarray, confidence: float, is_boolean: bool) -> tuple[float, ...]:
    """The mean of a vector and the ends of its interval, then the median and the ends of its interval."""
    if not len(values):
        return (np.nan,) * 6
    values = values.astype(float)
    interval = (bounded_interval if is_boolean else student_interval)(values, confidence)
    return values.mean(), *interval, np.median(values), *median_interval(values, confidence)
