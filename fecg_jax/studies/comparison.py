"""`compare`: paired differences between the methods of a study."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..bse.core.method import Method
from .grids import Over, shape_of
from .outcomes import Metric, as_table, metrics_of, require_confidence, subjects_of, units
from .summary import student_interval

if TYPE_CHECKING:
    from pandas import DataFrame

COMPARISONS = ("difference", "low", "high", "p", "pairs", "failed", "own_failed", "baseline_failed")


def compare(
    results: object,
    over: Over | None = None,
    by: str = "method",
    baseline: object = None,
    *,
    groups: ArrayLike | None = None,
    confidence: float = 0.95,
) -> "DataFrame":
    """Compare each value on one axis with a baseline, trial by trial, at each point of the other axes.

    Every point of a study gets the same keys and items, so the trials are paired. A pair is left out if either of its
    runs failed, as `summarize` defines failure.

    Args:
        results: from `monte_carlo` or `load_study`. Only the leaves with one number for each trial are used.
        over: the grid that `monte_carlo` was given. Results from `load_study` do not need it.
        by: the axis whose values are compared.
        baseline: the label on that axis that the others are compared with; by default, the first.
        groups: the subject of each trial, such as `data.groups`. Strips of one subject are not independent, so their
            differences are averaged, and the interval and the test use one value for each subject.
        confidence: the level of the interval.

    Returns:
        A DataFrame with a row for each comparison: a column for each other axis, one for `by`, and then those below.
        If the trial returns a dictionary or a tuple, each of them begins with the name of a number, as in `"snr.p"`.

        - `difference`: the mean of the value minus the baseline's, with Student's interval `low` to `high`.
        - `p`: from the two-sided Wilcoxon signed-rank test, with Holm's correction for all the rows of the table.
          The interval is not corrected. Both are NaN with fewer than two pairs.
        - `pairs`: how many trials, or subjects, were compared.
        - `failed`: how many trials were left out. In `own_failed` of them this row's run failed, and in
          `baseline_failed` the baseline's did.

    Raises:
        ValueError: if `by` is not an axis, `baseline` is not on it, or a shape does not match.

    >>> scores = np.array([[1.0, 2.0, 3.0, 4.0], [2.0, 4.0, 6.0, np.nan]])
    >>> compare(scores, {"method": ["old", "new"]}, baseline="old")[["method", "difference", "p", "failed"]]
      method  difference     p  failed
    0    new         2.0  0.25       1
    """
    import pandas as pd  # imported here, because importing the package must load no file library

    require_confidence(confidence)
    labels, metrics = metrics_of(results, over)
    if by not in labels or len(labels[by]) < 2:
        raise ValueError(f"by = {by!r} must name an axis with at least two values; the axes of over are {labels}")
    baseline = labels[by][0] if baseline is None else baseline.name if isinstance(baseline, Method) else baseline
    if baseline not in labels[by]:
        raise ValueError(f"baseline = {baseline!r} must be one of the labels of {by}: {labels[by]}")

    axis, base, subjects = list(labels).index(by), labels[by].index(baseline), subjects_of(groups, metrics)
    other_axes = {name: given for name, given in labels.items() if name != by}
    rivals = [index for index in range(len(labels[by])) if index != base]
    tables = {}
    for name, metric in metrics.items():
        values, failed = (np.moveaxis(array, axis, -2) for array in metric)
        rows = []
        for point in np.ndindex(shape_of(other_axes)):
            runs = list(map(Metric, values[point], failed[point]))
            rows += [_paired(runs[rival], runs[base], subjects, confidence) for rival in rivals]
        table = pd.DataFrame(rows, columns=COMPARISONS)
        tables[name] = table.assign(p=_holm(table["p"].to_numpy()))
    return as_table(other_axes | {by: [labels[by][rival] for rival in rivals]}, tables)


def _paired(own: Metric, baseline: Metric, subjects: np.ndarray | None, confidence: float) -> tuple[float, ...]:
    """One row of `COMPARISONS`, with an uncorrected p-value."""
    from scipy import stats  # imported here, because it is slow to import

    failed = own.failed | baseline.failed
    first, second = (np.where(failed, 0.0, run.values.astype(float)) for run in (own, baseline))
    differences = units(first - second, failed, subjects)
    mean = differences.mean() if len(differences) else np.nan
    interval, p = (np.nan, np.nan), np.nan
    if len(differences) > 1:
        interval = student_interval(differences, confidence)
        p = stats.wilcoxon(differences).pvalue if differences.any() else 1.0
    return mean, *interval, p, len(differences), failed.sum(), own.failed.sum(), baseline.failed.sum()


def _holm(p: np.ndarray) -> np.ndarray:
    """Holm's step-down correction. A NaN is no test, and stays NaN."""
    tests = np.count_nonzero(~np.isnan(p))
    order, corrected = np.argsort(p)[:tests], p.copy()
    corrected[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(tests, 0, -1)), 1)
    return corrected
