"""The benchmark table for whatever device JAX has. It needs no data, and takes a few minutes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import fecg_jax as fj

from .common import describe_machine, table, timed, warm

MINUTES, TRIALS = 32, 256


def trial(key: jax.Array) -> Any:
    made = fj.simulate.abdominal(key, duration=15, fs=500)
    return fj.metrics.score_slots(fj.detect(made.signals, made.fs).fetal_slots, made.fetal_slots, made.fs).f1


def main() -> None:
    describe_machine()
    minutes = np.stack([fj.simulate.abdominal(key).signals for key in range(MINUTES)])
    mixture = np.asarray(fj.simulate.mixture(jax.random.key(0)).signals)
    work: dict[str, tuple[Callable[[], Any], float]] = {
        "`analyze`, a minute of four leads at 1 kHz": (lambda: fj.analyze(minutes[0], 1000), 60),
        "`analyze`, 10 s": (lambda: fj.analyze(minutes[0, :, :10_000], 1000), 10),
        f"`analyze`, {MINUTES} minutes": (lambda: fj.analyze(np.hstack(list(minutes)), 1000), 60 * MINUTES),
        f"`monte_carlo`, {TRIALS} recordings of 15 s": (lambda: fj.monte_carlo(trial, 0, TRIALS), 15 * TRIALS),
        "`sweep`, 46 delays by 512 starts": (
            lambda: fj.sweep(mixture, fj.methods.gabse(), range(100, 146), starts=512),
            0,
        ),
    }
    rows = []
    for name, (call, seconds) in work.items():
        first, later = timed(call)[0], warm(call)[0]
        rows.append([name, first, later, f"{seconds / later:,.0f}×" if seconds else ""])
    table(
        f"On {jax.device_count()} × {jax.devices()[0].device_kind}",
        ("", "First call (s)", "Later (s)", "Real time"),
        rows,
    )


if __name__ == "__main__":
    main()
