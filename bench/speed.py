"""The chain's speed: beside the first release, step by step, in a batch, and in a study on one device and on two."""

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

import jax
import numpy as np
from fecg_jax.chain.step1_condition import frame_of

import fecg_jax as fj
from fecg_jax.chain.detection import run
from fecg_jax.chain.settings import DEFAULTS
from fecg_jax.core.staging import staged
from fecg_jax.pipeline.running import DEFAULT_METHOD, as_frame, in_precision

from .cases import annotated
from .common import describe_machine, table, timed, warm

ROOT, RELEASE = Path(__file__).parent.parent, "ea14f15"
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
print(json.dumps([first, each, timed([np.hstack(records)]) / len(records)]))
"""
STUDY = """
import json, resource, time, jax, fecg_jax as fj
def trial(key):
    made = fj.simulate.abdominal(key, duration=15, fs=500)
    seen = fj.detect(made.signals, made.fs, settings=fj.pipeline.Settings(segment=15))
    return fj.metrics.score_slots(seen.fetal_slots, made.fetal_slots, made.fs).f1
start = time.perf_counter()
f1 = fj.monte_carlo(trial, key=0, trials=2000)
print(json.dumps([time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, f1.tolist()]))
"""


def fresh(script: str, folder: Path, *arguments: Any, **environment: str) -> Any:
    """What a script prints, in a new process with no compiled kernels, which imports the package in ``folder``."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"} | environment
    return json.loads(subprocess.check_output([sys.executable, "-c", script, *arguments], cwd=folder, env=environment))


def beside_the_release(records: list[np.ndarray]) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", RELEASE, "fecg_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        (folder / "records").write_bytes(pickle.dumps(records))
        old, new = np.mean(
            [[fresh(ANALYZE, where, folder / "records") for where in (folder, ROOT)] for _ in range(REPEATS)], 0
        )
    rows = [[name, *times, *(f"{60 / t:.0f}×" for t in times[1:])] for name, times in ((RELEASE, old), ("now", new))]
    header = "", "First call (s)", "A minute (s)", "A minute of a long recording (s)", "Real time", "Long"
    table("`analyze` on CinC 2013", header, [*rows, ["now over then", *new / old, "", ""]])


def steps(records: list[np.ndarray]) -> None:
    seconds: Counter[str] = Counter()

    def clocked(call: Callable[..., Any], *given: Any) -> Any:
        def step(function: Callable[..., Any], *arguments: Any) -> Any:
            spent, result = timed(call, function, *arguments)
            seconds[function.__name__] += spent  # type: ignore[assignment]
            return result

        return run(step, 1, *given)

    frame = frame_of(0, 1000, DEFAULTS)
    for i, x in enumerate([records[0], *records]):
        staged(clocked, as_frame(x, frame)[0], frame, DEFAULT_METHOD, in_precision(DEFAULTS))
        if not i:
            seconds.clear()
    table("Milliseconds for a minute", list(seconds), [[1000 * total / len(records) for total in seconds.values()]])


def batches(records: list[np.ndarray]) -> None:
    stack = np.stack(records[:8])

    def slots(x: jax.Array) -> Any:
        return fj.detect(x, 1000)

    ways = {
        "`jit(vmap(detect))`": jax.jit(jax.vmap(slots)),
        "`jit(lax.map(detect))`": jax.jit(lambda x: jax.lax.map(slots, x)),
    }
    rows = [[name, timed(way, stack)[0], warm(way, stack)[0] / len(stack)] for name, way in ways.items()]
    table("A batch of 8 minutes", ("", "First call (s)", "For each (s)"), rows)


def study() -> None:
    runs = {count: fresh(STUDY, ROOT, JAX_NUM_CPU_DEVICES=count) for count in "12"}
    rows = [
        [count, *one[:2], f"{100 * np.mean(one[2]):.2f}", np.sum(np.not_equal(one[2], runs["1"][2]))]
        for count, one in runs.items()
    ]
    table(
        "2,000 simulated recordings of 15 s",
        ("Devices", "Time (s)", "Memory (GB)", "Mean F1", "Trials that differ"),
        rows,
    )


def main() -> None:
    describe_machine()
    records = [case.signals for case in annotated("cinc2013")]
    study()  # first, because a child process starts with its parent's peak memory
    beside_the_release(records)
    steps(records)
    batches(records)


if __name__ == "__main__":
    main()
