"""A study's results as a table."""

import itertools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..core.status import Status
from .grids import Over, axes_of

if TYPE_CHECKING:
    from pandas import DataFrame

STATISTICS = ("mean", "low", "high", "median", "median_low", "median_high", "trials", "failed")


def summarize(results: Any, over: Over | None = None, confidence: float = 0.95) -> "DataFrame":
    """A row for each point of `monte_carlo`'s grid: its axes, and the statistics of each number that a trial returns.

    The columns are ``mean`` with its interval ``low`` to ``high`` (Student's, within the range of the data; Clopper
    and Pearson's for a truth value),
    ``median`` with ``median_low`` and ``median_high`` (from order statistics), and the counts of ``trials`` that went
    into them and that ``failed``. With several numbers, each column begins with one's name, as in ``"snr.mean"``.
    A trial has failed where its number is not finite, or where a ``status`` beside it says that the input was bad.

    >>> import fecg_jax as fj
    >>> over = {"scale": [1, 10]}
    >>> results = fj.monte_carlo(lambda key, scale: scale * jax.random.uniform(key), 0, 500, over=over)
    >>> summarize(results, over)["mean"].round().tolist()[1]
    5.0
    """
    import pandas as pd  # here, because importing the package loads no file library

    if not 0 < confidence < 1:
        raise ValueError(f"confidence = {confidence} must be between 0 and 1")
    labels = {name: axis[0] for name, axis in axes_of(over or {}).items()}
    shape = tuple(map(len, labels.values()))
    named = (
        (jax.tree_util.keystr(path, simple=True, separator="."), leaf)
        for path, leaf in jax.tree.leaves_with_path(results)
    )
    leaves = {name: np.asarray(leaf) for name, leaf in named}
    figures = {name: leaf for name, leaf in leaves.items() if leaf.ndim and leaf.shape[:-1] == shape}
    if not figures:
        found = [leaf.shape for leaf in leaves.values()]
        raise ValueError(
            f"the results have shapes {found}, but a number for each trial is {(*shape, 'trials')}; check over"
        )
    table = pd.DataFrame(list(itertools.product(*labels.values())), columns=list(labels))
    for name, values in figures.items():
        parent, _, last = name.rpartition(".")
        if last == "status" and len(figures) > 1:
            continue
        status = figures.get(f"{parent}.status".lstrip("."), np.zeros(values.shape))
        sound = np.isfinite(values) & ~((status >= Status.NONFINITE_DATA) & (status <= Status.NO_SIGNAL))
        rows = [(*statistics(values[at][sound[at]], confidence), np.sum(~sound[at])) for at in np.ndindex(shape)]
        table = table.join(pd.DataFrame(rows, columns=[f"{name}.{column}".lstrip(".") for column in STATISTICS]))
    return table


def statistics(values: np.ndarray, confidence: float) -> tuple[float, ...]:
    """All of `STATISTICS` but the last, for a vector."""
    from scipy import stats  # here, because it is slow to import

    count, tail, ordered = len(values), (1 - confidence) / 2, np.sort(values.astype(float))
    if not count:
        return *[np.nan] * 6, 0
    interval = np.nan, np.nan
    if values.dtype == bool:
        interval = stats.binomtest(int(values.sum()), count).proportion_ci(confidence)
    elif count > 1:
        reach = stats.t.isf(tail, count - 1) * stats.sem(ordered)
        interval = max(ordered.mean() - reach, ordered[0]), min(ordered.mean() + reach, ordered[-1])
    rank = int(stats.binom.ppf(tail, count, 0.5))
    around = (ordered[rank - 1], ordered[-rank]) if rank else (np.nan, np.nan)
    return ordered.mean(), *interval, np.median(ordered), *around, count
