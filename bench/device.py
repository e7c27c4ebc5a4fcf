"""Time the library on whatever device JAX has, and find the best batch widths. It needs no data."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import fecg_jax as fj
from fecg_jax._runtime.layout import on_cpu

from .common import describe_machine, table, timed, warm

MINUTES, TRIALS = 32, 256


def trial(key: jax.Array) -> Any:
    recording = fj.simulate.abdominal(key, duration=15, fs=500)
    return fj.metrics.score_slots(
        fj.detect(recording.signals, recording.fs).fetal_slots, recording.fetal_slots, recording.fs
    ).f1


def widths(mixture: np.ndarray) -> None:
    """Time a few widths beside the default, and say which was fastest."""

    def extraction(key: jax.Array) -> Any:
        return fj.extract(fj.simulate.mixture(key).signals, fj.methods.gabse(), 112).objective

    def sweep(width: int | None) -> Any:
        return fj.sweep(mixture, fj.methods.gabse(), range(100, 146), starts=512, width=width)

    def study(width: int | None) -> Any:
        return fj.monte_carlo(extraction, 0, 4096, width=width, progress=False)

    tried = {sweep: (8, 32, 128), study: (4, 32)} if on_cpu() else {sweep: (512, 8192, 32768), study: (256, 4096)}
    rows = []
    for call, some in tried.items():
        seconds = {str(width or "default"): warm(call, width)[0] for width in (None, *some)}
        times = ", ".join(f"{width}: {time:.3g}" for width, time in seconds.items())
        rows.append(["`sweep`" if call is sweep else "`monte_carlo`", times, min(seconds, key=seconds.__getitem__)])
    table("Widths", ("", "Seconds at each `width=`", "Best"), rows)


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
    widths(mixture)


if __name__ == "__main__":
    main()
