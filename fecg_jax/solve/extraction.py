"""One run of one method."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core import checks
from ..core.arrays import dot
from ..core.loop import Limits, Run, advance, as_limits, begin, converge, unrolled
from ..core.method import Method, bind
from ..core.results import Extraction
from ..runtime import compiling, devices
from .answer import answerer, with_derivative
from .setup import Inputs, admit, check_delays, check_inputs, default_start, pose, prepare, random_start


def extract(
    x: Any,
    method: Method,
    tau: Any = None,
    *,
    reference: Any = None,
    init: Any = None,
    key: Any = None,
    tol: float = 1e-6,
    max_iter: int = 200,
    whitening: Any = None,
    unroll: int | None = None,
) -> Extraction:
    """Extract one source. Pure: it works under ``jit``, ``vmap`` and ``grad``.

    Args:
        x: ``(channels, samples)``.
        method: from a factory of `fecg_jax.methods`.
        tau: the source's period in samples. A float may be fractional, and has a gradient. For a heart whose
            period varies, pass `delays_from_beats`.
        reference: ``(samples,)``, a rough picture of the source. It also steers the default start and fixes the sign.
        init: the start, in whitened coordinates.
        key: a random key, for a random start. With neither, the start is the most periodic direction.
        tol: the run has converged when 1 − \\|w·w′\\| < tol.
        max_iter: the most steps to take.
        whitening: your own, as a ``(rows, channels)`` matrix or the result of `whiten` on other data.
        unroll: take exactly this many steps and differentiate through them, not through the fixed point.

    Raises:
        ValueError: for bad input. Bad values under a transformation become the run's ``status`` instead.

    >>> import fecg_jax as fj
    >>> mixture = fj.simulate.mixture(jax.random.key(0))
    >>> one = fj.extract(mixture.signals, fj.methods.gabse(), tau=112)
    >>> bool(one.converged), bool(fj.metrics.correlation(one.source, mixture.sources[0]) > 0.99)
    (True, True)
    """
    arguments = _check(x, method, tau, reference, init, key, tol, max_iter, whitening)
    kernel = _tuned_extract(compiling.platform()) if devices.eager(arguments) else _extract
    result = kernel(*arguments, unroll=None if unroll is None else checks.as_count(unroll, "unroll", least=0))
    checks.raise_on_fault(result.status)
    return result


def learning_curve(
    x: Any,
    method: Method,
    tau: Any = None,
    *,
    metric: Callable[[Extraction], Any] = lambda result: result.objective,
    iterations: int = 50,
    reference: Any = None,
    init: Any = None,
    key: Any = None,
    tol: float = 1e-6,
    whitening: Any = None,
) -> Any:
    """``metric(extraction)`` at the start and after each of ``iterations`` steps, stacked on axis 0.

    The metric is the objective by default, and may return any pytree. The steps are `extract`'s own, and go on after
    convergence. The other arguments are as in `extract`.
    """
    count = checks.as_count(iterations, "iterations", least=0)
    arguments = _check(x, method, tau, reference, init, key, tol, count, whitening)
    status, curve = _curve(*arguments, metric=metric, count=count)
    checks.raise_on_fault(status)
    return curve


def _check(
    x: Any, method: Method, tau: Any, reference: Any, init: Any, key: Any, tol: Any, max_iter: Any, whitening: Any
) -> tuple[Any, ...]:
    inputs = check_inputs(x, method, reference, whitening)
    if init is not None and key is not None:
        raise ValueError("init and key both set the start; pass only one of them")
    if init is not None:
        init = checks.as_starts(init, "init", 1, inputs.size, inputs.x.dtype)
    key = None if key is None else checks.as_key(key)
    return inputs, method, check_delays(tau, inputs, method, 0), init, key, as_limits(tol, max_iter, inputs.x.dtype)


class _Solver:
    """The parts of one run, shared by its three ways of running."""

    def __init__(self, inputs: Inputs, method: Method, tau: Any, init: Any, key: Any, limits: Limits) -> None:
        self.data = prepare(inputs)
        self.problem, fault = pose(self.data, tau)
        self.rule = bind(method, self.problem)
        if init is None:
            init = default_start(self.problem) if key is None else random_start(key, inputs.size, inputs.x.dtype)
        w, fault = admit(init, self.data.alive, jnp.where(fault == 0, self.rule.fault, fault))
        if rough := self.rule.rough:
            w = converge(partial(advance, rough, self.data.alive, limits.tol), begin(w, rough.state, fault), limits).w
        self.first = begin(w, self.rule.state, fault)
        self.step = partial(advance, self.rule, self.data.alive, limits.tol)
        self.answer = answerer(self.rule, self.problem)

    def result(self, run: Run) -> Extraction:
        weights, gain, objective = self.answer(run)
        source = self.problem.source(gain * weights)
        return Extraction(
            source=source,
            filter=dot(gain * weights, self.data.matrix),
            pattern=dot(self.data.centred, source) / len(source),
            weights=weights,
            objective=objective,
            iterations=run.iterations,
            status=run.status,
            rank=self.data.rank,
        )


@partial(jax.jit, static_argnames="unroll")
def _extract(*arguments: Any, unroll: int | None) -> Extraction:
    solver = _Solver(*arguments)
    if unroll is not None:
        return solver.result(unrolled(solver.step, solver.first, unroll, lambda _: None)[0])
    run = converge(solver.step, solver.first, arguments[-1])
    return solver.result(with_derivative(solver.rule, solver.problem, run))


@cache
def _tuned_extract(_platform: str) -> Callable[..., Extraction]:
    """Only an outermost ``jit`` can take compiler options, which depend on the platform."""
    return jax.jit(_extract, static_argnames="unroll", compiler_options=compiling.compiler_options())


@partial(jax.jit, static_argnames=("metric", "count"))
def _curve(*arguments: Any, metric: Callable[[Extraction], Any], count: int) -> tuple[Array, Any]:
    solver = _Solver(*arguments)

    def observe(run: Run) -> Any:
        return jax.tree.map(jnp.asarray, metric(solver.result(run)))

    _, later = unrolled(solver.step, solver.first, count, observe)
    return solver.first.status, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), observe(solver.first), later)
