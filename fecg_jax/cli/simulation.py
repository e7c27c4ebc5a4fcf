"""The commands `fecg demo` and `fecg simulate`."""

from pathlib import Path
from typing import Any

import click

import fecg_jax as fj

from .common import FOLDER, POSITIVE, printable, save_figure
from .scoring import describe_score

# The names of the simulator's rhythms are repeated here, so that --help does not have to import JAX.
RHYTHMS = "sinus", "bigeminy", "trigeminy", "2:1-block", "complete-block", "tachycardia"
_SEED = click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, show_default=True, help="The random seed.")


def _as_recording(simulated: "fj.simulate.Abdominal") -> "fj.io.Recording":
    import jax

    leads = len(simulated.signals)
    names = tuple(f"Abdomen_{lead + 1}" for lead in range(leads))
    return fj.io.Recording(jax.device_get(simulated.signals), simulated.fs, names, ("uV",) * leads)


@click.command()
@click.option("-o", "--output", type=FOLDER, default=".", show_default=True, help="The folder for fecg-demo.png.")
@_SEED
def demo(output: Path, seed: int) -> None:
    """Simulate a recording, recover its fetal beats and ECG, and plot them.

    The recording is one minute of four leads. The command prints the accuracy and writes fecg-demo.png.
    """
    click.echo("Simulating a minute of four abdominal leads, with a deceleration. The first run is slow: it compiles.")
    truth = fj.simulate.abdominal(seed, deceleration=35, movement=0.5)
    analysis = fj.analyze(truth.signals, truth.fs)
    click.echo(f"Found {len(analysis.fetal_beats)} fetal beats at {analysis.fetal_bpm:.0f} bpm")
    click.echo(f"Found {len(analysis.maternal_beats)} maternal beats at {analysis.maternal_bpm:.0f} bpm")
    click.echo(describe_score(fj.metrics.score_beats(analysis.fetal_beats, truth.fetal_beats, truth.fs)))
    save_figure(fj.report.analysis_figure(analysis, _as_recording(truth), truth.fetal_beats), output / "fecg-demo.png")


@click.command(context_settings={"show_default": True})
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--duration", type=click.FloatRange(1, 7200), default=60.0, help="The length in seconds.")
@click.option("--fs", type=click.FloatRange(100, 20_000), default=1000.0, help="The sampling rate in Hz.")
@click.option("--leads", type=click.IntRange(1, 256), default=4, help="The number of abdominal leads.")
@click.option("--fetus/--no-fetus", default=True, help="Include the fetal ECG, or leave it out.")
@click.option("--fetal-bpm", type=POSITIVE, help="The mean fetal heart rate. By default 140, or typical for --weeks.")
@click.option("--maternal-bpm", type=POSITIVE, default=80.0, help="The mean maternal heart rate.")
@click.option(
    "--fetal-db", default=-14.0, help="The fetal ECG's power relative to the maternal ECG. Ignored with --weeks."
)
@click.option(
    "--snr-db",
    type=float,
    help="The fetal ECG's power relative to the noise. By default 3; with --weeks, the noise is 2.5 microvolts.",
)
@click.option("--movement", default=0.0, help="The angle through which the fetus rotates, in radians.")
@click.option("--premature", default=0.0, help="The fraction of premature fetal beats.")
@click.option("--pauses", default=0.0, help="The fraction of dropped fetal beats.")
@click.option("--deceleration", default=0.0, help="The depth of a dip in the fetal heart rate, in bpm.")
@click.option("--weeks", type=click.FloatRange(16, 43), help="The gestational age. It selects the physical model.")
@click.option("--rhythm", type=click.Choice(RHYTHMS), help="The fetal rhythm. --fetal-bpm sets its sinus rate.")
@click.option("--twin-bpm", type=POSITIVE, help="Add a second fetus with this heart rate. Its beats go to NAME.tqrs.")
@_SEED
@click.option("--force", is_flag=True, help="Overwrite existing files.")
def simulate(file: Path, seed: int, force: bool, rhythm: str | None, **options: Any) -> None:
    """Write a simulated recording and its true beats.

    The suffix of FILE selects the format: .hea (WFDB, also used if there is no suffix), .edf, .csv or .npz. The fetal
    and maternal beats are written next to it, as the WFDB annotation files NAME.fqrs and NAME.mqrs.
    """
    file = file if file.suffix else file.with_suffix(".hea")
    targets = [file, file.with_suffix(".fqrs"), file.with_suffix(".mqrs")]
    targets += [file.with_suffix(".dat")] if file.suffix.lower() == ".hea" else []
    targets += [file.with_suffix(".tqrs")] if options["twin_bpm"] else []
    if not force and (existing := [target for target in targets if target.exists()]):
        raise click.ClickException(f"{printable(existing[0])} exists; choose another name, or pass --force")
    if rhythm:
        if any(options[name] for name in ("premature", "pauses", "deceleration")):
            raise click.UsageError(
                "--rhythm sets every fetal beat, so it cannot be combined with --premature, --pauses or --deceleration"
            )
        sinus = {"bpm": options["fetal_bpm"]} if options["fetal_bpm"] else {}
        options["fetal_times"] = fj.simulate.rhythm(seed, rhythm, options["duration"], **sinus)
    truth = fj.simulate.abdominal(seed, **options)
    file.parent.mkdir(parents=True, exist_ok=True)
    fj.io.write(file, _as_recording(truth))
    fj.io.write_beats(targets[1], truth.fetal_beats, truth.fs)
    fj.io.write_beats(targets[2], truth.maternal_beats, truth.fs)
    if options["twin_bpm"]:
        fj.io.write_beats(targets[-1], truth.twin_beats, truth.fs)
    click.echo(f"Wrote {printable(', '.join(map(str, targets)))}, with {len(truth.fetal_beats)} fetal beats")
