"""``fecg sweep``."""

from pathlib import Path
from typing import Any

import click

import fecg_jax as fj

from .common import FILE, FOLDER, printable, reader_options, save_figure, use_compilation_cache

_WITH_CONTRAST = ("gabse", "fastna", "temporal_nongaussian", "temporal_fastica")
_WITHOUT = (
    "autocorrelation",
    "bcbse",
    "lag_eigenvector",
    "macbse",
    "lajd",
    "semibse",
    "kurtosis_autocorrelation",
    "robust_kurtosis_autocorrelation",
)
_SLOWEST, _FASTEST = 100, 180  # bpm


def _delays(_: click.Context, __: click.Parameter, text: str | None) -> range | None:
    try:
        numbers = None if text is None else [int(part) for part in text.split(":")]
        delays = None if numbers is None else range(*numbers) if len(numbers) > 1 else range(numbers[0], numbers[0] + 1)
    except (ValueError, TypeError):
        delays = range(0)
    if delays is not None and not 0 < len(delays) <= 100_000:
        raise click.BadParameter(
            f"{text!r} is not a range of delays; write START:STOP or START:STOP:STEP, as in 100:146"
        )
    return delays


@click.command()
@click.argument("file", type=FILE)
@click.option(
    "--taus",
    callback=_delays,
    metavar="START:STOP[:STEP]",
    help="Delays in samples, without STOP. By default, 100 to 180 bpm.",
)
@click.option("--method", type=click.Choice(_WITH_CONTRAST + _WITHOUT), default="gabse", show_default=True)
@click.option("--contrast", type=click.Choice(["linear", "square", "cube", "logcosh"]), help="By default, logcosh.")
@click.option("--starts", type=click.IntRange(1), default=16, show_default=True, help="Starts at each delay.")
@click.option(
    "-o", "--output", type=FOLDER, default=".", show_default=True, help="The folder for the source and the plot."
)
@reader_options
def sweep(
    file: Path, taus: range | None, method: str, contrast: str | None, starts: int, output: Path, **options: Any
) -> None:
    """Sweep a method over delays on the raw leads.

    It prints the best delay, and writes NAME-sweep.csv and NAME-sweep.png. There is always a best delay, even in noise;
    `fecg analyze` is what judges whether there is a fetal heartbeat.
    """
    if contrast and method not in _WITH_CONTRAST:
        raise click.UsageError(f"{method} takes no contrast")
    use_compilation_cache()
    recording = fj.io.read(file, **options)
    fs, x = recording.fs, fj.pipeline.fill_gaps(recording.signals)
    taus = taus or range(round(60 * fs / _FASTEST), round(60 * fs / _SLOWEST), max(1, round(fs / 250)))
    grid = fj.sweep(x, getattr(fj.methods, method)(*filter(None, [contrast])), taus, starts=starts)
    best = grid.best()
    source = (best.filter.tolist() @ (x - x.mean(axis=1, keepdims=True)))[None]
    click.echo(f"Leads: {printable(', '.join(recording.names))}")
    click.echo(f"Best tau: {best.tau} samples, a heart rate of {60 * fs / int(best.tau):.1f} bpm at {fs:g} Hz")
    if not best.converged:
        click.echo(f"Warning: {fj.Status(int(best.status)).advice}", err=True)
    save_figure(fj.report.sweep_figure(grid, source[0], fs), output / f"{file.stem}-sweep.png")
    fj.io.write(output / f"{file.stem}-sweep.csv", fj.io.Recording(source, fs, ("source",), ("",)))
    click.echo(f"Wrote {printable(output / file.stem)}-sweep.csv")
