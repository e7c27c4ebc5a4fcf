"""Compile the library's main programs with XLA's real compiler for an A100, and print what they cost.

No device is needed and nothing runs on one, so the figures are counts and sizes, never times on the device.
`docs/performance.md` says what to install.
"""

import argparse
import math
import os
import re
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import fecg_jax as fj
from fecg_jax.bse.solve import tiles

from .common import daisy, table

# What XLA needs to know of a 40 GB A100, from NVIDIA's data sheet and the limits of compute capability 8.0.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_NO_KERNEL = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all")
_ALLOWED_RISE = 1.5  # of a program's scratch memory, before --check fails


class Program(NamedTuple):
    """A function of one array, that array's shape and dtype, and its scratch memory on an A100 in MB, if checked."""

    function: Callable[[Any], Any]
    argument: jax.ShapeDtypeStruct
    expected_scratch: float | None = None


def _sweep(x: Any) -> fj.Grid:
    return fj.sweep(x, fj.methods.gabse(), range(100, 146), starts=512, key=0)


def _trial(seed: jax.Array) -> jax.Array:
    mixture = fj.simulate.mixture(jax.random.key(seed))
    return fj.metrics.snr_db(fj.extract(mixture.signals, fj.methods.gabse(), 112).source, mixture.sources[0])


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float32)


PROGRAMS = {
    "extract": Program(lambda x: fj.extract(x, fj.methods.gabse(), 112), _floats(8, 2500), 0.8),
    "sweep": Program(_sweep, _floats(8, 2500), 64),
    "study": Program(jax.vmap(_trial), jax.ShapeDtypeStruct((4096,), jnp.uint32), 1270),
    "detect": Program(jax.vmap(lambda x: fj.detect(x, 1000)), _floats(64, 4, 60_000)),
}


def absent_device() -> Any:
    """A description of a device that is enough to compile for it."""
    limits = " ".join(f"{field}: {value}" for field, value in _A100.items())
    description = (
        'platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 minor: 8 } runtime_version { major: 12 minor: 9 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {limits} }}"
    )
    return topologies.get_topology_desc("a100", "cuda", target_config=description, topology="1x1x1").devices[0]


def compile_for(device: Any, program: Program) -> tuple[jax.stages.Compiled, float]:
    """The compiled program, and the CPU seconds that the compiler and its child processes took."""
    placed = program.argument.update(sharding=jax.sharding.SingleDeviceSharding(device))
    lowered, before = jax.jit(program.function).lower(placed), sum(os.times()[:3])
    return lowered.compile(), sum(os.times()[:3]) - before


class Costs:
    """What the text of an optimised XLA program says about its kernels.

    Attributes:
        kernels: the names of the distinct kernels.
        whole: the `launches` and the `bytes` that they write. A loop of known length counts in full, and a loop that
            depends on the data counts once.
        passes: the same figures for one pass of each loop that depends on the data.
    """

    def __init__(self, text: str) -> None:
        self.kernels: set[str] = set()
        self.passes: list[Counter[str]] = []
        self._lines: dict[str, list[str]] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%([\w.-]+) ", line):
                current = self._lines.setdefault("main" if header[1] else header[2], [])
            elif self._lines and line.startswith("  "):
                current.append(line)
        self.whole = self._of_computation("main")

    def _of_computation(self, name: str) -> Counter[str]:
        return sum(map(self._of_instruction, self._lines[name]), Counter())

    def _of_instruction(self, line: str) -> Counter[str]:
        parts = re.search(r"%(\S+) = (.+?) ([a-z][a-z0-9-]*)\([^)]*\)(.*)", line)
        if not parts or parts[3] in _NO_KERNEL:
            return Counter()
        name, shape, operation, attributes = parts.groups()
        if operation not in ("while", "conditional", "call"):
            self.kernels.add(name)
            in_place = "scatter" in name or "dynamic_update_slice" in name.replace("-", "_")
            return Counter(launches=1, bytes=0 if in_place else _bytes_of(shape))
        inner = [self._of_computation(one) for one in re.findall(r"%([\w.-]+)", attributes) if one in self._lines]
        if operation != "while":
            return max(inner, key=lambda costs: costs["launches"])
        one_pass = sum(inner, Counter[str]())
        if length := re.search(r"known_trip_count\D+(\d+)", attributes):
            return Counter({kind: amount * int(length[1]) for kind, amount in one_pass.items()})
        self.passes.append(one_pass)
        return one_pass


def _bytes_of(shape: str) -> int:
    arrays = re.finditer(r"\b(?:pred|[a-z]+(?P<bits>\d+))\[(?P<sizes>[^\]]*)\]", shape)
    return sum(int(one["bits"] or 8) // 8 * math.prod(map(int, re.findall(r"\d+", one["sizes"]))) for one in arrays)


def sweep_passes() -> int:
    """How often the sweep's loop runs on DaISy, counted by running the accelerator's layout on the CPU."""
    passes, next_tiles = [], tiles.next_tiles

    def counted(*given: Any) -> Any:
        jax.debug.callback(lambda _: passes.append(1), given[1])
        return next_tiles(*given)

    jax.clear_caches()
    with mock.patch.object(tiles, "next_tiles", counted):
        np.asarray(jax.jit(_sweep)(daisy()[0].astype(np.float32)).status)
    jax.effects_barrier()
    return len(passes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROGRAMS, default=list(PROGRAMS))
    parser.add_argument("--check", action="store_true", help="fail if an A100's scratch memory has risen by half")
    options = parser.parse_args()
    os.environ["FECG_LAYOUT"] = "accelerator"
    jax.config.update("jax_platforms", "cpu")
    device, rows, risen, costs = absent_device(), [], [], {}
    for name in options.only:
        if options.check and PROGRAMS[name].expected_scratch is None:
            continue
        compiled, seconds = compile_for(device, PROGRAMS[name])
        costs[name], plan = Costs(compiled.as_text() or ""), compiled.memory_analysis()
        assert plan is not None
        scratch = plan.temp_size_in_bytes / 1e6
        rows.append([name, seconds, scratch, len(costs[name].kernels), costs[name].whole["launches"]])
        if scratch > _ALLOWED_RISE * (PROGRAMS[name].expected_scratch or math.inf):
            risen.append(f"{name} needs {scratch:.0f} MB of scratch memory, up from {PROGRAMS[name].expected_scratch}")
    table("A100", ("", "Compiling (CPU s)", "Scratch (MB)", "Distinct kernels", "Launches, at least"), rows)
    if options.check:
        sys.exit("\n".join(risen) or None)
    if "sweep" in costs:
        (one_pass,), passes = costs["sweep"].passes, sweep_passes()
        row = [passes, one_pass["launches"], one_pass["bytes"] / 1e6, passes * one_pass["bytes"] / 1e9]
        table("The loop of the DaISy sweep", ("Passes", "Launches in each", "MB written in each", "GB in all"), [row])


if __name__ == "__main__":
    main()
