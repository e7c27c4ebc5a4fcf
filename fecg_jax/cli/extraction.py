"""`fecg extract` and `fecg sweep`, which run the papers' methods on a file."""

import os
from collections import Counter
from itertools import chain, count
from pathlib import Path
from typing import Any

import click

import fecg_jax as fj

from .._runtime.files import atomic_write
from .common import FILE, FOLDER, printable, reader_options, save_figure

# Names of factories in `fecg_jax.methods`, written out so that the help loads no JAX.
_SWEPT = (
    *("gabse", "fastna", "temporal_nongaussian", "temporal_fastica", "autocorrelation", "bcbse", "lag_eigenvector"),
    *("macbse", "lajd", "semibse", "kurtosis_autocorrelation", "robust_kurtosis_autocorrelation"),
)
METHODS = (
    *_SWEPT,
    *("reference_mse", "reference_correlation", "gradient_ascent", "fastica", "kurtosis"),
    *("periodic_components", "sobi", "jade", "wold", "start_only", "random_filter"),
)
_WITH_CONTRAST = (*_SWEPT[:4], "reference_mse", "reference_correlation", "fastica")
_SLOWEST, _FASTEST = 100, 180  # bpm
_LEAST_PERIODICITY = 0.15  # about what the best delay reaches by chance in ten seconds of noise
_TRY_EXTRACT = "On a real recording use `fecg extract`, which first removes baseline wander and the maternal ECG."

_contrast_option = click.option(
    "--contrast",
    type=click.Choice(["linear", "square", "cube", "logcosh"]),
    help="The contrast function, for a method that has one. By default, the method's own.",
)
_output_option = click.option(
    "-o", "--output", type=FOLDER, default=".", show_default=True, help="The folder for the files that are written."
)


def _make_method(name: str, contrast: str | None) -> "fj.Method":
    if contrast and name not in _WITH_CONTRAST:
        raise click.UsageError(f"{name} takes no contrast")
    factory = getattr(fj.methods, name)
    return factory(contrast) if contrast else factory()


def _warn(message: str) -> None:
    click.echo(f"Warning: {message}", err=True)


def _read(file: Path, options: dict[str, Any]) -> "fj.io.Recording":
    from ..io.discovery import OWN_OUTPUT, is_own_output
    from ..io.recordings.leads import require_ecg

    if is_own_output(file):
        raise ValueError(f"{file}: {OWN_OUTPUT}")
    recording = fj.io.read(file, **options)
    require_ecg(recording.names, recording.units, recording.fs)
    return recording


def _claim(file: Path, output: Path, tag: str, endings: tuple[str, ...]) -> list[Path]:
    """Name the files to write after the input. If others have those names, the input's folder goes in front."""
    from ..io.formats import main_file
    from ..io.outputs import OWNER

    identity, longer = os.fsencode(main_file(file).resolve()), f"{file.resolve().parent.name}-{file.stem}"
    for stem in chain([file.stem, longer], (f"{longer}-{number}" for number in count(2))):
        owner, paths = output / f".{stem}-{tag}{OWNER}", [output / f"{stem}-{tag}{ending}" for ending in endings]
        if not any(map(os.path.lexists, paths)) or (owner.is_file() and owner.read_bytes() == identity):
            break
    output.mkdir(parents=True, exist_ok=True)
    with atomic_write(owner) as note:
        note.write(identity)
    return paths


def _write_source(path: Path, source: Any, fs: float) -> None:
    fj.io.write(path, fj.io.Recording(source[None], fs, ("source",), ("",)))
    click.echo(f"Wrote {printable(path)}")


@click.command()
@click.argument("file", type=FILE)
@click.option("--method", type=click.Choice(METHODS), default="gabse", show_default=True, help="The method to run.")
@_contrast_option
@click.option(
    "--cancel/--no-cancel",
    default=True,
    show_default=True,
    help="Subtract the maternal ECG first. With many leads, a method can remove it by itself.",
)
@_output_option
@reader_options
def extract(file: Path, method: str, contrast: str | None, cancel: bool, output: Path, **options: Any) -> None:
    """Extract the fetal source with one of the papers' methods.

    It cleans the recording, finds the delay and the reference that the method needs, and writes
    NAME-METHOD-source.csv, NAME-METHOD-beats.csv and the plot NAME-METHOD.png.

    The beats are those of the method's own source that are judged to be fetal. If there are none, the command says why
    and writes no file of beats. That is a result, so the exit code is 0.
    """
    import numpy as np

    from ..report.extraction import extraction_figure

    chosen = _make_method(method, contrast)
    recording = _read(file, options)
    fetus, analysis = fj.extract_fetus(recording, chosen, cancel=cancel), fj.analyze(recording)
    beats, source, fs = fetus.fetal_beats, np.asarray(fetus.source), recording.fs

    click.echo(f"Leads: {printable(', '.join(recording.names))}")
    if fetus.found:
        rate = f", a median heart rate of {60 * fs / np.median(np.diff(beats)):.1f} bpm" if len(beats) > 1 else ""
        click.echo(f"Beats: {len(beats)} in the source of {method}{rate}")
    else:
        click.echo(f"Beats: none. There is no fetal rhythm in the source of {method}: {fetus.reason}")
    if analysis.found:
        agreement = fj.metrics.score_beats(beats, analysis.fetal_beats, fs).f1
        click.echo(f"Agreement with the {len(analysis.fetal_beats)} beats of `fecg analyze`: F1 {agreement:.1%}")
    elif fetus.found:
        _warn(f"`fecg analyze` finds no fetus in this recording, so do not trust these beats: {analysis.reason}")
    for status, windows in Counter(fetus.status.tolist()).items():
        if status != fj.Status.CONVERGED:
            _warn(f"in {windows} of {len(fetus.status)} windows, {fj.Status(status).advice}")

    plot, source_file, beats_file = _claim(file, output, method, (".png", "-source.csv", "-beats.csv"))
    figure = extraction_figure(recording.signals, recording.names, source, beats, analysis, method)
    save_figure(figure, plot)
    _write_source(source_file, source, fs)
    if fetus.found:
        fj.io.write_beats(beats_file, beats, fs)
        click.echo(f"Wrote {printable(beats_file)}")
    else:
        beats_file.unlink(missing_ok=True)  # an earlier run's beats do not belong to this source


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
    help="The delays in samples; STOP is not included. By default, those of 100 to 180 bpm.",
)
@click.option("--method", type=click.Choice(_SWEPT), default="gabse", show_default=True, help="The method to run.")
@_contrast_option
@click.option("--starts", type=click.IntRange(1), default=16, show_default=True, help="Starts at each delay.")
@_output_option
@reader_options
def sweep(
    file: Path, taus: range | None, method: str, contrast: str | None, starts: int, output: Path, **options: Any
) -> None:
    """Sweep a method over delays on the raw leads.

    It prints the best delay, and writes NAME-sweep.csv and NAME-sweep.png. There is always a best delay, even in noise.
    The command warns when that delay is at the edge of the range, or when its source shows no periodicity.

    Most real recordings must be cleaned first, which `fecg extract` does. `fecg analyze` judges whether there is a
    fetal heartbeat.
    """
    from ..chain.fetus.periodicity import periodicity

    chosen = _make_method(method, contrast)
    recording = _read(file, options)
    fs, x = recording.fs, fj.io.fill_gaps(recording.signals)
    taus = taus or range(round(60 * fs / _FASTEST), round(60 * fs / _SLOWEST), max(1, round(fs / 250)))
    grid = fj.sweep(x, chosen, taus, starts=starts)
    best = grid.best()
    tau, source = int(best.tau), best.filter.tolist() @ (x - x.mean(axis=1, keepdims=True))

    click.echo(f"Leads: {printable(', '.join(recording.names))}")
    click.echo(f"Best tau: {tau} samples, a heart rate of {60 * fs / tau:.1f} bpm at {fs:g} Hz")
    if not best.converged:
        _warn(fj.Status(int(best.status)).advice)
    if len(taus) > 1 and tau in (taus[0], taus[-1]):
        _warn(f"the best delay is at the edge of the range, so it may not be a heart's period. {_TRY_EXTRACT}")
    if periodicity(source, tau) < _LEAST_PERIODICITY:
        _warn(f"the source shows no periodicity at the best delay, so it is probably not a heartbeat. {_TRY_EXTRACT}")
    plot, source_file = _claim(file, output, "sweep", (".png", ".csv"))
    save_figure(fj.report.sweep_figure(grid, source, fs), plot)
    _write_source(source_file, source, fs)
