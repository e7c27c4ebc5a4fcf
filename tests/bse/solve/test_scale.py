import re
import socket

import jax
import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax import methods
from fecg_jax._runtime import devices
from fecg_jax._runtime.batches import Batches
from fecg_jax._runtime.layout import route
from tests import processes
from tests.bse.solve import worker
from tests.catalogue import METHODS


@pytest.fixture(scope="module")
def alone():
    return worker.work(None)


def check_host(path, device_count, alone):
    with np.load(path) as found:
        assert found["devices"] == device_count
        np.testing.assert_array_equal(found["words"], alone["words"])
        for name in ("filter", "objective"):
            np.testing.assert_allclose(found[name], alone[name], atol=1e-4)


@pytest.mark.slow
@pytest.mark.fast
def test_three_devices_give_the_results_of_one(tmp_path, alone):
    processes.finish(processes.start("-m", worker.__name__, tmp_path, JAX_NUM_CPU_DEVICES="3"))
    check_host(tmp_path / "host0.npz", 3, alone)


@pytest.mark.slow
def test_two_hosts_give_the_results_of_one(tmp_path, alone):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_COMPILATION_CACHE": "0", "no_proxy": "127.0.0.1"}
    hosts = [processes.start("-m", worker.__name__, tmp_path, address, rank, **settings) for rank in (0, 1)]
    try:
        for rank, host in enumerate(hosts):
            processes.finish(host)
            check_host(tmp_path / f"host{rank}.npz", 4, alone)
    finally:
        for host in hosts:
            host.kill()


def test_the_layout_for_an_accelerator_gives_the_same_results(monkeypatch, alone):
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    grid = fj.sweep(worker.X, methods.gabse("square"), range(3, 10), starts=5, key=0)
    np.testing.assert_allclose(grid.filter, alone["filter"], atol=1e-4)
    words = fj.monte_carlo(jax.random.key_data, 0, 37)
    np.testing.assert_array_equal(words, alone["words"])


def test_an_accelerator_computes_a_lone_delay_once(monkeypatch):
    def run(_, numbers, size):
        sizes.append((len(numbers), size))
        raise StopIteration

    sizes = []
    monkeypatch.setattr(Batches, "run", run)
    for taus in ([5], range(3, 68)):
        with route("cuda"), pytest.raises(StopIteration):
            fj.sweep(worker.X, methods.gabse("square"), taus, starts=5, key=0, chunk_size=64)
    assert sizes == [(1, 1), (65, 33)]


@pytest.mark.slow
def test_threads_keep_the_callers_device():
    script = """
import jax, fecg_jax as fj
from fecg_jax._runtime import devices
with jax.default_device(jax.devices()[1]):
    print(*devices.in_threads(lambda _: jax.numpy.zeros(2).device.id, range(3), 2))
    print(fj.monte_carlo(jax.random.normal, 0, 5).shape)
"""
    assert processes.finish(processes.start("-c", script, JAX_NUM_CPU_DEVICES="2")).split() == ["1", "1", "1", "(5,)"]


def floats(*shape):
    return np.ones(shape, np.float32)


def extraction(method):
    return lambda x: fj.extract(x, method, 20, reference=x[0] if method.needs_reference else None)


KERNELS = {name: extraction(method) for name, method in METHODS.items()} | {
    "sweep": lambda x: fj.sweep(x, methods.gabse(), [20, 21]),
    "sweep on moments": lambda x: fj.sweep(x, methods.gabse("square"), [20, 21]),
    "separate": lambda x: fj.separate(x, methods.wold()),
    "symmetric FastICA": lambda x: fj.separate(x, methods.fastica()),
    "physical": lambda x: fj.simulate.abdominal(jax.random.key(0), duration=2, weeks=30, fetal_position=x[0, :3]),
    "deflate": lambda x: fj.back_project(x, fj.deflate(x, [methods.fastica(), methods.kurtosis()]).source),
    "gradient": jax.grad(lambda x: fj.extract(x, methods.gabse(), 20.5).filter.sum()),
    "monte_carlo": lambda x: fj.monte_carlo(lambda key: fj.simulate.mixture(key, snr_db=x[0, 0]), 0, 3),
    "abdominal": lambda x: fj.simulate.abdominal(jax.random.key(0), duration=2, snr_db=x[0, 0]),
    "following the beats": lambda x: fj.extract(x, methods.macbse(), fj.delays_from_beats(50 * x[0, :5].cumsum(), 300)),
    "the chain": lambda x: fj.delineate(fj.detect(x, 100, settings=fj.steps.Settings(segment=15))),
    "cancellers": lambda x: [getattr(fj.cancellers, name)()(x, x[0, :3], 100) for name in fj.cancellers.__all__],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_lowers_for_gpu_and_tpu(name):
    with route("cuda"):  # the accelerator's layout, which would otherwise follow the device that is here
        text = jax.export.export(jax.jit(KERNELS[name]), platforms=["cuda", "tpu"])(floats(4, 300)).mlir_module()
    assert not re.search(
        r"f64>|custom_call @\w*(callback|lapack|solver|Qr|Eigh|Lu)|stablehlo\.(cholesky|triangular_solve)", text
    )
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.slow
def test_a_mesh_of_the_callers_changes_nothing():
    script = """
import jax, numpy as np, fecg_jax as fj
from jax.sharding import NamedSharding, PartitionSpec
x = np.asarray(fj.simulate.mixture(0, samples=400).signals)
def work(x):
    grid = fj.sweep(x, fj.methods.gabse("square"), [111, 112, 113], starts=2)
    return np.append(grid.objective, fj.monte_carlo(jax.random.normal, jax.random.key(3), 5))
plain = work(x)
for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    with jax.set_mesh(mesh := jax.make_mesh((2,), ("mine",), (kind,))):
        print(np.allclose(work(jax.device_put(x, NamedSharding(mesh, PartitionSpec(None, "mine")))), plain))
"""
    assert processes.finish(processes.start("-c", script, JAX_NUM_CPU_DEVICES="2")).split() == ["True", "True"]
