"""Pick out the numbers of a study's results that can go into a table, and find how each trial ended."""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..bse.core.status import Status
from .grids import Labels, Over, labels_of, shape_of
from .identity import path_name
from .store import as_stored

if TYPE_CHECKING:
    from pandas import DataFrame


class Metric(NamedTuple):
    """One number that each trial returns, and how that trial ended. Each field is `(*grid, trials)`."""

    values: np.ndarray
    failed: np.ndarray
    unconverged: np.ndarray


def metrics_of(results: object, over: Over | None) -> tuple[Labels, dict[str, Metric]]:
    """The labels of the grid, and each scalar result by its name. Results from `load_study` have their own labels."""
    leaves = {path_name(path): leaf for path, leaf in jax.tree.leaves_with_path(results)}
    stored: Labels = next(filter(None, (getattr(leaf, "labels", None) for leaf in leaves.values())), {})
    labels = stored if over is None else labels_of(over)
    given = as_stored(labels)
    if any(given.get(name) != known and set(given.get(name, ())) == set(known) for name, known in stored.items()):
        raise ValueError(f"over lists its values in another order than the stored study, {stored}; leave over out")

    arrays, shape = {name: np.asarray(leaf) for name, leaf in leaves.items()}, shape_of(labels)
    scalars = {name: array for name, array in arrays.items() if array.ndim and array.shape[:-1] == shape}
    if not scalars:
        found = [array.shape for array in arrays.values()]
        raise ValueError(
            f"the results have shapes {found}, but one number for each trial has shape {(*shape, 'trials')}; "
            "check over, which must be the grid that monte_carlo was given"
        )
    names = [name for name in scalars if name.rpartition(".")[2] != "status"] or list(scalars)
    return labels, {name: _metric(name, arrays) for name in names}


def _metric(name: str, arrays: dict[str, np.ndarray]) -> Metric:
    """A trial failed if its number is not finite, or the nearest `status` beside or above it says the input was bad.

    A run with a status for each window, as from `extract_fetus`, has failed if all of its windows have. Otherwise it is
    unconverged if any of them is.
    """
    failed, parents = ~np.isfinite(arrays[name]), name.split(".")[:-1]
    for depth in range(len(parents), -1, -1):
        status = arrays.get(".".join([*parents[:depth], "status"]))
        if status is not None and status.shape[: failed.ndim] == failed.shape:
            is_bad = (status >= Status.NONFINITE_DATA) & (status <= Status.NO_SIGNAL)
            windows = tuple(range(failed.ndim, status.ndim))
            failed = failed | is_bad.all(axis=windows)
            unconverged = np.isin(status, (Status.MAX_ITER, Status.STALLED)).any(axis=windows)
            return Metric(arrays[name], failed, unconverged & ~failed)
    return Metric(arrays[name], failed, np.zeros_like(failed))


def subjects_of(groups: ArrayLike | None, metrics: dict[str, Metric]) -> np.ndarray | None:
    """The number of each trial's subject."""
    import pandas as pd  # imported here, because importing the package must load no file library

    if groups is None:
        return None
    trials = next(iter(metrics.values())).values.shape[-1]
    if np.shape(groups) != (trials,):
        raise ValueError(
            f"groups has shape {np.shape(groups)}, but needs the subject of each of {trials} trials, as in data.groups"
        )
    subjects: np.ndarray = pd.factorize(np.asarray(groups, object))[0]
    if np.any(subjects < 0):
        raise ValueError(
            f"groups has no label (NaN or None) for {np.sum(subjects < 0)} trials, the first of which is trial "
            f"{subjects.argmin()}; name the subject of each trial, or leave those trials out"
        )
    return subjects


def units(values: np.ndarray, failed: np.ndarray, subjects: np.ndarray | None) -> np.ndarray:
    """The independent observations at one point: the trials that did not fail, or each subject's mean of them."""
    if subjects is None:
        return values[~failed]
    totals, counts = np.bincount(subjects[~failed], values[~failed].astype(float)), np.bincount(subjects[~failed])
    return totals[counts > 0] / counts[counts > 0]


def as_table(labels: Labels, tables: dict[str, "DataFrame"]) -> "DataFrame":
    """A row for each point of the grid, with its labels and then the columns of each metric under that one's name."""
    import pandas as pd  # imported here, because importing the package must load no file library

    points = pd.DataFrame(list(itertools.product(*labels.values())), columns=list(labels))
    named = [table.add_prefix(f"{name}." if name else "") for name, table in tables.items()]
    if clashes := [column for table in named for column in table if column in labels]:
        raise ValueError(f"the axis {clashes[0]!r} has the name of a column; pass the results as {{'name': results}}")
    return pd.concat([points, *named], axis=1)


def require_confidence(confidence: float) -> None:
    """Refuse a confidence level that is not a fraction."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence = {confidence} must be between 0 and 1")
