"""`sweep`: run a method from many starts at many delays. This file checks the arguments and shares out the work."""

import math
from collections.abc import Sequence
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Real
from numpy.typing import DTypeLike

from ..._runtime import devices
from ..._runtime.batches import Batches, even_size, padded_to
from ..._runtime.compiling import stored_jit
from ..._runtime.tracing import transformed
from ..core import checks
from ..core.lag import BeatDelays
from ..core.loop import as_limits
from ..core.method import Method
from ..core.results import Grid
from ..core.types import AnyArray, KeyLike, MatrixLike, ScalarLike, SignalLike, SignalsLike
from ..core.whitening import Whitened
from .setup import check_delays, check_inputs, prepare, random_start
from .tasks import Shared, SweepPlan, Task, solve_tasks

_CPU_BLOCK = 1024  # starts in one task: enough to keep a pool busy, and few enough to share out one delay
_COPIES_PER_DELAY = 4  # of the data, roughly, that a method keeps for each delay


@devices.outside_meshes
def sweep(
    x: SignalsLike,
    method: Method,
    taus: Real[AnyArray, " taus"] | Sequence[ScalarLike] | BeatDelays | None = None,
    *,
    starts: int | MatrixLike = 16,
    key: KeyLike | None = None,
    reference: SignalLike | None = None,
    tol: float = 1e-6,
    max_iter: int = 200,
    whitening: Whitened | MatrixLike | None = None,
    width: int | None = None,
    chunk_size: int | None = None,
) -> Grid:
    """Run a method from every start at every delay. Each run gives the same answer as `extract` from its start.

    On concrete arrays it uses every core, device and host. Under `jit`, `vmap` or `grad` it is one pure computation,
    which the caller places. No run waits for a slower one, so the work is close to the sum of their iterations.

    Args:
        x: the signals, `(channels, samples)`, or the result of `preprocess`.
        method: a method from `fecg_jax.methods`.
        taus: the delays in samples, `(taus,)`, or one result of `delays_from_beats`. Leave it out for a method that
            needs no delay.
        starts: the number of random starts, which are the same at every delay; or a `(starts, channels)` array.
        key: a random key or a seed. Without one, the first start is the default start of `extract`, and the others
            come from a fixed key.
        reference: as in `extract`.
        tol: as in `extract`.
        max_iter: as in `extract`.
        whitening: as in `extract`.
        width: how many runs a device advances side by side. The default fits the cache of a CPU, or is enough to
            keep an accelerator busy. It does not change the results.
        chunk_size: how many delays one device takes in one call. The default is 1 on a CPU, and as many as fit in
            memory on an accelerator. It does not change the results.

    Returns:
        Every run's filter, objective and status, with the leading axes `(taus, starts)`. `best()` picks one run.

    Raises:
        ValueError: if a shape is wrong, a delay is out of range, or concrete signals are flat or not finite. Under a
            transformation, bad values set the `status` of the runs instead.

    Examples:
        >>> import fecg_jax as fj
        >>> mixture = fj.simulate.mixture(jax.random.key(0), ("fetal", "muscle", "gaussian"))
        >>> int(fj.sweep(mixture.signals, fj.methods.gabse("square"), range(100, 146)).best().tau)
        112
    """
    inputs = check_inputs(x, method, reference, whitening)
    delays = check_delays(taus, inputs, method, 1)
    following, delays = (delays, None) if isinstance(delays, BeatDelays) else (None, delays)
    dtype, drawn = inputs.x.dtype, not isinstance(starts, list | tuple) and not getattr(starts, "ndim", 0)
    if drawn:
        inits = _draw(checks.as_key(0 if key is None else key), checks.as_count(starts, "starts"), inputs.size, dtype)
    elif key is None:
        inits = checks.as_starts(cast(MatrixLike, starts), "starts", 2, inputs.size, dtype)
    else:
        raise ValueError("an array of starts and a key both set the starts; pass only one of them")

    runs, count = len(inits), 1 if delays is None else len(delays)
    blocks = -(-runs // _CPU_BLOCK) if devices.on_cpu() else 1
    shared = Shared(prepare(inputs), method, as_limits(tol, max_iter, dtype), _in_blocks(inits, blocks), following)
    checks.raise_on_fault(shared.data.fault)
    width = None if width is None else checks.as_count(width, "width")
    chunk_size = None if chunk_size is None else checks.as_count(chunk_size, "chunk_size")
    plan = SweepPlan(runs, width, drawn and key is None, devices.on_cpu())
    delay, block = (index.astype(np.int32) for index in np.divmod(np.arange(count * blocks), blocks))
    tasks = Task(None if delays is None else delays[delay], block)
    if transformed():
        return _assemble(_in_one_program(plan, shared, tasks, chunk_size), count, runs)
    grid = _assemble(_on_all_devices(plan, shared, tasks, chunk_size), count, runs)
    checks.raise_on_fault(grid.status.min())
    return jax.device_put(grid)


@stored_jit(static_argnums=(1, 2, 3))
def _draw(key: Array, count: int, size: int, dtype: DTypeLike) -> Array:
    numbers = jnp.arange(count, dtype=jnp.uint32)
    return jax.vmap(lambda number: random_start(jax.random.fold_in(key, number), size, dtype))(numbers)


@stored_jit(static_argnums=(1,))
def _in_blocks(starts: Array, blocks: int) -> Array:
    """Split the starts into equal blocks. Zero starts fill the last one, and take no step."""
    return jnp.pad(starts, ((0, -len(starts) % blocks), (0, 0))).reshape(blocks, -1, starts.shape[1])


def _assemble(solved: Grid, delays: int, runs: int) -> Grid:
    return jax.tree.map(lambda field: field.reshape(delays, -1, *field.shape[2:])[:, :runs], solved)


def _on_all_devices(plan: SweepPlan, shared: Shared, tasks: Task, chunk_size: int | None) -> Grid:
    count = len(tasks.block)
    batches = Batches(solve_tasks, plan, shared, partial(_take, tasks))
    size = even_size(count, chunk_size or 1) if chunk_size or plan.on_cpu else batches.fitting_size(count)
    return jax.tree.map(lambda *fields: np.concatenate(fields), *batches.run(range(count), size))


def _take(tasks: Task, numbers: np.ndarray) -> Task:
    return jax.tree.map(lambda field: field[numbers], tasks)


def _in_one_program(plan: SweepPlan, shared: Shared, tasks: Task, chunk_size: int | None) -> Grid:
    """Under a transformation there is no compiled program to measure, so the size of the data limits a chunk."""
    if plan.on_cpu:
        return solve_tasks(plan, shared, tasks)
    z = shared.data.z
    fitting = max(1, devices.work_space() // (_COPIES_PER_DELAY * z.size * z.dtype.itemsize))
    count = len(tasks.block)
    calls = math.ceil(count / (chunk_size or fitting))
    numbers = padded_to(np.arange(count), calls * math.ceil(count / calls)).reshape(calls, -1)
    solved = jax.lax.map(partial(solve_tasks, plan, shared), _take(tasks, numbers))
    return jax.tree.map(lambda field: jax.lax.collapse(field, 0, 2)[:count], solved)
