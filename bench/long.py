"""Time `fecg analyze` on 24 hours of four leads at 1 kHz, and on a tenth of that. It needs 5 GB of temporary disk."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import fecg_jax as fj

from .common import OUT, data, describe_machine, table


def repeated(folder: Path, hours: float) -> Path:
    """Write a WFDB record that repeats five minutes of a real recording."""
    fj.io.write(folder / "r.hea", fj.io.read(data() / "adfecgdb" / "r01.edf"))
    samples, copies = (folder / "r.dat").read_bytes(), round(12 * hours)
    with (folder / "r.dat").open("wb") as file:
        file.writelines([samples] * copies)
    (folder / "r.hea").write_text((folder / "r.hea").read_text().replace(" 300000\n", f" {300_000 * copies}\n"))
    return folder / "r.hea"


def measure(hours: float) -> list[float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        command = [sys.executable, "-m", "fecg_jax", "analyze", str(repeated(folder, hours)), "-o", str(folder / "out")]
        start = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
        assert not status
        seconds, report = time.perf_counter() - start, (folder / "out/r/report.html").read_bytes()
    OUT.mkdir(exist_ok=True)
    (OUT / f"report-{hours:g}h.html").write_bytes(report)
    return [hours, seconds, usage.ru_maxrss / 1e6, len(report) / 1e6]  # kB on Linux


if __name__ == "__main__":
    describe_machine()
    measure(1 / 12)  # This first run fills the cache of compiled kernels.
    table("Length", ("Hours", "Time (s)", "Peak memory (GB)", "Report (MB)"), map(measure, (2.4, 24.0)))
