"""`compare`: paired differences between the methods of a study."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..bse.core.method import Method
from .grids import Over, shape_of
from .inference import bounded_interval, holm, signed_rank_p, student_interval
from .outcomes import Metric, as_table, metrics_of, require_confidence, subjects_of, units

if TYPE_CHECKING:
    from pandas import DataFrame

COMPARISONS = ("difference", "low", "high", "p", "pairs", "failed", "own_failed", "baseline_failed", "unconverged")
_ROUNDINGS = 2  # Two numbers are equal if they differ by no more than this many units of their precision.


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

        - `difference`: the mean of the value minus the baseline's, with the interval `low` to `high`. That is
          Student's interval, or for booleans the one that `summarize` uses for them.
        - `p`: from the two-sided Wilcoxon signed-rank test, which is exact for up to 300 pairs that differ, or from
          McNemar's exact test for booleans. A difference of one rounding error is a tie. `p` has Holm's correction for
          all the rows of the table, and the interval has none. Both are NaN with fewer than two pairs.
        - `pairs`: how many trials, or subjects, were compared.
        - `failed`: how many trials were left out. In `own_failed` of them this row's run failed, and in
          `baseline_failed` the baseline's did.
        - `unconverged`: in how many of the trials that were used either run stalled or reached `max_iter`. It is zero
          if the trial returns no `status`.

    Raises:
        ValueError: if `by` is not an axis, `baseline` is not on it, a shape does not match, or a subject's label is
            missing.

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
        arrays = [np.moveaxis(array, axis, -2) for array in metric]
        rows = []
        for point in np.ndindex(shape_of(other_axes)):
            runs = list(map(Metric, *(array[point] for array in arrays)))
            rows += [_paired(runs[rival], runs[base], subjects, confidence) for rival in rivals]
        table = pd.DataFrame(rows, columns=COMPARISONS)
        tables[name] = table.assign(p=holm(table["p"].to_numpy()))
    return as_table(other_axes | {by: [labels[by][rival] for rival in rivals]}, tables)


def _paired(own: Metric, baseline: Metric, subjects: np.ndarray | None, confidence: float) -> tuple[float, ...]:
    """One row of `COMPARISONS`, with an uncorrected p-value."""
    failed, kind = own.failed | baseline.failed, own.values.dtype
    first, second = (np.where(failed, 0.0, run.values.astype(float)) for run in (own, baseline))
    precision = float(jnp.finfo(kind if jnp.issubdtype(kind, jnp.floating) else np.float64).eps)
    rounding = units(_ROUNDINGS * precision * np.maximum(np.abs(first), np.abs(second)), failed, subjects)
    differences = units(first - second, failed, subjects)
    differences = np.where(np.abs(differences) > rounding, differences, 0.0)
    mean = differences.mean() if len(differences) else np.nan
    interval, p = (np.nan, np.nan), np.nan
    if len(differences) > 1:
        is_boolean = kind == np.bool_
        interval = (
            bounded_interval(differences, confidence, -1) if is_boolean else student_interval(differences, confidence)
        )
        p = signed_rank_p(differences, rounding)
    counts = failed, own.failed, baseline.failed, (own.unconverged | baseline.unconverged) & ~failed
    return mean, *interval, p, len(differences), *map(np.sum, counts)
