"""The axes of a study, and the function that runs one trial at every point of their grid."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..bse.core.method import Method

Over = Mapping[str, Any]
Labels = dict[str, list[Any]]  # the labels along each axis


def axes_of(over: Over) -> dict[str, tuple[list[Any], list[Any]]]:
    """The labels and the values of each axis. If an axis is a mapping, its keys are the labels."""
    if not isinstance(over, Mapping) or not all(isinstance(name, str) for name in over):
        raise ValueError(f"over must map the names of the trial's arguments to their values, not {over!r}")
    axes = {}
    for name, given in over.items():
        is_sequence = hasattr(given, "__len__") and not isinstance(given, str) and getattr(given, "shape", None) != ()
        if not is_sequence or not len(given):
            raise ValueError(f"over[{name!r}] must be a sequence of values that is not empty, not {given!r}")
        values = list(given.values() if isinstance(given, Mapping) else given)
        labels = list(given) if isinstance(given, Mapping) else list(map(_label, values))
        alike = [isinstance(label, str) and labels.count(label) > 1 for label in labels]
        axes[name] = [f"{label} {i + 1}" if alike[i] else label for i, label in enumerate(labels)], values
    return axes


def labels_of(over: Over | None) -> Labels:
    """The labels of each axis."""
    return {name: labels for name, (labels, _) in axes_of({} if over is None else over).items()}


def shape_of(labels: Labels) -> tuple[int, ...]:
    """The number of values on each axis."""
    return tuple(map(len, labels.values()))


def positions(block: Labels, grid: Labels) -> tuple[np.ndarray, ...]:
    """The index that selects a rectangular block of points from an array whose first axes are those of the grid."""
    return np.ix_(*([grid[name].index(label) for label in block[name]] for name in grid))


def uncovered(grid: Labels, blocks: list[Labels]) -> list[Labels]:
    """The points of a grid that are in none of the blocks, as a few rectangular blocks."""
    missing = np.ones(shape_of(grid), bool)
    for block in blocks:
        missing[positions(block, grid)] = False
    return [
        {name: [grid[name][i] for i in indices] for name, indices in zip(grid, rectangle, strict=True)}
        for rectangle in _rectangles(missing)
    ]


def _rectangles(mask: np.ndarray) -> Iterator[list[list[int]]]:
    """Cover the true entries. Rows with the same pattern go into the same rectangles."""
    if not mask.ndim:
        yield from [[]] if mask else []
        return
    alike: dict[bytes, list[int]] = {}
    for index, row in enumerate(mask):
        alike.setdefault(row.tobytes(), []).append(index)
    for indices in alike.values():
        yield from ([indices, *rest] for rest in _rectangles(mask[indices[0]]))


def _label(value: Any) -> Any:
    if isinstance(value, Method):
        return value.name
    if _is_numeric([value]):
        return np.asarray(value).item() if np.ndim(value) == 0 else str(np.asarray(value).tolist())
    return getattr(value, "__name__", None) or str(value).partition(" at 0x")[0]


def _is_numeric(values: list[Any]) -> bool:
    try:
        return np.asarray(values).dtype.kind in "iuf"
    except (ValueError, TypeError):
        return False


def on_grid(trial: Callable[..., Any], over: Over, example: tuple[Any, ...]) -> Callable[..., Any]:
    """Make a function of the trial's positional arguments alone, whose results gain the grid's axes in front.

    Numbers are traced, so they share one copy of the program. Any other value gets its own copy, and so does a number
    that the trial needs as a shape or for a Python branch. `example` holds the positional arguments of one trial.
    """
    values = {name: axis[1] for name, axis in axes_of(over).items()}

    def can_trace(names: list[str]) -> bool:
        try:
            for point in _points(values, [name for name in values if name not in numeric]):
                rest = {name: values[name][0] for name in numeric if name not in names} | point
                given = {name: np.asarray(values[name])[0] for name in names}
                jax.eval_shape(lambda example, given, rest=rest: trial(*example, **given, **rest), example, given)
        except (TypeError, ValueError, IndexError):  # an error in the trial itself is raised again later
            return False
        return True

    numeric = [name for name in values if _is_numeric(values[name])]
    inner = numeric if can_trace(numeric) else [name for name in numeric if can_trace([name])]
    outer = [name for name in values if name not in inner]
    for point in _points(values, outer):
        _check_concretely(trial, example, point, {name: values[name] for name in inner})
    points = {name: np.asarray([point[name] for point in _points(values, inner)]) for name in inner}

    def whole(*arguments: object) -> Any:
        def at(fixed: dict[str, Any]) -> Any:
            if not inner:
                return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], trial(*arguments, **fixed))
            return jax.lax.map(lambda point: trial(*arguments, **point, **fixed), points)

        def arranged(*leaves: Array) -> Array:
            if len({leaf.shape for leaf in leaves}) > 1:
                raise ValueError(f"the trial's result changes its shape along {outer}; return figures of one shape")
            stacked = jnp.stack(leaves).reshape(*(len(values[name]) for name in outer + inner), *leaves[0].shape[1:])
            return jnp.moveaxis(stacked, range(len(values)), [list(values).index(name) for name in outer + inner])

        return jax.tree.map(arranged, *map(at, _points(values, outer)))

    return whole


def _check_concretely(
    trial: Callable[..., Any], example: tuple[Any, ...], fixed: dict[str, Any], traced: dict[str, list[Any]]
) -> None:
    """Trace the trial with the ends of each axis as plain numbers, because traced numbers skip range checks."""
    usual = {name: np.asarray(given)[0] for name, given in traced.items()}
    for name, given in traced.items():
        array = np.asarray(given)
        for value in np.unique([array.min(), array.max()]) if array.ndim == 1 else array:
            try:
                jax.eval_shape(lambda example, at=usual | {name: value}: trial(*example, **at, **fixed), example)
            except ValueError as error:
                raise ValueError(f"the trial refuses the point of over where {name} = {value}: {error}") from error
            except (TypeError, AttributeError, IndexError):  # the trial needs a JAX array, for example to use `.at`
                continue


def _points(values: dict[str, list[Any]], names: list[str]) -> list[dict[str, Any]]:
    return [dict(zip(names, point, strict=True)) for point in itertools.product(*(values[name] for name in names))]
