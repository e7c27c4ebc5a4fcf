"""`extract` and `learning_curve`, which run one method from one starting point."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._runtime.compiling import stored_jit
from ..._runtime.layout import on_cpu
from ..core import checks
from ..core.arrays import dot
from ..core.loop import Limits, Run, advance, as_limits, begin, converge, unrolled
from ..core.method import Method, bind
from ..core.results import Extraction
from ..core.types import DelayLike, KeyLike, MatrixLike, SignalLike, SignalsLike, WeightsLike
from ..core.whitening import Whitened
from .postprocessing import answerer, with_derivative
from .setup import Inputs, admit, check_delays, check_inputs, default_start, pose, prepare, random_start
from .stragglers import converge_apart


def extract(
    x: SignalsLike,
    method: Method,
    tau: DelayLike | None = None,
    *,
    reference: SignalLike | None = None,
    init: WeightsLike | None = None,
    key: KeyLike | None = None,
    tol: float = 1e-6,
    max_iter: int = 200,
    whitening: Whitened | MatrixLike | None = None,
    unroll: int | None = None,
) -> Extraction:
    """Extract one source from mixed signals.

    The signals are centred and whitened. The method then iterates on a unit vector of weights w until it converges.
    The function is pure, so it works under `jit`, `vmap` and `grad`. For a real recording, use `extract_fetus`.

    Args:
        x: the signals, `(channels, samples)`, in any unit. Or the result of `preprocess`.
        method: a method from `fecg_jax.methods`, such as `methods.gabse()`.
        tau: the period of the wanted source, in samples. A float may be fractional, and is differentiable. If the
            period varies, pass the result of `delays_from_beats`. Some methods, such as `fastica`, need none.
        reference: a rough estimate of the wanted source, `(samples,)`. The reference methods require it. With any
            method, it guides the default starting point and decides the sign of the source.
        init: the starting point in whitened coordinates, `(channels,)`, such as the `weights` of an earlier result.
        key: a JAX random key or an integer seed, to start from a random direction. Without `init` or `key`, the run
            starts from the direction that is most periodic at `tau`.
        tol: the tolerance. The run has converged when successive weights w and w′ satisfy `1 − |w·w′| < tol`.
        max_iter: the largest number of steps. For a method that separates all sources, such as `sobi`, `tol` and
            `max_iter` apply to the separation, as in `separate`.
        whitening: a whitening to use in place of that of `x`: a `(rows, channels)` matrix, or the result of `whiten`
            on other data. `init` and the result's `weights` then have one element for each row.
        unroll: take exactly this many steps, and differentiate through them. By default, the derivative is that of
            the fixed point.

    Returns:
        The source with unit variance, its spatial filter, and how the run ended. A run that does not converge raises
        no error, so check `converged`.

    Raises:
        ValueError: if an argument has the wrong shape or a bad value, or the method lacks its delay or its reference.
            Under a JAX transformation, a bad value sets the result's `status` instead.

    Examples:
        >>> import fecg_jax as fj
        >>> mixture = fj.simulate.mixture(0)
        >>> extraction = fj.extract(mixture.signals, fj.methods.gabse(), tau=112)
        >>> bool(extraction.converged), bool(fj.metrics.correlation(extraction.source, mixture.sources[0]) > 0.99)
        (True, True)
    """
    arguments = _check(x, method, tau, reference, init, key, tol, max_iter, whitening)
    result = _extract(None if unroll is None else checks.as_count(unroll, "unroll", least=0), *arguments)
    checks.raise_on_fault(result.status)
    return result


def learning_curve(
    x: SignalsLike,
    method: Method,
    tau: DelayLike | None = None,
    *,
    metric: Callable[[Extraction], Any] = lambda result: result.objective,
    iterations: int = 50,
    reference: SignalLike | None = None,
    init: WeightsLike | None = None,
    key: KeyLike | None = None,
    tol: float = 1e-6,
    whitening: Whitened | MatrixLike | None = None,
) -> Any:
    """Record a metric at each iteration of an extraction, to show how the method converges.

    The steps are the same as those of `extract`, but they continue after convergence.

    Args:
        x: the signals, `(channels, samples)`, or the result of `preprocess`.
        method: a method from `fecg_jax.methods`.
        tau: the period of the wanted source in samples, as in `extract`.
        metric: a JAX function of the current `Extraction`. It may return any pytree of arrays. By default it is the
            objective. Each new function object causes a compilation, so define it once.
        iterations: the number of steps.
        reference, init, key, whitening: as in `extract`.
        tol: as in `extract`. It does not end the curve, but sets the `status` that the metric receives, and decides
            when a method with two stages moves to the second.

    Returns:
        The metric at the start and after each step. Each array has a leading axis of length `iterations + 1`.

    Raises:
        ValueError: for bad input, as in `extract`.

    Examples:
        >>> import fecg_jax as fj
        >>> curve = fj.learning_curve(fj.simulate.mixture(0).signals, fj.methods.gabse(), tau=112, iterations=10)
        >>> curve.shape
        (11,)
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
    """The setup of one run. It is shared by the loop to convergence, the unrolled loop and the learning curve."""

    def __init__(self, inputs: Inputs, method: Method, tau: Any, init: Any, key: Any, limits: Limits) -> None:
        self.data = prepare(inputs)
        self.problem, fault = pose(self.data, tau, limits=limits)
        self.rule = bind(method, self.problem)
        if key is not None:
            init = random_start(key, inputs.size, inputs.x.dtype)
        elif init is None:
            init = default_start(self.problem) if self.rule.start is None else self.rule.start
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


@stored_jit(static_argnums=(0,))
def _extract(unroll: int | None, *arguments: Any) -> Extraction:
    solver = _Solver(*arguments)
    if unroll is not None:
        return solver.result(unrolled(solver.step, solver.first, unroll, lambda _: None)[0])
    run = (converge if on_cpu() else converge_apart)(solver.step, solver.first, arguments[-1])
    return solver.result(with_derivative(solver.rule, solver.problem, run))


@partial(jax.jit, static_argnames=("metric", "count"))
def _curve(*arguments: Any, metric: Callable[[Extraction], Any], count: int) -> tuple[Array, Any]:
    solver = _Solver(*arguments)

    def observe(run: Run) -> Any:
        return jax.tree.map(jnp.asarray, metric(solver.result(run)))

    _, later = unrolled(solver.step, solver.first, count, observe)
    return solver.first.status, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), observe(solver.first), later)
