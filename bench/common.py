"""What the benchmarks share: the real recordings, fair timing and tables."""

import argparse
import os
import platform
import sys
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import fecg_jax as fj

OUT = Path(__file__).parent / "out"


def data() -> Path:
    """The folder of public recordings."""
    folder = os.environ.get("FECG_DATA", "")
    if not folder or not Path(folder).is_dir():
        sys.exit("Set FECG_DATA to the folder of public recordings; docs/data.md says how to lay it out.")
    return Path(folder)


def daisy() -> tuple[np.ndarray, np.ndarray]:
    """The DaISy leads, and its fetal source: `fastica` from `lag_eigenvector` at τ = 112."""
    x = fj.io.read(data() / "daisy" / "foetal_ecg.dat").signals
    return x, np.asarray(
        fj.extract(x, fj.methods.chain(fj.methods.lag_eigenvector(), fj.methods.fastica()), 112).source
    )


def describe_machine() -> None:
    """Print what the figures were measured on."""
    from threadpoolctl import threadpool_info  # here, so that the tests can use `cases` without it

    blas = {f"{pool['internal_api']} {pool.get('architecture')}" for pool in threadpool_info() if "blas" in str(pool)}
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, {jax.device_count()} × {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, JAX {jax.__version__}, NumPy {np.__version__} with {', '.join(blas)}"
    )


def parse_parts(parser: argparse.ArgumentParser, parts: Collection[str]) -> argparse.Namespace:
    """Read the command line, whose `--only` names the parts to run, and describe the machine."""
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    describe_machine()
    warnings.simplefilter("ignore")
    return options


def run_parts(description: str | None, parts: Mapping[str, Callable[[], None]]) -> None:
    """Run all the parts of a benchmark, or those that are named after `--only`."""
    for name in parse_parts(argparse.ArgumentParser(description=description), parts).only:
        parts[name]()


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The seconds that a call takes to finish, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return time.perf_counter() - start, result


def warm(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """As `timed`: the median of three calls after a first one."""
    result = timed(function, *arguments, **options)[1]
    return float(np.median([timed(function, *arguments, **options)[0] for _ in range(3)])), result


def table(title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table. A float gets three significant digits."""

    def line(cells: Sequence[Any]) -> str:
        texts = (f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float | np.floating) else str(cell) for cell in cells)
        return f"| {' | '.join(texts)} |"

    print(f"\n### {title}\n", line(header), "|---" * len(header) + "|", sep="\n")
    for row in rows:
        print(line(row), flush=True)


def save(figure: Figure, name: str) -> None:
    """Write a plot to ``bench/out``."""
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / f"{name}.png", dpi=80)
