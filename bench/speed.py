"""The speed of the chain and the sweep beside an earlier release, and of the chain step by step."""

import argparse
import compileall
import json
import os
import pickle
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any

import numpy as np

import fecg_jax as fj
from fecg_jax._runtime.staging import staged
from fecg_jax.chain.framing import as_frame
from fecg_jax.chain.inputs import for_frame, job_of
from fecg_jax.chain.running import KnownBeats, run
from fecg_jax.chain.types import Frame

from .cases import annotated
from .common import daisy, data, parse_parts, table, timed

ROOT = Path(__file__).parent.parent
PROCESSES, ROUNDS = 2, 2  # fresh ones of each version, and how often each of them analyses every record
LONG_MINUTES = 30  # A real recording of five minutes is repeated to this length.
CONTRASTS, SWEEPS = ("logcosh", "square"), 11
ANALYZER = """
import pickle, sys, time, warnings
from fecg_jax import analyze
warnings.simplefilter("ignore")
inputs = pickle.load(open("%s", "rb"))
print(0, flush=True)
for line in sys.stdin:
    start = time.perf_counter()
    analyze(inputs[int(line)], 1000)
    print(time.perf_counter() - start, flush=True)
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
GRADIENT = """
import time, jax, jax.numpy as jnp, fecg_jax as fj
recording = fj.simulate.abdominal(0, duration=15, fs=250)
beats, x = recording.fetal_slots / recording.fs, fj.preprocess(recording, highpass=None).signals
def loss(weights, x):
    masked = x * jnp.exp(weights[:, 0, 0] @ jnp.log1p(jax.lax.conv(x[:, None], weights, (1,), "SAME") ** 2))
    return -fj.steps.log_likelihood(fj.steps.evidence(masked, beats), beats, tolerance=0.02)
start = time.process_time()
jax.block_until_ready(jax.jit(jax.grad(loss))(jnp.full((4, 1, 7), 0.1), x))
print(time.process_time() - start)
"""
SWEEPER = """
import pickle, sys, time, jax, fecg_jax as fj
x, methods = pickle.load(open("%s", "rb")), [fj.methods.gabse(contrast) for contrast in %r]
for line in sys.stdin:
    start = time.perf_counter()
    jax.block_until_ready(fj.sweep(x, methods[int(line)], range(100, 146), starts=512, key=0))
    print(time.perf_counter() - start, flush=True)
"""
STUDY = """
import fecg_jax as fj
def trial(key):
    truth = fj.simulate.abdominal(key, duration=15, fs=500)
    detection = fj.detect(truth.signals, truth.fs)
    return fj.metrics.score_slots(detection.fetal_slots, truth.fetal_slots, truth.fs).f1
print(fj.summarize(fj.monte_carlo(trial, key=0, trials=8)))
"""
SCRIPTS = {
    "reading a CinC record, and `analyze`": "import sys, fecg_jax as fj; fj.analyze(fj.io.read(sys.argv[1]))",
    "the same with `extract_fetus` and `gabse`": (
        "import sys, fecg_jax as fj; fj.extract_fetus(fj.io.read(sys.argv[1]), fj.methods.gabse()).fetal_beats"
    ),
    "the README's study, with 8 trials": STUDY,
}


def starting(release: Path) -> None:
    """Whole processes with default settings and an empty cache. The two versions take turns."""

    def seconds(script: str, folder: Path, cache: str) -> float:
        environment = os.environ | {"FECG_CACHE_DIR": cache, "JAX_ENABLE_COMPILATION_CACHE": "0"}
        command = [sys.executable, "-c", script, str(data().resolve() / "cinc2013" / "a01.hea")]
        return timed(subprocess.run, command, cwd=folder, env=environment, check=True, capture_output=True)[0]

    def rows() -> Iterator[list[Any]]:
        for name, script in SCRIPTS.items():
            with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
                runs = np.array([[seconds(script, release, old), seconds(script, ROOT, new)] for _ in range(2)])
            yield [name, *runs.T.ravel(), *(runs[:, 0] / runs[:, 1])]

    header = "", "Release: first (s)", "Second", "Now: first (s)", "Second", "Times as fast: first", "Second"
    table("A whole process", header, rows())


@contextmanager
def fresh(script: str, folder: Path) -> Iterator[Callable[..., Any]]:
    """A new process with no compiled kernels, which imports the package in ``folder``. Yields its answers."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0", "FECG_CACHE_DIR": ""}
    with Popen(
        [sys.executable, "-c", script], cwd=folder, env=environment, stdin=PIPE, stdout=PIPE, text=True
    ) as child:

        def answer(*question: int) -> Any:
            assert child.stdin
            assert child.stdout
            if question:
                print(*question, file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        yield answer


def printed(script: str, folder: Path) -> Any:
    with fresh(script, folder) as answer:
        return answer()


def beside_the_release(folder: Path, records: list[np.ndarray]) -> None:
    """A shared machine's speed drifts within seconds, so the two versions take turns at every input."""
    long = np.tile(fj.io.read(data() / "adfecgdb" / "r01.edf").signals, LONG_MINUTES // 5)
    count, inputs = len(records), [*records, *(x[:, :10_000] for x in records), long]
    (folder / "inputs").write_bytes(pickle.dumps(inputs))
    script, runs = ANALYZER % (folder / "inputs").as_posix(), []
    for _ in range(PROCESSES):
        with fresh(script, folder) as released, fresh(script, ROOT) as current:
            released(), current()
            first = [released(0), current(0)]
            released(count), current(count)
            later = np.mean([[[released(i), current(i)] for i in range(len(inputs))] for _ in range(ROUNDS)], axis=0)
        runs.append([first, later[:count].mean(axis=0), later[-1] / LONG_MINUTES, later[count:-1].mean(axis=0)])
    old, new = np.mean(runs, axis=0).T
    header = "", "First call (s)", "A minute (s)", "A minute of a long recording (s)", "10 s (s)"
    table("`analyze` on CinC 2013", header, [["release", *old], ["now", *new], ["times as fast", *old / new]])


def sweeps(folder: Path) -> None:
    """The two versions take turns. The median leaves out the first call, which compiles."""
    (folder / "daisy").write_bytes(pickle.dumps(daisy()[0]))
    script, rows = SWEEPER % ((folder / "daisy").as_posix(), CONTRASTS), []
    with fresh(script, folder) as released, fresh(script, ROOT) as current:
        for number, contrast in enumerate(CONTRASTS):
            old, new = np.median([[released(number), current(number)] for _ in range(SWEEPS)], axis=0)
            rows.append([contrast, old, new, old / new])
    table("`sweep` of DaISy, 46 delays × 512 starts", ("", "Release (s)", "Now (s)", "Times as fast"), rows)


def steps(records: list[np.ndarray]) -> None:
    seconds: Counter[str] = Counter()

    def clocked(call: Callable[..., Any], *given: Any) -> Any:
        def step(function: Callable[..., Any], *arguments: Any) -> Any:
            spent, result = timed(call, function, *arguments)
            seconds[getattr(getattr(function, "func", function), "__name__", "judge")] += spent  # type: ignore[assignment]
            return result

        return run(step, 1, *given)

    frame = Frame.lasting(60, 1000)
    job = for_frame(job_of(None, None, fj.steps.Settings()), frame)
    for i, x in enumerate([records[0], *records]):
        staged(clocked, job, frame, as_frame(x, frame)[0], KnownBeats())
        if not i:
            seconds.clear()
    table("Milliseconds for a minute", list(seconds), [[1000 * total / len(records) for total in seconds.values()]])


def own_programs(folder: Path) -> None:
    rows = [[name, *printed(OWN, where)] for name, where in (("release", folder), ("now", ROOT))]
    table(
        "The caller's own `jit`, for a minute",
        ("", "`detect`: first call (s)", "Later (s)", "`grad`: first call (s)", "Later (s)"),
        rows,
    )


def first_gradient(folder: Path) -> None:
    rows = [[name, printed(GRADIENT, where)] for name, where in (("release", folder), ("now", ROOT))]
    table("From an edited network to its first gradient, on 15 s", ("", "CPU seconds"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="the commit or tag to compare with")
    records = [case.signals for case in annotated("cinc2013")]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        parts: dict[str, Callable[[], None]] = {
            "start": lambda: starting(folder),
            "chain": lambda: beside_the_release(folder, records),
            "sweep": lambda: sweeps(folder),
            "own": lambda: own_programs(folder),
            "gradient": lambda: first_gradient(folder),
            "steps": lambda: steps(records),
        }
        options = parse_parts(parser, parts)
        archive = subprocess.check_output(["git", "archive", options.release, "fecg_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        for package in (folder, ROOT):  # as after an installation
            compileall.compile_dir(package / "fecg_jax", quiet=1)
        for part in options.only:
            parts[part]()


if __name__ == "__main__":
    main()
