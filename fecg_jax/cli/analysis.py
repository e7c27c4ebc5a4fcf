"""``fecg analyze`` and ``fecg score``."""

import gc
import json
import math
import sys
from pathlib import Path
from typing import Any

import click
from tqdm import tqdm

import fecg_jax as fj

from .common import FILE, FOLDER, POSITIVE, printable, reader_options, use_compilation_cache


@click.command()
@click.argument("paths", nargs=-1, required=True, type=FILE)
@click.option("-o", "--output", type=FOLDER, default="results", show_default=True, help="The folder for the results.")
@reader_options
@click.option("--edf", is_flag=True, help="Write the extracted signals as EDF too.")
@click.option("--report/--no-report", default=True, help="Write an HTML report for each recording (the default).")
@click.option("--force", is_flag=True, help="Redo the recordings whose results are up to date.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each recording.")
def analyze(paths: tuple[Path, ...], output: Path, as_json: bool, **options: Any) -> None:
    """Find the fetal beats of recordings or folders.

    Run it again to resume: only what is unfinished or has changed is redone. The exit code is 1 if any file failed.
    """
    use_compilation_cache()
    recordings, failures = fj.io.find_recordings(paths), 0
    outcomes = fj.io.analyze_files(recordings, output, **options)
    gc.freeze()  # or the collector would walk through every imported module for each figure
    for outcome in tqdm(outcomes, total=len(recordings), unit="recording", disable=None):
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
                click.echo(json.dumps(_as_record(outcome)))
    click.echo(
        f"{len(recordings) - failures} of {len(recordings)} done; see {printable(output / 'index.html')}", err=True
    )
    sys.exit(1 if failures else 0)


def _as_record(outcome: "fj.io.Outcome") -> dict[str, Any]:
    blank = {"name": outcome.folder.name, "found": False, "fetal_beats": []}
    where = {"path": str(outcome.input), "output": None if outcome.error else str(outcome.folder)}
    return blank | outcome.summary | where | {"status": outcome.status, "error": outcome.error or None}


def _describe(summary: dict[str, Any]) -> str:
    verdict = f"no fetal rhythm ({summary['reason']})"
    if summary["found"]:
        count, bpm, coverage = len(summary["fetal_beats"]), summary["fetal_bpm"], summary["coverage"]
        verdict = f"{count} fetal beats at {bpm:.0f} bpm, {coverage:.0%} covered"
    left_out = f"; left out {', '.join(summary['left_out'])}" if summary["left_out"] else ""
    return f"{verdict}; leads {', '.join(summary['leads'])}{left_out}"


@click.command()
@click.argument("detected", type=FILE)
@click.argument("reference", type=FILE)
@click.option("--fs", type=POSITIVE, help="The sampling rate in Hz, where neither file gives it.")
@click.option("--tolerance", type=POSITIVE, default=0.05, show_default=True, help="The widest match, in seconds.")
@click.option("--json", "as_json", is_flag=True, help="Print the scores as one JSON object.")
def score(detected: Path, reference: Path, fs: float | None, tolerance: float, as_json: bool) -> None:
    """Score detected beats against reference beats.

    Each is a WFDB annotation file or text. DETECTED may also be a recording's folder of results.
    """
    files = [detected / "beats.csv" if detected.is_dir() else detected, reference]
    stated = [rate for rate in map(fj.io.beat_rate, files) if rate]
    if fs is None and (not stated or not math.isclose(min(stated), max(stated), rel_tol=1e-3)):
        cause = f"the files give different rates, {stated}" if stated else "neither file gives the sampling rate"
        raise click.ClickException(f"{cause}; pass it with --fs")
    rate = fs or stated[-1]
    result = fj.metrics.score_beats(fj.io.read_beats(files[0], rate), fj.io.read_beats(files[1], rate), rate, tolerance)
    if as_json:
        click.echo(json.dumps({name: None if math.isnan(value) else value for name, value in result._asdict().items()}))
    else:
        click.echo(describe_score(result))


def describe_score(result: "fj.metrics.BeatScore") -> str:
    """A score in words."""
    return (
        f"F1 {result.f1:.2%}, sensitivity {result.sensitivity:.2%}, precision {result.precision:.2%}\n"
        f"{result.true_positives} matched, {result.false_positives} false, {result.false_negatives} missed\n"
        f"timing error {result.timing_error_ms:.1f} ms, heart-rate error {result.heart_rate_error_bpm:.2f} bpm"
    )
