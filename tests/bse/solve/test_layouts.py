"""The accelerator's layout, run on the CPU, against single runs and NumPy."""

import jax
import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax import methods
from fecg_jax._runtime import devices
from fecg_jax.bse.core import arrays, loop
from fecg_jax.bse.solve import stragglers, tiles
from tests.catalogue import METHODS
from tests.oracles import TAU

TAUS = [TAU - 1, TAU, 83]


@pytest.fixture(autouse=True)
def accelerator(monkeypatch):
    monkeypatch.setenv("FECG_LAYOUT", "accelerator")


def test_the_variable_selects_the_layout(monkeypatch):
    assert not devices.on_cpu()
    monkeypatch.setenv("FECG_LAYOUT", "")
    assert devices.on_cpu()
    monkeypatch.setenv("FECG_LAYOUT", "gpu")
    with pytest.raises(ValueError, match="FECG_LAYOUT is 'gpu', but must be cpu or accelerator"):
        devices.on_cpu()


SWEPT = {name: METHODS[name] for name in ("gabse", "reference_mse", "temporal_fastica")}
SWEPT["rough"] = methods.accelerated(methods.gabse(), rough=methods.gabse("square"))


@pytest.mark.parametrize("name", ["gabse", *(pytest.param(name, marks=pytest.mark.slow) for name in list(SWEPT)[1:])])
def test_each_run_equals_extract_from_its_start(float64, mixed, monkeypatch, name):
    options = {"reference": mixed.reference if SWEPT[name].needs_reference else None, "max_iter": 40}
    grid = fj.sweep(mixed.x, SWEPT[name], TAUS, starts=7, key=jax.random.key(0), width=4, **options)
    monkeypatch.delenv("FECG_LAYOUT")
    for i, j in np.ndindex(3, 7):
        one = fj.extract(mixed.x, SWEPT[name], TAUS[i], init=np.asarray(grid.init)[i, j], **options)
        for field in ("filter", "objective", "iterations", "status"):
            np.testing.assert_allclose(np.asarray(getattr(grid, field))[i, j], getattr(one, field), atol=1e-7)


@pytest.mark.slow
def test_the_work_is_close_to_the_sum_of_the_iterations(mixed, monkeypatch):
    def counted(waiting, turn, tiling):
        jax.debug.callback(lambda _: work.append(np.prod(tiling)), turn)
        return next_tiles(waiting, turn, tiling)

    work, next_tiles = [], tiles.next_tiles
    monkeypatch.setattr(tiles, "next_tiles", counted)
    grid = fj.sweep(mixed.x[:, :700], methods.gabse(), range(TAU - 8, TAU + 8), starts=256, key=0, width=128)
    jax.effects_barrier()
    iterations = np.asarray(grid.iterations)
    assert iterations.sum() <= sum(work) < 1.4 * iterations.sum() < 0.5 * iterations.size * iterations.max()


@pytest.mark.slow
def test_a_sweep_has_the_same_derivative_in_both_layouts(float64, mixed, monkeypatch):
    def slope():
        def best(x):
            return fj.sweep(x, methods.gabse(), TAUS, starts=3, key=0, tol=1e-16, chunk_size=2).best().filter.sum()

        return np.asarray(jax.jit(jax.grad(best))(mixed.x))

    tiled = slope()
    monkeypatch.delenv("FECG_LAYOUT")
    np.testing.assert_allclose(tiled, slope(), atol=1e-8)


def test_each_trial_of_an_uneven_batch_equals_its_own_extraction(float64, mixed, monkeypatch):
    def trial(x, key):
        return fj.extract(x, methods.gabse(), TAU, key=key, max_iter=60)

    keys, strips = jax.random.split(jax.random.key(0), 64), np.stack([mixed.x[:, k : k + 700] for k in range(64)])
    batch = jax.jit(jax.vmap(trial))(strips, keys)
    monkeypatch.delenv("FECG_LAYOUT")
    alone = jax.lax.map(lambda item: trial(*item), (strips, keys))
    assert np.max(alone.iterations) > np.sort(alone.iterations)[-9]  # so some runs finish among the stragglers
    for field in ("filter", "iterations", "status"):
        np.testing.assert_allclose(getattr(batch, field), getattr(alone, field), atol=1e-7)


def test_the_stragglers_of_a_batch_finish_in_a_narrow_loop():
    def finish(needed):
        def step(run):
            jax.debug.callback(lambda _: steps.append(1), run.iterations)
            status = jax.numpy.where(run.iterations + 1 < needed, run.status, int(fj.Status.CONVERGED))
            return run._replace(iterations=run.iterations + 1, status=status)

        return stragglers.converge_apart(step, loop.begin(np.ones(1), (), 0), loop.Limits(0.0, 200)).iterations

    steps, needed = [], np.array([3] * 57 + [10, 20, 30, 40, 50, 50, 50])
    np.testing.assert_array_equal(jax.vmap(finish)(needed), needed)
    jax.effects_barrier()
    assert len(steps) == 64 * 3 + 8 * 47


@pytest.mark.slow
def test_a_key_simulates_the_same_mixture(monkeypatch):
    def simulate():
        return jax.jit(lambda key: fj.simulate.mixture(key, variation=0.02))(jax.random.key(3)).sources

    side_by_side = simulate()
    monkeypatch.delenv("FECG_LAYOUT")
    np.testing.assert_allclose(side_by_side, simulate(), atol=2e-4)


@pytest.mark.parametrize("shapes", [((3, 5), (5, 40)), ((7, 3, 5), (5, 2)), ((3, 5), (2, 1, 5, 4))])
def test_the_product_for_a_tpu_is_a_matrix_product(shapes):
    a, b = (np.random.default_rng(0).normal(size=shape).astype(np.float32) for shape in shapes)
    np.testing.assert_allclose(jax.jit(arrays._summed_product)(a, b), a @ b, atol=1e-5)
