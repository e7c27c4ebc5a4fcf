import os
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

from tests import oracles

matplotlib.use("agg")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def private_compilation_cache(tmp_path_factory):
    """The commands must not write to the cache of whoever runs the tests."""
    os.environ["FECG_CACHE_DIR"] = str(tmp_path_factory.getbasetemp().parent / "compiled")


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
