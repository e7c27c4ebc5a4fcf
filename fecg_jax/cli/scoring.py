"""The command `fecg score`."""

import json
import math
from collections.abc import Mapping
from pathlib import Path

import click

import fecg_jax as fj

from .._runtime.files import atomic_write
from .common import FILE, POSITIVE, printable, save_figure

_NEW_FILE = click.Path(dir_okay=False, path_type=Path)
_HEADER = (
    f"{'F1':>7} {'Se':>7} {'PPV':>7} {'matched':>8} {'false':>6} {'missed':>6} {'timing, ms':>11} {'rate, bpm':>10}"
)


@click.command()
@click.argument("detected", type=FILE)
@click.argument("reference", type=FILE)
@click.option("--fs", type=POSITIVE, help="The sampling rate in Hz, for a file that does not give it.")
@click.option(
    "--tolerance",
    type=POSITIVE,
    default=0.05,
    show_default=True,
    help="The largest distance between matching beats, in seconds.",
)
@click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object for each recording, and one for the summary."
)
@click.option("--csv", "table", type=_NEW_FILE, help="For two folders: write the rows to this file.")
@click.option(
    "--plot", type=_NEW_FILE, help="For two folders: write a Bland-Altman plot of the heart rates to this PNG."
)
def score(
    detected: Path,
    reference: Path,
    fs: float | None,
    tolerance: float,
    as_json: bool,
    table: Path | None,
    plot: Path | None,
) -> None:
    """Score detected beats against reference beats.

    DETECTED and REFERENCE are each a WFDB annotation file, EDF+ or text; DETECTED may also be one recording's folder of
    results. The beats are paired one to one, and the F1, sensitivity, precision, timing error and heart-rate error are
    printed.

    Given two folders, it pairs their recordings by name and subfolder, and prints a row for each and a summary. A
    recording scores zero if it has no fetal rhythm, or if its latest analysis failed.
    """
    if not reference.is_dir():
        if table or plot:
            raise click.UsageError("--csv and --plot are for two folders")
        result = _score_one(detected, reference, fs, tolerance)
        click.echo(_as_json(result._asdict()) if as_json else describe_score(result))
        return
    scores = fj.io.score_files(detected, reference, fs=fs, tolerance=tolerance)
    for names, lacking in ((scores.without_reference, "reference"), (scores.without_result, "result")):
        if names:
            click.echo(f"Warning: not scored, because there is no {lacking}: {printable(', '.join(names))}", err=True)
    if as_json:
        unpaired = {"without_reference": scores.without_reference, "without_result": scores.without_result}
        click.echo(
            "\n".join(
                map(_as_json, [*scores.table.to_dict("records"), {"summary": True, **scores.summary, **unpaired}])
            )
        )
    else:
        click.echo(_as_text(scores))
    if table:
        _write_table(scores, table)
    if plot:
        save_figure(fj.report.agreement_figure(scores), plot, err=True)


def _score_one(detected: Path, reference: Path, fs: float | None, tolerance: float) -> "fj.metrics.BeatScore":
    from ..results.pairing import latest_analysis_failed
    from ..results.scoring import read_pair

    folder, file = (detected, detected / "beats.csv") if detected.is_dir() else (detected.parent, detected)
    if failed := latest_analysis_failed(folder.absolute()):
        click.echo(f"Warning: the latest analysis in {printable(folder)} failed, so it scores zero", err=True)
    return fj.metrics.score_beats(*read_pair(None if failed else file, reference, fs), tolerance)


def _as_json(fields: Mapping[str, object]) -> str:
    return json.dumps(
        {name: None if isinstance(value, float) and math.isnan(value) else value for name, value in fields.items()}
    )


def _as_text(scores: "fj.io.Scores") -> str:
    names, total = list(map(printable, scores.table["name"])), scores.summary
    width = max(map(len, names))
    rows = [
        f"{name:{width}} {100 * row.f1:7.2f} {100 * row.sensitivity:7.2f} {100 * row.precision:7.2f} "
        f"{row.true_positives:8} {row.false_positives:6} {row.false_negatives:6} "
        f"{row.timing_error_ms:11.1f} {row.heart_rate_error_bpm:10.2f}"
        for name, row in zip(names, scores.table.itertuples(), strict=True)
    ]

    def f1(kind: str) -> str:
        low, high = total[f"{kind}_f1_low"], total[f"{kind}_f1_high"]
        interval = "too few for an interval" if math.isnan(low) else f"95% interval {low:.2%} to {high:.2%}"
        return f"{kind} F1 {total[f'{kind}_f1']:.2%} ({interval})"

    summary = (
        f"{total['recordings']} recordings: {f1('mean')}, {f1('median')}",
        f"over all beats: sensitivity {total['sensitivity']:.2%}, precision {total['precision']:.2%}, "
        f"timing error {total['timing_error_ms']:.1f} ms",
        f"heart rate in {len(scores.rates)} windows of 10 s: bias {total['heart_rate_bias_bpm']:.2f} bpm, "
        f"limits of agreement {total['heart_rate_low_bpm']:.2f} to {total['heart_rate_high_bpm']:.2f} bpm",
    )
    return "\n".join([f"{'':{width}} {_HEADER}", *rows, "", *summary])


def _write_table(scores: "fj.io.Scores", path: Path) -> None:
    from ..io.writer import as_cell

    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(
            scores.table.assign(name=scores.table["name"].map(as_cell)).to_csv(index=False).encode(errors="replace")
        )
    click.echo(f"Wrote {printable(path)}", err=True)


def describe_score(result: "fj.metrics.BeatScore") -> str:
    """Format a score as three lines of text."""
    return (
        f"F1 {result.f1:.2%}, sensitivity {result.sensitivity:.2%}, precision {result.precision:.2%}\n"
        f"{result.true_positives} matched, {result.false_positives} false, {result.false_negatives} missed\n"
        f"timing error {result.timing_error_ms:.1f} ms, heart-rate error {result.heart_rate_error_bpm:.2f} bpm"
    )
