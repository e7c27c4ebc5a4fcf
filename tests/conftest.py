import gc
import os
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib
import numpy as np
import pytest

import fecg_jax as fj
from tests import oracles, shapes

shapes.check_from_now_on()
matplotlib.use("agg")
gc.set_threshold(200_000)  # tracing makes millions of objects that live on, and each collection would visit them
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests compile much and compute little. The chain's own options override this, so it runs as it does for users.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if jax.__version_info__ < (0, 11):  # it halves the time spent compiling; later versions lack the flag
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests on the real recordings are slow. The pages take longest, so they go first and no worker ends alone."""
    for item in items:
        if "data" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: item.path.name != "test_docs.py")


@pytest.fixture(scope="session", autouse=True)
def private_compilation_cache(tmp_path_factory):
    """The workers and the commands share what they compile, and none writes to the cache of whoever runs the tests."""
    own = tmp_path_factory.getbasetemp().parent / "compiled"
    os.environ["FECG_CACHE_DIR"] = os.environ.get("FECG_TEST_CACHE", str(own))  # set it to share between test runs
    jax.config.update("jax_compilation_cache_dir", os.environ["FECG_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("FECG_DATA"):
        pytest.skip("FECG_DATA is not set to the folder of real recordings")
    return Path(os.environ["FECG_DATA"]).resolve()


@pytest.fixture(scope="session")
def daisy(data):
    """The leads, and the fetal source as scikit-learn finds it."""
    x = np.loadtxt(data / "daisy" / "foetal_ecg.dat")[:, 1:].T
    return x, oracles.sklearn_source(x, tau=112)


@pytest.fixture(scope="session")
def mixed():
    return oracles.known_mixture()


@pytest.fixture(scope="session")
def short():
    """Twelve simulated seconds, and their analysis."""
    signals = np.asarray(fj.simulate.abdominal(1).signals, float)[:, :12_000]
    recording = fj.io.Recording(signals, 1000.0, ("A", "B", "C", "D"), ("uV",) * 4)
    return SimpleNamespace(recording=recording, analysis=fj.analyze(signals, 1000))


@pytest.fixture
def compilations():
    """A list that grows by one for each XLA compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
