"""``fecg analyze``."""

import gc
import json
import sys
from pathlib import Path
from typing import Any

import click
from tqdm import tqdm

import fecg_jax as fj

from .common import FILE, FOLDER, printable, reader_options
from .live import follow

_MOST_NAMED = 8  # of the files that were skipped
_LIVE_OPTIONS = ("fs", "channels", "decimal", "fetuses")


@click.command()
@click.argument("paths", nargs=-1, required=True, type=FILE)
@click.option("-o", "--output", type=FOLDER, default="results", show_default=True, help="The folder for the results.")
@reader_options
@click.option(
    "--fetuses", type=click.IntRange(1, 2), default=1, show_default=True, help="Pass 2 to look for a twin too."
)
@click.option("--edf", is_flag=True, help="Also write the extracted and the clean fetal ECG as EDF+, with the beats.")
@click.option("--report/--no-report", default=True, help="Write an HTML report for each recording (the default).")
@click.option("--force", is_flag=True, help="Redo the recordings whose results are up to date.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each recording.")
def analyze(paths: tuple[Path, ...], output: Path, as_json: bool, **options: Any) -> None:
    """Find the fetal beats and heart-rate figures of recordings, or of folders of them.

    The output folder gets summary.csv, with a row of figures for each recording, and skipped.csv, which lists any
    other files. Each recording also gets a folder with its beats, its figures for every 10 minutes, its accelerations
    and decelerations, its signals and a report.

    Run the command again to resume: it redoes only what is unfinished or has changed. The exit code is 1 if any file
    failed.

    With - for PATHS, and --fs, it reads rows from standard input, and prints a JSON line as beats are confirmed.
    """
    if Path("-") in paths:
        if len(paths) > 1:
            raise click.UsageError("standard input cannot be analysed together with files")
        follow(click.open_file("-", errors="replace"), *(options[name] for name in _LIVE_OPTIONS))
        return
    from ..io.discovery import survey

    found, failures = survey(paths), 0
    recordings = [*found.recordings, *found.unreachable]
    bar = tqdm(total=len(recordings), disable=None, bar_format="{l_bar}{bar}| {n:.2f}/{total} [{elapsed}<{remaining}]")

    def advance(_: Path, seconds: float, total: float) -> None:
        bar.update(max(int(bar.n) + min(seconds / max(total, seconds), 0.99) - bar.n, 0))

    outcomes = fj.io.analyze_files(paths, output, progress=advance, **options)
    gc.freeze()  # otherwise the garbage collector visits every imported module for each plot
    for done, outcome in enumerate(outcomes, 1):
        bar.update(done - bar.n)
        summary, name = outcome.summary, printable(outcome.input)
        failures += bool(outcome.error)
        with tqdm.external_write_mode():
            for warning in summary.get("warnings", ()):
                click.echo(f"Warning: {name}: {printable(warning)}", err=True)
            if outcome.error:
                click.echo(f"Error: {name}: {printable(outcome.error)}", err=True)
            else:
                click.echo(f"{name}: {printable(_describe(summary))} [{outcome.status}]", err=as_json)
            if as_json:
                click.echo(json.dumps(_as_record(outcome, output)))
    bar.close()
    if found.skipped:
        names = ", ".join(one.path.name for one in found.skipped[:_MOST_NAMED]) + ", …" * (
            len(found.skipped) > _MOST_NAMED
        )
        click.echo(printable(f"Skipped {len(found.skipped)}: {names}; see {output / 'skipped.csv'} for why"), err=True)
    click.echo(
        f"{len(recordings) - failures} of {len(recordings)} done; see {printable(output / 'index.html')}", err=True
    )
    sys.exit(1 if failures else 0)


def _as_record(outcome: "fj.io.Outcome", output: Path) -> dict[str, Any]:
    blank = {"name": outcome.folder.relative_to(output).as_posix(), "found": False, "fetal_beats": []}
    where = {"path": str(outcome.input), "output": None if outcome.error else str(outcome.folder)}
    return blank | outcome.summary | where | {"status": outcome.status, "error": outcome.error or None}


def _describe(summary: dict[str, Any]) -> str:
    verdict = f"no fetal rhythm ({summary['reason']})"
    if summary["found"]:
        count, bpm, coverage = len(summary["fetal_beats"]), summary["fetal_bpm"], summary["coverage"]
        verdict = f"{count} fetal beats at {bpm:.0f} bpm, {coverage:.0%} covered"
    if twin := summary.get("twin"):
        verdict += f"; a twin with {len(twin['fetal_beats'])} beats at {twin['fetal_bpm']:.0f} bpm"
    left_out = f"; left out {', '.join(summary['left_out'])}" if summary["left_out"] else ""
    return f"{verdict}; leads {', '.join(summary['leads'])}{left_out}"
