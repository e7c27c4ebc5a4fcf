"""The inputs of the device benchmark, and a second process that works on the CPU alone."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

import fecg_jax as fj

FS, PERIOD = 1000, 112
_CHILD = """
import os, pickle, sys
if int(sys.argv[2]) and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[2])])
function, arguments = pickle.load(open(sys.argv[1], "rb"))
result = function(*arguments)
with open(sys.argv[1], "wb") as file:
    pickle.dump(result, file)
"""


def _in_data(pattern: str) -> list[Path]:
    folder = os.environ.get("FECG_DATA")
    return sorted(Path(folder).glob(pattern)) if folder else []


def mixture() -> np.ndarray:
    """DaISy, or a simulated mixture with the same fetal period if it is not in `FECG_DATA`."""
    paths = _in_data("daisy/foetal_ecg.dat")
    return np.asarray(
        fj.io.read(paths[0]).signals if paths else fj.simulate.mixture(jax.random.key(0)).signals, np.float32
    )


def minutes(count: int) -> tuple[str, np.ndarray]:
    """The name of a source, and minutes of four leads from it: CinC 2013, or the simulator if that is absent."""
    paths = _in_data("cinc2013/a*.hea")[:count]
    some: list[Any] = [fj.io.read(path) for path in paths]
    some = some or [fj.simulate.abdominal(key) for key in range(min(count, 8))]
    signals = [np.asarray(some[number % len(some)].signals, np.float32) for number in range(count)]
    return "CinC 2013" if paths else "simulated", np.stack(signals)


@contextmanager
def on_the_cpu(function: Callable[..., Any], *arguments: Any, cores: int = 0) -> Iterator[Callable[[], Any]]:
    """Start a call in a process that has only the CPU and its layout. Yields a function that waits for the result."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "FECG_LAYOUT": "cpu"}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "call").write_bytes(pickle.dumps((function, arguments)))
        child = subprocess.Popen([sys.executable, "-c", _CHILD, str(path), str(cores)], env=environment)

        def result() -> Any:
            if child.wait():
                sys.exit("The process on the CPU failed.")
            return pickle.loads(path.read_bytes())

        try:
            yield result
        finally:
            child.kill()
            child.wait()
