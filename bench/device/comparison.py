"""Run the library's entry points on the device and on the CPU, and compare the results."""

import inspect
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import fecg_jax as fj

from ..common import table, timed
from .inputs import FS, PERIOD, minutes, mixture, on_the_cpu

_TOLERANCE = 0.01  # Runs stop within an angle of about 0.002 of their limit, so rounding can move them that far.
_SMALL_METHODS = "gabse", "temporal_fastica", "sobi"


def relative_error(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def share_of_other_rows(found: np.ndarray, expected: np.ndarray) -> float:
    """The share of the runs that end elsewhere. Rounding decides for a few that start between two sources."""
    errors = np.linalg.norm(found - expected, axis=-1) / np.linalg.norm(expected, axis=-1)
    return float(np.mean(~(errors < _TOLERANCE)))


def share_of_other_beats(found: np.ndarray, expected: np.ndarray) -> float:
    """One minus the F1 within 4 ms. It is one if neither has a beat."""
    return 1 - fj.metrics.score_beats(found, expected, FS, 0.004).f1 if len(expected) else 1.0


class Check(NamedTuple):
    """A computation, a measure of the difference between two of its results, and the most that is allowed."""

    compute: Callable[[], Any]
    difference: Callable[[np.ndarray, np.ndarray], float] = relative_error
    limit: float = _TOLERANCE


def method_checks(x: np.ndarray, small: bool) -> dict[str, Check]:
    reference = np.asarray(fj.reference_from_beats(np.arange(20, x.shape[1], PERIOD), x.shape[1]))

    def source(method: fj.Method) -> Any:
        return fj.extract(x, method, PERIOD, reference=reference if method.needs_reference else None).source

    def sweep() -> Any:
        taus, starts = (range(110, 114), 32) if small else (range(100, 146), 128)
        return fj.sweep(x, fj.methods.gabse(), taus, starts=starts, key=0).filter

    def trial(key: jax.Array) -> Any:
        return fj.extract(x + 0.01 * x.std() * jax.random.normal(key, x.shape), fj.methods.gabse(), PERIOD).source

    def resumed() -> Any:
        with tempfile.TemporaryDirectory() as folder:
            fj.monte_carlo(trial, 0, 64, checkpoint=folder, chunk_size=64, progress=False)
            return fj.monte_carlo(trial, 0, 128, checkpoint=folder, chunk_size=64, progress=False)

    names = _SMALL_METHODS if small else filter(_needs_no_argument, fj.methods.__all__)
    gradient = jax.jit(jax.grad(lambda x: (fj.extract(x, fj.methods.gabse(), PERIOD, tol=1e-9).source ** 4).mean()))
    return {
        **{f"`extract` with `{name}`": Check(partial(source, getattr(fj.methods, name)())) for name in names},
        "`sweep`": Check(sweep, share_of_other_rows, 0.02),
        "`grad` through `extract`": Check(partial(gradient, x)),
        "a resumed `monte_carlo`": Check(resumed, share_of_other_rows, 0.02),
    }


def _needs_no_argument(name: str) -> bool:
    parameters = inspect.signature(getattr(fj.methods, name)).parameters.values()
    return all(parameter.default is not parameter.empty for parameter in parameters)


def chain_checks(signals: np.ndarray, small: bool) -> dict[str, Check]:
    def beats(x: np.ndarray) -> np.ndarray:
        return fj.analyze(x, FS).fetal_beats

    checks = {"`analyze` of several segments": Check(partial(beats, np.hstack(list(signals))), share_of_other_beats)}
    return checks if small else checks | {"of one minute": Check(partial(beats, signals[0]), share_of_other_beats)}


_PARTS = {"methods": method_checks, "chain": chain_checks}


def results(part: str, x: np.ndarray, small: bool) -> dict[str, np.ndarray]:
    return {name: np.asarray(check.compute()) for name, check in _PARTS[part](x, small).items()}


def compare(part: str, small: bool) -> None:
    """Print a row for each check, and exit with an error if any failed. Each runs twice, to see if it repeats."""
    x, failed = mixture() if part == "methods" else minutes(8)[1][2 : 4 if small else None], []

    def rows(on_cpu: Callable[[], dict[str, np.ndarray]]) -> Iterator[list[Any]]:
        for name, check in _PARTS[part](x, small).items():
            seconds, found = timed(check.compute)
            repeats = np.array_equal(found, check.compute())
            difference = check.difference(np.asarray(found), on_cpu()[name])
            if not difference <= check.limit:
                failed.append(name)
            yield [name, seconds, difference, check.limit, repeats, "DIFFERS" if name in failed else "agrees"]

    with on_the_cpu(results, part, x, small) as on_cpu:
        header = "", "First call (s)", "Difference", "Limit", "Repeats exactly", "With the CPU it"
        table(f"Comparison: {part}", header, rows(on_cpu))
    if failed:
        sys.exit(f"These differ from the CPU's results: {', '.join(failed)}")
