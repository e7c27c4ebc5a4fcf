"""The floor and the ceiling of a comparison: two methods that take no step, and one that is given the answer."""

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import covariance, dot
from ..core.linalg import inverse_cholesky
from ..core.method import Method, Objective, Problem, Rule, closed_form
from ..core.objectives import moment
from ..solve.setup import default_start, random_start


def start_only() -> Method:
    """Return the starting point, with no step taken. A method adds something only if it scores higher than this.

    The default start of `extract` is the direction that is most periodic at the delay, which is often close to the best
    filter already. With `init=` or `key=`, that start is returned. The reported objective is E[y y_τ], or E[y⁴] if
    there is no delay.

    Returns:
        The method. It needs no delay, but give it the same one as the methods that you compare it with.

    Examples:
        >>> import fecg_jax as fj
        >>> int(fj.extract(fj.simulate.mixture(0).signals, fj.methods.start_only(), tau=112).iterations)
        0
    """
    return Method("start_only", _start_only, needs_tau=False)


def _start_only(problem: Problem) -> Rule:
    def limit(w: Array) -> Array:
        # The default start moves with the data and the delay. Any other start is a constant.
        start = default_start(problem)
        is_default = jnp.abs(w - start).max() < 100 * jnp.finfo(w.dtype).eps
        return jnp.where(is_default, start, jax.lax.stop_gradient(w))

    return _keep_start(problem)._replace(limit=limit)


def random_filter() -> Method:
    """Return a random direction of the whitened data. Its score is what chance achieves.

    The direction is drawn from the `key=` of `extract`, or from a fixed key if there is neither a key nor an `init=`.
    The reported objective is that of `start_only`.

    Returns:
        The method. It needs no delay.

    Examples:
        >>> import fecg_jax as fj
        >>> x, sources, _ = fj.simulate.mixture(0)
        >>> bool(fj.metrics.snr_db(fj.extract(x, fj.methods.random_filter(), key=1).source, sources[0]) < 5)
        True
    """
    return Method("random_filter", _random_filter, needs_tau=False)


def _random_filter(problem: Problem) -> Rule:
    return _keep_start(problem)._replace(start=random_start(jax.random.key(0), len(problem.z), problem.z.dtype))


def _keep_start(problem: Problem) -> Rule:
    objective = moment(problem, 4, 0) if problem.lag.tau is None else moment(problem, 1, 1)
    return closed_form(objective, lambda w: w)._replace(limit=jax.lax.stop_gradient)


def oracle() -> Method:
    """Fit the filter to the true source by least squares. No spatial filter has a higher `snr_db` or `correlation`.

    Pass the true source as `reference=`. The reported objective is E[y r]², the squared correlation with it.

    Returns:
        The method. It needs a reference, and no delay.

    Examples:
        >>> import fecg_jax as fj
        >>> x, sources, _ = fj.simulate.mixture(0)
        >>> bool(fj.metrics.snr_db(fj.extract(x, fj.methods.oracle(), reference=sources[0]).source, sources[0]) > 60)
        True
    """
    return Method("oracle", _oracle, needs_tau=False, needs_reference=True)


def _oracle(problem: Problem) -> Rule:
    cross = dot(problem.z, problem.reference) / problem.lag.samples
    # With a whitening that was fitted to other data, z is not exactly white.
    factor = inverse_cholesky(covariance(problem.z, problem.z), problem.alive)
    best = dot(dot(factor, cross), factor)

    def value(w: Array) -> Array:
        return jnp.sum(w * cross) ** 2

    return closed_form(Objective(value, jax.grad(value)), lambda _: best)
