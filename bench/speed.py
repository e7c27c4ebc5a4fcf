"""The chain's speed: beside an earlier release, under the caller's own jit, step by step, and in a study."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import fecg_jax as fj
from fecg_jax.chain.order import run
from fecg_jax.chain.types import Frame
from fecg_jax.core.staging import staged
from fecg_jax.pipeline.inputs import for_frame, job_of
from fecg_jax.pipeline.running import as_frame

from .cases import annotated
from .common import describe_machine, table, timed

ROOT, RELEASE = Path(__file__).parent.parent, "49fe927"
REPEATS = 3  # of each fresh process, in turn
ANALYZE = """
import json, pickle, sys, time, warnings
import numpy as np
from fecg_jax import analyze
warnings.simplefilter("ignore")
records = pickle.load(open(sys.argv[1], "rb"))
def timed(many):
    start = time.perf_counter()
    for x in many:
        analyze(x, 1000)
    return time.perf_counter() - start
first, each = timed(records[:1]), timed(records * 2) / len(records) / 2
strips = [x[:, :10_000] for x in records]
timed(strips[:1])
print(json.dumps([first, each, timed([np.hstack(records)]) / len(records), timed(strips * 2) / len(strips) / 2]))
"""
OWN = """
import json, time, jax, fecg_jax as fj
x, times = fj.simulate.abdominal(0).signals, []
for function in (lambda x: fj.detect(x, 1000), jax.grad(lambda x: fj.detect(x, 1000).evidence.sum())):
    jitted = jax.jit(function)
    for _ in range(2):
        start = time.perf_counter()
        jax.block_until_ready(jitted(x))
        times.append(time.perf_counter() - start)
print(json.dumps(times))
"""
STUDY = """
import json, resource, time, jax, fecg_jax as fj
def trial(key):
    made = fj.simulate.abdominal(key, duration=15, fs=500)
    seen = fj.detect(made.signals, made.fs)
    return fj.metrics.score_slots(seen.fetal_slots, made.fetal_slots, made.fs).f1
start = time.perf_counter()
f1 = fj.monte_carlo(trial, key=0, trials=2000)
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(json.dumps([time.perf_counter() - start, memory, float(f1.mean())]))
"""


def fresh(script: str, folder: Path, *arguments: Any, **environment: str) -> Any:
    """What a script prints, in a new process with no compiled kernels, which imports the package in ``folder``."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"} | environment
    return json.loads(subprocess.check_output([sys.executable, "-c", script, *arguments], cwd=folder, env=environment))


def beside_the_release(folder: Path) -> None:
    runs = [[fresh(ANALYZE, where, folder / "records") for where in (folder, ROOT)] for _ in range(REPEATS)]
    old, new = np.median(runs, axis=0)
    rows = [[name, *times, *(f"{60 / t:,.0f}×" for t in times[1:3])] for name, times in ((RELEASE, old), ("now", new))]
    header = "", "First call (s)", "A minute (s)", "A minute of a long recording (s)", "10 s (s)", "Real time", "Long"
    table("`analyze` on CinC 2013", header, [*rows, ["times as fast", *old / new, "", ""]])


def steps(records: list[np.ndarray]) -> None:
    seconds: Counter[str] = Counter()

    def clocked(call: Callable[..., Any], *given: Any) -> Any:
        def step(function: Callable[..., Any], *arguments: Any) -> Any:
            spent, result = timed(call, function, *arguments)
            seconds[getattr(getattr(function, "func", function), "__name__", "judge")] += spent  # type: ignore[assignment]
            return result

        return run(step, 1, *given)

    frame = Frame.lasting(60, 1000)
    job = for_frame(job_of(None, None, fj.pipeline.Settings()), frame)
    for i, x in enumerate([records[0], *records]):
        staged(clocked, job, frame, as_frame(x, frame)[0], None)
        if not i:
            seconds.clear()
    table("Milliseconds for a minute", list(seconds), [[1000 * total / len(records) for total in seconds.values()]])


def own_programs(folder: Path) -> None:
    rows = [[name, *fresh(OWN, where)] for name, where in ((RELEASE, folder), ("now", ROOT))]
    table(
        "The caller's own `jit`, for a minute",
        ("", "`detect`: first call (s)", "Later (s)", "`grad`: first call (s)", "Later (s)"),
        rows,
    )


def study() -> None:
    seconds, memory, f1 = fresh(STUDY, ROOT)
    table(
        "2,000 simulated recordings of 15 s",
        ("Time (s)", "Memory (GB)", "Mean F1"),
        [[seconds, memory, f"{100 * f1:.2f}"]],
    )


def main() -> None:
    describe_machine()
    records = [case.signals for case in annotated("cinc2013")]
    study()  # first, because a child process starts with its parent's peak memory
    with tempfile.TemporaryDirectory() as name:
        archive = subprocess.check_output(["git", "archive", RELEASE, "fecg_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=name, check=True)
        Path(name, "records").write_bytes(pickle.dumps(records))
        beside_the_release(Path(name))
        own_programs(Path(name))
    steps(records)


if __name__ == "__main__":
    main()
